"""The scheme is of second order, and no better, on the grids that a user fixes."""

import numpy as np
import pytest
from scipy import stats

import yaglom as yg

SQUARE = {"x": (0, 1), "y": (0, 1)}
TILTED = [[1, 0.7], [0.7, 1]]
LOOSE = {"method": "fd", "tol": 0.5}


def assert_second_order(errors):
    orders = -np.diff(np.log2(np.abs(errors)))
    assert np.all((orders > 1.8) & (orders < 2.2)), orders


def on_nodes(result, function):
    return function(*np.meshgrid(*(result[name].values for name in "xy" if name in result.dims), indexing="ij"))


def l1_error(result, density):
    result = result.squeeze()
    return np.sum(np.abs(result.density.values - on_nodes(result, density)) * result.weight.values)


def test_a_transient_on_a_line():
    model = yg.Diffusion({"x": "-x"}, 2, {"x": (-9, 9)}, initial="exp(-2*(x - 1)^2)")
    exact = stats.norm(np.exp(-0.5), np.sqrt(1 - 0.75 * np.exp(-1))).pdf
    runs = [yg.evolve(model, [0.5], method="fd", grid=n) for n in (400, 800, 1600)]
    assert_second_order([l1_error(run, exact) for run in runs])


def test_a_mean_time_from_between_the_nodes():
    model = yg.Diffusion({"x": "1/x"}, 1, {"x": (1, 2)}, "absorbing", initial={"x": 1.3})
    exact = (7 - 1.3**2 - 6 / 1.3) / 3
    assert_second_order([yg.extinction_time(model, grid=n, **LOOSE).mean_time.item() - exact for n in (64, 128, 256)])


def test_a_transient_with_cross_diffusion():
    model = yg.Diffusion({"x": 0.5, "y": -0.5}, TILTED, {"x": (-8, 8), "y": (-8, 8)}, initial="exp(-(x^2 + y^2)/2)")
    law = stats.multivariate_normal([0.25, -0.25], np.eye(2) + 0.5 * np.array(TILTED))
    runs = [yg.evolve(model, [0.5], method="fd", grid=n) for n in (32, 64, 128)]
    assert_second_order([l1_error(run, lambda x, y: law.pdf(np.stack([x, y], -1))) for run in runs])


def test_varying_cross_diffusion():
    """The source makes sin(x + 2 y) the solution."""
    model = yg.Diffusion({"x": "y", "y": 1}, [["2 + x", "x*y"], ["x*y", "2 + y"]], SQUARE)
    source = "(10 + x + 4*y + 4*x*y)/2*sin(x + 2*y) - (y + 2)*cos(x + 2*y)"
    runs = [yg.solve_backward(model, source=source, dirichlet="sin(x + 2*y)", grid=n, **LOOSE) for n in (16, 32, 64)]
    assert_second_order([np.abs(u.solution.values - on_nodes(u, lambda x, y: np.sin(x + 2 * y))).max() for u in runs])


def test_the_degenerate_extinction_boundary():
    model = yg.Diffusion({"x": 0}, "x*(1 - x)", {"x": (0, 1)}, "absorbing", initial={"x": 0.5})
    errors = [yg.extinction_time(model, grid=n, **LOOSE).mean_time.item() - 2 * np.log(2) for n in (128, 256, 512)]
    assert_second_order(errors)


def test_the_decay_rate_at_a_degenerate_boundary():
    """Subcritical branching decays at the rate of its mean."""
    model = yg.Diffusion({"x": "-x"}, "x", {"x": (0, 20)}, {"x_lower": "absorbing"}, killing="1.5*x")
    # The right eigenfunction is x exp(-k x), where k^2 / 2 + k = 1.5, and killing raises the rate by k.
    runs = [yg.quasi_stationary(model, method="fd", tol=0.01, grid=n) for n in (256, 512, 1024)]
    assert_second_order([run.decay_rate.item() - 2 for run in runs])


@pytest.mark.parametrize("slope", [-0.7, 0.5])
def test_a_wall_along_which_the_stencil_changes(slope):
    """Cells of changing shape need other stencils, and so other nodes beyond the wall, from one place to the next.

    With the first slope the solution is level along B n, and the wall just reflects.
    """
    model = yg.Diffusion({"x": 0, "y": 0}, TILTED, SQUARE, killing=1)
    exact, flux = f"sin(2*(x + {slope}*y))", f"{2 * (0.7 + slope)}*cos(2*(x + {slope}*y))"
    data = {
        "source": f"{3 + 2.8 * slope + 2 * slope**2}*{exact}",
        "dirichlet": {"x": exact},
        "neumann": {"y_lower": f"-({flux})", "y_upper": flux},
    }
    errors = []
    for n in (32, 256):
        s = np.linspace(0, 1, n + 1)
        u = yg.solve_backward(model, grid={"x": s + 0.1 * np.sin(2 * np.pi * s), "y": 2 * n}, method="fd", **data)
        errors.append(np.abs(u.solution.values - on_nodes(u, lambda x, y: np.sin(2 * (x + slope * y)))).max())
    assert 1.6 < np.log2(errors[0] / errors[1]) / 3 < 2.4
