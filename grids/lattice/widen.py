"""Widening a set of states around chosen points."""

import numpy as np

from .dynamics import Dynamics
from .reach import TooManyStates, search
from .states import Lattice

# The reach is covered in at most this many steps between cells, however many states each cell then holds.
STEPS = 6


def widen(
    dynamics: Dynamics, lattice: Lattice, points: np.ndarray, shares: np.ndarray, reach: np.ndarray, limit: float
) -> Lattice:
    """Return `lattice` with the states that it leads to near `points` (d, m).

    Each point takes in its own share, from 0 to 1, of the distance `reach` along each axis.
    """
    sides = np.maximum(np.ceil(reach / STEPS), 1).astype(np.int64)[:, None]
    steps = np.ceil(reach / sides[:, 0])
    lower, upper = dynamics.network.lower[:, None], dynamics.network.upper[:, None]
    entering = np.clip(np.ceil(shares * STEPS), 1, STEPS)
    cells = Lattice(points[:, :0])
    for left in range(STEPS, 0, -1):
        inner = np.column_stack([cells.states, points[:, entering == left] // sides])
        # An axis with fewer steps takes them at even intervals, the last included.
        due = np.ceil(left * steps / STEPS) > np.ceil((left - 1) * steps / STEPS)
        units = np.eye(len(sides), dtype=np.int64)[due, :, None]
        inner = Lattice(inner).states
        outer = np.column_stack([inner, *(inner + units), *(inner - units)])
        cells = Lattice(outer.compress((((outer + 1) * sides > lower) & (outer * sides <= upper)).all(axis=0), axis=1))
        if cells.size * np.prod(sides, dtype=float) > 2 * limit:
            raise TooManyStates(cells.size * np.prod(sides, dtype=float))
    offsets = np.indices(tuple(sides[:, 0])).reshape(len(sides), 1, -1)
    states = ((cells.states * sides)[:, :, None] + offsets).reshape(len(sides), -1)
    candidates = Lattice(np.column_stack([lattice.states, states.compress(dynamics.allows(states), axis=1)]))
    found = search(dynamics, candidates, candidates.index(lattice.states))
    if found.size > limit:
        raise TooManyStates(found.size)
    return found
