"""SBML levels 2 and 3 as jump processes. What cannot be translated is refused by name."""

from .translation import read_sbml

__all__ = ["read_sbml"]
