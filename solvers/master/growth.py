"""How far to widen a window."""

import math

import numpy as np

from ...grids.lattice import Lattice, TooManyStates, neighbours, widen
from .setting import Setting
from .system import System

# The most that one round adds to the window's extent, by the number of moving species.
GROWTH = {1: 3.0, 2: 0.8, 3: 0.4}
# From this size a window that converges too slowly to meet tol within the budget is given up.
PATIENCE = 200_000


class Growth:
    """Widens a window where its rim matters, and learns from each round how far it must go to gain a digit."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.moving = setting.dynamics.jumps.any(axis=0)
        self.wanted = 0.0  # the states that the window would have needed, once it can grow no further
        self._pace = 0.2
        self._last: tuple[float, float, int] | None = None  # log error, the fall hoped for, and size

    def everywhere(self, lattice: Lattice, system: System) -> Lattice | None:
        if lattice.size > PATIENCE:
            return None
        return self._widened(lattice, system, np.ones(np.count_nonzero(system.rim)), self._most(lattice) / 2)

    def at(self, lattice: Lattice, system: System, log_shares: np.ndarray) -> Lattice | None:
        """Return a wider lattice, or None if none that fits would do."""
        tol, level = self.setting.request.tol, float(np.logaddexp.reduce(log_shares))
        if self._last is not None:
            before, hoped, size = self._last
            self._pace *= float(np.clip(hoped / max(before - level, 1e-3), 1, 4))
            if size > PATIENCE and lattice.size > 1.5 * size:
                # Even a fall in proportion to the extent, which is the most to be hoped for, has to fit.
                root = 1 / np.count_nonzero(self.moving)
                slope = max(before - level, 1e-3) / (lattice.size**root - size**root)
                self.wanted = (lattice.size**root + (level - math.log(tol)) / slope) ** (1 / root)
                if self.wanted > self.setting.limit and before > level - 1:
                    return None
        excess = np.minimum(log_shares - math.log(tol / (20 * log_shares.size)), 30)
        reach = np.minimum(self._pace * excess.max() * np.sqrt(lattice.shape), self._most(lattice))
        self._last = level, float(excess.max()), lattice.size
        for scale in (1, 0.3):
            if (wider := self._widened(lattice, system, excess / excess.max(), scale * reach)) is not None:
                return wider
        return None

    def _most(self, lattice: Lattice) -> np.ndarray:
        longest = np.abs(self.setting.dynamics.jumps).max(axis=0)
        return GROWTH.get(np.count_nonzero(self.moving), 0.2) * np.array(lattice.shape) + longest

    def _widened(self, lattice: Lattice, system: System, shares: np.ndarray, reach: np.ndarray) -> Lattice | None:
        rim = system.states[:, np.flatnonzero(system.rim)[shares > 0]]
        beyond, origins = neighbours(self.setting.dynamics, rim)
        new = system.lattice.index(beyond) < 0
        shares = shares[shares > 0][origins[new]]
        try:
            return widen(
                self.setting.dynamics, lattice, beyond[:, new], shares, reach * self.moving, self.setting.limit
            )
        except TooManyStates as error:
            self.wanted = max(self.wanted, error.estimate)
            return None
