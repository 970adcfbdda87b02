"""The first triangles of a cut box, a polygon, a disc or a user's mesh."""

import numpy as np
from scipy.spatial import Delaunay

from ...grids.mesh.delaunay import fill_polygon
from ...grids.mesh.triangulation import Triangulation
from ...models.domains import Box, Disc, Mesh
from ...models.errors import ModelError
from ..continuum.problem import Problem
from ..resources import require_memory
from .triangle_mesh import TriangleMesh

_ACROSS = 4  # cells across the domain, when the solver chooses


def triangulate(problem: Problem, steady: bool) -> TriangleMesh:
    """Return a mesh with about `grid` cells across the domain. Doubling the grid splits each triangle into four."""
    domain, grid = problem.domain, problem.grid
    if grid is not None and any(np.ndim(each) for each in grid):
        raise ModelError("Cell edges can be given only on an interval or a rectangle. Give a number of cells instead.")
    across = _ACROSS if grid is None else int(max(map(int, grid)))
    require_memory(400.0 * across**2, problem.memory, f"a mesh {across:,} cells across", "Give fewer cells.")
    halvings = max(int(np.log2(across / 3)), 0)
    base = across / 2**halvings
    if isinstance(domain, Mesh):
        triangulation = Triangulation(domain.points, domain.triangles, dict(domain.edges))
        halvings = 0 if grid is None else max(round(np.log2(across / np.sqrt(domain.triangles.shape[1] / 2))), 0)
    elif isinstance(domain, Disc):
        triangulation = _disc(domain, max(round(base / 2), 1))
    elif isinstance(domain, Box):
        triangulation = _polygon(*_outline(domain), 1 / base)
    else:
        triangulation = _polygon(domain.vertices, list(domain.edge_names), 1 / base)
    for _ in range(halvings):
        triangulation = triangulation.refined()
    degenerate = [
        name for name in triangulation.edges if problem.sides[name].degenerate and triangulation.circle is None
    ]
    # In time, the mass may never come near a side, so its layers are left to refinement.
    return TriangleMesh.of(triangulation, degenerate, int(steady and grid is None))


def _outline(box: Box) -> tuple[np.ndarray, list[str]]:
    """Return the corners of a cut box, anticlockwise, and the name of the side that leaves each."""
    (left, bottom), (right, top) = box.bounds
    corners = [np.array(each) for each in ((left, bottom), (right, bottom), (right, top), (left, top))]
    outline = list(zip(corners, (box.names[i] for i in (2, 1, 3, 0)), strict=True))
    for normal, offset, cut in box.cuts:
        kept = []
        for (a, name), (b, _) in zip(outline, [*outline[1:], outline[0]], strict=True):
            beyond_a, beyond_b = (
                gap if abs(gap := normal @ x - offset) > 1e-12 * (abs(normal) @ abs(x)) else 0.0 for x in (a, b)
            )
            if beyond_a <= 0:
                kept.append((a, cut if beyond_a == 0 and beyond_b > 0 else name))
            if beyond_a * beyond_b < 0:
                near, far, part = (a, b, beyond_a) if abs(beyond_a) < abs(beyond_b) else (b, a, beyond_b)
                kept.append((near + (far - near) * abs(part / (beyond_a - beyond_b)), cut if beyond_a < 0 else name))
        outline = kept
    return np.array([corner for corner, _ in outline]).T, [name for _, name in outline]


def _polygon(vertices: np.ndarray, names: list[str], size: float) -> Triangulation:
    lower, extent = vertices.min(axis=1, keepdims=True), np.ptp(vertices, axis=1, keepdims=True)
    # The two variables may have any units, but a shape of moderate proportions is better left undistorted.
    extent = np.full((2, 1), extent.max()) if extent.max() < 4 * extent.min() else extent
    points, triangles, segments, sides = fill_polygon((vertices - lower) / extent, size)
    points = lower + extent * points
    points[:, : len(names)] = vertices
    for axis in range(2):  # a side along an axis must stay exactly on it, as the noise may vanish there
        level = (vertices[axis] == np.roll(vertices[axis], -1))[sides]
        points[axis, segments[:, level]] = vertices[axis, sides[level]]
    labels = np.array(names)[sides]
    edges = {name: segments[:, labels == name] for name in dict.fromkeys(names)}
    return Triangulation(points, triangles, edges, aspect=float(extent[1, 0] / extent[0, 0]))


def _disc(disc: Disc, rings: int) -> Triangulation:
    circles = [i / rings * np.exp(2j * np.pi * np.arange(6 * i) / (6 * i)) for i in range(1, rings + 1)]
    places = np.concatenate([[0], *circles])
    unit = np.array([places.real, places.imag])
    rim = np.arange(places.size - 6 * rings, places.size)
    edges = {disc.names[0]: np.array([rim, np.roll(rim, -1)])}
    points = disc.center[:, None] + disc.radius * unit
    return Triangulation(points, Delaunay(unit.T).simplices.T, edges, (disc.center, disc.radius))
