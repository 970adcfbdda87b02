"""The generator, its modes, and the general backward problem."""

import numpy as np
import pytest
from pytest import approx

import yaglom as yg

ARRIVALS = yg.JumpProcess(["-> X; 10", "X -> ; X"], initial={"X": 0})


def test_generator_of_a_finite_chain():
    matrix, states = yg.generator(yg.example("sis", N=3), initial={"I": 1})
    assert states["I"].tolist() == [0, 1, 2, 3]
    expected = [[0, 0, 0, 0], [1, -7 / 3, 4 / 3, 0], [0, 2, -10 / 3, 4 / 3], [0, 0, 3, -3]]
    np.testing.assert_allclose(matrix.toarray(), expected)


def test_generator_of_an_infinite_chain_loses_mass_only_at_the_rim():
    matrix, states = yg.generator(ARRIVALS, grid={"X": (0, 5)})
    assert matrix.sum(axis=1).tolist() == [0, 0, 0, 0, 0, -10]
    matrix, states = yg.generator(ARRIVALS)
    assert states["X"].size == matrix.shape[0] > 40


def test_modes_of_infinite_chains():
    modes = yg.relaxation_modes(ARRIVALS, 3)
    assert modes.relaxation_rate.values == approx([1, 2, 3], rel=1e-9)
    first = modes.backward_mode.isel(mode=0).sel(X=slice(0, 30))
    np.testing.assert_allclose(first / first[0], 1 - first.X / 10, atol=1e-8)
    dying = yg.relaxation_modes(yg.birth_death("0.95*n", "n", initial=1), 3)
    assert dying.relaxation_rate.values == approx([0.05, 0.1, 0.15], rel=1e-8)


def test_a_tiny_rate_is_resolved_beside_ordinary_ones():
    rates = yg.relaxation_modes(yg.example("sis", N=200), 2).relaxation_rate.values
    assert 1 / rates[0] == approx(2.164453011761e16, rel=1e-9)
    assert 0.9 < rates[1] < 1


def test_oscillating_modes():
    model = yg.example("predator-prey", N=30)
    exact = np.sort_complex(np.linalg.eigvals(-yg.generator(model)[0].toarray()))[
        2:7
    ]  # past the empty and the full state
    modes = yg.relaxation_modes(model, 5)
    assert modes.relaxation_rate.values == approx(exact.real, rel=1e-8)
    assert np.abs(modes.angular_frequency.values) == approx(np.abs(exact.imag), abs=1e-9)
    assert modes.angular_frequency.any()


def test_the_modes_of_an_epidemic_are_its_slowest_states():
    sir = yg.JumpProcess(["S + I -> 2 I; S*I/20", "I -> ; I"], initial={"S": 40, "I": 1})
    modes, (matrix, states) = yg.relaxation_modes(sir, 3), yg.generator(sir)
    assert modes.relaxation_rate.values == approx([1, 1.05, 1.1], rel=1e-12)
    assert not modes.angular_frequency.any()
    right = modes.backward_mode.reindex(I=range(42)).fillna(0).transpose("mode", "S", "I").values
    right = right[:, states["S"], states["I"]].T
    np.testing.assert_allclose(-matrix @ right, right * modes.relaxation_rate.values, atol=1e-12)


def test_stages_with_equal_rates_keep_their_digits():
    modes = yg.relaxation_modes(yg.JumpProcess(["X -> Y; X", "Y -> ; Y"], initial={"X": 10, "Y": 0}), 5)
    assert modes.relaxation_rate.values == approx([1, 1, 2, 2, 2], rel=1e-12)
    assert "too few eigenvectors" in modes.notes


def test_steady_backward_problems():
    time = yg.solve_backward(yg.example("sis", N=200), source=1)
    assert time.solution.sel(I=100).item() == approx(2.164453011761e16, rel=1e-11)
    walk = yg.birth_death("n*(10 - n)", "n*(10 - n)", initial=3)
    line = yg.solve_backward(walk, dirichlet={"n_lower": -1, "n_upper": 4})
    np.testing.assert_allclose(line.solution, line.n / 2 - 1, atol=1e-13)
    # Each of n individuals founds a family that lives 1 / (death - birth) individual-years.
    burden = yg.solve_backward(yg.birth_death("0.9*n", "n", initial=1), source="n")
    np.testing.assert_allclose(burden.solution, 10 * burden.n, rtol=1e-8)


def test_backward_problems_in_time():
    mean = yg.solve_backward(ARRIVALS, [0, 0.5, 3], terminal="X")
    exact = 10 + (mean.X - 10) * np.exp(-mean.time)
    assert np.abs(mean.solution - exact).max() <= 3 * mean.error_estimate * exact.max() + 1e-11
    mortal = yg.JumpProcess(["X -> ; X"], initial={"X": 1})
    late = yg.solve_backward(mortal, [2], dirichlet="t").solution.values
    assert late.ravel() == approx([2, 1 + np.exp(-2)], rel=1e-8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"source": 1}, "adds up for ever"),
        ({"source": "t"}, "Give times"),
        ({"source": "1/X", "until": "X == 5"}, "not finite at X = 0"),
        ({"neumann": {"X_lower": 1}}, "derivatives"),
        ({"dirichlet": {"X_lower": 1}}, "not a side at which the process ends"),
    ],
)
def test_unsound_backward_problems_are_refused(options, cause):
    with pytest.raises(yg.ModelError, match=cause):
        yg.solve_backward(ARRIVALS, **options)


def test_a_repeated_rate_that_rounding_splits_is_warned_of():
    stages = yg.JumpProcess(["-> X; 3", "X -> Y; X", "Y -> ; Y"])
    with pytest.warns(yg.AccuracyWarning, match="repeated"):
        modes = yg.relaxation_modes(stages, 4)
    assert modes.relaxation_rate.values == pytest.approx([1, 1, 2, 2], rel=1e-3)
