"""Feller's classification of the sides of a box, from how the drift and the noise behave beside them."""

from typing import NamedTuple

import numpy as np

from ...models.coefficients import Coefficients
from ...models.domains import Box, HalfPlane
from ...models.regions import face_span

RETURNS, LINGERS, ESCAPES = "returns", "lingers", "escapes"

_DEPTHS = np.array([1e-6, 1e-8])  # as shares of the scale; deeper, rounding would swamp a formula such as 1 - x
_SAME = 1e-3  # exponents this close are equal
_TIMES = (0.0, 0.0618, 0.618, 6.18, 61.8)


class Approach(NamedTuple):
    """How the process behaves near one side."""

    kind: str | None = None  # regular, exit, entrance, natural or mixed; None where nothing is singular
    reachable: bool = True
    # Of a side that cannot be reached. The process that heads for it returns in a finite mean time, lingers for an
    # infinite one, or may escape towards it for ever.
    fate: str = RETURNS


def classify(coefficients: Coefficients, box: Box, face: HalfPlane) -> Approach:
    """Classify a side by sampling just inside it."""
    normal = face.normal / np.linalg.norm(face.normal)
    feet = points_on(box, face)
    width = float(np.min((box.upper - box.lower)[normal != 0]))
    depths = _DEPTHS * min(width, max(1.0, abs(face.offset)))
    points = feet[:, None] - normal[:, None, None] * depths[:, None]
    found: set[Approach] = set()
    for t in _TIMES if coefficients.time_dependent else _TIMES[:1]:
        drift = -np.tensordot(normal, coefficients.drift_at(points, t), 1)
        variance = np.einsum("i,j,ij...->...", normal, normal, coefficients.covariance_at(points, t))
        found.update(_approach(a, b, depths) for a, b in zip(drift.T, variance.T, strict=True))
    if len(found) == 1:
        return found.pop()
    kind = None if all(each.kind is None for each in found) else "mixed"
    return Approach(kind, any(each.reachable for each in found))


def turning_points(coefficients: Coefficients, box: Box, face: HalfPlane) -> np.ndarray:
    """Return the points (2, k) of a finite side with no noise across it at which the drift turns from in to out."""
    span = face_span(box, face)
    if span is None:
        return np.empty((2, 0))
    points = span[0][:, None] + span[1][:, None] * np.linspace(*span[2:], 2000)[1:-1]
    if np.einsum("i,j,ijm->m", face.normal, face.normal, coefficients.covariance_at(points)).any():
        return np.empty((2, 0))
    outward = face.normal @ coefficients.drift_at(points)
    k = np.flatnonzero(outward[1:] * outward[:-1] < 0)
    return points[:, k] + (points[:, k + 1] - points[:, k]) * outward[k] / (outward[k] - outward[k + 1])


def points_on(box: Box, face: HalfPlane) -> np.ndarray:
    """Return points (d, m) along a side, away from its corners."""
    span = face_span(box, face) if len(face.normal) == 2 else None
    if span is None:
        return (face.normal * face.offset / (face.normal @ face.normal))[:, None]
    point, direction, first, last = span
    if np.isfinite(last - first):
        along = first + (last - first) * np.array([0.013, 0.11, 0.29, 0.47, 0.68, 0.86, 0.987])
    else:
        steps = np.geomspace(0.13, 1.3e4, 7)
        along = first + steps if np.isfinite(first) else last - steps if np.isfinite(last) else np.r_[-steps, steps]
    return point[:, None] + direction[:, None] * along


def _approach(drift: np.ndarray, variance: np.ndarray, depths: np.ndarray) -> Approach:
    """At depth y, with variance ~ y^beta and 2 y drift / variance -> kappa, the scale density is y^-kappa."""

    def exponent(values: np.ndarray) -> float:
        return float(np.log(abs(values[0] / values[1])) / np.log(depths[0] / depths[1])) if values.all() else np.inf

    if not variance.all():  # only the drift moves the process across
        return Approach(reachable=bool(drift[1] < 0 and exponent(drift) < 1 - _SAME))
    beta, ratio = exponent(variance), 2 * depths * drift / variance
    growth = exponent(ratio)
    if growth < -0.05:  # the drift overwhelms the noise
        quick, inward = exponent(drift) < 1 - _SAME, drift[1] > 0
        if quick:
            return Approach("entrance", False) if inward else Approach("exit")
        return Approach("natural", False, RETURNS if inward else ESCAPES)
    kappa = 0.0 if growth > 0.05 else float(ratio[1])
    if abs(beta) < 0.05 and kappa == 0:
        return Approach()
    attracting, integrable = kappa < 1 - 1e-5, kappa - beta > -1 + 1e-5
    if beta > 2 - _SAME:
        return Approach("natural", False, ESCAPES if attracting else RETURNS if integrable else LINGERS)
    return Approach("regular" if integrable else "exit") if attracting else Approach("entrance", False)
