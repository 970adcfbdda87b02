import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp, trapezoid

import yaglom as yg

TWO_WELLS = yg.JumpProcess(
    ["-> X; 0.5 + 40/(1 + (Y/12)^4)", "-> Y; 0.5 + 40/(1 + (X/12)^4)", "X -> ; X", "Y -> ; Y"],
    initial={"X": 40, "Y": 0},
)


@pytest.mark.parametrize("size", [1, 100, 1e9])
def test_cannibalism(size):
    noise = yg.linear_noise(yg.example("cannibalism", size=size))
    assert_allclose(noise.equilibrium / size, [8.5, 17], rtol=1e-12)
    assert_allclose(noise.covariance / size, [[241 / 28, 10 / 7], [10 / 7, 139 / 7]], rtol=1e-11)
    assert noise.stability.values.tolist() == ["saddle", "stable"]


def test_predator_prey_and_its_resonance():
    noise = yg.linear_noise(yg.example("predator-prey", N=3200))
    assert_allclose(noise.equilibrium / 3200, [0.2, 0.2], rtol=1e-12)
    assert_allclose(noise.covariance / 3200, [[0.8, -0.2], [-0.2, 1.4]], rtol=1e-11)
    assert noise.peak_frequency.sel(species="X") == pytest.approx(0.12529, abs=5e-6)
    assert_allclose(noise.equilibria, [[0, 0], [0, 3200], [640, 640]], rtol=1e-12)


def test_the_spectrum_is_the_fourier_transform_of_the_autocovariance():
    lags = np.linspace(-1200, 1200, 12001)
    noise = yg.linear_noise(yg.example("predator-prey"), lags=lags, frequencies=[0.1])
    transform = trapezoid(noise.autocovariance.values * np.exp(-0.1j * lags)[:, None, None], lags, axis=0)
    assert_allclose((noise.spectrum + 1j * noise.quadrature_spectrum)[0], transform, rtol=1e-4)


def test_a_damped_oscillator_with_noise_in_one_variable():
    noise = yg.linear_noise(yg.Diffusion({"x": "v", "v": "-4*x - 0.01*v"}, [0, 2]))
    assert_allclose(noise.covariance, [[25, 0], [0, 100]], atol=1e-9)
    assert_allclose(noise.peak_frequency, [np.sqrt(4 - 0.01**2 / 2), 2], rtol=1e-10)


def test_a_long_chain_of_species_is_poisson():
    reactions = ["-> X0; 30", *(f"X{k} -> X{k + 1}; {k + 1}*X{k}" for k in range(19)), "X19 -> ; 20*X19"]
    noise = yg.linear_noise(yg.JumpProcess(reactions), times=[1.0])
    assert_allclose(noise.covariance, np.diag(30 / np.arange(1, 21)), atol=1e-10)
    assert_allclose(noise.trajectory_covariance[0], np.diag(noise.trajectory[0]), atol=1e-8)
    assert noise.trajectory[0, 0] == pytest.approx(30 * (1 - np.exp(-1)), rel=1e-8)


def test_conserved_species_are_reported():
    noise = yg.linear_noise(yg.JumpProcess(["S + I -> 2 I; 2*S*I/100", "I -> S; I"], initial={"S": 99, "I": 1}))
    assert_allclose(noise.covariance, [[50, -50], [-50, 50]], rtol=1e-12)
    drift = noise.jacobian.values @ noise.covariance.values
    assert_allclose(drift + drift.T, -noise.noise_covariance, rtol=1e-12)


def test_the_start_chooses_among_equilibria_unless_the_user_does():
    first = yg.linear_noise(TWO_WELLS)
    assert first.stability.values.tolist() == ["stable", "saddle", "stable"]
    assert first.equilibrium[0] > 30
    for options in ({"initial": {"X": 3, "Y": 5}}, {"equilibrium": 0}, {"equilibrium": {"Y": 35}}):
        assert_allclose(yg.linear_noise(TWO_WELLS, **options).equilibrium, first.equilibrium[::-1], rtol=1e-10)
    with pytest.raises(yg.ModelError, match="saddle, not stable"):
        yg.linear_noise(TWO_WELLS, equilibrium=1)
    with pytest.raises(yg.ModelError, match="does not lead to one of the 2"):
        yg.linear_noise(yg.Diffusion({"x": "x - x^3"}, 1, initial={"x": 0}))


def test_below_the_allee_threshold():
    model = yg.example("allee", n0=1)
    assert yg.linear_noise(model).equilibrium == 0
    assert yg.quasi_stationary(model, method="gaussian").expectation == pytest.approx(6 + np.sqrt(11))


@pytest.mark.parametrize(
    "model",
    [
        yg.example("linear"),
        yg.example("sir"),
        yg.JumpProcess(["X -> 2 X; X", "X + Y -> 2 Y; X*Y/100", "Y -> ; Y"], initial={"X": 50, "Y": 100}),
        yg.Diffusion({"x": "x - y - x*(x^2 + y^2)", "y": "x + y - y*(x^2 + y^2)"}, 0.1, initial={"x": 1, "y": 0}),
        yg.Diffusion({"x": "-(x - 1)^3"}, 1, initial={"x": 0}),
    ],
    ids=["growth", "outbreak", "centre", "limit cycle", "flat well"],
)
def test_no_stable_equilibrium(model):
    with pytest.raises(yg.ModelError, match="no stable equilibrium"):
        yg.linear_noise(model)
    assert "covariance" not in (along := yg.linear_noise(model, times=[1]))
    assert along.trajectory_covariance[0, 0, 0] > 0


def test_the_linear_process_has_its_exact_moments():
    times = np.array([0, 10, 100.0])
    law, growth = yg.evolve(yg.example("linear"), times, method="gaussian"), np.exp(0.01 * times)
    assert_allclose(law.expectation[:, 0], 5 * growth, rtol=1e-8)
    assert_allclose(law.covariance[:, 0, 0], 25 * growth * (growth - 1), rtol=1e-8)
    assert_allclose((law.density * law.weight).sum("n"), 1, rtol=1e-10)


def test_rates_that_change_and_a_cull():
    model = yg.JumpProcess(["-> X; where(t < 1, 100, 20)"], interventions=[yg.Intervention(at=2, set={"X": "X/2"})])
    law = yg.evolve(model, [1, 2, 3], method="gaussian")
    assert_allclose(law.expectation[:, 0], [100, 60, 80], rtol=1e-8)
    assert_allclose(law.covariance[:, 0, 0], [100, 30, 50], rtol=1e-8)


def test_the_density_can_be_evaluated_anywhere():
    law = yg.quasi_stationary(yg.example("predator-prey", N=1000), method="gaussian")
    points = np.array([[200, 171.3, 260.1], [200, 233.3, 150.2]])
    exact = stats.multivariate_normal([200, 200], [[800, -200], [-200, 1400]]).pdf(points.T)
    assert_allclose(yg.evaluate(law, X=points[0], Y=points[1]).density, exact, rtol=1e-5)


def test_a_periodic_variable_and_a_starting_density():
    ring = yg.Diffusion({"x": 1}, 0.5, {"x": (0, "2*pi")}, "periodic", initial={"x": 6})
    law = yg.evolve(ring, [2], method="gaussian")
    assert (law.density * law.weight * np.cos(law.x)).sum() == pytest.approx(np.cos(8) * np.exp(-0.5), rel=1e-8)
    law = yg.evolve(yg.Diffusion({"x": "-x"}, 2, initial="exp(-(x - 3)^2)"), [1], method="gaussian")
    assert_allclose([law.expectation.item(), law.covariance.item()], [3 / np.e, 1 - np.exp(-2) / 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda: yg.evolve(yg.JumpProcess(["X -> ; 1"], initial={"X": 3}), [5], method="gaussian"),
            "leaves the domain",
        ),
        (lambda: yg.evolve(yg.Diffusion({"x": "x^2"}, 1, initial={"x": 1}), [2], method="gaussian"), "blows up"),
        (lambda: yg.quasi_stationary(yg.example("sis", beta=0.5), method="gaussian"), "but extinction"),
        (
            lambda: yg.stationary(yg.JumpProcess(["-> X; 1 + sin(t)", "X -> ; X"]), method="gaussian"),
            "changes with time",
        ),
        (lambda: yg.linear_noise(TWO_WELLS, equilibrium={"Z": 1}), "not a species"),
        (lambda: yg.linear_noise(TWO_WELLS, equilibrium=7), "The equilibria found"),
        (lambda: yg.linear_noise(TWO_WELLS, lags=[np.nan]), "finite"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(yg.ModelError, match=message):
        ask()


def test_a_short_pulse_is_not_stepped_over():
    law = yg.evolve(yg.JumpProcess(["-> X; 1e4*exp(-1e4*(t - 5.3)^2)"]), [50], method="gaussian")
    assert_allclose([law.expectation.item(), law.covariance.item()], 100 * np.sqrt(np.pi), rtol=1e-8)


def test_fast_binding_beside_slow_decay():
    reactions = ["E + S -> C; 0.01*E*S", "C -> E + S; 1000*C", "C -> E + P; 0.1*C", "-> S; 1", "P -> ; 1e-4*P"]
    noise = yg.linear_noise(yg.JumpProcess(reactions, initial={"E": 100}), [3e5])
    assert_allclose(noise.trajectory[0].sel(species=["C", "P"]), [10, 1e4], rtol=1e-8)
    assert_allclose(noise.trajectory_covariance[0], noise.covariance, rtol=1e-6, atol=1e-6)


def test_a_population_that_all_but_vanishes_and_recovers():
    model = yg.JumpProcess(["X -> 2 X; 2*X*(t > 80)", "X -> ; X"], initial={"X": 10})
    noise = yg.linear_noise(model, [160])
    assert_allclose([noise.trajectory.item(), noise.trajectory_covariance.item()], [10, 40 * np.exp(80)], rtol=1e-7)


@pytest.mark.parametrize("year", [1, 365])
def test_decades_of_seasonal_measles(year):
    def moments(t, y):
        (s, e, i), c = y[:3], y[3:].reshape(3, 3)
        b = 1241e-7 * (1 + 0.15 * np.cos(2 * np.pi * t))
        rates = np.array([2e5, 0.02 * s, b * s * i, 45.6 * e, 73 * i])
        slopes = np.array([[0, 0, 0], [0.02, 0, 0], [b * i, 0, b * s], [0, 45.6, 0], [0, 0, 73]])
        jumps = np.array([[1, -1, -1, 0, 0], [0, 0, 1, -1, 0], [0, 0, 0, 1, -1]])
        pulled = jumps @ slopes @ c
        return np.append(jumps @ rates, pulled + pulled.T + jumps * rates @ jumps.T)

    infection = "S + I -> E + I; 1241e-7*(1 + 0.15*cos(2*pi*t/y))*S*I/y"
    reactions = ["-> S; 2e5/y", "S -> ; 0.02*S/y", infection, "E -> I; 45.6*E/y", "I -> ; 73*I/y"]
    law = yg.evolve(
        yg.JumpProcess(reactions, {"y": year}, {"S": 6e5, "E": 1e4, "I": 1e4}), [55 * year], method="gaussian"
    )
    exact = solve_ivp(moments, (0, 55), [6e5, 1e4, 1e4, *[0] * 9], "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    assert_allclose(np.append(law.expectation, law.covariance), exact, rtol=1e-7)


def test_hundreds_of_turns_of_a_limit_cycle():
    # On the unit circle the radius relaxes at the rate 2, and the phase diffuses freely.
    drift = {"x": "x*(1 - x^2 - y^2) - 5*y", "y": "y*(1 - x^2 - y^2) + 5*x"}
    noise = yg.linear_noise(yg.Diffusion(drift, 1e-6, initial={"x": 1, "y": 0}), [500])
    turn = np.array([[np.cos(2500), -np.sin(2500)], [np.sin(2500), np.cos(2500)]])
    assert abs(noise.trajectory[0] - turn[:, 0]).max() < noise.error_estimate + 1e-12 < 1e-8
    assert_allclose(noise.trajectory_covariance[0], 1e-6 * turn * [0.25, 500] @ turn.T, rtol=1e-8)


def test_narrow_laws_that_are_far_apart_each_keep_their_mass():
    law = yg.evolve(yg.Diffusion({"x": 1}, 1e-7, initial={"x": 0}), [1, 5], method="gaussian")
    assert_allclose((law.density * law.weight * law.x).sum("x"), [1, 5], rtol=1e-9)


def test_chaos_is_warned_of():
    swing = yg.Diffusion({"x": "y", "y": "x - x^3 - 0.3*y + 0.5*cos(1.2*t)"}, 1e-6, initial={"x": 1, "y": 0})
    with pytest.warns(yg.AccuracyWarning, match="chaotic"):
        yg.linear_noise(swing, [400])
