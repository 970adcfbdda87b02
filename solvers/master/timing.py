"""Steady questions about a process whose rates change with time."""

from ...models.errors import ModelError
from .setting import Setting


def settled(setting: Setting) -> tuple[Setting, float]:
    """Return the setting once nothing changes any more, with the error in the law that it then starts from."""
    dynamics = setting.dynamics
    ends = [each for each in (dynamics.until, dynamics.before) if each is not None]
    timed = any(event.at is not None for event in setting.network.events) or any("t" in each.names for each in ends)
    if timed or setting.network.time_dependent:
        raise ModelError(
            f"{setting.request.question} needs rates that do not change with time. Use evolve or survival instead."
        )
    return setting, 0.0
