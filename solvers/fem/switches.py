"""Where coefficients and data jump or kink in space."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Concatenate, ParamSpec

import numpy as np

from ...models.coefficients import Coefficients
from ...models.expressions import Expression, apply, breakpoints, symbol
from ..continuum.problem import Problem
from .estimates import S

P = ParamSpec("P")

_PLAIN = frozenset({"+", "-", "*", "/", "neg", "name", "number", "^"})
_OFFSETS = 0.04 * 1.5 ** -np.arange(40.0)[::-1]  # the distances, as parts of an axis, at which a feature is sized
_ACROSS = (0.5, 0.382, 0.707, 0.137, 0.859, 0.271, 0.618, 0.03, 0.97)  # the lines searched in the plane


def intricate(expressions: Iterable[Expression]) -> list[Expression]:
    """Return the expressions that are more than arithmetic, and so may hide a jump or a narrow feature."""
    return [each for each in expressions if any(node.op not in _PLAIN for node in each.walk())]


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
        length = upper[axis] - lower[axis]
        offsets = length * _OFFSETS * (1 if point[axis] < lower[axis] + length / 2 else -1)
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


def _noise_jumps(problem: Problem) -> Iterator[tuple[float, float]]:
    """Yield the places at which the noise across a line jumps, each with the length of that line."""
    lower, upper = problem.domain.bounds
    for axis, row in enumerate(problem.coefficients.covariance):
        if not intricate(row):
            continue
        step = np.eye(len(lower))[axis][:, None] * (upper - lower)[axis] * np.array([-1e-7, -1e-11, 1e-11, 1e-7])
        for point in _crossings(problem):
            for place in switches(problem, row, axis, point):
                near = np.where(np.arange(len(lower)) == axis, place, point)[:, None] + step
                values = np.array([each.at(problem.variables, near, 0.618) for each in row])
                close, far = (np.abs(values[:, b] - values[:, a]).max() for a, b in ((1, 2), (0, 3)))
                if close > 0.5 * far + 1e-9 * np.abs(values).max() and problem.domain.contains(near).all():
                    yield float(place), float((upper - lower)[axis])


def smoothed(solver: Callable[Concatenate[Problem, P], S]) -> Callable[Concatenate[Problem, P], S]:
    """Let a solver meet noise that jumps, where the density jumps too and continuous elements would miss it.

    On an interval the jump is spread over a width far below the tolerance. In the plane the result is disowned.
    """

    @functools.wraps(solver)
    def solve(problem: Problem, /, *args: P.args, **options: P.kwargs) -> S:
        jumps = list(_noise_jumps(problem))
        if jumps and len(problem.variables) == 1 and problem.grid is None:
            solution = solver(_bridged(problem, jumps).replace(tol=0.9 * problem.tol), *args, **options)
            solution.error += 5 * _bridge(problem)
            return solution
        solution = solver(problem.replace(tol=1.0) if jumps else problem, *args, **options)
        if jumps:
            solution.error = np.inf
            solution.cautions.append(
                "The covariance jumps, which finite elements can follow only in one dimension and on a grid of their "
                'own choice. Smooth the jump, or use method="fd".'
            )
        return solution

    return solve


def _bridge(problem: Problem) -> float:
    """Return half the width over which a jump is spread, as a part of the interval."""
    return max(0.02 * problem.tol, 1e-10)


def _bridged(problem: Problem, jumps: list[tuple[float, float]]) -> Problem:
    old, (name,) = problem.coefficients, problem.variables
    original = bridged = old.covariance[0][0]
    x = symbol(name)
    for place, length in jumps:
        half = length * _bridge(problem)
        left, right = (original.substitute({name: place + side * half}) for side in (-1, 1))
        bridge = left * apply("exp", apply("log", right / left) * (x - (place - half)) / (2 * half))
        bridged = apply("where", apply("<", apply("abs", x - place), half), bridge, bridged)
    return problem.replace(coefficients=Coefficients(old.variables, old.drift, [[bridged]], old.killing))
