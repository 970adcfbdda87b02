"""The linear-noise approximation: Gaussian fluctuations about the deterministic flow (method "gaussian")."""

from .analysis import linear_noise
from .laws import evolve, quasi_stationary, stationary

__all__ = ["evolve", "linear_noise", "quasi_stationary", "stationary"]
