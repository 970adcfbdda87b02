"""The search for a grid that meets the tolerance, which every question shares."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...grids.finite.axes import DEGREE, Ruler, crowded, plain_axis
from ...grids.finite.frame import Frame
from ...grids.tensor import Axis
from ...models.errors import ModelError
from ...models.expressions import Expression
from ..continuum.problem import Problem
from ..progress import progress
from ..resources import OverBudget
from .features import Features
from .grading import Guides, first_rulers, guided_rulers
from .levels import Level, change, extrapolate, plain_error
from .scheme import Scheme

_TRIALS = 12
_REACHES = (4, 10, 24)  # the bounds on the length of a stencil that are tried in turn; long ones are costly
# By dimension, the most nodes for a steady problem, for one in time, and for one whose operator changes with time.
_MOST_NODES = ((1_200_000, 140_000, 40_000), (700_000, 300_000, 80_000))


class Question(ABC):
    """One question about a problem: how to answer it on a grid, and how to measure a change in the answer."""

    def __init__(self, problem: Problem, times: np.ndarray | None = None, extra: Sequence[Expression] = ()) -> None:
        if problem.order not in (None, 2):
            raise ModelError(f'Finite differences are of order 2; got order={problem.order}. Use method="fem".')
        self.problem, self.adaptive = problem, problem.grid is None
        self.rows = 1 if times is None else len(times)
        self.features = Features(problem, extra, 0.0 if times is None else float(times[-1]))
        self.varying = problem.time_dependent or any("t" in each.names for each in extra)
        self.most_nodes = _MOST_NODES[len(problem.variables) - 1][0 if times is None else 1 + self.varying]
        self.rulers: list[Ruler] = []
        self.reach = _REACHES[0] if self.features.cross else 1

    @abstractmethod
    def solve(self, scheme: Scheme) -> Level:
        """Answer on one grid."""

    @abstractmethod
    def guides(self, scheme: Scheme) -> Guides:
        """Return what a trial on a coarse grid shows of where the nodes are needed."""

    @abstractmethod
    def distance(self, level: Level, fields: np.ndarray, numbers: np.ndarray) -> float:
        """Return the size of a change in an answer, in the sense of `tol`."""

    def shortfall(self, level: Level) -> float:
        """Return any error of an extrapolated answer that comparing grids at their shared nodes cannot show."""
        return 0.0

    def smooth(self, frame: Frame) -> np.ndarray:
        """Mark the nodes at which a backward solution converges: all but those next to a singular corner or end."""
        nodes = frame.space.nodes
        marked = frame.within.copy()
        for point, radius in self.features.corners:
            marked &= (np.abs(nodes - point[:, None]) >= radius[:, None]).any(0)
        for x, ruler, axis in zip(nodes, self.rulers, self.features.axes, strict=False):
            marked &= ~(axis.lumped[0] & (x < ruler.edges[1])) & ~(axis.lumped[1] & (x > ruler.edges[-2]))
        return marked

    def answer(self) -> tuple[Level, dict[str, Any]]:
        """Return the answer, and the fields that every solution has."""
        level, error, cautions = self._refined() if self.adaptive else self._fixed()
        if self.features.rough_noise and self.features.cross:
            error = np.inf
            cautions.append("Finite differences cannot follow a jump in a covariance that has a cross term. Smooth it.")
        scheme = level.scheme
        settings = {"cells": [n - 1 for n in scheme.frame.shape], "order": 2, "unknowns": scheme.size}
        return level, {"space": scheme.frame.space, "error": float(error), "cautions": cautions, "settings": settings}

    def _scheme(self, axes: Sequence[Axis]) -> Scheme:
        return Scheme(self.problem, axes, self.reach, self.rows)

    def _lengthened(self, axes: Sequence[Axis]) -> tuple[Level, float]:
        """Solve with stencils as long as the answer needs, and return the error that their bound still leaves.

        A stencil that is too short adds noise, by the same amount on every grid, so refinement cannot reveal it.
        """
        level, gap = self.solve(self._scheme(axes)), 0.0
        for reach in _REACHES[1:]:
            if not level.scheme.clipped:
                break
            longer = self.solve(Scheme(self.problem, axes, reach, self.rows))
            gap = self.distance(level, change(longer.fields, level.fields), change(longer.numbers, level.numbers))
            if gap < self.problem.tol / 4:
                return level, gap
            level, self.reach = longer, reach
        return level, gap * level.scheme.clipped

    def _fixed(self) -> tuple[Level, float, list[str]]:
        nodes = [
            crowded(axis.lower, axis.upper, int(given), self._powers(k)) if np.ndim(given) == 0 else np.asarray(given)
            for k, (axis, given) in enumerate(zip(self.features.axes, self.problem.grid or (), strict=True))
        ]

        def axes() -> list[Axis]:
            return [plain_axis(x, axis.periodic) for x, axis in zip(nodes, self.features.axes, strict=True)]

        level, bias = self._lengthened(axes())
        levels = [level]
        while len(levels) < 3 and min(x.size for x in nodes) > 4:
            nodes = [np.interp(np.linspace(0, x.size - 1, x.size // 2 + 1), np.arange(x.size), x) for x in nodes]
            try:
                levels.insert(0, self.solve(self._scheme(axes())))
            except ModelError:  # a coarser grid may miss a narrow start altogether
                break
        return level, plain_error(levels, self.distance) + bias, []

    def _powers(self, k: int) -> tuple[float, float]:
        """Return how the nodes of a fixed grid crowd towards each end of an axis."""
        axes = self.features.axes
        if any(wall.axis is None for wall in self.features.walls):  # even at both ends, to follow a diagonal wall
            return (2, 2) if any(any(axis.crowded) for axis in axes) else (1, 1)
        return 1 + axes[k].crowded[0], 1 + axes[k].crowded[1]

    def _shape_grid(self) -> None:
        """Solve on coarse grids until they resolve what they show."""
        self.rulers = first_rulers(self.features)
        for _ in range(_TRIALS):
            tried = self.rulers
            scheme = self._scheme([ruler.axis(2 - len(tried)) for ruler in tried])
            guides = self.guides(scheme)
            self.rulers = guided_rulers(self.features, scheme.frame.space, guides, self.smooth(scheme.frame))
            if 16 * self._nodes(0) > self.most_nodes:
                self.rulers = self._thinned()
                return
            pairs = zip(tried, self.rulers, strict=True)
            if all(np.diff(np.searchsorted(new.edges, old.edges)).max() <= 3 for old, new in pairs):
                return

    def _thinned(self) -> list[Ruler]:
        """Return the rulers unchanged if three levels of them fit twice the limit, and else those of the features."""
        fits = self._nodes(2) <= 2 * self.most_nodes
        return self.rulers if fits else first_rulers(self.features)

    def _nodes(self, level: int) -> float:
        return float(np.prod([(ruler.edges.size - 1.0) * DEGREE * 2**level + 1 for ruler in self.rulers]))

    def _refined(self) -> tuple[Level, float, list[str]]:
        self._shape_grid()
        second, bias = self._lengthened([ruler.axis(1) for ruler in self.rulers])
        levels = [self.solve(self._scheme([ruler.axis(0) for ruler in self.rulers])), second]
        best, error, tol, depth = second, np.inf, self.problem.tol, 2
        most = self.most_nodes * min(1, _REACHES[0] / self.reach)
        remedy = 'Loosen tol, or try method="fem".'
        bias += self.features.unresolved
        if self.features.unresolved > tol / 2:
            remedy = "The solution is too singular at an end for floats. Shift the variable so that this end is at 0."
        with progress(None, "Refining the grid") as advance:
            while error > max(tol - bias, bias / 4) and (depth < 3 or self._nodes(depth) <= most):
                try:
                    levels = [*levels[-3:], self.solve(self._scheme([ruler.axis(depth) for ruler in self.rulers]))]
                except OverBudget:
                    remedy = "The next grid is over the memory budget. Raise memory, or loosen tol."
                    break
                best, error = extrapolate(levels, self.distance, self.features.powers)
                error += self.shortfall(best) if np.isfinite(error) else 0
                if error < 8 * levels[-1].noise:  # a finer grid would only add to the rounding
                    break
                depth += 1
                advance(1)
        error += bias
        cells = " x ".join(str(n - 1) for n in best.scheme.frame.shape)
        caution = f"Finite differences stopped at {cells} cells with an estimated error of {error:.2g}. {remedy}"
        return best, error, [caution] if error > tol else []
