"""Time integration: `propagate` for chains, and `integrate` for signed linear systems."""

from .chains import propagate
from .collocation import System
from .ledger import Moment, Transient
from .schedule import share
from .systems import Trajectory, integrate

__all__ = ["Moment", "System", "Trajectory", "Transient", "integrate", "propagate", "share"]
