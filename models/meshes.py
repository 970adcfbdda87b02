"""Triangle meshes as domains: checked, and read from scikit-fem or from Gmsh files."""

import contextlib
import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .decoding import checked_path
from .errors import ModelError, import_extra
from .limits import MAX_MESH_BYTES, require_within
from .names import shown

Indices = NDArray[np.int64]
UNNAMED = "unnamed"


class Mesh:
    """`points` (2, n), anticlockwise `triangles` (3, m), and `edges`: the (2, k) boundary edges under each name.

    Every boundary edge has exactly one name. Those that came without one are "unnamed".
    """

    def __init__(self, points: ArrayLike, triangles: ArrayLike, edges: Mapping[str, ArrayLike]) -> None:
        try:
            nodes = np.array(points, dtype=float)
        except (TypeError, ValueError, OverflowError):
            nodes = np.empty(0)
        if nodes.ndim != 2 or len(nodes) != 2 or not (abs(nodes) < 1e150).all():
            raise ModelError("The mesh is broken: its points must be finite, in an array of shape (2, n).")
        count = nodes.shape[1]
        cells = _oriented(nodes, _indices(triangles, 3, count, "triangles"))
        used = np.unique(cells)
        if len(np.unique(nodes[0, used] + 1j * nodes[1, used])) < len(used):
            raise ModelError("The mesh is broken: two nodes lie at one point, which leaves a crack. Merge them.")
        renumber = np.cumsum(np.isin(np.arange(count), used)) - 1
        self.points: NDArray[np.float64] = np.ascontiguousarray(nodes[:, used])
        self.triangles: Indices = np.ascontiguousarray(renumber[cells])
        self.edges = {name: renumber[pairs] for name, pairs in _named_rim(cells, edges, count).items()}
        self.names = tuple(self.edges)
        self.bounds = (self.points.min(axis=1), self.points.max(axis=1))

    def contains(self, x: ArrayLike) -> NDArray[np.bool_]:
        """Return whether each of the points (2, ...) is inside or on the boundary."""
        rim = np.concatenate(list(self.edges.values()), axis=1)
        return enclosed(self.points[:, rim[0]], self.points[:, rim[1]], x)

    def keywords(self) -> dict[str, Any]:
        """Return the domain as a model file has it."""
        edges = {name: pairs.T.tolist() for name, pairs in self.edges.items()}
        return {
            "shape": "mesh",
            "points": self.points.T.tolist(),
            "triangles": self.triangles.T.tolist(),
            "edges": edges,
        }

    def __repr__(self) -> str:
        return f"a mesh of {self.triangles.shape[1]} triangles"


def enclosed(tails: NDArray[np.float64], heads: NDArray[np.float64], x: ArrayLike) -> NDArray[np.bool_]:
    """Return whether each point is on, or enclosed by, the closed loops made of the edges from tails to heads."""
    px, py = np.asarray(x, dtype=float)
    inside, touching = np.zeros(px.shape, bool), np.zeros(px.shape, bool)
    slack = 1e-12 * abs(tails).max()
    with np.errstate(all="ignore"):
        for (ax, ay), (bx, by) in zip(tails.T, heads.T, strict=True):
            dx, dy = bx - ax, by - ay
            inside ^= ((ay > py) != (by > py)) & (px < ax + (py - ay) * dx / dy)
            along = np.clip(((px - ax) * dx + (py - ay) * dy) / (dx * dx + dy * dy), 0, 1)
            touching |= np.hypot(px - ax - along * dx, py - ay - along * dy) <= slack
    return inside | touching


def _indices(values: ArrayLike, rows: int, count: int, what: str) -> Indices:
    try:
        array = np.array(values)
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in "iu" or array.ndim != 2 or len(array) != rows or not array.size:
        raise ModelError(f"The mesh is broken: its {what} must each be {rows} node numbers.")
    if array.min() < 0 or array.max() >= count:
        raise ModelError(f"The mesh is broken: its {what} use a node outside the {count} that it has.")
    return array.astype(np.int64)


def _oriented(points: NDArray[np.float64], cells: Indices) -> Indices:
    a, b = (points[:, cells[k]] - points[:, cells[0]] for k in (1, 2))
    area = a[0] * b[1] - a[1] * b[0]
    flat = abs(area) <= 1e-13 * np.hypot(*a) * np.hypot(*b)
    if flat.any():
        where = points[:, cells[0, flat.argmax()]].tolist()
        raise ModelError(
            f"The mesh is broken: triangle {flat.argmax()}, at {where}, has no area. Mesh the domain again."
        )
    return np.where(area > 0, cells, cells[[0, 2, 1]])


def _named_rim(cells: Indices, edges: Mapping[str, ArrayLike], count: int) -> dict[str, Indices]:
    """Share the boundary edges out among the names. Tags on interior edges are no boundary, and are left out."""
    tails, heads = cells.ravel(), np.roll(cells, -1, axis=0).ravel()
    # Two anticlockwise neighbours run along their shared edge in opposite directions.
    if len(np.unique(tails * count + heads)) < len(tails):
        raise ModelError("The mesh is broken: some triangles overlap or are listed twice. Mesh the domain again.")
    outer = ~np.isin(tails * count + heads, heads * count + tails)
    rim = np.array([tails[outer], heads[outer]])
    keys = rim.min(axis=0) * count + rim.max(axis=0)
    owner = np.full(len(keys), -1)
    names = list(map(str, edges))
    for index, tagged in enumerate(edges.values()):
        pairs = _indices(tagged, 2, count, f"edges named {names[index]!r}")
        mine = np.isin(keys, pairs.min(axis=0) * count + pairs.max(axis=0))
        if (owner[mine] >= 0).any():
            raise ModelError(
                f"The mesh's boundaries {names[owner[mine].max()]!r} and {names[index]!r} share an edge. "
                "Give each edge one name."
            )
        owner[mine] = index
    if UNNAMED not in names:
        names.append(UNNAMED)
    owner[owner < 0] = names.index(UNNAMED)
    return {name: rim[:, owner == index] for index, name in enumerate(names) if (owner == index).any()}


def from_scikit_fem(mesh: Any) -> Mesh:
    """Return the domain of a scikit-fem mesh of triangles or quadrilaterals, with its named boundaries."""
    if type(mesh).__name__ == "MeshQuad1":
        mesh = mesh.to_meshtri()
    if mesh.p.shape[0] != 2 or mesh.t.shape[0] != 3 or mesh.elem.maxdeg > 1 or "DG" in type(mesh).__name__:
        raise ModelError(
            f"The mesh must be of straight-sided cells in the plane, such as a skfem.MeshTri; got a "
            f"{type(mesh).__name__}. In 1D give the two ends as the domain, and the nodes as grid."
        )
    named = {
        name: mesh.facets[:, np.asarray(facets)] for name, facets in (mesh.boundaries or {}).items() if len(facets)
    }
    return Mesh(mesh.p, mesh.t, named)


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a Gmsh file, whose physical curves name the boundaries."""
    file = checked_path(path, "mesh")
    require_within(
        file.stat().st_size, MAX_MESH_BYTES, f"bytes in {file}", "Use a coarser mesh: the solver refines it."
    )
    meshio = import_extra("meshio", "mesh", "Reading a mesh file")
    try:
        # meshio.read would end the process on a bad file; the Gmsh reader itself raises, and prints warnings.
        with contextlib.redirect_stderr(io.StringIO()):
            data = meshio.gmsh.read(file)
    except Exception as error:
        reason = shown(str(error)) if str(error) else type(error).__name__
        raise ModelError(f"{file} is broken, or is not a Gmsh mesh ({reason}). Export it again as .msh.") from None
    try:
        return from_meshio(data)
    except ModelError as error:
        raise ModelError(f"{file}: {error}") from None


def from_meshio(data: Any) -> Mesh:
    """Return the domain of a Gmsh mesh that meshio has read."""
    others = sorted({block.type for block in data.cells} - {"vertex", "line", "triangle"})
    triangles = [block.data for block in data.cells if block.type == "triangle"]
    if others or not triangles:
        raise ModelError(
            f"The mesh must be of first-order triangles, but it has {', '.join(others) or 'no triangles'}. "
            "In Gmsh, add a Physical Surface and mesh in 2D with order 1."
        )
    if data.points.shape[1] > 2 and np.ptp(data.points[:, 2]) > 1e-12 * np.ptp(data.points[:, :2]):
        raise ModelError("The mesh does not lie in the x-y plane. Give every node the same z.")
    titles = {int(tag): name for name, (tag, dimension) in data.field_data.items() if dimension == 1}
    lines: dict[str, list[Any]] = {}
    for block, tags in zip(data.cells, data.cell_data.get("gmsh:physical", []), strict=False):
        if block.type == "line":
            for tag in np.unique(tags[tags != 0]).tolist():
                lines.setdefault(titles.get(tag, str(tag)), []).append(block.data[tags == tag])
    # Gmsh lists a triangle once for each physical surface that it is in.
    cells = np.concatenate(triangles)
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    mesh = Mesh(data.points[:, :2].T, cells.T, {name: np.concatenate(parts).T for name, parts in lines.items()})
    if mesh.names == (UNNAMED,):
        raise ModelError(
            "The mesh is untagged: no part of its boundary has a name for a condition to refer to. "
            'In Gmsh, add for example Physical Curve("wall") = {1, 2, 3}; and export it again.'
        )
    return mesh
