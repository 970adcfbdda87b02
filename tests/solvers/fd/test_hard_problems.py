"""Triangles, rare events and awkward noise, at the accuracy asked for and with no warning."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import yaglom as yg

SQUARE = {"x": (0, 1), "y": (0, 1)}
STILL = {"x": 0, "y": 0}


def log_mean_time(potential, noise, low, start, end):
    """Return the logarithm of the mean time to `end` in a potential that reflects at `low`, by quadrature."""
    x = np.linspace(low, end, 400_001)
    height = potential(x) / noise
    inner = integrate.cumulative_simpson(np.exp(height.min() - height), x=x, initial=0)
    top = height[x >= start].max()
    outer = integrate.simpson((inner * np.exp(height - top))[x >= start], x=x[x >= start])
    return np.log(outer / noise) + top - height.min()


def l1_error(result, density):
    points = np.stack(np.meshgrid(result.x, result.y, indexing="ij"), -1)
    return np.nansum(np.abs(result.density.values - density(points)) * result.weight.values)


def test_a_uniform_law_on_a_triangle_has_the_right_height_on_a_coarse_grid():
    law = yg.stationary(yg.Diffusion(STILL, 1, SQUARE, constraints=["x + y <= 1"]), method="fd", grid=8)
    np.testing.assert_allclose(law.density.values[law.weight.values > 0], 2, rtol=1e-10)


def test_the_slowest_mode_of_a_triangle():
    model = yg.Diffusion(STILL, 1, SQUARE, "absorbing", constraints=["x + y <= 1"])
    assert yg.quasi_stationary(model, method="fd").decay_rate.item() == pytest.approx(2.5 * np.pi**2, rel=1e-3)


def test_two_species_on_shared_sites():
    """Each site changes its state on its own, so the means obey the linear rate equations."""
    reactions = ["-> X; N - X - Y", "X -> Y; X", "Y -> ; Y"]
    model = yg.JumpProcess(reactions, {"N": 90}, {"X": 30, "Y": 30}, constraints=["X + Y <= N"])
    law = yg.stationary(model, method="fd")
    np.testing.assert_allclose(law.expectation, 30, rtol=1e-3)
    np.testing.assert_allclose(law.covariance, [[20, -10], [-10, 20]], rtol=3e-3)


@pytest.mark.parametrize(
    ("question", "cross", "tol"), [(yg.extinction_time, 0, 1e-3), (yg.quasi_stationary, 0.004, 0.02)]
)
def test_a_rare_exit_from_a_well_in_the_plane(question, cross, tol):
    """The variable x moves on its own, whatever it does to y."""
    noise = [[0.01, cross], [cross, 0.01]]
    domain = {"x": (-2, 0.5), "y": (-2, 2)}
    model = yg.Diffusion(
        {"x": "x - x^3", "y": "x/2 - y"}, noise, domain, {"x_upper": "absorbing"}, initial={"x": -1, "y": -0.5}
    )
    exact = log_mean_time(lambda x: x**4 / 4 - x**2 / 2, 0.005, -2, -1, 0.5)
    assert exact > np.log(1e20)
    assert np.log(question(model, method="fd", tol=tol).mean_time.item()) == pytest.approx(exact, abs=tol)


def test_a_rare_exit_through_several_wells():
    model = yg.Diffusion({"x": "-sin(x) - 0.05"}, 0.02, {"x": (-2, 17)}, {"x_upper": "absorbing"}, initial={"x": 0})
    exact = log_mean_time(lambda x: 0.05 * x - np.cos(x), 0.01, -2, 0, 17)
    assert exact > np.log(1e100)
    assert np.log(yg.extinction_time(model, method="fd").mean_time.item()) == pytest.approx(exact, abs=1e-6)


def test_four_wells_that_almost_never_exchange_have_the_right_weights():
    drift = {"x": "x - x^3 + 0.002", "y": "y - y^3 - 0.004"}
    law = yg.stationary(yg.Diffusion(drift, 0.01, {"x": (-2, 2), "y": (-2, 2)}), method="fd")

    def factor(x, tilt):
        def unscaled(x):
            return np.exp((tilt * x - (x * x - 1) ** 2 / 4) / 0.005)

        return unscaled(x) / integrate.quad(unscaled, -2, 2, points=[-1, 1])[0]

    assert l1_error(law, lambda p: factor(p[..., 0], 0.002) * factor(p[..., 1], -0.004)) < 1e-3


def test_a_tiny_chance_in_the_plane_keeps_its_digits():
    model = yg.Diffusion({"x": 40, "y": "x - y"}, 1, SQUARE, {"x": "absorbing"}, initial={"x": 0.75, "y": 0.5})
    chance = yg.extinction_probability(model, until="x_lower", method="fd").extinction_probability.item()
    assert chance == pytest.approx(np.exp(-60) * special.expm1(-20) / special.expm1(-80), rel=1e-3, abs=0)


@pytest.mark.parametrize(("noise", "tol"), [([[1, 0.98], [0.98, 1]], 1e-3), ([[2, 1.5], [1.5, 4]], 1e-6)])
def test_strong_cross_diffusion_and_tight_tolerances(noise, tol):
    law = yg.stationary(yg.Diffusion({"x": "-x", "y": "-1.2*y"}, noise), method="fd", tol=tol)
    covariance = linalg.solve_continuous_lyapunov(np.diag([1, 1.2]), np.array(noise))
    assert l1_error(law, stats.multivariate_normal([0, 0], covariance).pdf) < tol


def test_noise_that_no_short_stencil_carries():
    """These cells are 16 times as wide as they are high. The scheme is exact for a quadratic, but for added noise."""
    model = yg.Diffusion(STILL, [[1, 0.5], [0.5, 1]], SQUARE)
    u = yg.solve_backward(model, source=-1, dirichlet="x^2", grid=(8, 128), method="fd")
    assert np.abs(u.solution - u.x**2).max() < 1e-3


def test_two_species_that_die_out_together():
    """The cut at the origin meets the axes in corners where the solution is singular."""
    reactions = ["-> H; 2*V*(N - H)/N", "H -> ; H", "-> V; 3*H*(N - V)/N", "V -> ; 2*V"]
    model = yg.JumpProcess(reactions, {"N": 20}, {"H": 10, "V": 10}, constraints=["H <= N", "V <= N"])
    fd, fem = yg.extinction_time(model, method="fd"), yg.extinction_time(model, method="fem", tol=1e-4)
    assert abs(fd.mean_time / fem.mean_time - 1) <= fd.error_estimate + fem.error_estimate


def test_a_density_that_is_unbounded_at_a_wall():
    law = yg.stationary(yg.Diffusion({"x": "0.3 - x"}, "2*x", {"x": (0, np.inf)}), method="fd").isel(x=slice(1, None))
    assert np.sum(np.abs(law.density - stats.gamma(0.3).pdf(law.x)) * law.weight) < 1e-6
