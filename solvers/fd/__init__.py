"""Finite differences that keep mass and sign, refined and extrapolated until they meet the tolerance."""

from .evolution import forward
from .general import backward
from .hitting import passage
from .steady import long_run

__all__ = ["backward", "forward", "long_run", "passage"]
