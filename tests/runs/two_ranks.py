"""What each of two ranks does for test_distributed.py, with its own process group."""

import json
import math
import sys
from pathlib import Path

import torch
import torch.distributed as dist

import neuralflow as nf
from neuralflow.parametrizations import sample
from tests.processes import take_turns_on_one_core

FOLDER = Path(sys.argv[1])
RANK = int(sys.argv[2])
torch.set_num_threads(1)
take_turns_on_one_core()
dist.init_process_group("gloo", (FOLDER / "group").as_uri(), world_size=2, rank=RANK)
# The time goes into exchanges, of which each step of a fit makes a dozen.
SMALL = {"t_end": 0.2, "eps": 1e-3, "first_fit": nf.FirstFit(tol=1e-4, steps=15, starts=1)}


def flow(field=lambda t, y: -y, **options):
    options = {"hidden": [3], "quadrature": nf.Quadrature(order=131)} | SMALL | options
    return float(nf.train_flow_map(field, [(0, 1)], **options)([0.5]))


def pde(speed=1, phase=0, late=0):
    def initial(x):
        return (x[:, 0] + phase).sin()

    def rhs(t, x, u, d):
        return speed * d(0) + 4 - late * (u - 1.5).relu() ** 3

    return nf.solve_pde(rhs, initial, [(0, 2 * math.pi)], **SMALL).status


def tabulated(t, y):
    if t > 0.1 and (y > 0.85).any():  # only the second rank has such nodes
        raise ValueError("beyond my table")
    return -y


def failing(step):
    if RANK == 1:
        raise KeyError("my callback")


def across_the_threshold():
    sample.MAX_WHOLE_JACOBIAN_BYTES = 65 * 8 * 11  # the ranks have 65 and 66 nodes
    sample.BLOCK_BYTES = 0
    return flow(eps=1e-6)


def sized(speed=1):
    found = nf.train_flow_map(lambda t, y: -speed * y * y, [(0, 1)], 2.0, rtol=1e-6)
    return float(found([0.5]))


def sized_pde():
    def rhs(t, x, u, d):
        return 0.01 * d(0, 0) - u * d(0)

    # Away from the layers at the ends, the solution is -x / (1 - t).
    found = nf.solve_pde(rhs, lambda x: -x[:, 0], [(-1, 1)], 0.05, boundary="dirichlet", rtol=1e-3)
    return [float(found(0.1)), found.report["segments"]]


torch.manual_seed(RANK)
CASES = {
    "other equation": lambda: pde(speed=1 + RANK),
    "other later": lambda: pde(late=RANK),
    "other start": lambda: pde(phase=RANK),
    "other model": lambda: flow(hidden=None, model=torch.nn.Linear(1, 1)),
    "raises": lambda: flow(tabulated, h=0.05, method="implicit_midpoint"),
    "bad input": lambda: flow(h=0.1 - RANK),
    "callback": lambda: flow(callback=failing),
    "alone": lambda: flow(lambda t, y: -(1 + RANK) * y, distributed=False),
    "sized": sized,
    "sized, other equation": lambda: sized(1 + RANK),
    "sized pde": sized_pde,
    "subset": lambda: flow(hidden=[6, 6], subset=25, h=0.05),
    "threshold": across_the_threshold,
}
outcomes = {}
for name, case in CASES.items():
    try:
        outcomes[name] = case()
    except Exception as error:
        outcomes[name] = repr(error)
(FOLDER / f"{RANK}.json").write_text(json.dumps(outcomes))
dist.barrier()
dist.destroy_process_group()
