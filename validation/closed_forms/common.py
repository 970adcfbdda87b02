"""What the closed forms share: checks of their arguments, and one integral that must not overflow."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...models.errors import ModelError


def within(value: ArrayLike, what: str, lower: float = 0.0, upper: float = np.inf) -> np.ndarray:
    """Return the value as a float array, refusing entries outside [lower, upper]."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be numeric, not {value!r}.") from error
    bad = ~((array >= lower) & (array <= upper))
    if bad.any():
        raise ModelError(f"{what} must lie between {lower:g} and {upper:g}, but is {array[bad].flat[0]:g}.")
    return array


def counts(value: ArrayLike, what: str) -> np.ndarray:
    """Return the value as a float array, refusing entries that are not whole and non-negative."""
    array = within(value, what, upper=2.0**53)
    if (array != np.round(array)).any():
        raise ModelError(f"{what} must be a whole number, but is {array[array != np.round(array)].flat[0]:g}.")
    return array


def log_exponential_integral(rate: float, length: Any) -> np.ndarray:
    """Return the logarithm of the integral of exp(rate s) for s from 0 to length, which may be infinite."""
    with np.errstate(divide="ignore"):
        if rate == 0:
            return np.log(length)
        growth = rate * length if rate > 0 else 0.0
        return growth + np.log(-np.expm1(-abs(rate) * length) / abs(rate))
