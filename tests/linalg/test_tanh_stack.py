"""The features of a tanh stack, and its growth."""

import numpy as np

from neuralflow.linalg.separable import features_of
from neuralflow.linalg.tanh_stack import layer_sizes, random_stack, widened


def test_a_widened_stack_keeps_its_features_and_gains_others():
    random = np.random.default_rng(0)
    z = np.vstack([random.uniform(-1, 1, (2, 50)), np.ones(50)])
    narrow = random_stack(2, (3, 2, 4), 1.0, 0.5, random)
    wide = widened(narrow, random_stack(2, (5, 2, 7), 1.0, 0.5, random))

    features = features_of(wide, z)
    assert [layer.size for layer in wide] == layer_sizes(2, (5, 2, 7)) == [15, 12, 21]
    assert np.allclose(np.delete(features, range(4, 7), 0), features_of(narrow, z))
    assert np.linalg.matrix_rank(features) == 10
