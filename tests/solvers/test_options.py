"""The ways that people give a start, an end and a seed."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import yaglom as yg

SIS = yg.example("sis", N=20)
IMMIGRATION = yg.JumpProcess(["-> X; 10", "X -> ; X"])
SPRING = yg.Diffusion({"x": "-x"}, 2)


def test_an_array_cut_from_a_law_that_starts_at_one_is_not_shifted_silently():
    law = yg.quasi_stationary(SIS).probability.reindex(I=range(21), fill_value=0).values
    assert yg.extinction_time(SIS, initial=law).mean_time == pytest.approx(65.68542353565, rel=1e-9)
    with pytest.raises(yg.ModelError, match=r"shape \(20,\).*\(21,\)"):
        yg.extinction_time(SIS, initial=law[1:])


@pytest.mark.parametrize("shape", [(2, 2), (5, 7), (4, 3), (12,)])
def test_an_array_of_the_wrong_shape_is_refused(shape):
    epidemic = yg.JumpProcess(["S + I -> 2 I; S*I", "I -> ; I"], initial={"S": 2, "I": 1})
    with pytest.raises(yg.ModelError, match="shape"):
        yg.evolve(epidemic, [1], initial=np.full(shape, 1 / math.prod(shape)))


def test_an_array_of_any_length_starts_an_infinite_chain():
    mean = yg.evolve(IMMIGRATION, [1], initial=[0, 0.5, 0.5]).expectation.item()
    assert mean == pytest.approx(10 - 8.5 / math.e)


def test_a_scipy_distribution_is_a_start():
    assert yg.evolve(IMMIGRATION, [1], initial=stats.poisson(3)).expectation.item() == pytest.approx(10 - 7 / math.e)
    assert yg.evolve(SPRING, [1], initial=stats.norm(2, 1)).expectation.item() == pytest.approx(2 / math.e, rel=1e-5)
    with pytest.raises(yg.ModelError, match="discrete"):
        yg.evolve(IMMIGRATION, [1], initial=stats.norm(2, 1))


def test_an_earlier_result_gives_its_latest_law_whatever_the_order_of_its_times():
    earlier = yg.evolve(IMMIGRATION, [2, 1])
    assert yg.evolve(IMMIGRATION, [1], initial=earlier).expectation.item() == pytest.approx(10 - 10 * math.exp(-3))


def test_the_quasi_stationary_law_needs_no_start():
    allee = yg.birth_death("22*n^2/(5 + n)^2", "n")
    assert yg.quasi_stationary(allee).mean_time == pytest.approx(12.71302549128, rel=1e-9)
    assert "Give initial" in yg.extinction_time(allee).notes


@pytest.mark.parametrize("end", [0, 15, "15", "I", "I - 15", {"I": 0}])
def test_a_state_is_not_taken_for_a_condition(end):
    with pytest.raises(yg.ModelError, match="such as 'I == 0'"):
        yg.extinction_time(SIS, until=end)


def test_a_generator_is_a_seed():
    one, two = (yg.simulate(SIS, [1], paths=5, seed=np.random.default_rng(3)) for _ in range(2))
    xr.testing.assert_identical(one, two)


def test_a_wright_fisher_chain_has_the_same_guards():
    chain = yg.example("wright-fisher")
    with pytest.raises(yg.ModelError, match="shape"):
        yg.extinction_time(chain, initial=np.full(49, 1 / 49))
    with pytest.raises(yg.ModelError, match="condition"):
        yg.extinction_time(chain, until="n")


def test_a_count_taken_from_a_conserved_total_is_pointed_out():
    switch = yg.JumpProcess(["A -> B; A", "B -> A; B"], initial={"A": 3})
    result = yg.evolve(switch, [0], initial={"A": 2})
    assert result.expectation.values.tolist() == [[2, 1]]
    assert "leaves out B" in result.notes
    with pytest.raises(yg.ModelError, match="conserved total sets B = 3 - A"):
        yg.evolve(switch, [0], initial={"A": 5})


@pytest.mark.parametrize(
    ("initial", "mean"),
    [
        (pd.Series([0.5, 0.5], index=[3, 4]), 3.5),
        (pd.Series({"X": 3}), 3),
        (xr.DataArray([3.0], coords={"species": ["X"]}), 3),
        ("6/2", 3),
    ],
)
def test_the_labels_of_a_start_are_kept(initial, mean):
    assert yg.evolve(IMMIGRATION, [0], initial=initial).expectation.item() == pytest.approx(mean)


def test_an_expression_for_a_count_is_a_point_for_the_continuum_too():
    assert yg.extinction_time(SIS, initial="N/2", method="fem").mean_time == pytest.approx(66.44072321542)


def test_a_start_that_could_mean_two_things_gets_a_note():
    walk = yg.Diffusion({"x": 0}, 1, {"x": (0, 1)}, "absorbing")
    assert "uniform" in yg.extinction_time(walk, initial="0.3").notes
    assert "evenly spaced" in yg.extinction_time(walk, initial=[1, 2, 1]).notes
    seasonal = yg.JumpProcess(["-> X; 1 + sin(t)"])
    assert "clock" in yg.evolve(seasonal, [1], initial=yg.evolve(seasonal, [1])).notes


def test_a_whole_sweep_is_not_one_law():
    study = yg.sweep(SIS, "quasi_stationary", {"N": [10, 20]}, method="fem")
    with pytest.raises(yg.ModelError, match="Select one"):
        yg.extinction_time(SIS, initial=study)
    with pytest.raises(yg.ModelError, match="Select one"):
        yg.evaluate(study, I=3)
