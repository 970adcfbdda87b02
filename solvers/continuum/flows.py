"""Where the drift carries a diffusion, and how far the noise spreads it: first guesses at the region that it visits."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...models.expressions import Expression
from .problem import Problem

Bounds = tuple[np.ndarray, np.ndarray]

_MOST_STEPS = 1500
_FURTHEST = 1e6  # widths of a box, beyond which a way out of it counts as running off
_MOST_EQUILIBRIA = 24  # more than this is a periodic drift, whose equilibria say nothing of the region


def swept(problem: Problem, start: Bounds, horizon: float, deviations: float) -> Bounds:
    """Return the box that the linear-noise approximation sweeps out from a box of starts."""
    lower, upper = start
    for mean, spread in track(problem, start, horizon, deviations):
        lower, upper = np.minimum(lower, mean - deviations * spread), np.maximum(upper, mean + deviations * spread)
    return lower, upper


def track(problem: Problem, start: Bounds, horizon: float, deviations: float) -> Iterator[Bounds]:
    """Yield the linear-noise mean and standard deviations step by step. The box of starts spans +- `deviations`."""
    coefficients, d = problem.coefficients, len(problem.variables)
    jacobian, covariance = ([e for row in m for e in row] for m in (coefficients.jacobian, coefficients.covariance))

    def rates(t: float, state: np.ndarray) -> np.ndarray:
        values = _at(problem, [*coefficients.drift, *jacobian, *covariance], state[:d], t)
        slope, noise = values[d:].reshape(2, d, d)
        growth = slope @ state[d:].reshape(d, d)
        return np.r_[_held(problem, state[:d], values[:d]), (growth + growth.T + noise).ravel()]

    lower, upper = start
    state = np.r_[(lower + upper) / 2, np.diag(((upper - lower) / (2 * deviations)) ** 2).ravel()]
    for now in _steps(rates, state, horizon):
        # Near a saddle the linearised spread grows without bound, although the true one does not.
        spread = np.sqrt(abs(now[d:].reshape(d, d).diagonal()))
        if (spread > 1e6 * (1 + abs(now[:d]))).any():
            return
        yield now[:d].copy(), spread


def within_reach(problem: Problem, start: Bounds, guess: np.ndarray, horizon: float, deviations: float) -> np.ndarray:
    """Shrink a box (2, d) to what the strongest drift and noise on the way could cover by a time."""
    coefficients, d = problem.coefficients, len(problem.variables)
    times = np.linspace(0, horizon, 23 if coefficients.time_dependent else 1)
    bounds = guess.copy()
    for end, axis in 2 * np.argwhere(np.isinf(problem.domain.bounds)).tolist():
        sign = 2 * end - 1
        distance = np.geomspace(1e-7, 1, 400) * abs(bounds[end, axis] - start[end][axis])
        lines = [
            start[end][k] + sign * distance if k == axis else np.linspace(bounds[0, k], bounds[1, k], 9)
            for k in range(d)
        ]
        x = np.moveaxis(np.stack(np.meshgrid(*lines, indexing="ij")), axis + 1, 1).reshape(d, -1)
        parts = [coefficients.drift[axis], coefficients.covariance[axis][axis]]
        values = np.array([_at(problem, parts, x, t) for t in times]) * [[sign], [1]]
        drift, variance = np.maximum.accumulate(values.max(0).reshape(2, distance.size, -1).max(2).clip(0), axis=1)
        covered = horizon * drift + deviations * np.sqrt(horizon * variance)
        beyond = np.flatnonzero((distance > 1.2 * covered) & (covered > 0))
        if beyond.size:
            bounds[end, axis] = start[end][axis] + sign * distance[beyond[0]]
    return bounds


def comes_back(problem: Problem, points: np.ndarray, box: Bounds) -> bool:
    """Say whether the drift brings points (d, m) at least halfway back to a box."""

    def excess(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x - np.clip(x, box[0][:, None], box[1][:, None]), axis=0)

    back = np.zeros(points.shape[1], bool)
    for x in _carried(problem, points):
        back |= excess(x) <= excess(points) / 2
        if back.all():
            return True
    return False


def excursions(problem: Problem, points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Widen a box (2, d) to hold the ways on which the drift takes points (d, m), unless they run off."""
    held, left = box.copy(), np.zeros(points.shape[1], bool)
    for x in _carried(problem, points):
        held = np.array([np.minimum(held[0], x.min(axis=1)), np.maximum(held[1], x.max(axis=1))])
        if (np.ptp(held, axis=0) > _FURTHEST * np.ptp(box, axis=0)).any():
            return box
        x = np.clip(x.T, *problem.domain.bounds)
        outside = ((x < box[0]) | (x > box[1])).any(axis=1)
        left |= outside
        if left.all() and not outside.any():
            break  # any that leaves the box again follows the way of another
    return np.clip(held, *problem.domain.bounds)


def _carried(problem: Problem, points: np.ndarray) -> Iterator[np.ndarray]:
    def rates(_: float, state: np.ndarray) -> np.ndarray:
        x = state.reshape(points.shape)
        return _held(problem, x, _at(problem, problem.coefficients.drift, x)).ravel()

    return (state.reshape(points.shape) for state in _steps(rates, points.ravel(), 1e12))


def wells(problem: Problem, anchor: np.ndarray, deviations: float) -> list[Bounds]:
    """Return a box for each equilibrium in the domain: the spread about a stable one, and else the point alone."""
    coefficients, d = problem.coefficients, len(anchor)
    steps = np.geomspace(0.1, 1e7, 9)
    axes = [
        np.linspace(low, high, 8)[1:-1]
        if np.isfinite(high - low)
        else np.unique(np.clip(np.r_[-steps, steps] + x, low, high))
        for low, high, x in zip(*problem.domain.bounds, anchor, strict=True)
    ]
    x = np.c_[anchor, np.stack(np.meshgrid(*axes)).reshape(d, -1)]
    entries = [each for row in coefficients.jacobian for each in row]
    with np.errstate(all="ignore"):
        for _ in range(60):
            slope = _at(problem, entries, x).T.reshape(-1, d, d)
            sound = abs(np.linalg.det(slope)) > 1e-200
            x, slope = x[:, sound], slope[sound]
            step = np.linalg.solve(slope, _at(problem, coefficients.drift, x).T[..., None])[..., 0].T
            x = np.clip(x - step, *(each[:, None] for each in problem.domain.bounds))
            settled = (abs(step) <= 1e-8 * (1 + abs(x))).all(0)
            if settled.all():
                break
    keep = np.flatnonzero(settled & problem.domain.contains(x))
    keep = keep[~_on_a_line(problem, x[:, keep], slope[keep])] if d == 2 else keep
    distinct = list({tuple(f"{v + 1e-7:.4g}" for v in x[:, k]): k for k in keep}.values())
    if len(distinct) > _MOST_EQUILIBRIA:
        return []
    boxes = []
    for k in distinct:
        spread = np.zeros(d)
        if np.linalg.eigvals(slope[k]).real.max() < -1e-6 * abs(slope[k]).max():
            noise = _at(problem, [each for row in coefficients.covariance for each in row], x[:, k])
            lyapunov = np.kron(slope[k], np.eye(d)) + np.kron(np.eye(d), slope[k])
            spread = deviations * np.sqrt(abs(np.linalg.solve(lyapunov, -noise).reshape(d, d).diagonal()))
        boxes.append((x[:, k] - spread, x[:, k] + spread))
    return boxes


def _on_a_line(problem: Problem, x: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Say which equilibria (2, m) belong to a line of them, such as I = 0 in an epidemic, and so mark no place."""
    _, sizes, directions = np.linalg.svd(np.nan_to_num(slope, posinf=0, neginf=0))
    step = 0.1 * (1 + abs(x).max(axis=0, initial=0))
    drifts = [_at(problem, problem.coefficients.drift, x + sign * step * directions[:, 1].T) for sign in (-1, 1)]
    return abs(np.array(drifts)).max(axis=(0, 1)) < 1e-9 * step * sizes[:, 0]


def _at(problem: Problem, expressions: Sequence[Expression], x: np.ndarray, t: float = 0.0) -> np.ndarray:
    """Evaluate at the nearest points of the domain's box. A guess has no use for singular values, so they are 0."""
    x = np.clip(x.T, *problem.domain.bounds).T
    values = np.array([each.at(problem.variables, x, t) for each in expressions])
    return np.where(np.isfinite(values), values, 0.0)


def _held(problem: Problem, x: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Slow the drift as it meets a wall, smoothly enough for a stiff integrator."""
    lower, upper = problem.domain.bounds
    room = np.where(drift > 0, (upper - x.T).T, (x.T - lower).T)
    return drift * np.clip(room / (1e-3 * (1 + abs(x))), -1, 1)


def _steps(rates: Callable[[float, np.ndarray], np.ndarray], state: np.ndarray, end: float) -> Iterator[Any]:
    from scipy.integrate import BDF

    if end <= 0:
        return
    with np.errstate(all="ignore"):
        solver = BDF(rates, 0.0, state, end, rtol=1e-2, atol=1e-6)
        limit = 1e12 * (1 + abs(state).max())
        for _ in range(_MOST_STEPS):
            if solver.status != "running":
                return
            solver.step()
            if not abs(solver.y).max() < limit**2:
                return
            yield solver.y
