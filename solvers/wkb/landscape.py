"""The wells and barriers of the action s, the integral of log(death / birth), each with its asymptotic weight.

The process is an electrical ladder. A count holds the mass exp(-s) / sqrt(birth death), and the link to the next has
the resistance exp(s) at its middle. Laplace's method sums the masses about each well and the resistances about each
barrier, and a mean time is a sum of products of the two.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from ...models.errors import ModelError
from .ladder import INSTEAD, Ladder

LAYER = 200  # counts next to an end that are summed exactly, where the rates are not smooth on their scale
_SMOOTH = 0.15  # the most that log(death / birth) may change in one step at an end
_MOST_WELLS = 50


@dataclass(frozen=True)
class Feature:
    """A well or a barrier. `log_weight` is its total mass or resistance, and `action` is s there."""

    position: float
    width: float
    action: float
    log_weight: float


def survey(ladder: Ladder) -> tuple[list[Feature], list[Feature], float]:
    """Return the wells and the barriers from left to right, and the error of the actions."""
    counts = ladder.counts[int(ladder.absorbs[0]) : len(ladder.counts) - int(ladder.absorbs[1])]
    slopes = ladder.slope(counts)
    counts, rising = counts[abs(slopes) > 1e-14], slopes[abs(slopes) > 1e-14] > 0
    turns = np.flatnonzero(rising[1:] != rising[:-1])
    _require_wells(ladder, rising, turns)
    roots = [brentq(ladder.slope, counts[k], counts[k + 1], xtol=1e-13, rtol=1e-15) for k in turns]
    steps = np.array([(0.0, 0.0), *map(ladder.action, roots[:-1], roots[1:])])
    actions, error = np.cumsum(steps[:, 0]), float(steps[:, 1].sum())
    wells, barriers = [], []
    for x, action, is_well in zip(roots, actions, rising[turns + 1], strict=True):
        curvature = ladder.curvature(x) * (1 if is_well else -1)
        if not 0 < curvature < math.inf or abs(ladder.slope(x)) > 1e-8:
            raise ModelError(
                f"The birth and death rates do not cross smoothly at {ladder.name} = {x:.6g}, so the WKB prefactor "
                f"does not exist. {INSTEAD}"
            )
        spread = math.log(2 * math.pi / curvature) / 2
        if is_well:
            wells.append(Feature(x, curvature**-0.5, action, spread - action - math.log(ladder.rates(x)[0])))
        else:
            barriers.append(Feature(x, curvature**-0.5, action, spread + action))
    for end, well, repels in ((ladder.low, wells[0], not rising[0]), (ladder.high, wells[-1], rising[-1])):
        if repels and ladder.absorbs[int(end == ladder.high)]:
            barrier, doubt = _end_barrier(ladder, end, well)
            barriers.append(barrier)
            error += doubt
    return wells, sorted(barriers, key=lambda each: each.position), error


def _require_wells(ladder: Ladder, rising: np.ndarray, turns: np.ndarray) -> None:
    if rising.size and not ladder.absorbs[1] and not rising[-1]:
        fate = "grows without bound" if ladder.high > 1e14 else f"is pressed against the wall at {ladder.high:g}"
        problem = f"births outrun deaths at large counts, so the population {fate}"
    elif not rising[turns + 1].any():
        problem = "the deterministic flow has no stable equilibrium before the end"
    elif not ladder.absorbs[0] and rising[0]:
        problem = f"the population is pressed against the wall at {ladder.low:g}"
    elif len(turns) > 2 * _MOST_WELLS:
        problem = f"the rates cross {len(turns)} times"
    else:
        return
    raise ModelError(f"The WKB approximation is for rare escapes from a stable equilibrium, but {problem}. {INSTEAD}")


def _end_barrier(ladder: Ladder, end: float, well: Feature) -> tuple[Feature, float]:
    """Return the barrier at an end that the flow runs away from, with the error of its action."""
    way = math.copysign(1, well.position - end)
    near, nearer, next_count = -way * ladder.slope(end + way * np.array([2e-4, 1e-4, 1.0]))
    climb, error = ladder.action(well.position, end)
    action = well.action + climb
    fall = 2 * nearer - near  # read beside the end, where both rates may vanish
    # The resistances fall geometrically, unless births and deaths so nearly balance there that they start flat.
    steep = fall * abs(well.position - end) > climb / 2
    if abs(nearer - next_count) < _SMOOTH and steep:
        return Feature(end, 1 / fall, action, action - fall / 2 - math.log(-math.expm1(-fall))), error
    half = max(abs(well.position - end) // 2, 1)
    counts = end + way * np.arange(1, min(LAYER, half) + 1)
    falls = -way * ladder.slope(counts)
    climb, error = ladder.action(well.position, counts[-1])
    links = well.action + climb - falls[-1] / 2 + np.cumsum(falls[::-1])
    # Past the layer the sum is an integral, which matters only if the resistances fall slowly.
    edges = np.geomspace(len(counts), half + 1, 4000)
    gaps = np.diff(edges)
    drops = -way * ladder.slope(end + way * (edges[:-1] + gaps / 2)) * gaps
    beyond = well.action + climb - np.cumsum(drops) + drops / 2 + np.log(gaps)
    return Feature(end, 1.0, action, float(logsumexp([*links, *beyond]))), error
