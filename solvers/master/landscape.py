"""What is known about a process before any window is chosen."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from ...grids.lattice import Dynamics
from .flow import linearise


class Fate(Enum):
    """What becomes of a path that strays very far out."""

    RETURNS = "it comes back, in a finite mean time"
    LINGERS = "it comes back, but the mean time to do so is infinite"
    ESCAPES = "it may never come back"
    UNKNOWN = "neither the drift nor the noise is known to bring it back"


@dataclass(frozen=True)
class Well:
    """A place where the process dwells. `covariance` is its linear-noise spread, if it is a stable equilibrium.

    `log_weight` is the log of its long-run probability relative to the heaviest well, or 0 if that is not known.
    """

    centre: np.ndarray
    covariance: np.ndarray | None
    log_weight: float = 0.0

    @classmethod
    def at(cls, dynamics: Dynamics, centre: np.ndarray, log_weight: float = 0.0) -> "Well":
        _, (jacobian,), (rates,) = linearise(dynamics, centre[:, None])
        noise = (dynamics.jumps.T * rates) @ dynamics.jumps
        active = np.ix_(*[np.diag(noise) > 1e-12 * noise.max()] * 2)
        exponents = np.linalg.eigvals(jacobian[active])
        if not len(exponents) or exponents.real.max() >= -1e-9 * np.abs(exponents).max():
            return cls(centre, None, log_weight)
        covariance = np.zeros_like(noise)
        covariance[active] = _lyapunov(jacobian[active], noise[active])
        return cls(centre, covariance, log_weight)

    def box(self, depth: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ranges beyond which the law should have fallen by a factor of exp(depth)."""
        variance = self.centre + 1 if self.covariance is None else np.maximum(np.diag(self.covariance), 0)
        variance = np.minimum(variance, (self.centre + 10) ** 2)  # beyond this the linear noise means nothing
        # Counts are skewed to the right, as in the Poisson and negative binomial laws.
        dispersion = variance / np.maximum(self.centre, 0.05)
        reach = np.sqrt(2 * depth * variance)
        return self.centre - reach, self.centre + reach + depth * dispersion / 2


@dataclass(frozen=True)
class Landscape:
    """The landmarks of a process. Sets of points are (d, k).

    `lower` and `upper` bound all the states. `path` holds corners of the deterministic path from the start. `marks`
    are where ends and triggers switch. `traps` lie on boundaries that the process cannot leave. `runaway` is a state
    from which it escapes. The last three fields are known for one species only.
    """

    lower: np.ndarray
    upper: np.ndarray
    fate: Fate
    path: np.ndarray
    marks: np.ndarray
    traps: np.ndarray
    wells: list[Well] = field(default_factory=list)
    runaway: np.ndarray | None = None
    explodes: bool = False
    infinite_variance: bool = False
    overflow: float = np.inf  # the count from which rates are too large to use

    @property
    def open(self) -> bool:
        """Whether a path that crosses the rim of a window is better counted as lost than turned back."""
        return self.fate in (Fate.ESCAPES, Fate.UNKNOWN)


def _lyapunov(jacobian: np.ndarray, noise: np.ndarray) -> np.ndarray:
    if len(noise) == 1:
        return -noise / (2 * jacobian)
    from scipy.linalg import solve_continuous_lyapunov

    return solve_continuous_lyapunov(jacobian, -noise)
