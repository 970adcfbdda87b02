"""The times at which a rate jumps or kinks at some states only, as max(0, K(t) - n) does."""

import numpy as np

from ....models.expressions import Expression
from ....models.expressions.operations import COMPARISONS
from ....models.network import Network

_SAMPLES = 400
# Past these, finding the kinks or stopping at each would cost more than leaving them to the control of the steps.
_MOST_STATES, _MOST_KINKS = 5000, 20_000


def kinks(network: Network, states: np.ndarray, begin: float, end: float) -> list[float]:
    """Return the times between `begin` and `end` at which a switch that depends on both t and the state turns."""
    nodes = {node for rate in network.rates if "t" in rate.names for node in rate.walk()}
    mixed = [node for node in nodes if "t" in node.names and len(node.names) > 1]
    gauges = [node.args[0] - node.args[1] for node in mixed if node.op in (*COMPARISONS, "min", "max")]
    gauges += [node.args[0] for node in mixed if node.op == "abs"]
    found = [t for gauge in gauges for t in _zeros(gauge, network.variables, states, begin, end)]
    return found if len(found) <= _MOST_KINKS else []


def _zeros(gauge: Expression, variables: tuple[str, ...], states: np.ndarray, begin: float, end: float) -> list[float]:
    names = [name for name in variables if name in gauge.names]
    counts = np.unique(states[np.isin(variables, names)], axis=1).astype(float)
    if counts.shape[1] > _MOST_STATES:
        return []

    def above(points: np.ndarray, t: np.ndarray) -> np.ndarray:
        return gauge({"t": t, **dict(zip(names, points, strict=True))}) > 0

    times = np.linspace(begin, end, _SAMPLES)
    sides = np.broadcast_to(above(counts[:, :, None], times), (counts.shape[1], _SAMPLES))
    which, cells = np.nonzero(sides[:, 1:] != sides[:, :-1])
    low, high = times[cells], times[cells + 1]
    for _ in range(60):
        middle = (low + high) / 2
        early = above(counts[:, which], middle) == sides[which, cells]
        low, high = np.where(early, middle, low), np.where(early, high, middle)
    found = np.unique(high)
    return found[np.diff(found, prepend=begin) > 1e-12 * found].tolist()
