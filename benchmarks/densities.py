"""The Fokker-Planck problems, and their solutions by a Fourier method that no competitor uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class Problem:
    """A Gaussian start, carried to `time` in a square whose walls are too far out to matter."""

    drift: Callable[..., Sequence[Any]]
    covariance: Callable[..., Sequence[Sequence[Any]]]
    low: float
    high: float
    mean: tuple[float, ...]
    variance: float
    time: float
    modes: int

    @property
    def dimension(self) -> int:
        return len(self.mean)

    def start(self, *x: Any) -> Any:
        square = sum((each - mean) ** 2 for each, mean in zip(x, self.mean, strict=True))
        return np.exp(-square / (2 * self.variance)) / (2 * np.pi * self.variance) ** (self.dimension / 2)

    def centres(self, cells: int) -> np.ndarray:
        return self.low + (np.arange(cells) + 0.5) * (self.high - self.low) / cells

    def error(self, axis: np.ndarray, density: np.ndarray) -> float:
        """Return the L1 error of a density on the product of an evenly spaced axis with itself."""
        waves = np.exp(1j * np.outer(axis - self.low, self._wavenumbers)) / self.modes
        exact = waves @ self._spectrum if self.dimension == 1 else waves @ self._spectrum @ waves.T
        return float(abs(np.reshape(density, exact.shape) - exact.real).sum() * (axis[1] - axis[0]) ** self.dimension)

    @property
    def _wavenumbers(self) -> np.ndarray:
        return 2 * np.pi * np.fft.fftfreq(self.modes, (self.high - self.low) / self.modes)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        axes = range(self.dimension)
        x = np.meshgrid(*[np.linspace(self.low, self.high, self.modes, endpoint=False) for _ in axes], indexing="ij")
        k = np.meshgrid(*[self._wavenumbers for _ in axes], indexing="ij")
        drift, covariance = self.drift(*x), self.covariance(*x)
        terms = [(-1j * k[i], drift[i]) for i in axes]
        terms += [(-k[i] * k[j] / (1 + (i == j)), covariance[i][j]) for i in axes for j in range(i + 1)]

        def rate(_: float, flat: np.ndarray) -> np.ndarray:
            p = flat.reshape(x[0].shape)
            return np.fft.ifftn(sum(symbol * np.fft.fftn(factor * p) for symbol, factor in terms)).real.ravel()

        start = self.start(*x).ravel()
        end = solve_ivp(rate, (0, self.time), start, "DOP853", [self.time], rtol=1e-10, atol=1e-11 * start.max())
        return np.fft.fftn(end.y.reshape(x[0].shape))


SITES = 2000


def _predator_prey_drift(x: Any, y: Any) -> list[Any]:
    return [0.5 * x * y / SITES - 0.1 * x, 0.2 * y * (SITES - x - y) / SITES - 0.6 * x * y / SITES]


def _predator_prey_covariance(x: Any, y: Any) -> list[list[Any]]:
    meals = 0.5 * x * y / SITES
    return [[meals + 0.1 * x, -meals], [-meals, 0.2 * y * (SITES - x - y) / SITES + 1.2 * meals]]


PROBLEMS = {
    "ornstein-uhlenbeck": Problem(lambda x: [-x], lambda x: [[0.5]], -4, 4, (1.5,), 0.04, 1, 160),
    "double-well": Problem(lambda x: [x - x**3], lambda x: [[0.5]], -3, 3, (0.5,), 0.04, 1, 160),
    "cross-diffusion": Problem(
        lambda x, y: [y - x, -x - y], lambda x, y: [[0.5, -0.2], [-0.2, 0.3]], -4, 4, (1.5, 0), 0.09, 1, 76
    ),
    "predator-prey": Problem(_predator_prey_drift, _predator_prey_covariance, 170, 680, (460, 400), 400, 20, 60),
}
