"""Triangulating, refining, and polynomials on the result."""

import numpy as np
import pytest

from yaglom.grids.mesh import element
from yaglom.grids.mesh.delaunay import fill
from yaglom.grids.mesh.space import TriangleSpace
from yaglom.grids.mesh.triangulation import Arc, Triangulation

ANGLES = np.arange(10) * np.pi / 5
POLYGONS = {
    "ell": np.array([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]).T,
    "slit": np.array([(0, 0), (1, 0), (1, 0.49), (0.2, 0.5), (1, 0.51), (1, 1), (0, 1)]).T,
    "star": 0.5 + np.tile([0.5, 0.15], 5) * np.array([np.cos(ANGLES), np.sin(ANGLES)]),
}


def area(vertices):
    x, y = vertices
    return abs(np.sum(x * np.roll(y, -1, axis=-1) - y * np.roll(x, -1, axis=-1), axis=-1)) / 2


def filled(name):
    numbers = np.arange(POLYGONS[name].shape[1])
    points, triangles, segments, sides = fill(POLYGONS[name], np.array([numbers, np.roll(numbers, -1)]), 0.25)
    return Triangulation(points, triangles, {str(side): segments[:, sides == side] for side in np.unique(sides)})


def variants(name):
    mesh = filled(name)
    marked = np.arange(mesh.triangles.shape[1]) % 3 == 0
    return mesh, mesh.refined(), mesh.refined(marked), mesh.layered(mesh.corners())[0], mesh.layered(mesh.edges["0"])[0]


@pytest.mark.parametrize("name", POLYGONS)
def test_triangles_tile_the_polygon_and_keep_its_named_sides(name):
    vertices = POLYGONS[name]
    lengths = np.hypot(*(np.roll(vertices, -1, axis=1) - vertices))
    for mesh in variants(name):
        assert area(mesh.vertices).sum() == pytest.approx(area(vertices))
        found = [np.hypot(*(mesh.points[:, a] - mesh.points[:, b])).sum() for a, b in mesh.edges.values()]
        assert found == pytest.approx(lengths)
        # A hanging node would leave an edge with one triangle that is on no side.
        assert mesh.mesh.boundary_facets().size == sum(each.shape[1] for each in mesh.edges.values())


def test_the_corners_are_the_vertices():
    assert filled("ell").refined().corners().tolist() == list(range(6))


@pytest.mark.parametrize("degree", range(1, 9))
def test_shape_functions_are_nodal_with_no_negative_weight(degree):
    nodes = element.nodes(degree)
    assert element.shapes(degree, nodes) == pytest.approx(np.eye(nodes.shape[1]), abs=1e-11)
    weights = TriangleSpace(*filled("ell").lagrange(degree), degree).weights
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(0.75)


@pytest.mark.parametrize("degree", [1, 2, 4, 8])
def test_polynomials_are_reproduced_on_a_graded_mesh(degree):
    mesh = filled("ell")
    for _ in range(8):
        mesh = mesh.layered(np.array([3]))[0]
    space = TriangleSpace(*mesh.lagrange(degree), degree)
    base = 1 + space.nodes[0] - space.nodes[1] / 2
    rng = np.random.default_rng(1)
    x, y = points = np.hstack([rng.random((2, 500)), 0.5 + 1e-5 * rng.normal(size=(2, 100))])
    exact = np.where((x > 0.5) & (y > 0.5), np.nan, (1 + x - y / 2) ** degree)
    assert space.interpolate(base**degree, points) == pytest.approx(exact, rel=1e-9, nan_ok=True)
    assert space.gradient(base**degree) == pytest.approx(np.outer([1, -0.5], degree * base ** (degree - 1)), rel=1e-5)


def test_curved_elements_fill_a_circle():
    points = np.array([[0, 1, 0, -1, 0], [0, 0, 1, 0, -1]], float)
    rim = np.array([[1, 2, 3, 4], [2, 3, 4, 1]])
    mesh = (
        Triangulation(points, np.vstack([[0] * 4, rim]), {"circle": rim}, (Arc(np.zeros(2), 1.0, rim),))
        .refined()
        .refined()
    )
    space = TriangleSpace(*mesh.lagrange(6), 6)
    assert space.weights.sum() == pytest.approx(np.pi, rel=1e-9)
    on_rim = np.array([np.cos(np.arange(50)), np.sin(np.arange(50))])
    assert space.interpolate(space.nodes[0], on_rim) == pytest.approx(on_rim[0], abs=1e-9)
    assert np.isnan(space.interpolate(space.nodes[0], 1.01 * on_rim)).all()
