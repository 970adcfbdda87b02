"""Sets of states of a jump process: where it starts, how it moves, and what it can reach."""

from .dynamics import BEFORE, RUNNING, UNTIL, Dynamics
from .reach import TooManyStates, grow, neighbours, reachable
from .start import lattice_start
from .states import Lattice
from .widen import widen
from .window import Window

__all__ = [
    "BEFORE",
    "RUNNING",
    "UNTIL",
    "Dynamics",
    "Lattice",
    "TooManyStates",
    "Window",
    "grow",
    "lattice_start",
    "neighbours",
    "reachable",
    "widen",
]
