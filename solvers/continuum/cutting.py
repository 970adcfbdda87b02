"""Solving on an infinite domain: widen a window until its cuts no longer matter, and measure what they still do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..resources import OverBudget
from .problem import Problem
from .schemes import worst_error
from .windows import Window

Solve = Callable[[Problem], Any]
Gap = Callable[[Any, Any], float]  # between the solutions on a window and on a wider one

_BAND = 0.1  # of the window's width
_GROWTH = {1: (1.5, 2, 2, 4, 4, 8, 8, 16, 16), 2: (1.4, 1.6, 2, 2, 3)}
_OWN_SHARE = 0.6  # of the accuracy is left to the scheme, and the rest to the cuts


@dataclass(frozen=True)
class Cut:
    """A solution, the problem that it solves, and the error that comes from the cuts."""

    solution: Any
    problem: Problem
    error: float | None = None  # None if nothing was cut
    window: Window | None = None  # the one that the solution is to be reported on

    @property
    def total_error(self) -> float:
        """The error of the grid and of the cuts together."""
        return worst_error(self.solution) + (self.error or 0.0)


def tail_share(problem: Problem) -> float:
    """Return the share of the probability that a first window may leave out."""
    # A fixed grid is often one level of a study, whose finest errors must not run into that of the cut.
    return problem.tol / 30 if problem.grid is None else min(problem.tol * 1e-3, 1e-8)


def by_bands(problem: Problem, window: Window | None, solve: Solve) -> Cut:
    """Solve for a law, widening each cut until the band beside it holds next to no mass."""
    if window is None:
        return Cut(solve(problem), problem)
    window = window.widened(1.25)
    if (fixed := _fixed_by_edges(problem, window)) is not None:
        return _banded(problem, fixed, solve)[0]
    free = problem.replace(tol=problem.tol * _OWN_SHARE, grid=None, order=None if problem.grid else problem.order)
    best, errors = _banded(free, window, solve)
    for factor in _GROWTH[len(problem.variables)]:
        if sum(errors.values()) + min(best.solution.error, free.tol) <= problem.tol:
            break
        window = window.widened(factor, [name for name in errors if errors[name] >= max(errors.values()) / 10])
        try:
            wider, errors = _banded(free, window, solve)
        except OverBudget:
            break
        if worst_error(wider.solution) > max(best.total_error, 0.1):
            break
        best = wider if wider.total_error <= best.total_error or best.total_error > 0.1 else best
    if problem.grid is None or best.window is None:
        return best
    bounded = best.window.applied(problem)
    return Cut(solve(bounded), bounded, best.error, best.window)


def by_comparison(problem: Problem, window: Window | None, solve: Solve, gap: Gap, leaky: bool = False) -> Cut:
    """Solve on wider and wider windows until two agree. The result's window is the first, where they were compared."""
    if window is None:
        return Cut(solve(problem), problem)
    fixed = _fixed_by_edges(problem, window)
    free = problem.replace(tol=problem.tol * _OWN_SHARE, grid=None, order=None if problem.grid else problem.order)
    inner = fixed or window.widened(1.25)
    solution = solve(inner.applied(free, leaky))
    best = Cut(solution, inner.applied(free, leaky), np.inf, window)
    for factor in (2,) if fixed else _GROWTH[len(problem.variables)]:
        outer = inner.widened(factor)
        try:
            wider = solve(outer.applied(free, leaky))
        except OverBudget:
            break
        distance = gap(solution, wider)
        # The two grids' own errors account for part of the gap, and the wider window is the nearer to the truth.
        error = (
            max(distance - worst_error(solution) - worst_error(wider), distance / 3) if distance < np.inf else np.inf
        )
        candidate = Cut(wider, outer.applied(free, leaky), error, window)
        best = candidate if candidate.total_error <= best.total_error or best.total_error > 0.1 else best
        if fixed or error <= max(problem.tol - free.tol, problem.tol - worst_error(wider), worst_error(wider)):
            break
        inner, solution = outer, wider
    if problem.grid is None:
        return best
    bounded = inner.applied(problem, leaky)
    return Cut(solve(bounded), bounded, best.error, inner)


def _fixed_by_edges(problem: Problem, window: Window) -> Window | None:
    """Return the window that the edges of the user's grid fix, if they fix any of its cuts."""
    bounds = window.bounds.copy()
    edged = [(end, axis) for _, end, axis in window.cuts() if problem.grid and np.ndim(problem.grid[axis])]
    for end, axis in edged:
        bounds[end, axis] = np.take((problem.grid or ())[axis], -end)
    return Window(window.domain, bounds, window.fates) if edged else None


def _banded(problem: Problem, window: Window, solve: Solve) -> tuple[Cut, dict[str, float]]:
    bounded = window.applied(problem)
    solution = solve(bounded)
    errors = band_errors(solution, window)
    return Cut(solution, bounded, min(sum(errors.values()), 2.0), window), errors


def band_errors(solution: Any, window: Window) -> dict[str, float]:
    """Estimate the L1 error from each cut, by continuing the fall in mass across the two bands beside it."""
    masses = np.atleast_2d(solution.density) * solution.space.weights
    errors = {}
    for name, end, axis in window.cuts():
        depth = abs(solution.space.nodes[axis] - window.bounds[end, axis]) / np.diff(window.bounds[:, axis]) / _BAND
        outer, inner = (abs(masses @ ((k <= depth) & (depth < k + 1))) for k in (0, 1))
        ratio = np.minimum(outer / (inner + 1e-300), 0.85)
        errors[name] = float(np.max(2 * outer * np.maximum(2 * ratio / (1 - ratio), 0.1)))
    return errors
