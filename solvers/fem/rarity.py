"""Which cells decide the rate of a rare event."""

import numpy as np

from ..continuum.problem import Problem
from .renewal import Renewal

_DEPTH = 40.0  # a density this far below its peak, in natural logarithms, no longer counts
_AFFORDABLE = 6e4  # the total climb that is resolved without asking which parts matter


def climbs(problem: Problem, edges: np.ndarray) -> np.ndarray:
    """Return by how much the logarithm of a solution can change across each interval of a line, where that matters."""
    coefficients, widths = problem.coefficients, np.diff(edges)
    middles = (edges[None, :-1] + edges[1:]) / 2
    diffusivity = np.maximum(coefficients.covariance_at(middles)[0, 0] / 2, 1e-300)
    with np.errstate(over="ignore", invalid="ignore"):
        # The potential of the backward equation. What the density has besides, 1 / noise, is never exponential.
        rise = np.clip(np.nan_to_num(-coefficients.drift_at(middles)[0] * widths / diffusivity), -1e12, 1e12)
        decay = np.minimum(np.sqrt(coefficients.killing_at(middles) / diffusivity) * widths, 1e12)
    sizes = np.abs(rise)
    ends = list(zip(problem.domain.names, (-1, 1), strict=False))
    for name, outward in ends:
        if name not in problem.exits and problem.sides[name].kind != "periodic":
            _skip_slope(sizes[::outward], outward * rise[::outward] >= 0)
    if sizes.sum() > _AFFORDABLE:
        for name, outward in ends:
            if name in problem.exits:
                _skip_slope(sizes[::outward], outward * rise[::outward] <= 0)
    return sizes + np.minimum(decay, sizes + _DEPTH * widths / widths.sum() * 25)


def _skip_slope(sizes: np.ndarray, sloping: np.ndarray) -> None:
    """Keep only the first part of the slope that runs unbroken to the end, as what lies beyond has no effect."""
    slope = sizes[0 if sloping.all() else np.flatnonzero(~sloping)[-1] + 1 :]
    slope[:] = np.diff(np.minimum(np.cumsum(slope), _DEPTH), prepend=0)


def blame(problem: Problem, factors: Renewal, pair: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
    """Return the likely share (directions, m) of each cell in the error of a rate.

    `pair` is a forward and a backward solution whose product is the number that matters.
    """
    elements = factors.elements
    if elements.chained:
        sizes = climbs(problem, elements.nodes[0, :: elements.reference.degree])
        return (sizes[None] / max(sizes.max(), 1e-300)) ** 3
    errors = factors.escapes() if factors.anchors.size else np.zeros((1, 1))
    if pair is not None:
        own = factors.operator.interplay(*pair)
        errors = errors + own / max(abs(pair[1] @ (factors.operator.matrix @ pair[0])), own.sum(), 1e-300)
    return errors + np.zeros(len(elements.dofs))
