"""From a set of states and the moves between them to the rates of a Markov chain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...grids.lattice import BEFORE, RUNNING, UNTIL, Dynamics, Lattice
from ..chains import Chain


@dataclass(frozen=True)
class Assembly:
    """The rates among the states of a lattice, and the total rate `rim` at which each state leaves it."""

    dynamics: Dynamics
    lattice: Lattice
    rates: sparse.csr_array
    rim: np.ndarray
    t: float = 0.0

    @cached_property
    def stuck(self) -> np.ndarray:
        """The states that nothing leaves at this time: ends, and those where nothing can happen."""
        return (np.diff(self.rates.indptr) == 0) & (self.rim == 0)

    @cached_property
    def ends(self) -> np.ndarray:
        """Each state's label: RUNNING, UNTIL or BEFORE. With no `until`, the end is where nothing can happen."""
        labels = self.dynamics.ends(self.lattice.states, self.t)
        if self.dynamics.until is None:
            labels[self.stuck & (labels == RUNNING)] = UNTIL
        return labels

    def chain(self) -> Chain:
        """Return the chain on all the states, ends included. Its one exit is the rim."""
        return Chain(self.rates, self.rim[:, None], self.lattice.states)

    def running_chain(self, running: np.ndarray, leak: bool = True) -> Chain:
        """Return the chain on the states that a mask keeps, with exits `until`, `before` and the rim, in that order.

        Moves to other states that are not ends count as crossing the rim. Without `leak` no such move happens.
        """
        ends = self.ends
        exits = np.zeros((np.count_nonzero(running), 3))
        for column, reached in enumerate((ends == UNTIL, ends == BEFORE, (ends == RUNNING) & ~running & leak)):
            if reached.any():
                exits[:, column] = (self.rates @ reached.astype(float))[running]
        if leak:
            exits[:, 2] += self.rim[running]
        return Chain(restrict(self.rates, running), exits, self.lattice.states.compress(running, axis=1))


class Layout:
    """The moves among the states of a lattice, found once, so that rates can be filled in at many times."""

    def __init__(self, dynamics: Dynamics, lattice: Lattice) -> None:
        self.dynamics, self.lattice = dynamics, lattice

    def at(self, t: float = 0.0) -> Assembly:
        """Return the rates at time `t`. A negative or non-finite one raises ModelError."""
        size = self.lattice.size
        rates = self.dynamics.rates(self.lattice.states, t)
        places = self._redirected(rates, t) if self.dynamics.triggers else self._places
        outside = places < 0
        rim = np.sum(rates.T, axis=1, where=outside)
        kept = (rates.T > 0) & ~outside
        pointers = np.zeros(size + 1, dtype=np.int32)
        np.cumsum(sum(kept.T, np.zeros(size, dtype=np.int32)), out=pointers[1:])
        matrix = sparse.csr_array((rates.T[kept], places[kept], pointers), shape=(size, size))
        if self.dynamics.triggers:
            matrix.sum_duplicates()
        return Assembly(self.dynamics, self.lattice, matrix, rim, t)

    @cached_property
    def _places(self) -> np.ndarray:
        """Where each move leads from each state, (n, moves). The jumps are in order, and so therefore is each row."""
        places = np.empty((self.lattice.size, len(self.dynamics.jumps)), dtype=np.int32)
        for move in range(places.shape[1]):
            places[:, move] = self.lattice.index(self.dynamics.targets(self.lattice.states, move))
        return places

    def _redirected(self, rates: np.ndarray, t: float) -> np.ndarray:
        """Return the same after interventions, and clear the rate of a move that one of them undoes."""
        places = np.zeros(rates.shape[::-1], dtype=np.int32)
        for move, row in enumerate(rates):
            sources = np.flatnonzero(row)
            reached = self.lattice.index(self.dynamics.targets(self.lattice.states[:, sources], move, t))
            places[sources, move] = reached
            row[sources[reached == sources]] = 0.0
        return places


def assemble(dynamics: Dynamics, lattice: Lattice, t: float = 0.0) -> Assembly:
    """Return the rates on a lattice at one time."""
    return Layout(dynamics, lattice).at(t)


def restrict(rates: sparse.csr_array, kept: np.ndarray) -> sparse.csr_array:
    """Return the rates among the states that a mask keeps."""
    if kept.all():
        return rates
    places = np.flatnonzero(kept)
    if len(places) and places[-1] - places[0] + 1 == len(places):
        span = slice(places[0], places[-1] + 1)
        return rates[span, span]
    return rates[places][:, places]
