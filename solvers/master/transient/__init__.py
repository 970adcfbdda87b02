"""The master equation in time, on a set of states that follows the probability."""

from .laws import evolve
from .passage_law import survival

__all__ = ["evolve", "survival"]
