"""Answers on successive grids, and Richardson extrapolation of them with an estimate of what is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from ...grids.finite.transfer import interpolators, resample, restrict
from .scheme import Scheme

# The powers of the spacing in the error: of a smooth problem, of one with cuts or kinks, and of one with transport
# that no noise smooths, where a scheme that keeps the sign can only be of first order.
_LADDERS = ((2, 4, 6), (2, 3, 4), (1, 2, 3))
_SLOWEST = 1.05  # differences that fall more slowly than this, or not at all, are taken to fall at this rate


@dataclass(frozen=True, eq=False)
class Level:
    """An answer on one grid. Its fields (F, n) and numbers are extrapolated wherever they are finite."""

    scheme: Scheme
    fields: np.ndarray
    numbers: np.ndarray
    noise: float = 0.0  # the error of the linear algebra and the time steps
    extra: Any = None  # what is taken from the finest grid as it is


# From an answer, and the changes in its fields and numbers, to their size in the sense of `tol`.
Distance = Callable[[Level, np.ndarray, np.ndarray], float]


def change(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return new - old, which is 0 for equal infinities."""
    with np.errstate(invalid="ignore"):
        return np.where(new == old, 0.0, new - old)


def extrapolate(levels: Sequence[Level], distance: Distance, singular: Sequence[float] = ()) -> tuple[Level, float]:
    """Return the best answer on the last of some nested grids, and its error.

    Every column of each ladder's tableau is judged by how its own differences fall, so an expansion that does not
    hold earns no credit. `singular` has any powers below 2 that the problem is known to have.
    """
    last = len(levels) - 1

    @cache
    def prolongation(k: int) -> Any:
        return interpolators(levels[k - 1].scheme.frame.axes, levels[k].scheme.frame.axes)

    @cache
    def entry(k: int, powers: tuple[float, ...]) -> Level:
        if not powers:
            return levels[k]
        fine, (fields, numbers), factor = entry(k, powers[:-1]), step(k, powers[:-1]), 2.0 ** powers[-1] - 1
        fields = fine.fields + resample(fields, prolongation(k)) / factor
        return replace(fine, fields=fields, numbers=fine.numbers + np.where(np.isfinite(numbers), numbers, 0) / factor)

    def step(k: int, powers: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        fine, coarse = entry(k, powers), entry(k - 1, powers)
        with np.errstate(invalid="ignore"):
            fields = restrict(fine.fields, fine.scheme.frame.shape) - coarse.fields
        return fields, change(fine.numbers, coarse.numbers)

    @cache
    def size(k: int, powers: tuple[float, ...]) -> float:
        return max(distance(entry(k - 1, powers), *step(k, powers)), 1e-300)

    best: tuple[float, tuple[float, ...]] = (np.inf, ())
    for ladder in [*_LADDERS, *([(min(singular), 2, 3)] if singular else [])]:
        trusted, doubt = False, 0.0
        for column, power in enumerate(ladder[:last]):
            done, expected = ladder[:column], 2.0**power
            now = size(last, done)
            if column < last - 1:
                before = size(last - 1, done)
                ratio = before / now if np.isfinite(now + before) else 0.0
                trusted = 0.75 * expected < ratio < 1.35 * expected
                # A difference that falls too fast may have passed through zero.
                error = 1.5 * max(now, before / (2 * expected)) / (min(max(ratio, _SLOWEST), expected, 6) - 1)
                if power < 2 and not trusted:
                    error = max(error, 2 * now)
            else:
                error = now * (0.5 if power > 2 else 1) if trusted else np.inf
            best = min(best, (max(error, doubt) if now < 1 else np.inf, ladder[: column + 1]))
            if not trusted:  # then a later column may fall as it should by chance
                doubt = max(doubt, 0.7 * now)
    error, powers = best
    if not np.isfinite(error):
        return levels[-1], np.inf
    return entry(last, powers), error + 2 * levels[-1].noise


def plain_error(levels: Sequence[Level], distance: Distance) -> float:
    """Return the error of the last of three answers, on grids that about halve the spacing and need not be nested."""
    sizes = []
    for coarse, fine in pairwise(levels):
        smooth = [replace(axis, degree=3, sliding=True) for axis in fine.scheme.frame.axes]
        fields = resample(fine.fields, interpolators(smooth, coarse.scheme.frame.axes)) - coarse.fields
        sizes.append(distance(coarse, fields, change(fine.numbers, coarse.numbers)))
    if not sizes or not np.isfinite(sizes[-1]):
        return np.inf
    ratio = np.clip(sizes[0] / max(sizes[-1], 1e-300), 1.5, 4)
    return float(1.25 * sizes[-1] / (ratio - 1) + levels[-1].noise)
