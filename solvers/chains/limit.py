"""Where a chain ends up."""

from dataclasses import dataclass

import numpy as np

from .chain import Chain
from .classes import from_start, one_of_each
from .factors import Operator
from .selection import factorise_operator
from .wide import Wide


@dataclass(frozen=True, eq=False)
class LongRun:
    """The limit of the law from a start. The law and the exit probabilities together have the mass of the start.

    `classes` counts the closed classes within reach of the start, exits aside. `error` is relative, and holds for each
    entry if `componentwise`.
    """

    law: np.ndarray
    log_law: np.ndarray
    exit_probabilities: np.ndarray
    log_exit_probabilities: np.ndarray
    classes: int
    error: float
    componentwise: bool
    flops: float


def long_run(chain: Chain, start: np.ndarray, memory: float | None = None) -> LongRun:
    """Return the limit from a start, for any structure of classes.

    One state of each closed class is given a leak. What leaves by it is the weight of the class, and what is put in
    at that same state spreads in proportion to the stationary law of the class, whichever state it is.
    """
    keep, chain, count, labels = from_start(chain, start)
    pins = one_of_each(labels, count)[_closed(chain, count, labels)]
    drain = np.zeros(chain.size)
    drain[pins] = np.where(chain.outflow[pins] > 0, chain.outflow[pins], 1.0)
    factors = factorise_operator(Operator(chain, Wide.of(chain.leak + drain)), memory)
    weights, exits = np.zeros(count), Wide.of(np.zeros(chain.exits.shape[1]))
    weights[labels[pins]] = start.sum()
    weight = Wide.of(weights)
    if pins.size != 1 or chain.leak.any():
        occupation = factors.wide_solve(Wide.of(start[keep]), transposed=True)
        weight[labels[pins]], exits = occupation[pins] * Wide.of(drain[pins]), occupation.dot(chain.exits)
        mass = Wide.of(start.sum()) / (weight.sum() + exits.sum())
        weight, exits = weight * mass, exits * mass
    law = Wide.of(drain)
    if pins.size:
        law = factors.wide_solve(law, transposed=True)
        law = law * (weight / law.sum() if count == 1 else (weight / law.sums(labels, count))[labels])
    law = law.spread(keep)
    return LongRun(
        law.floats(),
        law.log(),
        exits.floats(),
        exits.log(),
        pins.size,
        factors.error,
        factors.componentwise,
        factors.flops,
    )


def _closed(chain: Chain, count: int, labels: np.ndarray) -> np.ndarray:
    closed = np.ones(count, bool)
    closed[labels[chain.leak > 0]] = False
    if count > 1:
        origin = labels[chain.sources]
        closed[origin[origin != labels[chain.rates.indices]]] = False
    return closed
