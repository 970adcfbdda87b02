"""Where coefficients and data jump or kink in space."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Concatenate, ParamSpec

import numpy as np

from ...models.coefficients import Coefficients
from ...models.domains import Box
from ...models.expressions import Expression, apply, breakpoints, symbol
from ...models.expressions.operations import COMPARISONS
from ..continuum.problem import Problem
from .estimates import S

P = ParamSpec("P")

_PLAIN = frozenset({"+", "-", "*", "/", "neg", "name", "number", "^"})
_JUMPS = frozenset({*COMPARISONS, "sign", "floor", "ceil", "round", "mod", "python"})
_OFFSETS = 0.04 * 1.5 ** -np.arange(40.0)[::-1]  # the distances, as parts of an axis, at which a feature is sized
_ACROSS = (0.5, 0.382, 0.707, 0.137, 0.859, 0.271, 0.618, 0.03, 0.97)  # the lines searched in the plane


def intricate(expressions: Iterable[Expression]) -> list[Expression]:
    """Return the expressions that are more than arithmetic, and so may hide a jump or a narrow feature."""
    return [each for each in expressions if any(node.op not in _PLAIN for node in each.walk())]


def jumpy(*expressions: Expression) -> bool:
    """Say whether any of the expressions may jump."""
    return any(node.op in _JUMPS for each in expressions for node in each.walk() if node.names - {"t"})


def switches(problem: Problem, expressions: Iterable[Expression], axis: int, through: np.ndarray) -> np.ndarray:
    """Return where the expressions switch, along the line through a point."""
    lower, upper = (bound[axis] for bound in problem.domain.bounds)
    line: dict[str, Expression | float] = dict(zip(problem.variables, through.tolist(), strict=True))
    line |= {"t": 0.618, problem.variables[axis]: symbol("t") + lower}
    return lower + np.array(breakpoints([each.substitute(line) for each in expressions], upper - lower))


def straight_switches(problem: Problem, expressions: list[Expression], axis: int) -> np.ndarray:
    """Return the switches that lie along a whole line of constant coordinate, or a good part of one."""
    found = np.concatenate([switches(problem, expressions, axis, point) for point in _crossings(problem)[:5]])
    places, counts = np.unique(found, return_counts=True)
    return places[counts >= len(problem.variables)]


def narrow_features(problem: Problem, expression: Expression) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a box around each smooth feature so narrow that the quadrature points of a first mesh could all miss it."""
    lower, upper = problem.domain.bounds
    point, axes = _crossings(problem)[-1 if len(lower) == 1 else 1], range(len(lower))

    def along(axis: int, places: np.ndarray) -> np.ndarray:
        points = np.repeat(point[:, None], places.size, axis=1)
        points[axis] = places
        return np.nan_to_num(expression.at(problem.variables, points, 0.618), posinf=0, neginf=0)

    def half_width(axis: int) -> float:
        # A plain jump nearby bends the values on one side only.
        room = {1: upper[axis] - point[axis], -1: point[axis] - lower[axis]}
        found = [reach_towards(axis, way) for way in room if room[way] > _OFFSETS[-1] * (upper - lower)[axis]]
        return min(found) if len(lower) == 1 or not jumpy(expression) else max(found)

    def reach_towards(axis: int, way: int) -> float:
        offsets = way * (upper - lower)[axis] * _OFFSETS
        values = along(axis, point[axis] + offsets)
        bends = np.abs(values[:-2] - 5 / 3 * values[1:-1] + 2 / 3 * values[2:])  # zero for a straight line
        if not bends.max() > 1e-6 * np.abs(values).max() or bends[0] > 1e-3 * bends.max():
            return np.inf
        peak = int(bends.argmax())
        return 4 * abs(offsets[peak]) if bends[-1] < 0.1 * bends[peak] else np.inf

    candidates = np.empty(0)
    for axis in (*axes, 0)[: 2 * len(lower) - 1]:
        places = np.linspace(lower[axis], upper[axis], 4001)[1:-1]
        sharpest = places[1 + np.abs(np.diff(along(axis, places), 2)).argmax()]
        candidates = np.append(switches(problem, [expression], axis, point)[:20], sharpest)
        point[axis] = candidates[np.abs(along(axis, candidates) - np.median(along(axis, places[::40]))).argmax()]
    for point[0] in candidates:
        reach = np.array([half_width(axis) for axis in axes])
        if np.isfinite(reach).any():
            yield point - reach, point + reach


def _crossings(problem: Problem) -> list[np.ndarray]:
    lower, upper = problem.domain.bounds
    return [lower + part * (upper - lower) for part in _ACROSS[: 1 if len(lower) == 1 else None]]


def _noise_jumps(problem: Problem, axis: int) -> list[float]:
    """Return the places at which the noise across an axis jumps, once for each line searched that meets one."""
    (lower, upper), row, found = problem.domain.bounds, problem.coefficients.covariance[axis], []
    if not intricate(row):
        return []
    step = np.eye(len(lower))[axis][:, None] * (upper - lower)[axis] * np.array([-1e-7, -1e-11, 1e-11, 1e-7])
    for point in _crossings(problem):
        for place in switches(problem, row, axis, point):
            near = np.where(np.arange(len(lower)) == axis, place, point)[:, None] + step
            values = np.array([each.at(problem.variables, near, 0.618) for each in row])
            close, far = (np.abs(values[:, b] - values[:, a]).max() for a, b in ((1, 2), (0, 3)))
            if close > 0.5 * far + 1e-9 * np.abs(values).max() and problem.domain.contains(near).all():
                found.append(float(place))
    return found


def smoothed(solver: Callable[Concatenate[Problem, P], S]) -> Callable[Concatenate[Problem, P], S]:
    """Let a solver meet noise that jumps, where the density jumps too and continuous elements would miss it.

    A jump that cell edges can follow is spread over a width far below the tolerance. Any other disowns the result.
    """

    @functools.wraps(solver)
    def solve(problem: Problem, /, *args: P.args, **options: P.kwargs) -> S:
        jumps = [np.unique(_noise_jumps(problem, axis), return_counts=True) for axis in range(len(problem.variables))]
        if not any(places.size for places, _ in jumps):
            return solver(problem, *args, **options)
        whole = isinstance(problem.domain, Box) and not problem.domain.cuts
        if whole and all((counts >= len(jumps)).all() for _, counts in jumps):
            solution = solver(_bridged(problem, [places for places, _ in jumps]), *args, **options)
            solution.error += 5 * _bridge(problem)
            return solution
        solution = solver(problem.replace(tol=1.0), *args, **options)
        solution.error = np.inf
        solution.cautions.append(
            "The covariance jumps, which finite elements can follow only on an interval, or across lines of constant "
            'coordinate in a rectangle. Smooth the jump, or use method="fd".'
        )
        return solution

    return solve


def _bridge(problem: Problem) -> float:
    """Return half the width over which a jump is spread, as a part of the axis."""
    return max(min(0.02 * problem.tol, 2e-7), 1e-10)


def _bridged(problem: Problem, jumps: list[np.ndarray]) -> Problem:
    """Spread the jumps along each axis, and give a fixed grid a few cells across each."""
    old, (lower, upper) = problem.coefficients, problem.domain.bounds
    covariance, grid = [list(row) for row in old.covariance], list(problem.grid or ())
    for axis, name in enumerate(problem.variables):
        x, half = symbol(name), (upper - lower)[axis] * _bridge(problem)
        for i, j in np.ndindex(len(jumps), len(jumps)):
            original = covariance[i][j]
            for place in jumps[axis].tolist() if intricate([original]) and name in original.names else ():
                left, right = (original.substitute({name: place + side * half}) for side in (-1, 1))
                part = (x - (place - half)) / (2 * half)
                bridge = left + (right - left) * part
                if len(jumps) == 1:  # this resolves a jump of any size, but might not keep a matrix semi-definite
                    bridge = left * apply("exp", apply("log", right / left) * part)
                covariance[i][j] = apply("where", apply("<", apply("abs", x - place), half), bridge, covariance[i][j])
        if grid and jumps[axis].size:
            edges = grid[axis] if np.ndim(grid[axis]) else np.linspace(lower[axis], upper[axis], int(grid[axis]) + 1)
            apart = np.abs(np.subtract.outer(edges, jumps[axis])).min(axis=1) > 2 * half
            grid[axis] = np.union1d(np.extract(apart, edges), np.add.outer(jumps[axis], half * np.linspace(-1, 1, 9)))
    coefficients = Coefficients(old.variables, old.drift, covariance, old.killing)
    return problem.replace(coefficients=coefficients, tol=0.9 * problem.tol, grid=tuple(grid) or None)
