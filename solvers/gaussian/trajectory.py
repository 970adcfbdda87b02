"""The deterministic trajectory, and the covariance of the noise about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import BDF, LSODA

from ...models.errors import ModelError
from ...models.events import Event
from ...models.expressions import Expression
from ..request import Request
from ..resources import require_memory
from .flow import Flow, Table, quietly

_DENSE_UP_TO = 16  # variables; beyond it the equations for the covariance need a sparse Jacobian
_MOST_STEPS = 300_000
_MOST_STALLS = 200  # steps that barely move the time: a jump of a rate takes a few, and a blow-up takes no others
_INSTEAD = "The linear-noise approximation does not hold there: ask for earlier times, or use another method."


@dataclass(frozen=True)
class Trajectory:
    """Means (times, d) and covariances (times, d, d), with the relative error of integrating them."""

    means: np.ndarray
    covariances: np.ndarray
    error: float


def trajectory(flow: Flow, request: Request) -> Trajectory:
    """Solve dx/dt = drift and dC/dt = J C + C J^T + B, twice, so that the difference shows the error."""
    d, times = len(flow.variables), request.times
    if flow.start is None:
        raise ModelError("The model has no start. Give it one, or pass initial.")
    if any(event.at is None for event in flow.events):
        raise ModelError(
            "An intervention that waits for a condition comes at a random time, which the linear-noise approximation "
            'cannot follow. Use method "master" or "ssa".'
        )
    require_memory(
        48.0 * len(times) * len(flow.space.species) ** 2, request.memory, "the covariances", "Ask for fewer times."
    )
    until = end_condition(flow, request)
    first = np.concatenate([flow.start, flow.spread.ravel()])
    accuracy = min(max(1e-4 * request.tol, 3e-14), 1e-7)
    with quietly():
        fine, coarse = (_Integration(flow, times, until, accuracy * k).run(first) for k in (1, 10))
        means, covariances = fine[:, :d], fine[:, d:].reshape(-1, d, d)
        variances = np.einsum("tii->ti", covariances)
        widths = np.sqrt(np.maximum(variances, 1e-6 * variances.max(axis=0)))
        scales = np.hstack(
            [abs(means) + 1e-3 * flow.unit + widths, (widths[:, None] * widths[..., None]).reshape(-1, d * d)]
        )
        error = np.where(scales > 0, abs(fine - coarse) / scales, 0).max() / 3
    return Trajectory(flow.wrapped(means.T).T, (covariances + covariances.swapaxes(1, 2)) / 2, float(error))


def end_condition(flow: Flow, request: Request) -> Expression | None:
    """Return `until` as a condition. An absorbing side that it names needs none, since no path may leave the domain."""
    if request.until is None or (not flow.counts and request.until in flow.space.boundaries):
        return None
    return flow.space.expression(request.until, "until")


class _Integration:
    """One pass over the times, restarted wherever a rate jumps or an intervention is due."""

    def __init__(self, flow: Flow, times: np.ndarray, until: Expression | None, accuracy: float) -> None:
        self.flow, self.times, self.until, self.accuracy = flow, times, until, accuracy
        self.d, self.steps, self.span = len(flow.variables), 0, (0.0, 0.0)

    def run(self, y: np.ndarray) -> np.ndarray:
        flow, times = self.flow, self.times
        rows = np.empty((len(times), len(y)))
        edges = sorted({0.0, *flow.breakpoints(times[-1]), times[-1]})
        for k, now in enumerate(edges):
            for event in flow.events:
                if event.at == now:
                    y = self._intervene(event, y, now)
            self._check(y, now)
            rows[times == now] = y
            if k + 1 < len(edges):
                y = self._piece(y, now, edges[k + 1], rows)
        return rows

    def _intervene(self, event: Event, y: np.ndarray, now: float) -> np.ndarray:
        change, x = Table(event.assignments, self.flow.variables), y[: self.d]
        slope = change.gradients(x, now)
        if any(node.op in ("floor", "ceil", "round") for each in event.assignments for node in each.walk()):
            # Rounding has no slope of its own, so the slope is taken across many whole counts.
            reach = np.diag(np.maximum(np.sqrt(abs(np.diag(self._covariance(y)))), 1) * 4)
            ahead, behind = (change.values(x[:, None] + way * reach, now) for way in (1, -1))
            slope = (ahead - behind) / (2 * np.diag(reach))
        return np.concatenate([change.values(x, now), (slope @ self._covariance(y) @ slope.T).ravel()])

    def _covariance(self, y: np.ndarray) -> np.ndarray:
        return y[self.d :].reshape(self.d, self.d)

    def _at(self, t: float, y: np.ndarray) -> tuple[np.ndarray, float]:
        """Return where to read the rates. At a jump in time, that is on this piece's own side."""
        return self.flow.wrapped(y[: self.d]), min(max(t, self.span[0]), self.span[1])

    def _slope(self, t: float, y: np.ndarray) -> np.ndarray:
        flow, at = self.flow, self._at(t, y)
        pulled = np.nan_to_num(flow.jacobian(*at), posinf=0.0, neginf=0.0) @ self._covariance(y)
        return np.concatenate([flow.drift(*at), (pulled + pulled.T + flow.noise(*at)).ravel()])

    def _sparse_jacobian(self, t: float, y: np.ndarray) -> Any:
        """Leave out how the mean drives the covariance: it is one-way, so the iteration converges without it."""
        jacobian = sparse.csc_array(self.flow.jacobian(*self._at(t, y)))
        rows = sparse.kron(jacobian, sparse.eye_array(self.d), format="csr")
        transposed = np.arange(self.d**2).reshape(self.d, self.d).T.ravel()
        return sparse.block_diag([jacobian, rows + rows[transposed]], format="csc")

    def _piece(self, y: np.ndarray, now: float, end: float, rows: np.ndarray) -> np.ndarray:
        flow, times, d = self.flow, self.times, self.d
        self.span = (now + 4e-16 * now, end - 4e-16 * end)
        noise = abs(np.diag(flow.noise(y[:d], self.span[0]))) * min(end - now, 1 / abs(flow.jacobian(y[:d], now)).max())
        width = np.where(noise > 0, np.minimum(np.sqrt(noise), flow.unit), flow.unit)
        least = np.concatenate([flow.unit * (1e-8 if flow.counts else 1e-3), 1e-4 * np.outer(width, width).ravel()])
        # A smooth pulse could be stepped over while nothing else moves.
        longest = (end - now) / 100 if flow.time_dependent and len(flow.breakpoints(end)) < 20 else np.inf
        options = {"rtol": self.accuracy, "atol": self.accuracy * least, "max_step": longest}
        if d <= _DENSE_UP_TO:
            solver = LSODA(self._slope, now, y, end, **options)
        else:
            solver = BDF(self._slope, now, y, end, jac=self._sparse_jacobian, **options)
        stalls = 0
        while solver.status == "running":
            began = solver.t
            solver.step()
            self.steps += 1
            stalls = stalls + 1 if solver.t - began < 1e-11 * (solver.t - now) else 0
            hopeless = self.steps > _MOST_STEPS or stalls > _MOST_STALLS
            if solver.status == "failed" or hopeless or not (abs(solver.y) < 1e250).all():
                raise ModelError(
                    f"The deterministic trajectory could not be followed past t = {began:.6g}, near "
                    f"{flow.space.describe(y[:d])}: it blows up, or changes too fast. {_INSTEAD}"
                )
            y = solver.y
            self._check(y, solver.t)
            first, last = np.searchsorted(times, [began, solver.t], side="right")
            if last > first:
                rows[first:last] = solver.dense_output()(times[first:last]).T
        return y

    def _check(self, y: np.ndarray, t: float) -> None:
        flow, x = self.flow, y[: self.d, None]
        ended = self.until is not None and self.until.at(flow.variables, x, t)[0] != 0
        if ended or not flow.contains(x)[0]:
            raise ModelError(
                f"The deterministic trajectory {'meets until' if ended else 'leaves the domain'} by t = {t:.6g}, at "
                f"{flow.space.describe(x)}. {_INSTEAD}"
            )
