"""The law in time, against closed forms and dense exponentials."""

import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import yaglom as yg


def linear(birth, death, start):
    return yg.JumpProcess([f"n -> 2 n; {birth}*n", f"n -> ; {death}*n"], initial={"n": start})


def linear_law(birth, death, start, t, n):
    """Kendall's solution: the families that survive are binomial, and their sizes geometric."""
    growth = t if birth == death else np.expm1((birth - death) * t) / (birth - death)
    lost, ratio = death * growth / (1 + birth * growth), birth * growth / (1 + birth * growth)
    families = np.arange(1, start + 1)[:, None]
    law = stats.binom.pmf(families, start, 1 - lost) * stats.nbinom.pmf(n - families, families, 1 - ratio)
    return np.where(n == 0, lost**start, law.sum(axis=0))


def arrivals(rate, departure="X", **options):
    return yg.JumpProcess([f"-> X; {rate}", f"X -> ; {departure}"], initial={"X": 0}, **options)


def distance(found, exact):
    """The L1 error, with the mass of the exact law outside the window."""
    return abs(found.values - exact).sum() + max(1 - exact.sum() - 3e-15, 0)


def poisson(n, mean):
    """Built from ratios, since SciPy's loses digits at a large mean."""
    every = np.arange(int(max(mean + 40 * mean**0.5 + 60, n.max() + 1)))
    mode = int(mean)
    law = np.concatenate([np.cumprod(every[mode:0:-1] / mean)[::-1], [1], np.cumprod(mean / every[mode + 1 :])])
    return law[n] / law.sum()


def cascade(first, t):
    """A, and B made from it, are independent Poisson counts."""
    return first * -np.expm1(-t), first * (1 - np.exp(-t) * (1 + t))


KNOWN = {
    "subcritical": (linear(0.4, 0.5, 20), [1, 10, 60], lambda t, d: linear_law(0.4, 0.5, 20, t, d.n.values)),
    "supercritical": (linear(0.03, 0.02, 5), [100, 500], lambda t, d: linear_law(0.03, 0.02, 5, t, d.n.values)),
    "critical": (linear(1, 1, 3), [0.5, 30, 800], lambda t, d: linear_law(1, 1, 3, t, d.n.values)),
    "pure birth": (linear(1, 0, 2), [1, 6], lambda t, d: linear_law(1, 0, 2, t, d.n.values)),
    "pure death": (linear(0, 1, 20000), [0.1, 3], lambda t, d: stats.binom.pmf(d.n, 20000, np.exp(-t))),
    "arrivals": (arrivals(10), [9, 9.5, 10], lambda t, d: poisson(d.X.values, -10 * np.expm1(-t))),
    "many arrivals": (arrivals(8000), [0.5, 1e12], lambda t, d: poisson(d.X.values, -8000 * np.expm1(-t))),
    "counting": (arrivals(1000, "0"), [3, 20], lambda t, d: poisson(d.X.values, 1000 * t)),
    "seasons": (
        arrivals("200 + 100*sin(t)"),
        [1, 7],
        lambda t, d: poisson(d.X.values, -200 * np.expm1(-t) + 50 * (np.sin(t) - np.cos(t) + np.exp(-t))),
    ),
    "late start": (arrivals("50*(t > 2)"), [3, 1e9], lambda t, d: poisson(d.X.values, -50 * np.expm1(2 - t))),
    "cascade": (
        yg.JumpProcess(["-> A; 60", "A -> B; A", "B -> ; B"]),
        [0.5, 4],
        lambda t, d: np.outer(*map(poisson, (d.A.values, d.B.values), cascade(60, t))),
    ),
    "fast and slow": (
        yg.JumpProcess(["-> A; 3e6", "A -> ; 1e6*A", "-> B; 300", "B -> ; B"]),
        [1, 5],
        lambda t, d: np.outer(poisson(d.A.values, 3), poisson(d.B.values, -300 * np.expm1(-t))),
    ),
}


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", KNOWN)
def test_the_bound_holds(name, tol):
    model, times, law = KNOWN[name]
    found = yg.evolve(model, times, tol=tol)
    error = max(distance(found.probability.sel(time=t), law(t, found)) for t in times)
    assert error <= found.truncation_error + 1e-13  # the rounding of the closed forms
    assert found.truncation_error <= found.error_estimate <= tol
    assert found.probability.min() >= 0


def test_the_window_follows_the_probability():
    found = yg.evolve(arrivals(1000, "0"), [60])
    assert found.X.min() > 50_000
    assert found.X.max() < 70_000
    np.testing.assert_allclose([found.expectation.item(), found.covariance.item()], 60_000, rtol=1e-7)


def test_three_species():
    found = yg.evolve(yg.JumpProcess(["-> A; 4", "A -> B; A", "B -> C; B", "C -> ; C"]), [2]).isel(time=0)
    means = 4 * stats.poisson.sf([0, 1, 2], 2)
    exact = np.einsum("i,j,k", *map(poisson, (found.A.values, found.B.values, found.C.values), means))
    assert distance(found.probability, exact) <= found.truncation_error <= 1e-8


def test_six_species():
    model = yg.JumpProcess([f"A{k} -> A{k + 1}; A{k}" for k in range(6)], initial={"A0": 12})
    found = yg.evolve(model, [2.5])
    shares = np.append(stats.poisson.pmf(np.arange(6), 2.5), stats.poisson.sf(5, 2.5))
    np.testing.assert_allclose(found.covariance[0], 12 * (np.diag(shares) - np.outer(shares, shares)), atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_random_models_keep_their_mass_and_agree_with_the_backward_equation(seed):
    rng = np.random.default_rng(seed)
    schemes = ["X -> 2 X; {}*X", "X + Y -> 2 Y; {}*X*Y/5", "Y -> X; {}*Y", "2 X -> Y; {}*X*(X - 1)/9", "Y -> 3 Y; {}*Y"]
    chosen = [*rng.permutation(schemes)[:3], "X -> ; {}*X", "Y -> ; {}*Y"]
    reactions = [each.format(round(rng.uniform(0.3, 2), 3)) for each in chosen]
    model = yg.JumpProcess(reactions, initial={"X": 3, "Y": 2}, constraints=["X + Y <= 9"])
    times = np.concatenate([[0], np.geomspace(1e-4, 1e5, 1500)])
    found = yg.evolve(model, times[::100])
    np.testing.assert_allclose(found.probability.sum(["X", "Y"]), 1, rtol=0, atol=1e-12)
    assert found.probability.min() >= 0
    curve = yg.survival(model, times)
    np.testing.assert_allclose(curve.survival[::100], found.survival, atol=1e-9)
    mean = np.trapezoid(curve.survival[1:] * times[1:], np.log(times[1:])) + times[1]
    np.testing.assert_allclose(mean, yg.extinction_time(model).mean_time, rtol=1e-7)


def test_an_open_model_keeps_its_mass():
    found = yg.evolve(linear(1, 1.2, 30), [1, 5, 20])
    np.testing.assert_allclose(found.probability.sum("n"), 1, rtol=0, atol=1e-12)


def test_an_epidemic_matches_the_dense_exponential():
    n = np.arange(41.0)
    up = 2 * n * (40 - n) / 40
    generator = np.diag(up[:-1], 1) + np.diag(n[1:], -1) - np.diag(up + n)
    found = yg.evolve(yg.example("sis", N=40), [0, 3, 5000])
    for t in found.time.values:
        assert distance(found.probability.sel(time=t), scipy.linalg.expm(t * generator)[20]) < 1e-10
    assert found.truncation_error == 0


def test_a_metastable_epidemic_far_in_the_future():
    found = yg.evolve(yg.example("sis", N=200), [1e12, 1e17])
    np.testing.assert_allclose(found.survival, np.exp(-found.time / 2.164453011761e16), rtol=1e-9)
    np.testing.assert_allclose(found.expectation[:, 0], found.survival * 98.96789522626, rtol=1e-9)


@pytest.mark.parametrize("t", [5, 400])
def test_the_law_given_survival(t):
    found = yg.evolve(linear(0.4, 0.5, 1), [t], conditional=True)
    growth = -np.expm1(-0.1 * t) / 0.1
    assert distance(found.probability[0], stats.geom.pmf(found.n, 1 / (1 + 0.4 * growth))) < 1e-8
    np.testing.assert_allclose(found.survival, np.exp(-0.1 * t) / (1 + 0.4 * growth), rtol=1e-8)


def test_the_survivors_are_the_laggards_that_a_moving_window_would_drop():
    found = yg.evolve(arrivals(1, "0"), [9000], until="X >= 8000", conditional=True)
    logs = stats.poisson.logpmf(found.X, 9000)
    assert distance(found.probability[0], np.exp(logs - stats.poisson.logcdf(7999, 9000))) < 1e-8


def test_no_law_given_survival_when_none_survive():
    with pytest.raises(yg.ModelError, match="No path survives"):
        yg.evolve(linear(1, 1, 0), [1], conditional=True)


def test_paths_stay_where_until_stops_them():
    found = yg.evolve(arrivals(3, "0"), [2], until="X >= 5")
    np.testing.assert_allclose(found.probability[0], [*stats.poisson.pmf(range(5), 6), stats.poisson.sf(4, 6)])
    np.testing.assert_allclose(found.survival, stats.poisson.cdf(4, 6))


def test_a_run_can_be_continued():
    found = yg.evolve(arrivals(10), [2], initial=yg.evolve(arrivals(10), [1]))
    assert distance(found.probability[0], poisson(found.X.values, -10 * np.expm1(-3))) < 1e-10


def test_a_fixed_window_reports_what_it_loses():
    found = yg.evolve(arrivals(3, "0"), [2], grid=12)
    assert found.sizes["X"] == 12
    np.testing.assert_allclose(found.truncation_error, stats.poisson.sf(11, 6), rtol=1e-9)


def test_explosion_is_explained():
    model = yg.JumpProcess(["n -> 2 n; n^2"], initial={"n": 1})
    with pytest.warns(yg.AccuracyWarning, match="explodes"):
        found = yg.evolve(model, [0.5, 1])
    finite = 2 * sum((-1) ** (k + 1) * np.exp(-(k**2)) for k in range(1, 9))
    np.testing.assert_allclose(found.truncation_error, 1 - finite, rtol=1e-3)
    np.testing.assert_allclose(found.probability.sel(n=2), (np.exp(-found.time) - np.exp(-4 * found.time)) / 3)


def test_an_explosion_that_is_too_unlikely_to_matter():
    assert yg.evolve(yg.JumpProcess(["n -> 2 n; n^2"], initial={"n": 1}), [0.03]).error_estimate < 1e-8


@pytest.mark.parametrize(
    ("model", "times", "memory"),
    [
        (linear(2, 1, 5), [100], None),
        (yg.JumpProcess([f"-> {name}; 1e6" for name in "ABC"]), [1], None),
        (arrivals(1e7), [1], "1 MB"),
        (arrivals(10), np.arange(100_000), "100 MB"),
    ],
)
def test_what_cannot_fit_is_refused(model, times, memory):
    with pytest.raises(yg.ModelError, match=r"needs about .* over the memory budget"):
        yg.evolve(model, times, memory=memory)


def test_a_negative_rate_is_named():
    with pytest.raises(yg.ModelError, match="negative"):
        yg.evolve(arrivals("5*cos(t)"), [3])
