"""What finite differences and finite elements share: posing the problem, and reporting its solution."""

from .backward import solve_backward
from .laws import evolve, quasi_stationary, stationary
from .passage import extinction_probability, extinction_time, survival

__all__ = [
    "evolve",
    "extinction_probability",
    "extinction_time",
    "quasi_stationary",
    "solve_backward",
    "stationary",
    "survival",
]
