import numpy as np
import pytest
from scipy import stats

import yaglom as yg

D = yg.Diffusion
SEEDED = {"method": "sde", "seed": 1, "paths": 5000}
HALF_LINE, UNIT = {"x": (0, np.inf)}, {"x": (0, 1)}
FLAT, CENTRE = {"x": 0, "y": 0}, {"x": 0, "y": 0}
DRIFTING = D({"x": 1}, 1, {"x": (-1, 1)}, "absorbing", initial={"x": 0})
NEUTRAL = D({"x": 0}, "x*(1 - x)/10", UNIT, "absorbing", initial={"x": 0.1})
TRIANGLE = yg.Polygon([(0, 0), (1, 0), (0.5, 0.75**0.5)])
ELL = yg.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])


def agrees(result, name, exact):
    return bool((abs(result[name] - exact) <= 4 * result.standard_error + 1e-12).all())


MEAN_TIMES = {
    "drift": (DRIFTING, {}, np.tanh(1)),
    "given fixation": (NEUTRAL, {"until": "x == 1", "conditional": True}, -180 * np.log(0.9)),
    "leaky wall": (D({"x": 0}, 2, UNIT, {"x_upper": "partial(2)"}, initial={"x": 0}), {}, 1),
    "singular drift": (D({"x": "1/x"}, 1, UNIT, {"x_upper": "absorbing"}, initial={"x": 0}), {"paths": 2000}, 1 / 3),
    "disc": (D(FLAT, 1, yg.Disc(), "absorbing", initial=CENTRE), {}, 0.5),
    "triangle": (D(FLAT, 2, TRIANGLE, "absorbing", initial={"x": 0.5, "y": 0.75**0.5 / 3}), {}, 1 / 36),
    "ellipse": (D(FLAT, 1, initial=CENTRE), {"until": "x^2/4 + y^2 >= 1", "paths": 2000}, 0.8),
    "ring": (D({"x": 0}, 1, UNIT, "periodic", initial={"x": 0.02}), {"until": "x >= 0.9"}, 0.02 * 0.88),
    "sis": (yg.example("sis", N=20), {"paths": 1500}, 66.44072321542),
}


@pytest.mark.parametrize("case", MEAN_TIMES)
def test_mean_times(case):
    model, options, exact = MEAN_TIMES[case]
    assert agrees(yg.extinction_time(model, **SEEDED | options), "mean_time", exact)


def test_exit_probabilities():
    name = "extinction_probability"
    assert agrees(yg.extinction_probability(DRIFTING, until="x_upper", **SEEDED), name, 1 / (1 + np.exp(-2)))
    assert agrees(yg.extinction_probability(NEUTRAL, until="x >= 1", **SEEDED), name, 0.1)
    walk = D({"x": 0}, 1, initial={"x": 0})
    assert agrees(yg.extinction_probability(walk, until="x >= 1 + t", before="x <= t - 6", **SEEDED), name, np.exp(-2))


def test_survival_with_vanishing_noise_and_with_killing():
    times = np.array([0.5, 1, 3])
    branching = D({"x": 0}, "2*x", HALF_LINE, "absorbing", initial={"x": 1})
    assert agrees(yg.survival(branching, times, **SEEDED), "survival", 1 - np.exp(-1 / times))
    killed = D({"x": 0}, 1, killing="x^2/2", initial={"x": 0})
    assert agrees(yg.survival(killed, times, **SEEDED), "survival", np.cosh(times) ** -0.5)


@pytest.mark.parametrize(
    ("model", "time", "law"),
    [
        (D({"x": -1}, 2, UNIT, initial={"x": 0.5}), 1, stats.truncexpon(1)),
        (D({"x": "0.3 - x"}, "2*x", HALF_LINE, initial={"x": 0}), 8, stats.gamma(0.3)),
        (D({"x": 0}, noise="x", calculus="stratonovich", domain=HALF_LINE, initial={"x": 1}), 1, stats.lognorm(1)),
        (D({"x": "-x"}, 2, initial="exp(-(x - 3)^2/2)"), 1, stats.norm(3 / np.e)),
        (D({"x": lambda x: -x}, lambda x: 2 + 0 * x, initial={"x": 0}), 5, stats.norm()),
        (D({"x": 3}, 4, UNIT, "periodic", initial={"x": 0.3}), 0.2, stats.uniform()),
    ],
    ids=["walls", "square root", "stratonovich", "density", "callable", "periodic"],
)
def test_laws(model, time, law):
    assert stats.kstest(yg.simulate(model, [time], **SEEDED).state.values.ravel(), law.cdf).pvalue > 1e-3


def test_correlated_noise_is_reflected_without_flux():
    model = D(FLAT, [[1, 0.7], [0.7, 1]], ELL, initial="1", observables={"xy": "x*y"})
    run = yg.simulate(model, [1], **SEEDED)
    assert agrees(run, "expectation", [5 / 6, 5 / 6, 7 / 12])
    assert ELL.contains(run.state.values[0, :, :2].T).all()


def test_three_alleles_stay_on_their_simplex():
    covariance = [["x*(1 - x)", "-x*y"], ["-x*y", "y*(1 - y)"]]
    drift, start = {"x": "0.3 - 1.2*x", "y": "0.5 - 1.2*y"}, {"x": 0.3, "y": 0.3}
    model = D(drift, covariance, UNIT | {"y": (0, 1)}, initial=start, constraints=["x + y <= 1"])
    x, y = yg.simulate(model, [5], paths=2000, seed=1).state.values[0].T
    assert (x + y <= 1 + 1e-12).all()
    assert stats.kstest(x, stats.beta(0.6, 1.8).cdf).pvalue > 1e-3


def test_the_quasi_stationary_law_and_its_density():
    law = yg.quasi_stationary(D({"x": 0}, 1, UNIT, {"x_lower": "absorbing"}, initial={"x": 0.5}), **SEEDED)
    assert abs(law.decay_rate * 8 / np.pi**2 - 1) < 4 * law.mean_time_error < 0.1
    assert (abs(law.density - np.pi / 2 * np.sin(np.pi * law.x / 2)) * law.weight).sum() < 2 * law.law_error < 0.2


def test_a_long_step_is_caught():
    with pytest.warns(yg.AccuracyWarning, match="time step"):
        run = yg.simulate(D({"x": "-x"}, 1e-4, initial={"x": 1}), [4], time_step=0.25, paths=1000, seed=1)
    assert run.step_error > abs(run.expectation - np.exp(-4)) > 2 * run.standard_error


def test_explosions_are_counted_and_bad_coefficients_refused():
    with pytest.warns(yg.AccuracyWarning, match="left the range"):
        assert yg.simulate(D({"x": "x^2"}, 0.01, initial={"x": 1}), [3], paths=20, seed=1).unfinished == 20
    with pytest.raises(yg.ModelError, match="variance is negative"):
        yg.simulate(D({"x": 1}, "1 - x", initial={"x": 0}), [5], seed=1)
    with pytest.raises(yg.ModelError, match="needs a start"):
        yg.simulate(D({"x": 0}, 1), [1])


def test_a_small_target_and_coefficients_that_jump():
    few = SEEDED | {"paths": 1000}
    annulus = yg.extinction_time(D(FLAT, 1, yg.Disc(), initial={"x": 0.1, "y": 0}), until="x^2 + y^2 <= 1e-4", **few)
    assert agrees(annulus, "mean_time", np.log(10) - (0.1**2 - 0.01**2) / 2)
    layered = D({"x": 0}, "where(x < 0.5, 1, 4)", UNIT, initial={"x": 0.3})
    assert agrees(yg.evolve(layered, [0.8], **few), "expectation", 0.35)


def test_a_short_pulse_is_not_stepped_over():
    model = D({"x": "100*exp(-1e4*(t - 5.3)^2)"}, 1e-3, initial={"x": 0})
    assert agrees(yg.simulate(model, [20], paths=20, seed=1), "expectation", np.sqrt(np.pi))


def test_a_heavy_tail_is_warned_of():
    with pytest.warns(yg.AccuracyWarning, match="heavy a tail"):
        yg.simulate(D({"x": 0}, "x^2", HALF_LINE, initial={"x": 1}), [12], **SEEDED)


def test_a_thin_barrier_is_not_stepped_over():
    model = D({"x": "4e4*(x - 0.5)*exp(-1e4*(x - 0.5)^2)"}, 1, UNIT, "absorbing", initial={"x": 0.3})
    x = np.linspace(0, 1, 100_001)
    scale = np.cumsum(np.exp(4 * np.exp(-1e4 * (x - 0.5) ** 2)))
    result = yg.extinction_probability(model, until="x_upper", **SEEDED | {"paths": 1000})
    assert agrees(result, "extinction_probability", scale[30_000] / scale[-1])


def test_a_narrow_spot_of_killing():
    model = D({"x": 0}, 1, UNIT, killing="300*exp(-1e5*(x - 0.7)^2)", initial={"x": 0.7})
    assert agrees(yg.extinction_time(model, **SEEDED | {"paths": 600}), "mean_time", 1 / (300 * np.sqrt(np.pi / 1e5)))


@pytest.mark.parametrize("variance", ["where(x < 0, 1, 25)", lambda x: 13 + 12 * np.sign(x)], ids=["text", "callable"])
def test_the_step_error_is_of_the_right_size_where_the_covariance_jumps(variance):
    # Over its local standard deviation, x is a skew Brownian motion, which is positive a sixth of the time.
    layered = D({"x": 0}, variance, initial={"x": 0}, observables={"distance": "abs(x)"})
    with pytest.warns(yg.AccuracyWarning, match="time step"):
        run = yg.simulate(layered, [1], time_step=1 / 64, **SEEDED).sel(species="distance")
    assert 0.7 < run.step_error / (run.expectation - 5 / 3 * np.sqrt(2 / np.pi)) < 1.4
