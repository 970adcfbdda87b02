"""A finite set of integer states that can be searched quickly."""

import math
from functools import cached_property

import numpy as np

# A table over the bounding box beats a binary search, and is used while it has at most this many cells per state.
TABLE_CELLS_PER_STATE = 8


class Lattice:
    """Distinct states, as the columns of `states`, in lexicographic order.

    Parameters
    ----------
    states : (d, n) integer array
        The states, in any order and with any repeats.
    ordered : bool
        The caller vouches that they are distinct and in order already.
    """

    def __init__(self, states: np.ndarray, ordered: bool = False) -> None:
        self.states = np.ascontiguousarray(states, dtype=np.int64)
        nothing = np.zeros(len(self.states), dtype=np.int64)
        self.lower = self.states.min(axis=1) if self.size else nothing
        self.upper = self.states.max(axis=1) if self.size else nothing
        self.shape = tuple(int(extent) for extent in self.upper - self.lower + 1)
        self.volume = math.prod(self.shape)
        if not ordered:
            _, first = np.unique(self._encode(self.states), return_index=True)
            self.states = self.states.take(first, axis=1)

    @property
    def size(self) -> int:
        return int(self.states.shape[1])

    def index(self, states: np.ndarray) -> np.ndarray:
        """Return the position of each column of `states`, or -1 where it is not in the set."""
        if not self.size:
            return np.full(states.shape[1], -1, dtype=np.int64)
        inside = np.ones(states.shape[1], dtype=bool)
        for row, low, high in zip(states, self.lower, self.upper, strict=True):
            inside &= (row >= low) & (row <= high)
        keys = self._encode(states)
        if self.volume == self.size:
            return np.where(inside, keys, -1)
        if self.volume <= TABLE_CELLS_PER_STATE * self.size:
            return np.where(inside, self._table.take(keys, mode="clip"), np.int64(-1))
        found = np.minimum(np.searchsorted(self._keys, keys), self.size - 1)
        return np.where(inside & (self._keys[found] == keys), found, -1)

    def select(self, mask: np.ndarray) -> "Lattice":
        """Return the states that a boolean mask keeps."""
        return Lattice(self.states.compress(mask, axis=1), ordered=True)

    def union(self, *others: "Lattice") -> "Lattice":
        return Lattice(np.concatenate([self.states, *(other.states for other in others)], axis=1))

    def scatter(self, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return a vector over this set with `weights` added up at `states`. Those outside the set are left out."""
        places = self.index(states)
        kept = places >= 0
        return np.bincount(places[kept], weights[kept], minlength=self.size).astype(float, copy=False)

    @cached_property
    def _keys(self) -> np.ndarray:
        return self._encode(self.states)

    @cached_property
    def _table(self) -> np.ndarray:
        table = np.full(self.volume, -1, dtype=np.int32)
        table[self._encode(self.states)] = np.arange(self.size, dtype=np.int32)
        return table

    def _encode(self, states: np.ndarray) -> np.ndarray:
        """Return keys that sort as the states do. They mean nothing for states outside the bounding box."""
        if self.volume >= 2**63:  # many species: big-endian bytes sort in the same order, and cannot overflow
            rows = np.ascontiguousarray((states - self.lower[:, None]).T, dtype=">u8")
            return rows.view(f"S{8 * len(states)}").ravel()
        keys = np.zeros(states.shape[1], dtype=np.int64)
        for row, low, extent in zip(states, self.lower, self.shape, strict=True):
            keys *= extent
            keys += row - low
        return keys
