"""Rates that depend on time, and interventions."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import yaglom as yg


def arrivals(rate, *interventions, start=0):
    reactions = [("-> X", rate), "X -> ; X"]
    return yg.JumpProcess(reactions, {"k": 10}, {"X": start}, interventions=interventions)


def assert_poisson(found, means):
    exact = stats.poisson.pmf(found.X.values, np.array(means)[:, None])
    assert abs(found.probability - exact).sum("X").max() < 1e-8


@pytest.mark.parametrize(
    ("rate", "t", "mean"),
    [
        ("20*exp(-100*(t - 50)^2)", 51, 2 * np.sqrt(np.pi) * np.exp(-1 + 1 / 400)),
        ("1000*(t > 7)*(t < 7.01)", 8, 1000 * (np.exp(-0.99) - np.exp(-1))),
        ("20*(sin(pi*t) > 0)", 61, 20 / (1 + np.exp(-1))),
        ("20 + 10*exp(-t)", 1e12, 20),
        ("sqrt(t)*exp(-t)", 4, 16 / 3 * np.exp(-4)),
        (lambda t: 20 * (t > 3.3), 5, -20 * np.expm1(-1.7)),
    ],
)
def test_arrivals_at_a_changing_rate(rate, t, mean):
    assert_poisson(yg.evolve(arrivals(rate), [t]), [mean])


@pytest.mark.parametrize("birth", ["max(0, n*(1 - n/(12 + 6*sin(t))))", "3*(n < 5 + 2*t)", "4*n/(n + 3 + 2*cos(t))"])
def test_rates_that_mix_time_and_state(birth):
    model = yg.JumpProcess([f"n -> 2 n; {birth}", "n -> ; 0.3*n"], initial={"n": 6}, constraints=["n <= 25"])
    network, n = model.network(), np.arange(26)

    def change(t, p):
        up, down = network.propensities(n[None], t) * p
        return np.roll(up, 1) + np.roll(down, -1) - up - down

    exact = solve_ivp(change, (0, 2.2), 1.0 * (n == 6), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    assert abs(yg.evolve(model, [2.2]).probability[0].reindex(n=n, fill_value=0) - exact).sum() < 1e-8


def test_two_species_in_seasons():
    model = yg.JumpProcess(["-> A; 10 + 5*sin(t)", "A -> B; A", "B -> ; B"])
    found = yg.evolve(model, [4]).isel(time=0)
    a, b = solve_ivp(lambda t, m: [10 + 5 * np.sin(t) - m[0], m[0] - m[1]], (0, 4), [0, 0], rtol=1e-12, atol=1e-12).y.T[
        -1
    ]
    assert (
        abs(found.probability - np.outer(stats.poisson.pmf(found.A, a), stats.poisson.pmf(found.B, b))).sum().item()
        < 1e-8
    )


def test_a_parameter_is_changed():
    found = yg.evolve(arrivals("k", {"at": 30, "set": {"k": 400}}), [30, 31])
    assert_poisson(found, [10, 400 - 390 / np.e])


def test_a_result_at_the_time_of_a_reset_shows_the_state_after_it():
    found = yg.evolve(arrivals("k", {"at": [0, 2], "set": {"X": 5000}}), [0, 2, 3])
    np.testing.assert_allclose(found.probability.sel(X=5000)[:2], 1)
    np.testing.assert_allclose(found.expectation[2], 10 + 4990 / np.e, rtol=1e-9)


def test_an_intervention_at_the_last_time():
    found = yg.evolve(arrivals("k", {"at": 2, "set": {"X": "X + 3"}}), [2])
    np.testing.assert_allclose(found.expectation, 3 - 10 * np.expm1(-2))


def test_restocking_revives_a_population_unless_until_has_ended_it():
    model = arrivals(0, {"at": 1, "set": {"X": "X + 1"}}, start=1)
    alive = 1 - (1 - np.exp(-2)) * (1 - np.exp(-1))
    np.testing.assert_allclose(yg.evolve(model, [0.5, 2]).survival, [1, alive])
    np.testing.assert_allclose(yg.survival(model, [0.5, 2]).survival, [1, alive])
    ended = yg.evolve(model, [2], until="X == 0")
    np.testing.assert_allclose(ended.probability.sel(X=0), 1 - np.exp(-1) * (1 - np.expm1(-1) ** 2))


def test_a_cull_that_ends_everything():
    found = yg.survival(arrivals(0, {"at": 1, "set": {"X": 0}}, start=1), [0.5, 1, 2])
    np.testing.assert_allclose(found.survival, [np.exp(-0.5), 0, 0])


def test_a_reset_whenever_a_level_is_reached():
    model = yg.JumpProcess(["-> X; 4"], interventions=[{"when": "X >= 7", "set": {"X": 0}}])
    exact = stats.poisson.pmf(np.arange(140), 20).reshape(-1, 7).sum(axis=0)
    np.testing.assert_allclose(yg.evolve(model, [5]).probability[0], exact, atol=1e-10)


def test_a_trigger_that_stops_the_arrivals_for_good():
    model = yg.JumpProcess(["-> X; k"], {"k": 100}, interventions=[{"when": "X >= 5000", "set": {"k": 0}}])
    found = yg.evolve(model, [50])
    n = np.arange(7000)
    np.testing.assert_allclose(found.expectation.sel(species="X"), np.minimum(n, 5000) @ stats.poisson.pmf(n, 5000))


def test_an_end_that_counts_only_after_some_time():
    model = yg.JumpProcess(["-> X; 1"])
    found = yg.survival(model, [1, 2, 3], until="t >= 2 and X >= 3")
    np.testing.assert_allclose(found.survival, [1, *stats.poisson.cdf(2, [2, 3])])
    with pytest.raises(yg.ModelError, match="fixed time"):
        yg.survival(model, [3], until="X >= 1 + t")
