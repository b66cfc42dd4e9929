"""How a cloud becomes a domain: its parts, its nodes and its landmarks."""

import pytest
import torch

from neuralflow.flowmap.cloud import CloudLimits, EmpiricalDomain, Landmarks
from neuralflow.flowmap.description.coverage import Balls
from tests.helpers import doubles, random

CPU = torch.device("cpu")


def ring(count=400):
    angles = 10 * random(0, count)
    return torch.stack([angles.cos(), angles.sin()], 1)


def as_set(points):
    return {tuple(point) for point in points.tolist()}


def test_copies_of_a_point_stay_in_one_part():
    parts = EmpiricalDomain(ring(100).repeat(3, 1), CPU).parts
    assert [len(part) for part in parts] == [150, 75, 75]
    assert [len(as_set(part)) for part in parts] == [50, 25, 25]
    assert len(as_set(torch.cat(parts))) == 100


def test_a_norm_over_the_cloud_is_a_root_mean_square():
    domain = EmpiricalDomain(7 * ring(), CPU)
    for rule in domain.rules(64):
        assert domain.root_volume * float(rule.weights.sum()) ** 0.5 == pytest.approx(1)


def test_the_training_nodes_are_new_points_near_the_cloud():
    domain = EmpiricalDomain(ring(), CPU)
    nodes = domain.rules(1000)[0].points
    distances = (domain.from_reference(nodes).norm(dim=1) - 1).abs()
    assert len(as_set(nodes)) == 1000
    assert nodes.abs().max() <= 1
    assert 1e-3 < distances.median() < 0.05


def test_a_flat_axis_gets_a_width():
    points = torch.cat([random(0, 40, 1), doubles(5.0, 0.0).expand(40, 2)], 1)
    half = EmpiricalDomain(points, CPU).half.tolist()
    assert half[1:] == pytest.approx([5e-3, 2e-3 * half[0]])


def test_landmarks_cover_a_ring_but_not_its_hole():
    domain = EmpiricalDomain(ring(), CPU, CloudLimits(max_landmarks=32))
    landmarks = Landmarks.of(domain.landmarks())
    assert len(landmarks.points) == 32
    balls = Balls(landmarks.points.numpy(), landmarks.radius**2)
    assert balls.contain(torch.cat(domain.parts).numpy()).all()
    assert not balls.contain(doubles(0, 0)[None].numpy())
    assert Landmarks.of({"domain": domain.pairs}) is None
