"""Principal axes, for matrices whose singular values are known."""

import numpy as np
import pytest

from neuralflow.linalg.principal_axes import principal_axes


@pytest.mark.parametrize("shape", [(30, 6), (6, 30)])
@pytest.mark.parametrize(("tail", "count"), [(9.0, 1), (1.5e-3, 1), (1.2e-3, 2), (1e-11, 4)])
def test_the_fewest_axes_leave_no_more_than_the_tail(shape, tail, count):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(size, 5))).Q for size in shape)
    rows = left * [1, 1e-3, 1e-3, 1e-10, 1e-12] @ right.T
    axes = principal_axes(rows, tail)
    assert np.allclose(axes.T @ axes, np.eye(count))
    assert np.linalg.norm(rows - rows @ axes @ axes.T) <= tail
