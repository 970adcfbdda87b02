"""Time integration: `propagate` for chains, and `integrate` for signed linear systems."""

from .chains import Transient, propagate
from .systems import System, Trajectory, integrate

__all__ = ["System", "Trajectory", "Transient", "integrate", "propagate"]
