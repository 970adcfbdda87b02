"""Selling's decomposition, with and without room for the directions that it needs."""

import numpy as np
import pytest

from yaglom.grids.finite.selling import decompose, splitter

ROOTS = np.random.default_rng(0).normal(size=(2, 2, 2000))
TENSORS = np.einsum("ikm,jkm->ijm", ROOTS, ROOTS)


def carried(directions, weights):
    return np.einsum("ikm,jkm,km->ijm", directions, directions, weights)


def test_long_directions_carry_any_tensor_and_any_drift():
    directions, weights, padded = decompose(TENSORS, 10**6, False)
    assert not padded
    assert weights.min() >= 0
    np.testing.assert_allclose(carried(directions, weights), TENSORS, atol=1e-7)
    flows = np.einsum("ikm,im->km", splitter(directions, weights), ROOTS[0])
    np.testing.assert_allclose(np.einsum("ikm,km->im", directions, flows), ROOTS[0], atol=1e-7)


@pytest.mark.parametrize("reach", [1, 2, 4])
def test_short_directions_add_only_variance_and_in_proportion_to_the_padding(reach):
    once, twice = (decompose(TENSORS, reach, False, padding) for padding in (1, 2))
    assert once[2]
    assert np.abs(once[0]).max() <= reach
    added = carried(*once[:2]) - TENSORS
    assert added.min() > -1e-7
    np.testing.assert_allclose(added[0, 1], 0, atol=1e-7)
    np.testing.assert_allclose(carried(*twice[:2]) - TENSORS, 2 * added, atol=1e-7)
