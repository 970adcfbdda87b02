import numpy as np
import pytest
from scipy.special import exp1

import yaglom as yg

IMPORTS = yg.JumpProcess(["-> X; 5*(t < 1)", "X -> ; X"])
CLOSED = yg.JumpProcess(["-> X; k", "X -> ; X"], {"k": 5}, interventions=[{"at": 1, "set": {"k": 0}}])
FADING = yg.JumpProcess(["-> X; 5*exp(-t)", "X -> ; X"])


@pytest.mark.parametrize("model", [IMPORTS, CLOSED, FADING])
@pytest.mark.parametrize("method", ["master", "ssa"])
def test_an_inflow_that_stops_needs_an_end(model, method):
    with pytest.raises(yg.ModelError, match="stops for good"):
        yg.extinction_time(model, method=method)


def test_the_suggested_end_gives_the_time_of_the_last_extinction():
    # At t = 1 the count is Poisson, and n individuals last for the nth harmonic number on average.
    count = 5 * (1 - np.exp(-1))
    exact = 1 + np.euler_gamma + np.log(count) + exp1(count)
    assert yg.extinction_time(IMPORTS, until="X == 0 and t >= 1").mean_time.item() == pytest.approx(exact, rel=1e-8)


def test_a_hazard_that_fades_does_not_count_as_extinction():
    model = yg.JumpProcess(["X -> ; X*exp(-t)"], initial={"X": 1})
    with pytest.raises(yg.ModelError, match="stops for good"):
        yg.extinction_probability(model)
    assert yg.extinction_probability(model, until="X == 0").extinction_probability == pytest.approx(1 - np.exp(-1))


@pytest.mark.parametrize("births", ["X -> 2 X; X*(t < 0.001)/1e9", "X -> 2 X; X*(t - 365*floor(t/365) > 364)"])
def test_a_rate_that_changes_without_moving_the_end_is_answered(births):
    left = yg.survival(yg.JumpProcess([births, "X -> ; X"], initial={"X": 1}), [1])
    assert left.survival.item() == pytest.approx(np.exp(-1), rel=1e-8)
