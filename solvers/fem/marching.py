"""Time stepping, as the forward and backward problems share it."""

from collections.abc import Callable, Iterable

import numpy as np

from ...models.errors import ModelError
from ...models.expressions import breakpoints
from ..continuum.problem import Problem
from ..stepping import System, Trajectory, integrate

Equations = System | Callable[[float], System]


def march(
    equations: Equations,
    start: np.ndarray,
    times: np.ndarray,
    tol: float,
    weights: np.ndarray,
    stops: Iterable[float] = (),
    integrals: bool = False,
) -> Trajectory:
    """Integrate. A breakdown is passed on as a failure of this mesh, which a finer one may cure."""
    try:
        return integrate(equations, start, times, tol, weights, stops, integrals)
    except ModelError as error:
        if isinstance(error.__cause__, FloatingPointError):
            raise error.__cause__ from None
        raise


def jumps_in_time(problem: Problem, end: float) -> list[float]:
    """Return the times at which the operator or the source jumps or kinks."""
    others = [each for each in (problem.source, *(side.rate for side in problem.sides.values())) if each is not None]
    return [*problem.coefficients.breakpoints(end), *breakpoints(others, end)]


def probe_times(times: np.ndarray) -> np.ndarray:
    """Return times before and between the outputs, at which to see where the solution passed through poor cells."""
    first, last = times[times > 0][0], times[-1]
    return np.union1d(np.geomspace(first / 8, last, 10), np.linspace(0, last, 9)[1:])
