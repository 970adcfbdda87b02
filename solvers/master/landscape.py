"""What is known about a process before any window is chosen."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from ...grids.lattice import Dynamics
from ...models.state_space import StateSpace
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

    def height(self, states: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Return roughly the log of the factor by which the law has fallen at each state, along the marked axes."""
        centre = self.centre[axes, None] + 0.25
        covariance = np.diag(self.centre + 1) if self.covariance is None else self.covariance
        # The power 2/3 makes a Poisson law close to Gaussian far into both of its tails.
        offsets = 1.5 * centre * (np.cbrt((states[axes] + 0.25) / centre) ** 2 - 1)
        precision = np.linalg.pinv(covariance[np.ix_(axes, axes)] + 0.25 * np.eye(len(centre)))
        return (offsets * (precision @ offsets)).sum(axis=0) / 2


@dataclass(frozen=True)
class Landscape:
    """The landmarks of a process. Sets of points are (d, k).

    `lower` and `upper` bound all the states. `path` holds points along the deterministic path from the start. `marks`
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

    def escape_text(self, space: StateSpace) -> str:
        """Say how the process escapes."""
        how = "explode to infinity in a finite time" if self.explodes else "grow without bound"
        return f"the counts can {how}" + ("" if self.runaway is None else f", as from {space.describe(self.runaway)}")


def _lyapunov(jacobian: np.ndarray, noise: np.ndarray) -> np.ndarray:
    if len(noise) == 1:
        return -noise / (2 * jacobian)
    from scipy.linalg import solve_continuous_lyapunov

    return solve_continuous_lyapunov(jacobian, -noise)
