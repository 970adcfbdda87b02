"""Values computed independently, by 50-digit recurrences or by elimination in extended precision."""

import math

import numpy as np
import pytest
from pytest import approx

import yaglom as yg

TWO_WELLS = ["-> X; 0.5 + 40/(1 + (Y/12)^4)", "-> Y; 0.5 + 40/(1 + (X/12)^4)", "X -> ; X", "Y -> ; Y"]


@pytest.mark.parametrize(
    ("size", "mean", "std", "from_law", "law_mean"),
    [
        (20, 68.00787862512, 65.70089118769, 65.68542353565, 8.867514101271),
        (100, 128096975.9098, 128096970.3275, 128096970.3275, 48.9304516654),
        (200, 2.164453011761e16, 2.164453011761e16, 2.164453011761e16, 98.96789522626),
        (1000, 1.215235169397e83, 1.215235169397e83, 1.215235169397e83, 498.993922532),
    ],
)
def test_sis(size, mean, std, from_law, law_mean):
    model = yg.example("sis", N=size)
    time, law = yg.extinction_time(model), yg.quasi_stationary(model)
    assert (time.mean_time.item(), time.std_time.item()) == approx((mean, std), rel=1e-11)
    assert (law.mean_time.item(), law.expectation.item()) == approx((from_law, law_mean), rel=1e-11)
    assert time.truncation_error == law.truncation_error == 0


def test_sis_beyond_the_range_of_doubles():
    model, expected = yg.example("sis", N=5000), 418 + math.log10(1.839770500418)
    time, law = yg.extinction_time(model), yg.quasi_stationary(model)
    assert time.mean_time == law.mean_time == np.inf
    for value in (time.log10_mean_time, time.log10_std_time, law.log10_mean_time):
        assert value.item() == approx(expected, abs=1e-11)
    assert law.expectation.item() == approx(2498.998796948, rel=1e-11)


@pytest.mark.parametrize(("constraints", "expected"), [([], 12.71302549128), (["n <= 25"], 12.69153157853)])
def test_allee(constraints, expected):
    model = yg.birth_death("22*n^2/(5 + n)^2", "n", initial=10, constraints=constraints)
    assert yg.quasi_stationary(model).mean_time.item() == approx(expected, rel=1e-11)


def test_linear_supercritical():
    model = yg.example("linear")
    assert yg.extinction_probability(model).extinction_probability.item() == approx((2 / 3) ** 5, rel=1e-11)
    assert 1 - yg.survival(model, [100, 500]).survival.values == approx([0.054267047237, 0.130208421698], abs=1e-8)


def test_linear_subcritical():
    model = yg.birth_death("0.4*n", "0.5*n", initial=1)
    law = yg.quasi_stationary(model)
    assert np.abs(law.probability - 0.2 * 0.8 ** (law.n - 1)).sum() < 1e-10
    assert law.decay_rate.item() == approx(0.1, rel=1e-10)
    assert yg.extinction_time(model).mean_time.item() == approx(math.log(5) / 0.4, rel=1e-10)


@pytest.mark.parametrize(
    ("size", "expected"),
    [(1, 564783.1509708), (2, 528723437240.4), (5, 8.2947331572e29), (10, 2.7176734673e60), (20, 4.1537384037e121)],
)
def test_cannibalism_time(size, expected):
    assert yg.extinction_time(yg.example("cannibalism", size=size)).mean_time.item() == approx(expected, rel=1e-10)


def test_cannibalism_law_on_a_window_far_from_zero():
    law = yg.stationary(yg.example("cannibalism", size=100), grid={"X": (615, 1085), "Y": (1343, 2057)})
    assert law.expectation.values == approx([849.9158634008, 1699.831726802], rel=1e-11)
    assert law.covariance.values.ravel() == approx([860.663727, 143.018061, 143.018061, 1985.867848], abs=1e-6)
    assert law.probability.size == 336_765
    assert law.probability.min() > 0
    assert "X = 0, Y = 0" in law.attrs["notes"]


def test_predator_and_prey():
    model = yg.example("predator-prey")
    assert yg.extinction_time(model, until="X == 0 or Y == 0").mean_time.item() == approx(128.9448321928, rel=1e-11)
    first = yg.extinction_probability(model, until="Y == 0", before="X == 0")
    assert first.extinction_probability.item() == approx(0.6319943486716, rel=1e-11)


def test_two_wells():
    model = yg.JumpProcess(TWO_WELLS, initial={"X": 40, "Y": 0}, constraints=["X <= 80", "Y <= 80"])
    assert yg.extinction_time(model, until="X + Y == 0").mean_time.item() == approx(3.5272890277e20, rel=1e-10)
    law = yg.stationary(model).probability.values
    np.testing.assert_allclose(law, law.T, rtol=1e-11)


def test_two_wells_are_both_found_without_bounds():
    model = yg.JumpProcess([each.replace("40", "150") for each in TWO_WELLS], initial={"X": 150, "Y": 0})
    law = yg.stationary(model)
    assert law.probability.where(law.X > law.Y).sum().item() == approx(0.5, abs=1e-8)


def test_every_entry_of_a_steep_law_has_full_relative_accuracy():
    law = yg.stationary(yg.birth_death(0.001, 1, initial=0, constraints=["n <= 50"]))
    np.testing.assert_allclose(law.probability, 0.999 * 10.0 ** (-3 * np.arange(51)), rtol=1e-13)


def test_two_absorbing_states():
    model = yg.birth_death("n*(10 - n)/10", "n*(10 - n)/10", initial=3)
    law, time = yg.stationary(model), yg.extinction_time(model, until="n == 0")
    assert law.probability.values == approx([0.7, *[0] * 9, 0.3], abs=1e-14)
    assert not law.unique
    assert "not unique" in law.attrs["notes"]
    assert time.mean_time == np.inf
    assert "probability 0.7" in time.attrs["notes"]


def test_dimerisation():
    law = yg.stationary(yg.JumpProcess(["2 A -> B; A*(A - 1)", "B -> 2 A; B"], initial={"A": 4}))
    assert law.probability.sel(B=[0, 1, 2]).values == approx(np.array([1, 12, 12]) / 25, rel=1e-14)
    assert law.unique


def test_smallest_epidemic():
    model = yg.JumpProcess(["S + I -> 2 I; S*I", "I -> ; I"], initial={"S": 2, "I": 1})
    assert yg.stationary(model).probability.sel(I=0, S=[2, 1, 0]).values == approx([1 / 3, 1 / 6, 1 / 2], rel=1e-14)
    with pytest.raises(yg.ModelError, match="shape"):
        yg.stationary(model, initial=np.ones(4) / 4)
    with pytest.raises(yg.ModelError, match="mass 2"):
        yg.stationary(model, initial=2 * np.eye(3, 4) / 3)
