"""Uniformisation: the law at a later time as a Poisson mixture of jumps. No term is negative, so no digit cancels."""

import math

import numpy as np

from ..chains import Chain
from .krylov import Leap
from .projected import EPS

MAX_DIAGONALS = 12
CHUNK = 5e7  # entries visited between returns to Python


class Uniformisation:
    """Takes leaps of a constant chain. `digits` is how far into the Poisson tails the mixture reaches."""

    def __init__(self, chain: Chain, digits: float, integrals: bool) -> None:
        rates, n = chain.rates, len(chain.outflow)
        self.exits, self.digits, self.integrals = chain.exits, digits, integrals
        self.rate = float(chain.outflow.max()) or 1e-300
        self.stay = (self.rate - chain.outflow) / self.rate
        self.watched = np.flatnonzero(self.exits.any(axis=1) | integrals).astype(np.uint32)
        self.entries = n + rates.nnz
        self.rows = (np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0))
        self.diagonals = (np.zeros(0, np.int64), np.zeros((0, n)))
        self.pad = 0

        gaps = np.repeat(np.arange(n, 2 * n), np.diff(rates.indptr)) - rates.indices
        used = np.bincount(gaps, minlength=2 * n) > 0
        offsets = np.flatnonzero(used) - n
        if 0 < len(offsets) <= min(MAX_DIAGONALS, 2 + 2 * rates.nnz / n):
            count = len(offsets) + len(offsets) % 2
            bands = np.bincount((np.cumsum(used) - 1)[gaps] * n + rates.indices, rates.data / self.rate, count * n)
            self.pad = int(np.abs(offsets).max())
            self.diagonals = (np.resize(offsets, count) + self.pad, bands.reshape(count, n))
        else:
            into = rates.tocsc()
            self.rows = (into.indptr.astype(np.uint32), into.indices.astype(np.uint32), into.data / self.rate)

    def leap(self, start: np.ndarray, offset: float) -> Leap:
        """Advance by `offset`."""
        from .kernels import mix_jumps

        n = len(start)
        weights = poisson_weights(self.rate * offset, self.digits)
        tails = np.append(np.cumsum(weights[:0:-1])[::-1], 0) / self.rate
        x, y = np.zeros((2, n + 2 * self.pad))
        x[self.pad : self.pad + n] = start
        law, area = np.zeros(n), np.zeros(len(self.watched))
        chunk = 2 * math.ceil(CHUNK / self.entries / 2)
        for begin in range(0, len(weights), chunk):
            part = slice(begin, begin + chunk)
            mix_jumps(x, y, self.stay, self.diagonals, self.rows, weights[part], tails[part], law, self.watched, area)
        flux, absorbed = law @ self.exits, area @ self.exits[self.watched]
        error = EPS * (4 + len(weights) / 4) + 10.0**-self.digits
        integrals = area[None] if self.integrals else None
        return Leap(np.array([offset]), law[None], integrals, flux[None], absorbed[None], None, error)


def poisson_weights(mean: float, digits: float) -> np.ndarray:
    """Return Poisson probabilities from 0, without the tails that hold less than 10^-digits (Bernstein's bound)."""
    depth = digits * math.log(10)
    mode = int(mean)
    first = max(int(mean - math.sqrt(2 * depth * mean)) - 1, 0)
    last = int(mean + depth / 3 + math.sqrt(depth * depth / 9 + 2 * depth * mean)) + 1
    weights = np.zeros(last + 1)
    weights[mode] = 1
    with np.errstate(under="ignore"):
        weights[mode + 1 :] = np.cumprod(mean / np.arange(mode + 1, last + 1))
        weights[first:mode] = np.cumprod(np.arange(mode, first, -1) / mean)[::-1]
        return weights / weights.sum()
