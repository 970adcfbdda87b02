"""The Ornstein-Uhlenbeck process in any dimension: drift -rate (x - center), with a constant covariance."""

import numpy as np
from numpy.typing import ArrayLike

from ...models.errors import ModelError
from .common import within


def ornstein_uhlenbeck_moments(
    t: float = np.inf, *, rate: ArrayLike, covariance: ArrayLike, initial: ArrayLike = 0.0, center: ArrayLike = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance at time t, from a point.

    Parameters
    ----------
    t : float
        The time. The default gives the stationary law.
    rate, covariance : array_like
        Two numbers, or two d x d matrices: the drift is -rate (x - center), and the covariance is per unit time.
    initial, center : array_like
        Numbers, or vectors of length d.

    Returns
    -------
    mean, covariance : numpy.ndarray
        Numbers if `rate` is one, else a vector and a matrix.

    Examples
    --------
    >>> import yaglom as yg
    >>> mean, variance = yg.validation.ornstein_uhlenbeck_moments(1, rate=1, covariance=2, initial=3)
    >>> print(f"{mean:.6f} {variance:.6f}")
    1.103638 0.864665
    """
    pull, noise = np.atleast_2d(within(rate, "rate", -np.inf), within(covariance, "covariance", -np.inf))
    if pull.shape != noise.shape or pull.shape != pull.shape[:1] * 2:
        raise ModelError(f"rate and covariance must be square and alike, not of shapes {pull.shape} and {noise.shape}.")
    decay, spread = _transition(pull, noise, float(within(t, "t")))
    mean = center + decay @ np.broadcast_to(np.subtract(initial, center), len(pull))
    return (mean, spread) if np.ndim(rate) else (mean[0], spread[0, 0])


def _transition(pull: np.ndarray, noise: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(-pull t) and the covariance gathered by time t."""
    from scipy.linalg import expm, solve_continuous_lyapunov

    if t == np.inf:
        if np.linalg.eigvals(pull).real.min() <= 0:
            raise ModelError("There is no stationary law: every eigenvalue of rate needs a positive real part.")
        return np.zeros_like(pull), solve_continuous_lyapunov(pull, noise)
    # Van Loan's block exponential overflows over long times, so it takes a short step, which is then doubled.
    doublings = int(np.ceil(np.log2(max(np.abs(pull).sum() * t, 1.0))))
    size = len(pull)
    block = expm(np.block([[-pull, noise], [np.zeros_like(pull), pull.T]]) * (t / 2.0**doublings))
    decay = block[:size, :size]
    spread = block[:size, size:] @ decay.T
    for _ in range(doublings):
        decay, spread = decay @ decay, spread + decay @ spread @ decay.T
    return decay, (spread + spread.T) / 2


def ornstein_uhlenbeck_density(
    x: ArrayLike,
    t: float = np.inf,
    *,
    rate: ArrayLike,
    covariance: ArrayLike,
    initial: ArrayLike = 0.0,
    center: ArrayLike = 0.0,
) -> np.ndarray:
    """Return the Gaussian density at the points x and time t, from a point.

    If `rate` is a matrix, the first axis of `x` runs over the variables. The other parameters are those of
    `ornstein_uhlenbeck_moments`.

    Examples
    --------
    >>> import yaglom as yg
    >>> print(f"{yg.validation.ornstein_uhlenbeck_density(0, rate=1, covariance=2):.6f}")
    0.398942
    """
    mean, spread = ornstein_uhlenbeck_moments(t, rate=rate, covariance=covariance, initial=initial, center=center)
    points = np.asarray(x, dtype=float) if np.ndim(rate) else np.asarray(x, dtype=float)[None]
    try:
        root = np.linalg.cholesky(np.atleast_2d(spread))
    except np.linalg.LinAlgError as error:
        raise ModelError(f"At t = {t:g} the covariance is singular, so there is no density.") from error
    standard = np.linalg.solve(root, points.reshape(len(root), -1) - np.reshape(mean, (-1, 1)))
    log_density = -(standard**2).sum(axis=0) / 2 - np.log(np.sqrt(2 * np.pi) * np.diag(root)).sum()
    return np.exp(log_density).reshape(points.shape[1:])[()]
