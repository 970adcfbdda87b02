"""The linear birth-death process, in which each individual gives birth and dies at constant rates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...models.errors import ModelError
from .common import counts, log_exponential_integral, within

_LARGEST = np.finfo(float).max


class _Family(NamedTuple):
    """Logarithms that describe one individual's descendants: none, or a geometric number of them."""

    extinct: np.ndarray
    alive: np.ndarray
    ratio: np.ndarray
    one_minus_ratio: np.ndarray


def _growth_rate(birth: float, death: float) -> float:
    return float(within(birth, "birth", upper=_LARGEST) - within(death, "death", upper=_LARGEST))


def _family(t: ArrayLike, birth: float, death: float) -> _Family:
    rate = _growth_rate(birth, death)
    # A finite stand-in for t = inf keeps 0 * inf out of the limits.
    time = np.minimum(within(t, "t"), 1e300 / max(birth, death, 1.0))
    # Everything is divided by exp(rate t) when that grows, so that no two large logarithms are subtracted.
    span = log_exponential_integral(-abs(rate), time)
    one, growth = -max(rate, 0.0) * time, min(rate, 0.0) * time
    with np.errstate(divide="ignore"):
        births, deaths = np.log(birth) + span, np.log(death) + span
    return _Family(
        extinct=-np.logaddexp(0.0, growth - deaths),
        alive=-np.logaddexp(0.0, deaths - growth),
        ratio=-np.logaddexp(0.0, one - births),
        one_minus_ratio=-np.logaddexp(0.0, births - one),
    )


def _log_power(log_base: np.ndarray, exponent: ArrayLike) -> np.ndarray:
    """Return log(base ** exponent), with 0 ** 0 = 1."""
    with np.errstate(over="ignore"):
        return np.where(np.equal(exponent, 0), 0.0, log_base) * exponent


def linear_generating_function(
    z: ArrayLike, t: ArrayLike, *, birth: float, death: float, initial: int = 1
) -> np.ndarray:
    """Return the generating function E[z^n(t)] of the linear birth-death process.

    Parameters
    ----------
    z, t : array_like
        The argument, real or complex with modulus at most 1, and the time. They broadcast.
    birth, death : float
        Rates per individual.
    initial : int
        The population at time 0.

    Examples
    --------
    >>> import yaglom as yg
    >>> print(f"{yg.validation.linear_generating_function(0, 100, birth=0.03, death=0.02, initial=5):.9f}")
    0.054267047
    """
    family = _family(t, birth, death)
    point = np.asarray(z)
    gap = np.exp(family.one_minus_ratio)
    at_one = point == 1
    geometric = np.where(at_one, 1.0, point * gap / np.where(at_one, 1.0, 1 - point + point * gap))
    return (np.exp(family.extinct) + np.exp(family.alive) * geometric) ** int(counts(initial, "initial"))


def linear_distribution(n: ArrayLike, t: ArrayLike, *, birth: float, death: float, initial: int = 1) -> np.ndarray:
    """Return the probability that the linear birth-death process has n individuals at time t.

    It is summed over the number of founders whose families survive. Every term is positive, so the far tails keep
    their relative accuracy.

    Parameters
    ----------
    n, t : array_like
        Counts and times. They broadcast.
    birth, death : float
        Rates per individual.
    initial : int
        The population at time 0.

    Examples
    --------
    >>> import yaglom as yg
    >>> yg.validation.linear_distribution([0, 1, 2], 1, birth=1, death=1).round(6)
    array([0.5  , 0.25 , 0.125])
    """
    from scipy.special import gammaln

    def log_choose(total: ArrayLike, taken: int) -> np.ndarray:
        return gammaln(np.add(total, 1)) - gammaln(taken + 1) - gammaln(np.subtract(total, taken - 1))

    family = _family(t, birth, death)
    size, founders = counts(n, "n"), int(counts(initial, "initial"))
    total = np.where(size == 0, np.exp(_log_power(family.extinct, founders)), 0.0)
    for families in range(1, int(min(founders, size.max(initial=0))) + 1):
        extra = np.maximum(size - families, 0)
        log_term = (
            log_choose(founders, families)
            + log_choose(extra + families - 1, families - 1)
            + _log_power(family.extinct, founders - families)
            + _log_power(family.alive + family.one_minus_ratio, families)
            + _log_power(family.ratio, extra)
        )
        total += np.where(size >= families, np.exp(log_term), 0.0)
    return total[()]


def linear_moments(t: ArrayLike, *, birth: float, death: float, initial: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the linear birth-death process.

    Parameters
    ----------
    t : array_like
        Finite times.
    birth, death : float
        Rates per individual. They may be equal.
    initial : int
        The population at time 0.

    Examples
    --------
    >>> import yaglom as yg
    >>> mean, variance = yg.validation.linear_moments(3, birth=1, death=1, initial=5)
    >>> print(f"{mean:g} {variance:g}")
    5 30
    """
    rate, time = _growth_rate(birth, death), within(t, "t", upper=_LARGEST)
    with np.errstate(divide="ignore", over="ignore"):
        log_mean = np.log(counts(initial, "initial")) + rate * time
        return np.exp(log_mean), np.exp(log_mean + np.log(birth + death) + log_exponential_integral(rate, time))


def linear_extinction_probability(
    t: ArrayLike = np.inf, *, birth: float, death: float, initial: ArrayLike = 1
) -> np.ndarray:
    """Return the probability that the linear birth-death process has died out by time t.

    Parameters
    ----------
    t : array_like
        Times. The default asks whether it ever dies out.
    birth, death : float
        Rates per individual.
    initial : array_like
        Populations at time 0. They broadcast with `t`.

    Examples
    --------
    >>> import yaglom as yg
    >>> print(f"{yg.validation.linear_extinction_probability(birth=3, death=2, initial=2):.6f}")
    0.444444
    """
    return np.exp(_log_power(_family(t, birth, death).extinct, counts(initial, "initial")))


def linear_quasi_stationary(n: ArrayLike, *, birth: float, death: float) -> np.ndarray:
    """Return the geometric quasi-stationary law of a subcritical linear process. It decays at rate death - birth.

    Parameters
    ----------
    n : array_like
        Counts. The law is 0 at n = 0.
    birth, death : float
        Rates per individual, with birth < death.

    Examples
    --------
    >>> import yaglom as yg
    >>> yg.validation.linear_quasi_stationary([0, 1, 2], birth=0.4, death=0.5).round(6)
    array([0.  , 0.2 , 0.16])
    """
    if _growth_rate(birth, death) >= 0:
        raise ModelError(
            f"With birth = {birth:g} and death = {death:g} there is no quasi-stationary law: it needs birth < death."
        )
    size = counts(n, "n")
    return (size > 0) * (death - birth) / death * (birth / death) ** np.maximum(size - 1, 0)


def outbreak_probability(r0: ArrayLike, infected: ArrayLike = 1) -> np.ndarray:
    """Return the chance of a major outbreak in a large population: 1 - r0^(-infected), or 0 where r0 <= 1.

    Parameters
    ----------
    r0 : array_like
        The basic reproduction number. Infectious periods are exponential.
    infected : array_like
        The number of first cases.

    Examples
    --------
    >>> import yaglom as yg
    >>> yg.validation.outbreak_probability([0.5, 2, 5]).round(6)
    array([0. , 0.5, 0.8])
    """
    log_r0 = np.log(np.maximum(within(r0, "r0", upper=_LARGEST), 1.0))
    return np.abs(np.expm1(-counts(infected, "infected") * log_r0))
