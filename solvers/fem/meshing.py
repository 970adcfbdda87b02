"""The first mesh: the grid that was asked for, or a guess from the coefficients and the start."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...models.domains import Box
from ...models.errors import ModelError
from ...models.expressions import Expression, symbol
from ...models.expressions.tree import call
from ..continuum.problem import Density, Problem
from .elements import Mesh
from .rarity import climbs
from .switches import straight_switches, switches
from .tensor_mesh import Line, TensorMesh

_CELLS = (14, 4)  # along each axis, in one and in two dimensions
_CLIMB = 3.0  # in the logarithm of a solution, across one cell
_MOST_CELLS = (25_000, 1_500)  # that are spent on climbs, in a steady problem and in time


def first_mesh(problem: Problem, times: np.ndarray | None = None, data: Sequence[Expression] = ()) -> Mesh:
    """Return the mesh to begin with. `data` are further expressions whose jumps should fall on cell edges."""
    domain = problem.domain
    if isinstance(domain, Box) and not domain.cuts:
        axes = range(len(problem.variables))
        if problem.grid is not None:
            return TensorMesh(tuple(_given_line(problem, axis, problem.grid[axis]) for axis in axes))
        mesh: Mesh = TensorMesh(tuple(_guessed_line(problem, axis, times, data) for axis in axes))
    else:
        from .outlines import triangulate

        if any(side.kind == "periodic" for side in problem.sides.values()):
            raise ModelError("Periodic sides need a whole rectangle. Remove the constraints, or change those sides.")
        mesh = triangulate(problem)
        if problem.grid is not None:
            return mesh
    if (peak := _peak(problem, times)) is not None:
        mesh = mesh.focused(*peak)
    return _fitted(problem, problem.start, mesh) if isinstance(problem.start, Density) else mesh


def _line(problem: Problem, axis: int, edges: np.ndarray) -> Line:
    names = problem.domain.names[2 * axis : 2 * axis + 2]
    return Line(edges, edges[[0, -1]], names, problem.sides[names[0]].kind == "periodic")


def _given_line(problem: Problem, axis: int, cells: int | np.ndarray) -> Line:
    lower, upper = (bound[axis] for bound in problem.domain.bounds)
    return _line(
        problem, axis, np.asarray(cells, float) if np.ndim(cells) else np.linspace(lower, upper, int(cells) + 1)
    )


def _guessed_line(problem: Problem, axis: int, times: np.ndarray | None, data: Sequence[Expression]) -> Line:
    coefficients, dimension = problem.coefficients, len(problem.variables)
    line = _given_line(problem, axis, _CELLS[dimension - 1])
    given = [*coefficients.drift, *sum(coefficients.covariance, ()), coefficients.killing, *data]
    line = line.keeping(straight_switches(problem, given + [problem.source] * (problem.source is not None), axis))
    if isinstance(problem.start, np.ndarray) and dimension == 1:
        line = line.keeping(problem.start, apart=1e-3)
    for end, name in zip((0, -1), line.names, strict=True):
        if problem.sides[name].degenerate:
            line = line.graded(end, 40 if dimension == 1 else 2)
    if dimension == 2:
        return line
    if times is not None:
        speed = np.abs(coefficients.drift_at(line.edges[None, 1:-1])).max(initial=0)
        if speed * times[-1] < 20 * np.ptp(line.edges) or problem.time_dependent:
            return line
    probe = line.divided(np.full(line.edges.size - 1, 32.0))
    wanted = climbs(problem, probe.edges) / _CLIMB
    wanted *= min(1, _MOST_CELLS[times is not None] / max(wanted.sum(), 1))
    return probe.divided(np.maximum(wanted, 1 / 32))


def _peak(problem: Problem, times: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the box around the start that the first cells must be small enough to see."""
    start = problem.start
    if isinstance(start, Density):
        return start.support
    if start is None or times is None or not times[-1] > 0:
        return None
    t = times[times > 0][0]
    # The drift can hold the peak narrower than free diffusion would make it, but refinement will find that.
    reach = 5 * np.sqrt(t * np.diagonal(problem.coefficients.covariance_at(start)))
    reach = np.where(reach > 0, reach, np.inf)
    return start - reach, start + reach


def _fitted(problem: Problem, start: Density, mesh: Mesh) -> Mesh:
    """Refine until the starting density is roughly resolved. Its jumps become cell edges, where that is possible."""
    degree = mesh.degrees(problem.tol)[1]
    for attempt in range(8):
        elements = mesh.elements(degree + 2)
        values = np.nan_to_num(start.at(elements.nodes), posinf=0.0)
        mass = float(values @ elements.shares)
        tails = elements.tails(values[elements.dofs], degree) * elements.volumes * ~elements.slivers
        if not tails.sum() > 3 * problem.tol * mass or elements.size > 10_000:
            break
        if attempt == 0 and isinstance(mesh, TensorMesh):
            density = call(
                lambda *x: start.at(np.array(np.broadcast_arrays(*x))), [symbol(v) for v in problem.variables]
            )
            peak = elements.nodes[:, values.argmax()]
            jumps = [switches(problem, [density], axis, peak) for axis in range(len(peak))]
            if any(each.size for each in jumps):
                return replace(
                    mesh, lines=tuple(line.keeping(each) for line, each in zip(mesh.lines, jumps, strict=True))
                )
        mesh = mesh.refined(tails, problem.tol * mass / tails.sum(), degree + 1)
    return mesh
