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
_ACROSS = (0.5, 0.382, 0.707, 0.137, 0.859, 0.271, 0.618, 0.03, 0.97)  # the lines searched in the plane


def switches(problem: Problem, expressions: Iterable[Expression], axis: int, through: np.ndarray) -> np.ndarray:
    """Return where the expressions switch, along the line through a point."""
    rough = [each for each in expressions if any(node.op not in _PLAIN for node in each.walk())]
    lower, upper = (bound[axis] for bound in problem.domain.bounds)
    line: dict[str, Expression | float] = dict(zip(problem.variables, through.tolist(), strict=True))
    line |= {"t": 0.618, problem.variables[axis]: symbol("t") + lower}
    return lower + np.array(breakpoints([each.substitute(line) for each in rough], upper - lower))


def straight_switches(problem: Problem, expressions: list[Expression], axis: int) -> np.ndarray:
    """Return the switches that lie along a whole line of constant coordinate, or a good part of one."""
    found = np.concatenate([switches(problem, expressions, axis, point) for point in _crossings(problem)[:5]])
    places, counts = np.unique(found, return_counts=True)
    return places[counts >= len(problem.variables)]


def _crossings(problem: Problem) -> list[np.ndarray]:
    lower, upper = problem.domain.bounds
    return [lower + part * (upper - lower) for part in _ACROSS[: 1 if len(lower) == 1 else None]]


def _noise_jumps(problem: Problem) -> Iterator[tuple[float, float]]:
    """Yield the places at which the noise across a line jumps, each with the length of that line."""
    lower, upper = problem.domain.bounds
    for axis, row in enumerate(problem.coefficients.covariance):
        if all(node.op in _PLAIN for each in row for node in each.walk()):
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
            return solver(_bridged(problem, jumps), *args, **options)
        solution = solver(problem.replace(tol=1.0) if jumps else problem, *args, **options)
        if jumps:
            solution.error = np.inf
            solution.cautions.append(
                "The covariance jumps, which finite elements can follow only in one dimension and on a grid of their "
                'own choice. Smooth the jump, or use method="fd".'
            )
        return solution

    return solve


def _bridged(problem: Problem, jumps: list[tuple[float, float]]) -> Problem:
    old, (name,) = problem.coefficients, problem.variables
    original = bridged = old.covariance[0][0]
    x = symbol(name)
    for place, length in jumps:
        half = length * max(0.02 * problem.tol, 1e-10)
        left, right = (original.substitute({name: place + side * half}) for side in (-1, 1))
        bridge = left * apply("exp", apply("log", right / left) * (x - (place - half)) / (2 * half))
        bridged = apply("where", apply("<", apply("abs", x - place), half), bridge, bridged)
    return problem.replace(coefficients=Coefficients(old.variables, old.drift, [[bridged]], old.killing))
