"""Timing one call."""

import statistics
import time
from collections.abc import Callable
from typing import Any

Record = dict[str, Any]

_BUDGET = 2.0  # seconds of repeats
_TOO_SLOW_TO_REPEAT = 12.0


def timed(call: Callable[[], Any]) -> tuple[Any, Record]:
    """Return a call's value, with the seconds that the first call took and the median of the later ones."""
    laps: list[float] = []
    while len(laps) < 4 or (sum(laps[1:]) < _BUDGET and len(laps) < 200):
        value = None  # so that the last result does not count towards the peak memory of the next
        start = time.perf_counter()
        value = call()
        laps.append(time.perf_counter() - start)
        if len(laps) > 1 and sum(laps[1:]) > _TOO_SLOW_TO_REPEAT:
            break
    return value, {"first": laps[0], "seconds": statistics.median(laps[1:])}


def megabytes(key: str = "VmHWM") -> float:
    """Return this process's peak resident memory, or with "VmRSS" its present one. It needs Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(key)) * 1024 / 1e6
