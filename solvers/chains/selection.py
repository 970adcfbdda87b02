"""The choice of a factorisation for a chain."""

import numpy as np

from ..resources import require_memory, thread_count
from .chain import Chain
from .factors import Factors, Operator
from .tridiagonal import Tridiagonal
from .wide import Wide

_BYTES_PER_STEP = 160


def estimate_memory(states: float, dimension: int) -> float:
    """Return roughly the bytes that solving on this many states takes, for a refusal before they are even listed."""
    if dimension <= 1:
        return _BYTES_PER_STEP * states
    return states * max(400.0, 55 * float(np.log2(states + 1)))


def factorise(chain: Chain, shift: float = 0.0, memory: float | None = None, like: Factors | None = None) -> Factors:
    """Factorise shift + diag(outflow) - rates without a subtraction.

    Parameters
    ----------
    chain
        With no shift, an exit must be within reach of every state.
    shift
        A non-negative number.
    memory
        The budget in bytes.
    like
        Earlier factors. If their chain has the same pattern, its order of elimination is used again.
    """
    operator = Operator(chain, Wide.of(chain.leak + shift))
    flush = shift > 0 and 1e-100 < shift <= shift + chain.outflow.max() < min(1e100, 1e100 * shift)
    return factorise_operator(operator, memory, like, flush)


def factorise_operator(
    operator: Operator, memory: float | None, like: Factors | None = None, flush: bool = False
) -> Factors:
    """Factorise an operator by the method that suits its chain."""
    chain = operator.chain
    if chain.single_step:
        require_memory(estimate_memory(chain.size, 1), memory, f"a chain of {chain.size:,} states")
        return Tridiagonal(operator)
    from .multifrontal import Multifrontal
    from .symbolic import analyse

    if isinstance(like, Multifrontal) and _same_pattern(chain, like.operator.chain):
        return Multifrontal(operator, like.analysis, memory, flush)
    return Multifrontal(operator, analyse(chain, thread_count()), memory, flush)


def _same_pattern(one: Chain, other: Chain) -> bool:
    a, b = one.rates, other.rates
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
