"""Ends that are regions of the plane, on every kind of domain."""

import numpy as np
import pytest
import skfem

import yaglom as yg

ELL = yg.Polygon([(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)])
SQUARE = {"x": (-1, 1), "y": (-1, 1)}


def brownian(domain=None, boundaries="reflecting", **start):
    return yg.Diffusion({"x": 0, "y": 0}, 1, domain, boundaries, initial=start or None)


@pytest.mark.parametrize("until", ["x^2 + y^2 <= 0.01", "hypot(x, y) == 0.1", "not sqrt(x^2 + y^2) > 0.1"])
def test_a_round_target_in_a_disc(until):
    time = yg.extinction_time(brownian(yg.Disc(), x=0.5, y=0), until=until, tol=1e-6)
    assert time.mean_time.item() == pytest.approx(np.log(5) - 0.12, rel=1e-6)


@pytest.mark.parametrize("inner_first", [True, False])
def test_a_race_between_two_circles(inner_first):
    ends = ["x^2 + y^2 <= 1", "x^2 + y^2 >= 64"][:: 1 if inner_first else -1]
    chance = yg.extinction_probability(brownian(x=2, y=0), until=ends[0], before=ends[1])
    assert chance.extinction_probability.item() == pytest.approx(2 / 3 if inner_first else 1 / 3, rel=1e-3)


def test_narrow_escape_through_a_part_of_the_rim():
    time = yg.extinction_time(brownian(yg.Disc(), x=0, y=0), until="x >= cos(0.1) and x^2 + y^2 == 1")
    assert time.mean_time.item() == pytest.approx(0.5 - 2 * np.log(np.sin(0.05)), rel=1e-3)


@pytest.mark.parametrize("domain", [ELL, skfem.MeshTri.init_lshaped()])
def test_a_line_cuts_a_polygon_or_a_mesh(domain):
    time = yg.extinction_time(brownian(domain, x=-0.5, y=-0.7), until="y >= -0.2")
    assert time.mean_time.item() == pytest.approx(0.8**2 - 0.3**2)


def test_a_door_that_the_end_shuts_off_does_not_compete():
    corners = [(0, 0), (1, 0), (1, 2), (2, 2), (2, 0), (3, 0), (3, 3), (0, 3)]
    arch = yg.Polygon(corners, ["wall"] * 4 + ["door"] + ["wall"] * 3)
    time = yg.extinction_time(brownian(arch, {"door": "absorbing"}, x=0.5, y=0.5), until="y >= 1")
    assert time.mean_time.item() == pytest.approx(0.75)


@pytest.mark.parametrize("domain", [SQUARE, yg.Disc(), ELL])
@pytest.mark.parametrize(
    ("until", "holds"),
    [
        ("abs(x + 0.3) <= 0.2 and abs(y) <= 0.4", lambda x, y: (abs(x + 0.3) <= 0.2) & (abs(y) <= 0.4)),
        (
            "x^2 + (y + 1)^2 <= 0.25 or min(x, -y) > 0.3",
            lambda x, y: (np.hypot(x, y + 1) <= 0.5) | ((x > 0.3) & (y < -0.3)),
        ),
        ("x^2 + y^2 <= 0.5 and x + 2*y <= 0", lambda x, y: (x**2 + y**2 <= 0.5) & (x + 2 * y <= 0)),
    ],
)
def test_a_harmonic_function_is_recovered_on_just_what_is_left(domain, until, holds):
    model = brownian(domain, "absorbing")
    x, y = points = np.random.default_rng(0).uniform(-1, 1, (2, 2000))
    found = yg.evaluate(yg.solve_backward(model, until=until, dirichlet="exp(x)*sin(y)", tol=1e-5), x=x, y=y)
    expected = np.where(model.domain.contains(points) & ~holds(x, y), np.exp(x) * np.sin(y), np.nan)
    assert found.solution.values == pytest.approx(expected, abs=3e-5, nan_ok=True)


def test_a_gene_switch_flips_when_its_master_equation_says():
    reactions = ["-> U; 1 + 80/(1 + (V/25)^2)", "U -> ; U", "-> V; 1 + 80/(1 + (U/25)^2)", "V -> ; V"]
    switch = yg.JumpProcess(reactions, initial={"U": 70, "V": 10})
    exact, found = (yg.extinction_time(switch, until="V >= 60 and U <= 20", method=each) for each in ("master", "fem"))
    assert found.mean_time.item() == pytest.approx(exact.mean_time.item(), rel=0.01)


def test_the_units_of_the_variables_do_not_matter():
    times = []
    for a, b in ((1, 1), (1e4, 1e-5)):
        well = yg.Diffusion({"x": "-x", "y": "-y"}, [a**2, b**2], initial={"x": 0, "y": 0})
        times.append(yg.extinction_time(well, until=f"x >= {a} and {0.2 * b} <= y <= {0.5 * b}").mean_time.item())
    assert times[1] == pytest.approx(times[0], rel=2e-3)


def test_a_target_in_a_stream_is_met_as_often_as_by_its_paths():
    stream = yg.Diffusion({"x": 1, "y": 0}, 1, initial={"x": -3, "y": 0})
    ends = {"until": "x^2 + y^2 <= 1", "before": "x >= 10"}
    found, sampled = (yg.extinction_probability(stream, **ends, **how) for how in ({}, {"method": "sde", "seed": 1}))
    assert abs(found.extinction_probability - sampled.extinction_probability) < 4 * sampled.standard_error


def test_values_are_read_up_to_the_rim_where_a_target_almost_touches_it():
    until = "hypot(x - 0.0817, y + 0.7796) <= 0.2089"
    found = yg.solve_backward(brownian(yg.Disc(), "absorbing"), until=until, dirichlet="exp(x)*sin(y)", tol=1e-5)
    rim = 0.9999 * np.exp(2j * np.pi * np.linspace(0, 1, 3000))
    assert yg.evaluate(found, x=rim.real, y=rim.imag).solution.values == pytest.approx(
        np.exp(rim.real) * np.sin(rim.imag), abs=3e-5
    )


def test_a_target_that_touches_the_rim_is_the_limit_of_those_that_do_not():
    disc = brownian(yg.Disc(), x=-0.5, y=0)
    touching, apart = (yg.extinction_time(disc, until=f"hypot(x - 0.7, y) <= {radius}") for radius in (0.3, 0.2999))
    assert touching.mean_time.item() == pytest.approx(apart.mean_time.item(), rel=2e-3)
