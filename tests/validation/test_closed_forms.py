"""The closed forms against mpmath and the reference values."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from yaglom import validation as exact
from yaglom.models.errors import ModelError


def generating_function(z, t, birth, death, initial):
    birth, death = mp.mpf(birth), mp.mpf(death)
    if birth == death:
        return (1 - (1 - z) / (1 + birth * t * (1 - z))) ** initial
    grown = (z - 1) * mp.exp((birth - death) * t)
    return ((death * grown - birth * z + death) / (birth * grown - birth * z + death)) ** initial


RATES = [(0.4, 0.5), (1.0, 1.0), (1.0 + 1e-12, 1.0), (3.0, 2.0), (0.0, 1.0), (1.0, 0.0)]


@pytest.mark.parametrize(("birth", "death"), RATES)
@pytest.mark.parametrize("t", [1e-9, 0.7, 40.0])
def test_linear_process_matches_its_generating_function(birth, death, t):
    rates = {"birth": birth, "death": death, "initial": 3}
    with mp.workdps(150):
        series = mp.taylor(lambda z: generating_function(z, t, birth, death, 3), 0, 8, chop=False)
        _, first, second = mp.taylor(lambda z: generating_function(z, t, birth, death, 3), 1, 2, chop=False)
        moments = [float(first), float(2 * second + first - first**2)]
        value = complex(generating_function(mp.mpc(0.3, 0.4), t, birth, death, 3))
    assert_allclose(exact.linear_distribution(range(9), t, **rates), [float(p) for p in series], 1e-12, 1e-140)
    assert_allclose(exact.linear_moments(t, **rates), moments, rtol=1e-12)
    assert_allclose(exact.linear_generating_function(0.3 + 0.4j, t, **rates), value, rtol=1e-12)


@pytest.mark.parametrize(("birth", "death"), RATES)
def test_linear_process_at_the_ends_of_time(birth, death):
    rates = {"birth": birth, "death": death, "initial": 2}
    ever = min(1, death / birth) ** 2 if birth else 1
    assert_allclose(exact.linear_distribution(range(4), 0, **rates), [0, 0, 1, 0])
    assert_allclose(exact.linear_distribution(range(3), np.inf, **rates), [ever, 0, 0], atol=1e-15)
    assert_allclose(exact.linear_generating_function([0, 1], np.inf, **rates), [ever, 1])


def test_linear_reference_values():
    by_time = exact.linear_extinction_probability([100, 500, np.inf], birth=0.03, death=0.02, initial=5)
    assert_allclose(by_time, [0.054267047237, 0.130208421698, (2 / 3) ** 5], rtol=1e-10)
    assert_allclose(exact.linear_quasi_stationary([0, 1, 30], birth=0.4, death=0.5), [0, 0.2, 0.2 * 0.8**29])
    assert_allclose(exact.outbreak_probability([0, 1, 1 + 2.0**-40, 2], 3), [0, 0, 3 * 2.0**-40, 7 / 8], rtol=1e-11)


@pytest.mark.parametrize(
    ("size", "chain", "diffusion"),
    [
        (20, 68.00787862512, 66.44072321542),
        (100, 128096975.9098, 90335944.107),
        (1000, 1.215235169397e83, 2.1848799457e81),
    ],
)
def test_sis_mean_times(size, chain, diffusion):
    n = np.arange(size + 1)
    assert 10 ** exact.birth_death_log10_mean_time(2 * n * (1 - n / size), n)[size // 2] == pytest.approx(chain, 1e-11)
    log10 = exact.diffusion_log10_mean_time(
        size / 2, drift=lambda x: x - 2 * x**2 / size, covariance=lambda x: 3 * x - 2 * x**2 / size, domain=(0, size)
    )
    assert 10**log10 == pytest.approx(diffusion, rel=1e-9)


def test_mean_times_past_the_range_of_floats():
    n = np.arange(5001)
    log10 = exact.birth_death_log10_mean_time(2 * n * (1 - n / 5000), n)[2500]
    assert log10 == pytest.approx(418 + np.log10(1.839770500418), abs=1e-10)
    uphill = exact.diffusion_log10_mean_time([0, 1], drift=lambda x: 1000, covariance=lambda x: 1, domain=(0, 1))
    assert_allclose(uphill, [-np.inf, float(mp.log10(mp.expm1(2000) / 2e6 - mp.mpf("0.001")))], rtol=1e-12)


def test_an_end_that_cannot_be_reached_takes_for_ever():
    assert exact.diffusion_log10_mean_time(0.5, drift=lambda x: 1, covariance=lambda x: x, domain=(0, 1)) == np.inf


@pytest.mark.parametrize(("a", "b", "s"), [(2, 3, 0), (0.2, 0.5, 3), (1, 40, -5), (900, 700, 0)])
def test_wright_formula_with_mutation_and_selection(a, b, s):
    x = np.array([1e-12, 1e-3, 0.3, 0.56, 0.99])
    density = exact.wright_density(
        x, drift=lambda x: (a * (1 - x) - b * x + s * x * (1 - x)) / 2, covariance=lambda x: x * (1 - x), domain=(0, 1)
    )
    mass = mp.beta(a, b) * mp.hyp1f1(a, a + b, s)
    expected = [float(y ** (a - 1) * (1 - y) ** (b - 1) * mp.exp(s * y) / mass) for y in map(mp.mpf, x)]
    assert_allclose(density, expected, rtol=1e-8, atol=1e-300)


def test_wright_formula_at_its_walls():
    x = np.array([0, 0.5, 1])
    density = exact.wright_density(x, drift=lambda x: -1, covariance=lambda x: 2, domain=(0, 1))
    assert_allclose(density, np.exp(-x) / (1 - 1 / np.e), rtol=1e-12)


@pytest.mark.parametrize("selection", [-0.3, -0.01, 1e-12, 0.05])
@pytest.mark.parametrize("x", [0.02, 0.6])
def test_kimura_with_selection(selection, x):
    with mp.workdps(40):
        a, start = 100 * mp.mpf(selection), mp.mpf(x)

        def fixes(y):
            return mp.expm1(-a * y) / mp.expm1(-a)

        def green(y):
            return (
                100
                * fixes(min(y, start))
                * (1 - fixes(max(y, start)))
                * -mp.expm1(-a)
                / a
                * mp.exp(a * y)
                / (y - y * y)
            )

        either = mp.quad(green, [0, start, 1], method="gauss-legendre")
        given = mp.quad(lambda y: green(y) * fixes(y), [0, start, 1], method="gauss-legendre") / fixes(start)
        expected = [float(value) for value in (fixes(start), either, given)]
    forms = (exact.kimura_fixation_probability, exact.kimura_absorption_time, exact.kimura_fixation_time)
    assert_allclose([form(x, population=50, selection=selection) for form in forms], expected, rtol=1e-12)


def test_kimura_neutral_and_extreme():
    x = np.array([1e-9, 0.3, 0.999])
    assert_allclose(exact.kimura_absorption_time(x, population=7), -14 * (x * np.log(x) + (1 - x) * np.log1p(-x)))
    assert_allclose(exact.kimura_fixation_time(x, population=7), -14 * (1 - x) * np.log1p(-x) / x)
    assert exact.kimura_fixation_probability(0.9, population=1e4, selection=-0.1) == pytest.approx(
        np.exp(-200), 1e-10, 0
    )
    sweep = 2 * (np.log(2e7) + np.euler_gamma) / 0.1
    assert exact.kimura_fixation_time(0, population=1e8, selection=0.1) == pytest.approx(sweep, rel=1e-7)


def test_ornstein_uhlenbeck():
    rate, noise = np.array([[1.0, 1.0], [-1.0, 0.0]]), np.diag([2.0, 0.0])
    mean, covariance = exact.ornstein_uhlenbeck_moments(3, rate=rate, covariance=noise, initial=[1, 2])
    decay = np.array(mp.expm(-3 * mp.matrix(rate)).tolist(), dtype=float)
    assert_allclose(mean, decay @ [1, 2], rtol=1e-12)
    assert_allclose(covariance, np.eye(2) - decay @ decay.T, rtol=1e-11)
    for t in (1e9, np.inf):
        density = exact.ornstein_uhlenbeck_density([[0, 1], [0, 2]], t, rate=rate, covariance=noise)
        assert_allclose(density, np.exp([0, -2.5]) / (2 * np.pi))
    assert_allclose(exact.ornstein_uhlenbeck_moments(5, rate=0, covariance=2, initial=1), [1, 10])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exact.linear_moments(-1, birth=1, death=1), "t must lie"),
        (lambda: exact.linear_distribution(1.5, 1, birth=1, death=1), "whole number"),
        (lambda: exact.linear_quasi_stationary(1, birth=1, death=1), "birth < death"),
        (lambda: exact.kimura_fixation_time(25, population=50), "between 0 and 1"),
        (lambda: exact.ornstein_uhlenbeck_moments(rate=-1, covariance=1), "no stationary law"),
        (lambda: exact.wright_density(0.5, drift=lambda x: 0, covariance=lambda x: x, domain=(0, 1)), "diverges"),
        (lambda: exact.wright_density(0.5, drift=lambda x: -x, covariance=lambda x: 1, domain=(0, np.inf)), "finite"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()
