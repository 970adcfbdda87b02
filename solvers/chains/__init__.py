"""Subtraction-free linear algebra for Markov chains, shared by the master equation and finite differences."""

from .chain import Chain
from .decay import Yaglom, quasi_stationary
from .factors import Factors, PivotError
from .hitting import Passage, passage
from .limit import LongRun, long_run
from .modes import Modes, slow_modes
from .selection import estimate_memory, factorise
from .wide import Wide

__all__ = [
    "Chain",
    "Factors",
    "LongRun",
    "Modes",
    "Passage",
    "PivotError",
    "Wide",
    "Yaglom",
    "estimate_memory",
    "factorise",
    "long_run",
    "passage",
    "quasi_stationary",
    "slow_modes",
]
