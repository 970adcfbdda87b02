"""Interventions as solvers see them: maps from state to state."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import ModelError
from .expressions import ONE, Expression, apply, breakpoints, symbol
from .expressions.operations import COMPARISONS
from .limits import MAX_COUNT
from .schedule import Change
from .state_space import point_text


@dataclass(frozen=True)
class Event:
    """A new value for each variable, taken at the time `at`, or as a jump turns `when` from false to true."""

    at: float | None
    when: Expression | None
    assignments: tuple[Expression, ...]
    variables: tuple[str, ...] = ()
    allowed: Expression = ONE
    label: str = ""

    def apply(self, states: ArrayLike, t: ArrayLike) -> NDArray[np.int64]:
        """Return the states after the event."""
        before = np.asarray(states, dtype=float)
        after = np.rint([value.at(self.variables, before, t) for value in self.assignments])
        bad = ~(abs(after) <= MAX_COUNT).all(axis=0) | (self.allowed.at(self.variables, after, t) == 0)
        if bad.any():
            old, new = (point_text(self.variables, x.reshape(len(x), -1)[:, bad.argmax()]) for x in (before, after))
            raise ModelError(
                f"The intervention '{self.label}' takes the state {old} to {new}, where a count is negative or not "
                "finite, or a constraint fails. Bound the new values with min and max."
            )
        return after.astype(np.int64)


def make_events(
    changes: Sequence[Change],
    variables: tuple[str, ...],
    meanings: Mapping[str, Expression | float],
    allowed: Expression,
) -> list[Event]:
    """Return the timed events in order of time, and then the triggered ones in the order given."""
    timed, triggered = [], []
    for change in changes:
        new = tuple(change.values.get(name, symbol(name)).substitute(meanings) for name in variables)
        if change.when is None:
            timed.append(Event(change.at, None, new, variables, allowed, change.label))
            continue
        when = change.when.substitute(meanings)
        if when.names - {"t"}:
            triggered.append(Event(None, when, new, variables, allowed, change.label))
        for time, turns in _turned_by_time(when, change.label):
            guarded = tuple(apply("where", turns, v, symbol(name)) for v, name in zip(new, variables, strict=True))
            timed.append(Event(time, None, guarded, variables, allowed, change.label))
    return sorted(timed, key=lambda event: event.at or 0.0) + triggered


def _turned_by_time(when: Expression, label: str) -> list[tuple[float, Expression]]:
    """Return the times at which the clock alone can turn a condition true, each with the states where it does."""
    if "t" not in when.names:
        return []
    _require_fixed_times(when, label)
    edges = [0.0, *breakpoints([when], math.inf)]
    pieces = [when.substitute({"t": (a + b) / 2}) for a, b in zip(edges, [*edges[1:], 2 * edges[-1] + 1], strict=True)]
    pairs = zip(edges[1:], pieces, pieces[1:], strict=False)
    turns = [(time, apply("and", after, apply("not", before))) for time, before, after in pairs if before != after]
    return [(time, states) for time, states in turns if states.constant != 0]


def _require_fixed_times(node: Expression, label: str) -> None:
    if node.op in COMPARISONS and node.op not in ("==", "!=") and (node.args[0] - node.args[1]).linear(["t"]):
        return
    if node == symbol("t"):
        raise ModelError(
            f"The condition of the intervention '{label}' may use t only against a fixed time, as in "
            "'t >= 5 and X > 10'. For set times use at=, which takes a list."
        )
    for operand in node.operands:
        _require_fixed_times(operand, label)
