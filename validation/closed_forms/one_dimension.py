"""What any one-dimensional diffusion or single-step chain gives by quadrature or summation."""

import numpy as np
from numpy.typing import ArrayLike

from ...models.errors import ModelError
from .common import within
from .panels import Coefficient, panels


def wright_density(
    x: ArrayLike, *, drift: Coefficient, covariance: Coefficient, domain: tuple[float, float]
) -> np.ndarray:
    """Return Wright's stationary density, proportional to exp(integral of 2 drift / covariance) / covariance.

    Parameters
    ----------
    x : array_like
        Points in the domain.
    drift, covariance : callable
        Vectorised Ito coefficients. The covariance may vanish at the ends, and the density may be singular there.
    domain : tuple of float
        The two reflecting ends, both finite.

    Examples
    --------
    >>> import yaglom as yg
    >>> p = yg.validation.wright_density(0.0, drift=lambda x: -x, covariance=lambda x: 2, domain=(-10, 10))
    >>> print(f"{p:.9f}")
    0.398942280
    """
    points = within(x, "x", *domain)
    grid = panels(drift, covariance, domain, points.ravel())
    masses = grid.log_integrals(grid.potential - grid.log_variance)
    log_mass = np.logaddexp.reduce([*masses, *(grid.log_sliver(masses, upper=side) for side in (False, True))])
    if log_mass == np.inf:
        raise ModelError("There is no stationary density: its integral diverges at an end, which therefore absorbs.")
    potential = _continued(points, grid.edges, grid.potential_at_edges, domain, drift, covariance)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.exp(potential - log_mass) / covariance(_off_the_ends(points, domain))


def _off_the_ends(points: np.ndarray, domain: tuple[float, float]) -> np.ndarray:
    """Move points on an end just inside it, where a vanishing covariance leaves the density finite."""
    margin = 4 * np.finfo(float).eps * np.abs(domain).max()
    return np.where(points == domain[0], points + margin, np.where(points == domain[1], points - margin, points))


def _continued(
    points: np.ndarray,
    edges: np.ndarray,
    potential: np.ndarray,
    domain: tuple[float, float],
    drift: Coefficient,
    covariance: Coefficient,
) -> np.ndarray:
    """Return the potential at the points, continuing its slope as c / distance + d into the slivers at the ends."""
    inside = _off_the_ends(points, domain)
    result = np.interp(inside, edges, potential)
    for end, edge in zip(domain, edges[[0, -1]], strict=True):
        width = edge - end
        at = end + width * np.array([1.0, 2.0])
        near, far = (at - end) * 2 * drift(at) / covariance(at)
        fraction = np.minimum((inside - end) / width, 1.0)
        result = result + (2 * near - far) * np.log(fraction) + (far - near) * (fraction - 1)
    return result


def diffusion_log10_mean_time(
    x: ArrayLike, *, drift: Coefficient, covariance: Coefficient, domain: tuple[float, float]
) -> np.ndarray:
    """Return log10 of a diffusion's mean time to reach the lower bound, with a wall at the upper one.

    This is the double integral that solves covariance T'' / 2 + drift T' = -1, taken in logarithms, so it holds past
    1e308. It is inf if the lower bound cannot be reached.

    Parameters
    ----------
    x : array_like
        Starting points.
    drift, covariance : callable
        Vectorised Ito coefficients. The covariance may vanish at the ends.
    domain : tuple of float
        The absorbing end and the reflecting end, both finite.

    Examples
    --------
    >>> import yaglom as yg
    >>> log10 = yg.validation.diffusion_log10_mean_time(0.5, drift=lambda x: 0, covariance=lambda x: 1, domain=(0, 1))
    >>> print(f"{10**log10:.9f}")
    0.750000000
    """
    points = within(x, "x", *domain)
    grid = panels(drift, covariance, domain, points.ravel())
    log_slope = np.log(2) - grid.potential + grid.log_integrals_above(grid.potential - grid.log_variance)
    if not np.isfinite(log_slope).all():
        return np.where(points > domain[0], np.inf, -np.inf)[()]
    steps = grid.log_integrals(log_slope)
    at_edges = np.logaddexp.accumulate([grid.log_sliver(steps, upper=False), *steps])
    with np.errstate(divide="ignore", invalid="ignore"):
        # Within the sliver at the lower end the time is taken to grow in proportion to the distance.
        sliver = np.log(np.minimum((points - domain[0]) / (grid.edges[0] - domain[0]), 1.0))
        log_time = at_edges[np.minimum(np.searchsorted(grid.edges, points), steps.size)] + sliver
    return np.where(points > domain[0], log_time, -np.inf) / np.log(10)


def birth_death_log10_mean_time(births: ArrayLike, deaths: ArrayLike) -> np.ndarray:
    """Return log10 of a single-step chain's mean time to reach 0, from each of the states 0 to n.

    Parameters
    ----------
    births, deaths : array_like
        Total rates at the states 0 to n. The rates at 0 and the birth rate at n are not used; the others must be
        positive.

    Examples
    --------
    >>> import yaglom as yg
    >>> (10 ** yg.validation.birth_death_log10_mean_time([0, 1, 0], [0, 1, 2])).round(9)
    array([0. , 1.5, 2. ])
    """
    up, down = np.atleast_1d(within(births, "births", -np.inf), within(deaths, "deaths"))
    if up.ndim != 1 or up.shape != down.shape or (up[1:-1] <= 0).any() or (down[1:] <= 0).any():
        raise ModelError("births and deaths must list the rates at the states 0 to n, all positive between the ends.")
    log_down = np.log(down[1:])
    log_weight = np.concatenate([[0.0], np.cumsum(np.log(up[1:-1]) - log_down[1:])])
    log_step = np.logaddexp.accumulate(log_weight[::-1])[::-1] - log_weight - log_down
    return np.logaddexp.accumulate(np.concatenate([[-np.inf], log_step])) / np.log(10)
