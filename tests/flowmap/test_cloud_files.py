"""A Cloud's points and names, from tables and from files as people save them."""

import numpy as np
import pytest

import neuralflow as nf

POINTS = np.random.default_rng(0).normal(size=(40, 2)) * [1.0, 2000.0]


class DataFrame:
    def __init__(self, columns):
        self.columns = columns

    def __array__(self, dtype=None, copy=None):
        return POINTS


@pytest.mark.parametrize(
    ("table", "names"),
    [
        (POINTS, None),
        ({"y": POINTS[:, 0], "x": list(POINTS[:, 1])}, ("y", "x")),
        (np.rec.fromarrays(POINTS.T, names="y,x"), ("y", "x")),
        (DataFrame(["y", "x"]), ("y", "x")),
        (DataFrame(range(2)), None),
        (DataFrame(["x", "x"]), None),
    ],
)
def test_a_table_gives_its_columns_and_their_names(table, names):
    cloud = nf.Cloud(table)
    assert np.array_equal(cloud.points, POINTS)
    assert cloud.names == names


def test_columns_of_different_lengths_are_named():
    with pytest.raises(nf.InputError, match=r"'x' has \(40,\), 'y' has \(39,\)"):
        nf.Cloud({"x": POINTS[:, 0], "y": POINTS[1:, 1]})
