import numpy as np
import pytest

from yaglom.grids.tensor import Axis, TensorSpace


def axis(degree, sliding=False, periodic=False):
    nodes = np.linspace(0, 1, 13) ** 1.5
    return Axis(nodes, np.gradient(nodes), degree, sliding, periodic)


@pytest.mark.parametrize("sliding", [False, True])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_polynomials_of_the_degree_are_exact(degree, sliding):
    space = TensorSpace((axis(degree, sliding), axis(degree, sliding)))
    x, y = space.nodes
    points = np.random.default_rng(1).random((2, 200))
    values = (x + 1) ** degree * (2 - y) ** degree
    np.testing.assert_allclose(space.interpolate(values, points), ((points[0] + 1) * (2 - points[1])) ** degree)
    slopes = [degree * values / (x + 1), -degree * values / (2 - y)]
    np.testing.assert_allclose(space.gradient(values), slopes, rtol=1e-9)


def test_outside_is_nan_unless_the_axis_is_periodic():
    values = np.sin(np.pi * axis(2).nodes)
    assert np.isnan(TensorSpace((axis(2),)).interpolate(values, np.array([[-0.1, 1.1]]))).all()
    wrapped = TensorSpace((axis(2, periodic=True),)).interpolate(values, np.array([[0.3, 2.3, -0.7]]))
    np.testing.assert_allclose(wrapped, wrapped[0])


def test_values_beyond_a_cut_are_never_read():
    space = TensorSpace((axis(3, True), axis(3, True)), np.array([[1.0, 1.0, 1.0]]), np.ones((13, 13)))
    x, y = space.nodes
    values = np.where(space.active, x * x - 3 * x * y, 1e9)
    points = np.array([[0.45, 0.2, 0.7], [0.55, 0.79, 0.7]])
    found = space.interpolate(values, points)
    np.testing.assert_allclose(found[:2], (points[0] ** 2 - 3 * points[0] * points[1])[:2], atol=1e-8)
    assert np.isnan(found[2])
