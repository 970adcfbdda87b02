import numpy as np
import pytest
import skfem
from pytest import approx
from scipy.integrate import quad
from scipy.special import erf
from scipy.stats import poisson

import yaglom as yg
from yaglom.validation.refinement import orders

SIS = yg.example("sis", N=20)
PLATE = yg.Diffusion({"x": 0, "y": 0}, 2, {"x": (0, 1), "y": (0, 1)})
POISSON = {"source": "2*pi^2*sin(pi*x)*sin(pi*y)", "dirichlet": 0, "exact": "sin(pi*x)*sin(pi*y)"}


def test_self_convergence_extrapolates_to_the_true_time(tmp_path):
    # The start is a node of every grid. Between nodes, the constant of the error changes from level to level.
    rod = yg.Diffusion({"x": "-x"}, 2, {"x": (0, 2)}, {"x": ("reflecting", "absorbing")}, initial={"x": 0})
    true = quad(lambda x: np.exp(x**2 / 2) * np.sqrt(np.pi / 2) * erf(x / np.sqrt(2)), 0, 2)[0]
    study = yg.convergence(rod, "extinction_time", method="fd", grids=[50, 100, 200, 400])
    assert study.observed_order.values[2:] == approx(2, abs=0.05)
    assert study.error.values == approx(abs(study.value.values / true - 1), rel=0.02)
    assert abs(study.extrapolated[-1] / true - 1) < study.error[-1] / 50
    assert (study.status == "asymptotic").all()
    assert (study.seconds > 0).all()
    assert (np.diff(study.unknowns) > 0).all()
    yg.save(study, tmp_path / "study.nc")
    assert yg.load(tmp_path / "study.nc").identical(study)


@pytest.mark.parametrize(("method", "degree", "order"), [("fd", None, 2), ("fem", 1, 2), ("fem", 2, 3), ("fem", 3, 4)])
def test_orders_against_an_exact_solution(method, degree, order):
    study = yg.convergence(PLATE, "solve_backward", method=method, order=degree, grids=[8, 16, 32], **POISSON)
    assert study.observed_order[-1] == approx(order, abs=0.15)
    assert "falls with order" in study.verdict.item()


def test_the_extrapolation_does_not_use_the_exact_answer():
    blind, told = (yg.convergence(SIS, "extinction_time", method="fd", exact=exact) for exact in (None, 66.44072321542))
    assert (blind.extrapolated == told.extrapolated).all()


def test_a_law_in_time_against_a_function():
    rod = yg.Diffusion({"x": 0}, 1, {"x": (0, 1)}, "absorbing", initial="sin(pi*x)")

    def exact(x, t):
        return np.pi / 2 * np.sin(np.pi * x) * np.exp(-(np.pi**2) * t / 2)

    study = yg.convergence(rod, "evolve", times=[0.1, 0.5], method="fem", order=1, grids=[10, 15, 40], exact=exact)
    assert study.observed_order.values[1:] == approx(2, abs=0.05)
    assert study.value.dims == ("level", "time", "x")


def test_the_error_falls_geometrically_with_the_degree():
    study = yg.convergence(PLATE, "solve_backward", orders=[1, 2, 3, 4, 5], grid=4, **POISSON)
    assert (study.error.values[1:] < study.error.values[:-1] / 5).all()
    assert study.attrs["refined"] == "degree"


def test_a_window_is_not_extrapolated():
    inflow = yg.JumpProcess(["-> X; 10", "X -> ; X"])
    windows = [{"X": (0, top)} for top in (12, 16, 20, 60)]
    study = yg.convergence(inflow, "stationary", grids=windows)
    assert study.error.values[:3] == approx(2 * poisson.sf([12, 16, 20], 10), rel=1e-6)
    assert study.error[-1] < 1e-10
    assert (study.extrapolated == study.value).all()


def test_windows_grow_to_the_solvers_own():
    study = yg.convergence(yg.example("allee"), "quasi_stationary", variable="mean_time")
    assert study.value[-1] == approx(12.71302549128, rel=1e-8)
    assert study.error[0] > 0.01


def test_a_mesh_goes_to_finite_elements():
    square = yg.Diffusion({"x": 0, "y": 0}, 2, skfem.MeshTri(), "absorbing", initial={"x": 0.5, "y": 0.5})
    odd = np.arange(1, 40, 2)
    centre = 1 / 8 - 4 / np.pi**3 * ((-1) ** (odd // 2) / odd**3 / np.cosh(odd * np.pi / 2)).sum()
    study = yg.convergence(square, "extinction_time")
    assert study.attrs["method"] == "fem"
    assert study.extrapolated[-1] == approx(centre, rel=1e-6)


def test_times_past_the_range_of_a_double_converge_by_their_logarithm():
    study = yg.convergence(SIS.with_parameters(N=5000), "extinction_time", method="fd", grids=[500, 1000, 2000])
    assert study.attrs["variable"] == "log10_mean_time"
    assert study.observed_order[-1] == approx(2, abs=0.2)


def test_round_off_is_flagged():
    rod = yg.Diffusion({"x": 0}, 1, {"x": (0, 1)}, "absorbing", initial={"x": 0.3})
    for exact in (None, 0.21):
        study = yg.convergence(rod, "extinction_time", method="fem", grids=[2, 4, 8], exact=exact)
        assert (study.status == "round-off").all()
        assert study.observed_order.isnull().all()


def test_a_singularity_is_pointed_out():
    rod = yg.Diffusion({"x": 0}, 2, {"x": (0, 1)})
    study = yg.convergence(
        rod, "solve_backward", method="fem", source="-0.75/sqrt(x)", dirichlet="x^1.5", exact="x^1.5"
    )
    assert study.observed_order[-1] == approx(1.5, abs=0.1)
    assert "singularity" in study.verdict.item()


def test_levels_outside_the_asymptotic_range_are_flagged():
    cells = np.array([4.0, 8, 16, 32, 64, 128])
    errors = cells**-2 + 1e3 * np.exp(-cells)
    flags = orders.statuses(orders.from_errors(cells, errors), orders.at_round_off(errors), (2.0,))
    assert flags == ["not asymptotic"] * 3 + ["asymptotic"] * 3


def test_uneven_steps_give_the_order_and_the_limit():
    cells = np.array([10.0, 13, 30, 41])
    values = 5 + 7 * cells**-1.7
    found = orders.from_changes(cells, abs(np.diff(values)))
    assert found[2:] == approx(1.7)
    assert orders.extrapolate(cells, values, found)[2:] == approx(5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ssa"}, "no grid to refine"),
        ({"method": "fd", "grids": [64]}, "two or more"),
        ({"method": "fd", "grids": [64, 32]}, "increasing order"),
        ({"method": "fd", "orders": [1, 2]}, "Only finite elements"),
        ({"method": "fd", "grids": [8, 16], "variable": "meantime"}, "mean_time"),
        ({"method": "fd", "grids": [8, 16], "exact": [1, 2]}, "a number"),
        ({"times": [1]}, "not an option"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(yg.ModelError, match=message):
        yg.convergence(SIS, "extinction_time", **options)


def test_a_model_with_no_start_is_studied_by_its_field():
    walk = yg.Diffusion({"x": 0}, 1, {"x": (0, 1)}, "absorbing", killing=1)
    study = yg.convergence(walk, "extinction_time", method="fd", grids=[20, 40, 80, 160])
    assert study.variable == "mean_time_by_state"
    assert study.observed_order[-1] == pytest.approx(2, abs=0.1)


def test_levels_that_differ_only_by_rounding_have_no_order():
    walk = yg.Diffusion({"x": 0}, 1, {"x": (0, 1)}, "absorbing", initial={"x": 0.3})
    assert yg.convergence(walk, "extinction_time", method="fd", exact=0.21).status[-1] == "round-off"


def test_a_domain_that_differences_cannot_fit_is_studied_by_elements():
    corner = yg.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    model = yg.Diffusion({"x": 0, "y": 0}, 2, corner)
    exact = "exp(x)*cos(y)"
    study = yg.convergence(model, "solve_backward", dirichlet=exact, exact=exact, grids=[4, 8, 16])
    assert study.attrs["method"] == "fem"
    assert 2.6 < study.observed_order[-1] < 3.6
