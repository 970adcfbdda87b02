"""Coefficients that change with time, jump, or leave a direction without noise."""

import numpy as np
import pytest
from scipy import special, stats

import yaglom as yg

SQUARE = {"x": (0, 1), "y": (0, 1)}
STILL = {"x": 0, "y": 0}


def distance(result, exact):
    return float((abs(result.density.squeeze() - exact) * result.weight).sum())


def test_a_peak_follows_a_changing_force():
    result = yg.evolve(yg.Diffusion({"x": "4*sin(t) - x"}, 0.2, initial={"x": 0}), [3], method="fem")
    mean, variance = 2 * (np.sin(3) - np.cos(3) + np.exp(-3)), 0.1 * (1 - np.exp(-6))
    assert distance(result, stats.norm.pdf(result.x, mean, variance**0.5)) < 1e-6


@pytest.mark.parametrize("domain", [{"x": (0, 1)}, SQUARE, yg.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])])
@pytest.mark.parametrize(
    ("noise", "clock"), [("1 + t", 0.5 + 0.125), ("1 + (t > 0.2)", 0.8), ("1 + t*(t > 0.2)", 0.605)]
)
def test_changing_noise_only_changes_the_clock(domain, noise, clock):
    """The start is the slowest mode between two absorbing walls."""
    flat = isinstance(domain, dict) and len(domain) == 1
    walls = ["x_lower", "x_upper"] if isinstance(domain, dict) else ["edge_3", "edge_1"]
    ends = dict.fromkeys(walls, "absorbing")
    model = yg.Diffusion({"x": 0} if flat else STILL, f"0.2*({noise})", domain, ends, initial="sin(pi*x)")
    result = yg.evolve(model, [0, 0.1, 0.5], method="fem").isel(time=-1)
    left, tol = np.exp(-0.1 * np.pi**2 * clock), 1e-6 if flat else 1e-3
    assert result.survival.item() == pytest.approx(left, abs=tol)
    assert result.absorbed.values == pytest.approx((1 - left) / 2, abs=tol)
    assert result.expectation.sel(species="x").item() == pytest.approx(0.5, abs=tol)


def test_the_conditional_law_outlives_changing_killing():
    model = yg.Diffusion({"x": "-x"}, 2, {"x": (-8, 8)}, killing="40 + 10*t", initial="exp(-x^2/2)")
    result = yg.evolve(model, [1.5], conditional=True, method="fem")
    assert distance(result, stats.norm.pdf(result.x)) < 1e-6
    assert result.survival.item() == pytest.approx(np.exp(-60 - 11.25), rel=1e-5)


def test_an_infinite_density_keeps_its_mass_in_time():
    result = yg.evolve(yg.Diffusion({"x": "0.3 - x"}, "2*x", {"x": (0, np.inf)}, initial={"x": 1}), [1], method="fem")
    assert result.expectation.item() == pytest.approx(0.3 + 0.7 / np.e, abs=1e-6)


@pytest.mark.parametrize("grid", [None, 8])
@pytest.mark.parametrize("drift", [{"x": 0}, STILL])
def test_noise_that_jumps_along_a_line(drift, grid):
    domain = {name: SQUARE[name] for name in drift}
    model = yg.Diffusion(drift, "1 + 3*(x > 0.5)", domain, {"x": "absorbing"}, initial=dict.fromkeys(drift, 0.5))
    assert yg.extinction_time(model, method="fem", grid=grid).mean_time.item() == pytest.approx(5 / 32, rel=1e-5)


@pytest.mark.parametrize("region", ["x^2 + y^2 < 0.5", "(x - 0.66)^2 + (y - 0.45)^2 < 1e-3", "x + y < 1"])
def test_noise_that_jumps_along_a_curve_is_disowned(region):
    with pytest.warns(yg.AccuracyWarning, match="covariance jumps"):
        yg.stationary(yg.Diffusion(STILL, f"1 + ({region})", SQUARE), method="fem")


def test_a_patch_of_killing_that_no_cell_follows():
    model = yg.Diffusion(STILL, 2, yg.Disc((0, 0), 1), killing="16*(x^2 + y^2 < 0.16)", initial=STILL)
    # Inside the patch T = 1/16 + c I0(4 r), and its slope at the rim carries all of the source outside.
    exact = 1 / 16 + (1 - 0.16) / 0.8 / (4 * special.i1(1.6))
    assert yg.extinction_time(model).mean_time.item() == pytest.approx(exact, rel=1e-3)


def test_a_point_start_with_noise_in_the_velocity_alone():
    model = yg.Diffusion({"x": "y", "y": 0}, [0, 1], {"x": (-3, 3), "y": (-5, 5)}, initial=STILL)
    result = yg.evolve(model, [1], method="fem", tol=0.01)
    x, y = np.meshgrid(result.x, result.y, indexing="ij")
    assert distance(result, stats.norm.pdf(y) * stats.norm.pdf(x, y / 2, 12**-0.5)) < 0.01


def test_small_patches_hidden_in_a_function():
    """Mixing is so fast that the decay rate is the mean rate of killing."""

    def traps(x, y):
        return 0.01 + 50.0 * (np.minimum(np.hypot(x - 0.17, y - 0.45), np.hypot(x - 0.81, y - 0.66)) < 0.005)

    result = yg.quasi_stationary(yg.Diffusion(STILL, 200, SQUARE, killing=traps), method="fem")
    assert result.decay_rate.item() == pytest.approx(0.01 + 100 * np.pi * 0.005**2, rel=1e-3)


def test_noise_that_begins_to_jump_late():
    model = yg.Diffusion({"x": 0}, "1 + 3*(x > 0.3)*(t > 1)", {"x": (0, 1)}, initial={"x": 0.5})
    exact = (0.045 + 0.455 / 4) / (0.3 + 0.7 / 4)
    assert yg.evolve(model, [20], method="fem").expectation.item() == pytest.approx(exact, abs=1e-6)


def test_a_narrow_trap_that_opens_late():
    """It is so weak that the density stays uniform to within 1e-3."""
    model = yg.Diffusion({"x": 0}, 2, {"x": (0, 1)}, killing="10*(t > 1)*(abs(x - 0.637) < 1e-4)", initial="1")
    assert yg.survival(model, [2], method="fem").survival.item() == pytest.approx(np.exp(-0.002), abs=2e-6)


def test_boundary_values_that_jump_along_a_side():
    result = yg.solve_backward(yg.Diffusion(STILL, 2, yg.Disc((0, 0), 1), "absorbing"), dirichlet="x > 0.3")
    assert yg.evaluate(result, x=0, y=0).solution.item() == pytest.approx(np.arccos(0.3) / np.pi, abs=1e-3)
