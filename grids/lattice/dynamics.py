"""Where a jump process can go from each state, and where it stops."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...models.expressions import Expression
from ...models.network import Event, Network

RUNNING, UNTIL, BEFORE = 0, 1, 2
# Unchecked rates are capped here, so that their squares and sums stay finite.
HUGE_RATE = 1e120


@dataclass(frozen=True)
class Dynamics:
    """A network with the ends that a question gives it. Reactions with the same jump are merged into one move.

    `times` are the moments at which time-dependent rates are tried, to learn which moves are possible at all.
    `frozen` are the variables, by position, that the question does not depend on. They keep their starting values.
    """

    network: Network
    until: Expression | None = None
    before: Expression | None = None
    times: tuple[float, ...] = (0.0,)
    frozen: tuple[int, ...] = ()

    @property
    def now(self) -> float:
        """The time at which rates that no longer change are read."""
        return self.times[0]

    @cached_property
    def _moves(self) -> dict[tuple[int, ...], list[int]]:
        moves: dict[tuple[int, ...], list[int]] = {}
        jumps = self.network.jumps.copy()
        jumps[:, list(self.frozen)] = 0
        for reaction, jump in enumerate(jumps.tolist()):
            if any(jump):
                moves.setdefault(tuple(jump), []).append(reaction)
        return dict(sorted(moves.items()))

    @cached_property
    def jumps(self) -> np.ndarray:
        """The distinct non-zero jumps, (moves, d), in lexicographic order."""
        return np.array(list(self._moves), dtype=np.int64).reshape(len(self._moves), len(self.network.variables))

    @cached_property
    def moving(self) -> np.ndarray:
        """Marks the variables that some move changes."""
        return np.any(self.jumps, axis=0)

    @cached_property
    def dimension(self) -> int:
        """The number of those."""
        return int(np.count_nonzero(self.moving))

    @cached_property
    def triggers(self) -> tuple[Event, ...]:
        return tuple(event for event in self.network.events if event.when is not None)

    def holds(self, condition: Expression, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        return condition.at(self.network.variables, states.astype(float, copy=False), t) != 0

    def allows(self, states: np.ndarray) -> np.ndarray:
        """Return which states meet the constraints, and leave no species with a negative count."""
        return self.holds(self.network.allowed, states, self.now)

    def ends(self, states: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Label each state RUNNING, UNTIL or BEFORE. Where both conditions hold, `until` has been reached."""
        labels = np.zeros(states.shape[1], dtype=np.int8)
        for label, condition in ((BEFORE, self.before), (UNTIL, self.until)):
            if condition is not None:
                labels[self.holds(condition, states, t)] = label
        return labels

    def free_rates(self, states: np.ndarray, t: float = 0.0, check: bool = True) -> np.ndarray:
        """Return the rate of each move from each state, (moves, n), as if there were no ends."""
        propensities = self.network.propensities(states, t, check=check)
        if not check:  # a rate that is not a number is reported later, if its state turns out to be reachable
            propensities = np.minimum(np.fmax(propensities, 0.0, out=propensities), HUGE_RATE, out=propensities)
        rates = np.empty((len(self._moves), states.shape[1]))
        for row, (first, *others) in zip(rates, self._moves.values(), strict=True):
            row[:] = propensities[first]
            for reaction in others:
                row += propensities[reaction]
        return rates

    def rates(self, states: np.ndarray, t: float = 0.0, check: bool = True) -> np.ndarray:
        """Return the rate of each move from each state, (moves, n). Nothing leaves an end."""
        if self.until is None and self.before is None:
            return self.free_rates(states, t, check)
        running = self.ends(states, t) == RUNNING
        rates = np.zeros((len(self._moves), states.shape[1]))
        rates[:, running] = self.free_rates(states.compress(running, axis=1), t, check)
        return rates

    def possible(self, states: np.ndarray) -> np.ndarray:
        """Return which moves can fire from each state at any of `times`, (moves, n)."""
        firing = self.rates(states, self.now, check=False) > 0
        for t in self.times[1:]:
            firing |= self.rates(states, t, check=False) > 0
        return firing

    def targets(self, states: np.ndarray, move: int, t: float = 0.0) -> np.ndarray:
        """Return where a move leads from states at which it can fire, after any intervention that it sets off."""
        reached = states + self.jumps[move][:, None]
        if self.triggers:
            self.intervene(states, reached, t)
        return reached

    def intervene(self, states: np.ndarray, reached: np.ndarray, t: float | np.ndarray) -> None:
        """Apply triggered interventions to `reached` in place. One may set off another, but each fires once."""
        conditions = [(event, event.when) for event in self.triggers if event.when is not None]
        held = np.array([self.holds(when, states, t) for _, when in conditions])
        fired = np.zeros_like(held)
        for _ in conditions:
            holding = np.array([self.holds(when, reached, t) for _, when in conditions])
            firing = holding & ~held & ~fired
            if not firing.any():
                return
            for (event, _), where in zip(conditions, firing, strict=True):
                if where.any():
                    reached[:, where] = event.apply(reached[:, where], t[where] if isinstance(t, np.ndarray) else t)
            held, fired = holding, fired | firing
