"""Time stepping, as the forward and backward problems share it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...models.errors import ModelError
from ...models.expressions import breakpoints
from ..continuum.problem import Problem
from ..stepping import System, Trajectory, integrate
from ..stepping.krylov import Krylov, Resolvent
from ..stepping.schedule import reached, share
from . import logs
from .forms import Operator
from .renewal import Renewal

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


def outlasts_rounding(operator: Operator, horizon: float, tol: float) -> bool:
    """Say whether the mass that rounding in the matrix leaks would add up to something by the horizon."""
    rate = np.abs(operator.matrix.diagonal()).sum() / operator.elements.weights.sum()
    return bool(np.finfo(float).eps * rate * horizon > 0.1 * max(tol, 1e-10))


@dataclass
class Lasting:
    """Time stepping for horizons as long as the wait for a rare event, with solves that keep every leak exact."""

    operator: Operator
    backward: bool = False
    growth: float = 0.0  # the solution is multiplied by exp(growth * t)

    def __post_init__(self) -> None:
        self.wells: list[np.ndarray] = []
        self._unit = 1.0 if self.backward else self.operator.elements.shares  # a density is stepped as masses

    def steady(self, loads: np.ndarray) -> np.ndarray:
        """Return the steady solution for each load (T, n)."""
        factors = Renewal(self.operator, self.wells)
        return np.array([logs.floats(factors.solve(logs.of(load), self.backward)) for load in loads])

    def march(
        self, start: np.ndarray, times: np.ndarray, tol: float, weights: np.ndarray
    ) -> tuple[Trajectory, np.ndarray]:
        """Return the solution with no load, and its flux (T, k) by each exit."""
        unit = self._unit
        probes = None if self.backward else (self.operator.exits / unit).T
        krylov, start = Krylov(self._resolvent, weights / unit, probes), start * unit
        run = Trajectory(np.tile(start, (times.size, 1)), None, 0.0)
        flux = np.tile(start @ krylov.probes, (times.size, 1))
        t, state, taken = 0.0, start, 0
        while t < times[-1]:
            ahead = np.unique(times[times > t])
            if not np.abs(state).max() > 1e-150:
                run.values[times > t] = flux[times > t] = 0
                break
            allowed = tol * share(min(times[-1] - t, krylov.reach), times[-1], taken)
            if (leap := krylov.leap(state, krylov.served(ahead - t, t, allowed), t, allowed)) is None:
                continue
            passed = reached(ahead, t, leap.offsets)
            rows = np.isin(times, passed)
            places = np.searchsorted(passed, times[rows])
            run.values[rows], flux[rows] = leap.values[places], leap.readings[places]
            t, state, taken, run.error = passed[-1], leap.values[-1], taken + 1, run.error + leap.error
        run.values /= unit
        return run, flux

    def _resolvent(self, shift: float) -> Resolvent:
        factors = Renewal(self.operator, self.wells, complex(logs.of(shift - self.growth)))
        mass, unit = self.operator.elements.mass, self._unit
        return lambda v: unit * logs.floats(factors.solve(logs.of(mass @ (v / unit)), self.backward), -np.log(shift))


def jumps_in_time(problem: Problem, end: float) -> list[float]:
    """Return the times at which the operator or the source jumps or kinks."""
    others = [each for each in (problem.source, *(side.rate for side in problem.sides.values())) if each is not None]
    return [*problem.coefficients.breakpoints(end), *breakpoints(others, end)]


def probe_times(times: np.ndarray) -> np.ndarray:
    """Return times before and between the outputs, at which to see where the solution passed through poor cells."""
    first, last = times[times > 0][0], times[-1]
    return np.union1d(np.geomspace(first / 8, last, 10), np.linspace(0, last, 9)[1:])
