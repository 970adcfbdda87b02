"""Which states lead to which."""

import numpy as np
from scipy.sparse import csr_array

from .chain import Chain


def communicating_classes(chain: Chain) -> tuple[int, np.ndarray]:
    """Return the number of classes and the class of each state. A jump never leads to a class of higher number."""
    if chain.single_step and chain.rates.nnz == 2 * (chain.size - 1):
        return 1, np.zeros(chain.size, np.int32)
    from scipy.sparse.csgraph import connected_components

    # Pearce's algorithm finishes, and so numbers, a class only after all that it leads to.
    return connected_components(chain.rates, connection="strong")


def reached(rates: csr_array, seeds: np.ndarray) -> np.ndarray:
    """Mark the states that the marked seeds lead to, themselves included."""
    if seeds.all() or not seeds.any():
        return seeds.copy()
    from scipy.sparse.csgraph import breadth_first_order

    # One more state jumps to every seed.
    indices = np.concatenate([rates.indices, np.flatnonzero(seeds)], dtype=np.int32)
    indptr = np.append(rates.indptr, indices.size).astype(np.int32)
    graph = csr_array((np.ones(indices.size), indices, indptr), shape=(seeds.size + 1,) * 2)
    marked = np.zeros(seeds.size + 1, bool)
    marked[breadth_first_order(graph, seeds.size, return_predecessors=False)] = True
    return marked[:-1]


def leading_to(chain: Chain, goals: np.ndarray) -> np.ndarray:
    """Mark the states that lead to a marked goal."""
    if goals.any() and communicating_classes(chain)[0] == 1:
        return np.ones(chain.size, bool)
    return reached(csr_array(chain.rates.T), goals)


def from_start(chain: Chain, start: np.ndarray) -> tuple[np.ndarray, Chain, int, np.ndarray]:
    """Return the states within reach of a start, the chain on them, and its communicating classes."""
    count, labels = communicating_classes(chain)
    keep = np.ones(chain.size, bool) if count == 1 else reached(chain.rates, start > 0)
    if keep.all():
        return keep, chain, count, labels
    part = chain.restricted(keep)
    present, labels = np.unique(labels[keep], return_inverse=True)
    return keep, Chain(part.rates, chain.exits[keep], part.coordinates), present.size, labels


def one_of_each(labels: np.ndarray, count: int) -> np.ndarray:
    """Return a state of each class."""
    states = np.empty(count, np.intp)
    states[labels] = np.arange(labels.size)
    return states
