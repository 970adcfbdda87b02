"""Steady questions where rates change until some time. The process is marched that far, and solved from there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...models.errors import ModelError
from ...models.expressions import Expression, breakpoints
from ...models.jump import JumpProcess
from ..request import Request
from .setting import Setting

# What survives an intervention may be rare, so the march is far stricter than the question.
_STRICTER, _STRICTEST = 1e-4, 1e-13
_PANELS = np.concatenate([[0], 2.0 ** np.arange(-16, -3), np.arange(1, 8) / 8])
# Multiples of a time that are in step with no period.
_SCATTER = 1 + np.arange(1, 17) * 0.6180339887498949 % 1


@dataclass(frozen=True)
class Past:
    """The process as asked, up to the `time` of its last change. `error` is in L1, for its law at that time."""

    setting: Setting
    time: float
    error: float

    @property
    def note(self) -> str:
        return f"The rates change for the last time at t = {self.time:g}. Values by state are for a start after that."

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return E[T^k; T <= time] for the time T to `until`, with k = 1 and 2, and their errors."""
        from .transient.march import Task, march

        edges = np.array([0.0, *(t for t in _changes(self.setting) if 0 < t < self.time), self.time])
        # Each change can start a fast transient, so the panels are short just after it.
        panels = (edges[:-1, None] + np.diff(edges)[:, None] * _PANELS).ravel()
        lengths = np.diff(panels, append=self.time)[:, None] / 2
        rules = [np.polynomial.legendre.leggauss(order) for order in (10, 14)]
        nodes = [(panels[:, None] + lengths * (x + 1)).ravel() for x, _ in rules]
        times, places = np.unique(np.concatenate([*nodes, [self.time]]), return_inverse=True)
        task = Task(self.setting, times, _tolerance(self.setting), laws=False)
        record = march(task, self.setting.fixed_window())
        to_come = np.split((record.gone[-1, 0] - record.gone[:, 0])[places[:-1]], [nodes[0].size])
        rough, fine = (
            np.array([mass, 2 * t * mass]) @ (lengths * weights).ravel()
            for t, mass, (_, weights) in zip(nodes, to_come, rules, strict=True)
        )
        return np.maximum(fine, 0), np.abs(fine - rough) + (record.lost + record.error) * self.time ** np.array([1, 2])


def _changes_with_time(setting: Setting) -> bool:
    return bool(_clocked(setting)) or any(event.at is not None for event in setting.network.events)


def require_constant(request: Request) -> None:
    """Refuse a question that is about one fixed operator."""
    if isinstance(request.model, JumpProcess) and _changes_with_time(Setting.of(request)):
        raise ModelError(
            f"{request.question} needs rates and ends that do not change with time. Write the model with the rates of "
            "one moment and no timed intervention, or use evolve or survival."
        )


def settled(setting: Setting) -> tuple[Setting, Past | None]:
    """Return the setting once nothing changes any more, and what went before."""
    if not _changes_with_time(setting):
        return setting, None
    last = max(_changes(setting), default=0.0)
    late = np.outer([1e-9, 1e-3, 1, 1e3, 1e9], _SCATTER).ravel() * (last or 1.0) + last
    if any(len({each.substitute({"t": float(t)}) for t in late}) > 1 for each in _clocked(setting)):
        raise ModelError(
            f"{setting.request.question} needs rates and ends that stop changing after some time, and these never do. "
            "Use evolve or survival for any finite time, or method 'ssa', or hold them still with min(t, ...)."
        )
    from .transient.march import Task, march

    task = Task(setting, np.array([last]), _tolerance(setting), laws=True)
    record = march(task, setting.fixed_window())
    lattice, (law,) = record.laws(setting.request.memory)
    dynamics = replace(setting.dynamics, times=(2 * last + 1,))
    starts, weights = lattice.states.compress(law > 0, axis=1), law[law > 0] / law.sum()
    past = Past(setting, last, 2 * record.lost + record.error)
    return replace(setting, dynamics=dynamics, starts=starts, weights=weights), past


def _tolerance(setting: Setting) -> float:
    return max(_STRICTER * setting.request.tol, _STRICTEST)


def _clocked(setting: Setting) -> list[Expression]:
    """Return the expressions that mention the time."""
    network, dynamics = setting.network, setting.dynamics
    every = [*network.rates, *network.guards, dynamics.until, dynamics.before]
    for event in dynamics.triggers:
        every += [event.when, *event.assignments]
    return [each for each in every if each is not None and "t" in each.names]


def _changes(setting: Setting) -> list[float]:
    due = [event.at for event in setting.network.events if event.at is not None]
    return sorted({*due, *breakpoints(_clocked(setting), math.inf)})
