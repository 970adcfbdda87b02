"""Chains that grow without bound, and windows that must be found."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

import yaglom as yg

GROWING = yg.birth_death("2*n", "n", initial=3)
CRITICAL = yg.birth_death("n", "n", initial=3)


def test_supercritical_time_is_infinite_unless_conditional():
    time = yg.extinction_time(GROWING)
    assert time.mean_time == np.inf
    assert time.extinction_probability.item() == approx(1 / 8)
    assert "conditional=True" in time.attrs["notes"]
    mirrored = yg.extinction_time(yg.birth_death("n", "2*n", initial=3))
    given = yg.extinction_time(GROWING, conditional=True)
    assert given.mean_time.item() == approx(mirrored.mean_time.item(), rel=1e-10)
    assert given.std_time.item() == approx(mirrored.std_time.item(), rel=1e-10)


def test_values_by_state_stop_short_of_where_the_rim_spoils_them():
    chance = yg.extinction_probability(GROWING)
    assert chance.n.size > 100
    np.testing.assert_allclose(chance.extinction_probability_by_state, 0.5**chance.n, rtol=1e-8)
    time = yg.extinction_time(yg.birth_death("0.9*(n > 0)", 1, initial=1))
    np.testing.assert_allclose(time.mean_time_by_state, 10 * time.n, rtol=1e-8)


@pytest.mark.parametrize(
    ("question", "model", "reason"),
    [
        (yg.quasi_stationary, GROWING, "supercritical"),
        (yg.stationary, GROWING, "grow without bound"),
        (yg.quasi_stationary, CRITICAL, "critical"),
        (yg.stationary, yg.birth_death(1, 1, initial=0), "spreads for ever"),
        (yg.stationary, yg.birth_death("n^2", "n", initial=2), "explode"),
    ],
)
def test_a_law_that_does_not_exist_is_explained(question, model, reason):
    with pytest.raises(yg.ModelError, match=reason):
        question(model)


@pytest.mark.parametrize(
    "model", [CRITICAL, yg.JumpProcess(["E -> I; E", "I -> I + E; I", "I -> ; I"], initial={"I": 2})]
)
def test_critical_process_dies_surely_in_an_infinite_mean_time(model):
    assert yg.extinction_probability(model).extinction_probability == 1
    time = yg.extinction_time(model)
    assert time.mean_time == np.inf
    assert "critical" in time.attrs["notes"]
    assert not yg.stationary(model).expectation.any()


def test_a_ceiling_makes_a_critical_process_finite():
    chance = yg.extinction_probability(CRITICAL, until="n >= 5000")
    assert chance.extinction_probability.item() == approx(3 / 5000, rel=1e-10)


def test_a_window_need_not_hold_the_start_or_zero():
    law = yg.stationary(yg.birth_death(1e8, "n", initial=0))
    assert law.n.min() > 9.9e7
    assert (law.expectation.item(), law.covariance.item()) == approx((1e8, 1e8), rel=1e-9)


def test_a_distant_well_that_holds_the_mass_is_found():
    model = yg.birth_death("5 + 20000*n^4/(1500^4 + n^4)", "n", initial=5)
    n = np.arange(30000.0)
    logs = np.append(0, np.cumsum(np.log((5 + 20000 * n**4 / (1500**4 + n**4)) / (n + 1))[:-1]))
    exact = np.exp(logs - logs.max())
    assert yg.stationary(model).expectation.item() == approx(exact @ n / exact.sum(), rel=1e-9)


def test_logistic_growth_with_a_large_capacity():
    n = np.arange(1.0, 2e5, dtype=np.longdouble)
    logs = np.cumsum(np.log(2 / (1 + n / 1e5))) - np.log(2 * n)
    exact = (logs.max() + np.log(np.exp(logs - logs.max()).sum())) / math.log(10)
    time = yg.extinction_time(yg.birth_death("2*n", "n + n^2/1e5", initial=1))
    assert time.log10_mean_time.item() == approx(float(exact), abs=1e-9)


def test_a_counter_does_not_make_the_chain_infinite():
    reactions = ["I -> 2 I + C; 2*I*(20 - I)/20", "I -> ; I"]
    time = yg.extinction_time(yg.JumpProcess(reactions, initial={"I": 10, "C": 0}))
    assert time.mean_time.item() == approx(68.00787862512, rel=1e-11)


def test_four_species():
    reactions = ["-> A; 1", "A -> B; A", "B -> C; 2*B", "C -> D; 4*C", "D -> ; D"]
    law = yg.stationary(yg.JumpProcess(reactions), tol=1e-6)
    np.testing.assert_allclose(law.covariance, np.diag([1, 0.5, 0.25, 1]), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "memory"),
    [
        (yg.example("sis", N=1e9), None),
        (yg.example("cannibalism", size=1e4), None),
        (yg.example("cannibalism", size=10), "1 MB"),
        (yg.example("wright-fisher", N=1e7), None),
    ],
)
def test_a_problem_beyond_the_budget_is_refused_with_its_size(model, memory):
    with pytest.raises(yg.ModelError, match=r"needs about [\d.e+]+ [MGT]B.*'fd' or 'fem'"):
        yg.extinction_time(model, memory=memory)


def test_a_window_that_cannot_grow_enough_gives_a_warning():
    with pytest.warns(yg.AccuracyWarning, match="memory budget"):
        law = yg.quasi_stationary(yg.birth_death("n > 0", 4, initial=1), memory="1 MB")
    assert abs(law.decay_rate - 1) < law.error_estimate < 1e-2


def test_a_fixed_window_says_what_it_leaves_out():
    with pytest.warns(yg.AccuracyWarning, match="does not reach I = 0"):
        law = yg.quasi_stationary(yg.example("sis", N=1000), grid={"I": (300, 700)})
    assert law.expectation.item() == approx(498.993922532, rel=1e-11)
    assert np.isnan(law.mean_time)
    assert json.loads(law.attrs["options"])["window"] == {"I": [300, 700]}
    with pytest.warns(yg.AccuracyWarning, match="leaves out a well"):
        yg.stationary(yg.birth_death("5 + 20000*n^4/(1500^4 + n^4)", "n", initial=5), grid=100)
    with pytest.raises(yg.ModelError, match="outside the window"):
        yg.stationary(yg.example("sis"), grid={"I": (0, 10)})


def test_small_problems_on_a_line_do_not_import_numba():
    script = (
        "import sys, yaglom as yg\n"
        "yg.extinction_time(yg.example('sis')); yg.extinction_time(yg.example('allee'))\n"
        "yg.stationary(yg.birth_death(10, 'n', initial=0)); yg.extinction_probability(yg.example('linear'))\n"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_the_survivors_forget_a_start_far_out_in_a_steep_tail():
    result = yg.quasi_stationary(yg.birth_death("400*n^4/(1400^4 + n^4)", "n*(0.5 + n/3000)", initial=460))
    assert result.decay_rate.item() == pytest.approx(0.5 + 1 / 3000, rel=1e-8)  # births are negligible from 1
    assert result.probability.sel(n=1).item() == pytest.approx(1, rel=1e-8)


def test_a_window_stops_at_an_end_below_the_start():
    time = yg.extinction_time(yg.birth_death(1, 2, initial=10**10), until="n <= 1e10 - 10")
    assert time.mean_time.item() == pytest.approx(10, rel=1e-8)


def test_the_total_of_a_tally_has_a_law_when_the_process_ends():
    # The second of two hosts is infected with chance 3/4 each time that only one is, so the total is geometric.
    sis = yg.JumpProcess(["I -> 2 I + C; 3*I*(2 - I)", "I -> ; I"], initial={"I": 1, "C": 0})
    law = yg.stationary(sis).probability.sel(I=0)
    assert abs(law - 0.25 * 0.75**law.C).sum() + 0.75 ** (law.C.max() + 1) < 1e-8
