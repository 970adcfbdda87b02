"""Simulation: exact paths (method "ssa") and the Langevin equation (method "sde")."""

from .long_run import quasi_stationary, stationary
from .passage import extinction_probability, extinction_time, survival
from .transient import evolve, simulate

__all__ = [
    "evolve",
    "extinction_probability",
    "extinction_time",
    "quasi_stationary",
    "simulate",
    "stationary",
    "survival",
]
