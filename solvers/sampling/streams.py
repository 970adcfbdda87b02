"""Seeding of the paths' random streams, and the ziggurat tables that turn their bits into variates."""

import math
from collections.abc import Callable

import numpy as np

LAYERS = 256


def _ziggurat(
    base: float, tail: float, height: Callable[[float], float], width: Callable[[float], float]
) -> np.ndarray:
    """Return the right edges of layers of equal area under a falling curve. The lowest one includes the tail."""
    area = base * height(base) + tail
    edges = [area / height(base), base]
    while len(edges) < LAYERS:
        edges.append(width(height(edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


# With these two bases the 256th layer ends exactly at the top of the curve.
_EXPONENTIAL_BASE, _NORMAL_BASE = 7.69711747013105, 3.654152885361009
EXPONENTIAL_EDGES = _ziggurat(
    _EXPONENTIAL_BASE, math.exp(-_EXPONENTIAL_BASE), lambda x: math.exp(-x), lambda y: -math.log(y)
)
NORMAL_EDGES = _ziggurat(
    _NORMAL_BASE,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_BASE / math.sqrt(2)),
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
)


class Seeds:
    """Hands out streams and starts. The k-th path gets the same ones however the paths are later shared out."""

    def __init__(self, seed: int) -> None:
        self._streams, self.starts, self.copies = np.random.default_rng(seed).spawn(3)

    def streams(self, count: int) -> np.ndarray:
        return self._streams.bit_generator.random_raw((count, 4))
