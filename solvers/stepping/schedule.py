"""How a horizon is cut into stretches, and a tolerance into shares."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from ...models.errors import ModelError

Operator = TypeVar("Operator")

MAX_STEPS = 200_000
_GOLDEN = 0.6180339887498949


def share(step: float, horizon: float, taken: int) -> float:
    """Return the part of the tolerance that one step may use.

    Long steps get their part of the horizon. Short ones, in an initial layer or at a jump, get a part that shrinks
    with the number already taken, so that the sum stays below 1.
    """
    if taken > MAX_STEPS:
        raise FloatingPointError(f"more than {MAX_STEPS} time steps are needed")
    return 0.5 * step / horizon + 0.05 / (1 + taken) ** 1.1


def stretches(
    source: Operator | Callable[[float], Operator],
    begin: float,
    end: float,
    breakpoints: Iterable[float],
    same: Callable[[Operator, Operator], bool],
) -> Iterator[tuple[float, float, Operator | Callable[[float], Operator]]]:
    """Yield each stretch between breakpoints, with its operator if that is constant and else a function of time."""
    if not callable(source):
        yield begin, end, source
        return
    points = [float(point) for point in breakpoints]
    for left, right in itertools.pairwise([begin, *sorted({p for p in points if begin < p < end}), end]):
        at = one_sided(source, left, right)
        yield left, right, at(right) if points and steady(at, left, right, same, 6) else at


def steady(
    at: Callable[[float], Operator], left: float, right: float, same: Callable[[Operator, Operator], bool], count: int
) -> bool:
    """Say whether an operator is the same at both ends and at `count` times between, which no period can hide from."""
    parts = np.arange(1, count + 1) * _GOLDEN % 1
    parts[2::3] **= 12  # some crowd towards the start, where a long stretch may have all its change
    first = at(left)
    return all(same(first, at(left + part * (right - left))) for part in (1.0, *parts))


def one_sided(source: Callable[[float], Operator], left: float, right: float) -> Callable[[float], Operator]:
    """Keep evaluations just inside a stretch, so that a jump at either end is seen from the correct side."""
    most = 1e-3 * (right - left)
    low, high = left + min(max(1e-13 * left, 1e-14 * min(right, 1)), most), right - min(1e-13 * right, most)
    return lambda t: source(min(max(t, low), high))


def identical(first: object, second: object) -> bool:
    """Say whether two dense or compressed sparse arrays, or two Nones, hold the same entries."""
    return all(
        np.array_equal(getattr(first, name, None), getattr(second, name, None))  # type: ignore[arg-type]
        for name in ("data", "indices")
    )


def cut(times: np.ndarray, limit: float) -> np.ndarray:
    """Return the sorted `times` as far as `limit`, which is then the last."""
    return times if times[-1] <= limit else np.append(times[times < limit], limit)


def reached(times: np.ndarray, now: float, offsets: np.ndarray) -> np.ndarray:
    """Turn offsets back into times, exactly where they came from `times`."""
    wanted = times[np.minimum(np.searchsorted(times - now, offsets), len(times) - 1)]
    found = np.where(offsets == wanted - now, wanted, np.minimum(now + offsets, wanted))
    if not found[-1] > now:
        raise FloatingPointError(f"no time step is short enough at t = {now:.6g}")
    return found


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn a breakdown of the step control into an error that a user can act on."""
    try:
        yield
    except FloatingPointError as error:
        raise ModelError(
            f"The time integration failed: {error}. The solution may blow up, or the coefficients may change too "
            "often for this horizon. Try earlier times or a looser tol."
        ) from error
