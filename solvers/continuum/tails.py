"""How far out a diffusion in one variable goes, from its scale and speed densities."""

from typing import NamedTuple

import numpy as np

from ...models.coefficients import Coefficients
from .feller import ESCAPES, LINGERS, RETURNS

_STEPS = np.geomspace(1e-9, 1e15, 1600)
_DECADE = 67  # steps
_MOST_TURNS = 30  # a drift that changes sign more often than this oscillates, and the steps cannot follow it


class Tail(NamedTuple):
    """One direction away from a point. Distances are measured from that point."""

    fate: str
    reach: float  # to where the share that lies beyond, or that comes back from beyond, is negligible
    light: bool  # whether that share falls at least exponentially
    turn: float  # to the last change in the sign of the drift
    peak: tuple[float, float]  # the logarithm of the largest mass in a step, and the distance to it


def point_of_explosion(coefficients: Coefficients, point: float, sign: float, time: float) -> float | None:
    """Return a place from which the drift carries a path to infinity within a time, if there is one in range."""
    found = tail(coefficients, point, sign, 1e-6)
    if found is None or found.fate != ESCAPES or not found.light:
        return None
    y = _STEPS * max(1.0, abs(point))
    with np.errstate(all="ignore"):
        drift = sign * coefficients.drift[0].at(coefficients.variables, (point + sign * y)[None])
        remaining = np.cumsum((np.gradient(y) / np.where(drift <= 0, 0.0, np.fmin(drift, np.inf)))[::-1])[::-1]
    near = (remaining < time) & (y > found.reach) & (y < 1e4 * found.reach)
    converges = remaining[-_DECADE] < 1e-3 * time
    return point + sign * float(y[near.argmax()]) if converges and near.any() else None


def tail(coefficients: Coefficients, point: float, sign: float, share: float) -> Tail | None:
    """Follow the densities outwards. Return None where they do not decide what happens."""
    if coefficients.time_dependent or coefficients.killing.constant != 0:
        return None
    y = _STEPS * max(1.0, abs(point))
    x = (point + sign * y)[None]
    drift, variance = (
        each.at(coefficients.variables, x) for each in (coefficients.drift[0], coefficients.covariance[0][0])
    )
    with np.errstate(all="ignore"):
        slope = 2 * sign * drift / variance
        potential = np.r_[0, np.cumsum(np.diff(y) * (slope[1:] + slope[:-1]) / 2)]
    sound = np.logical_and.accumulate((abs(potential) < 1e200) & (variance > 0) & np.isfinite(variance))
    y, potential, variance, slope = y[sound], potential[sound], variance[sound], slope[sound]
    turns = np.flatnonzero(np.diff(np.sign(slope[slope != 0])))
    if y.size < 8 * _DECADE or turns.size > _MOST_TURNS:
        return None
    scale, speed = np.log(y) - potential, np.log(y / variance) + potential  # each is the logarithm of a step's mass

    def converges(masses: np.ndarray) -> bool:
        return bool(masses[-1] - masses[-_DECADE] < -2e-3)

    fate = ESCAPES if converges(scale) else RETURNS if converges(speed) else LINGERS
    beyond = np.logaddexp.accumulate((scale if fate == ESCAPES else speed)[::-1])[::-1]
    near, far = (y[min(int(np.searchsorted(beyond[0] - beyond, -k * np.log(share))) + 1, y.size - 1)] for k in (1, 2))
    light = fate != LINGERS and far < 3.5 * near and far < y[-1]
    turn = y[slope != 0][turns[-1] + 1] if turns.size else 0.0
    return Tail(fate, float(near), bool(light), float(turn), (float(speed.max()), float(y[speed.argmax()])))
