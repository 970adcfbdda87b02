"""Both methods, at the default accuracy, on problems with closed forms. None may warn, and none may miss."""

import json

import numpy as np
import pytest
from scipy import integrate, special, stats

import yaglom as yg

INF = np.inf
WALL_ABOVE = {"x": ("absorbing", "reflecting")}


def line(drift, covariance, ends=(-INF, INF), boundaries=None, start=None, **more):
    initial = {"x": start} if isinstance(start, int | float) else start
    return yg.Diffusion({"x": drift}, covariance, {"x": ends}, boundaries, initial=initial, **more)


def plane(drift, covariance, domain=None, boundaries=None, start=None, **more):
    return yg.Diffusion(dict(zip("xy", drift, strict=True)), covariance, domain, boundaries, initial=start, **more)


def quad(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-12)[0]


def normalised(function, low, high):
    total = quad(function, low, high)
    return lambda x: function(x) / total


def gaussian(mean, covariance):
    return lambda x, y: stats.multivariate_normal(mean, covariance).pdf(np.stack([x, y], -1))


SQUARE = {"x": (0, 1), "y": (0, 1)}
ODD = np.arange(1, 400, 2)
TORSION = 0.25 - 8 / np.pi**3 * np.sum((-1) ** (ODD // 2) / ODD**3 / np.cosh(ODD * np.pi / 2))

# name: model, question, options, density
LAWS = {
    "whole line": (line("-x", 2), "stationary", {}, stats.norm.pdf),
    "far narrow well": (line("1000 - x", 0.02), "stationary", {}, stats.norm(1000, 0.1).pdf),
    "double well": (
        line("x - x^3", 0.1),
        "stationary",
        {},
        normalised(lambda x: np.exp(-5 * (x * x - 1) ** 2), -4, 4),
    ),
    "kinked drift": (line("-sign(x - 0.3)", 2), "stationary", {}, stats.laplace(0.3).pdf),
    "heavy tails": (line("-2*x", "1 + x^2"), "stationary", {}, lambda x: 8 / (3 * np.pi) / (1 + x * x) ** 3),
    "square-root noise": (line("3 - x", "2*x", (0, INF)), "stationary", {}, stats.gamma(3).pdf),
    "logistic in a noisy world": (line("x*(2 - x)", "x^2", (0, INF)), "stationary", {}, stats.gamma(3, scale=0.5).pdf),
    "mutation and drift": (line("1 - 2.5*x", "x*(1 - x)", (0, 1)), "stationary", {}, stats.beta(2, 3).pdf),
    "ring": (
        line("-sin(x)", 1, (-np.pi, np.pi), "periodic"),
        "stationary",
        {},
        stats.vonmises(2).pdf,
    ),
    "free spreading": (line(1, 2, start=0), "evolve", {"times": [3]}, stats.norm(3, 6**0.5).pdf),
    "long relaxation": (line("-x", 2, start=8), "evolve", {"times": [1e9]}, stats.norm.pdf),
    "growing noise": (line(0, "2*t", start="exp(-x^2/2)"), "evolve", {"times": [2]}, stats.norm(0, 5**0.5).pdf),
    "geometric growth": (
        line("0.1*x", "0.04*x^2", (0, INF), start=1),
        "evolve",
        {"times": [2]},
        stats.lognorm(0.08**0.5, scale=np.exp(0.16)).pdf,
    ),
    "images": (
        line(0, 1, (0, INF), WALL_ABOVE, 1),
        "evolve",
        {"times": [0.5]},
        lambda x: stats.norm.pdf(x, 1, 0.5**0.5) - stats.norm.pdf(x, -1, 0.5**0.5),
    ),
    "subcritical branching": (line("-x", "x", (0, INF), WALL_ABOVE), "quasi_stationary", {}, stats.expon(0, 0.5).pdf),
    "half well": (line("-x", 2, start=1), "quasi_stationary", {"until": "x <= 0"}, stats.rayleigh.pdf),
    "whole plane": (
        plane(["-x", "-2*y"], [[2, 1.5], [1.5, 4]]),
        "stationary",
        {},
        gaussian([0, 0], [[1, 0.5], [0.5, 1]]),
    ),
    "drifting cloud": (
        plane([1, -2], [[1, -0.5], [-0.5, 1]], start={"x": 0, "y": 0}),
        "evolve",
        {"times": [2]},
        gaussian([2, -4], [[2, -1], [-1, 2]]),
    ),
    "three alleles": (
        plane(
            ["1 - 3.5*x", "1.5 - 3.5*y"],
            [["x*(1 - x)", "-x*y"], ["-x*y", "y*(1 - y)"]],
            SQUARE,
            constraints=["x + y <= 1"],
        ),
        "stationary",
        {},
        lambda x, y: 360 * x * y**2 * np.maximum(1 - x - y, 0),
    ),
    "square": (
        plane([0, 0], 1, SQUARE, "absorbing"),
        "quasi_stationary",
        {},
        lambda x, y: np.pi**2 / 4 * np.sin(np.pi * x) * np.sin(np.pi * y),
    ),
}

TIME, CHANCE = "extinction_time", "extinction_probability"
MIDDLE = {"x": 0.5, "y": 0.5}

# name: model, question, options, value
SCALARS = {
    "drift to a wall": (line(-2, 1, (0, INF), WALL_ABOVE, 3), TIME, {}, 1.5),
    "drift from a wall": (line(0.5, 1, (0, INF), WALL_ABOVE, 3), CHANCE, {}, np.exp(-3)),
    "against the drift": (line(0.5, 1, (0, INF), WALL_ABOVE, 3), TIME, {"conditional": True}, 6),
    "recurrent": (line(0, 1, start=2), CHANCE, {"until": "x <= 0"}, 1),
    "band": (line(0, 1, start=0.5), TIME, {"until": "abs(x) >= 2"}, 3.75),
    "curved condition": (line(0, 1, start=0.5), TIME, {"until": "exp(x^2) >= 20"}, np.log(20) - 0.25),
    "race": (line(0, 1, start=1), CHANCE, {"until": "x >= 4", "before": "x <= 0"}, 0.25),
    "winning the race": (line(0, 1, start=1), TIME, {"until": "x == 4", "before": "x == 0", "conditional": True}, 5),
    "rare escape": (
        line("-x", 2, start=0),
        TIME,
        {"until": "x >= 12"},
        quad(lambda x: np.sqrt(np.pi / 2) * special.erfcx(-x / 2**0.5), 0, 12),
    ),
    "branching survival": (line("x", "x", (0, INF), WALL_ABOVE, 10), CHANCE, {}, np.exp(-20)),
    "radial walk": (line("1/x", 1, (0, 1), {"x_upper": "absorbing"}, 0.5), TIME, {}, 0.25),
    "leaky wall": (line(0, 2, (0, 1), {"x_lower": "partial(4)"}, 1), TIME, {}, 0.75),
    "killing or exit": (
        line(0, 2, (0, INF), WALL_ABOVE, 1, killing=4),
        CHANCE,
        {"until": "x_lower"},
        np.exp(-2),
    ),
    "uniform start": (line(0, 1, (0, 1), "absorbing", "1"), TIME, {}, 1 / 6),
    "first passage law": (
        line(-1, 1, (0, INF), WALL_ABOVE, 2),
        "survival",
        {"times": [1.5]},
        stats.invgauss(0.5, scale=4).sf(1.5),
    ),
    "law given passage": (
        line(1, 1, (0, INF), WALL_ABOVE, 2),
        "survival",
        {"times": [1.5], "conditional": True},
        stats.invgauss(0.5, scale=4).sf(1.5),
    ),
    "heavy passage law": (line(0, 1, start=1), "survival", {"times": [50], "until": "x <= 0"}, special.erf(0.1)),
    "square exit": (plane([0, 0], 1, SQUARE, "absorbing", MIDDLE), TIME, {}, TORSION),
    "one side of four": (plane([0, 0], 1, SQUARE, "absorbing", MIDDLE), CHANCE, {"until": "y_upper"}, 0.25),
    "slanted end": (
        plane([0, 0], 1, {"x": (0, INF), "y": (0, INF)}, start=MIDDLE),
        TIME,
        {"until": "x + y >= 2"},
        None,
    ),
    "open strip": (plane(["-x", -1], 1, {"y": (0, INF)}, {"y_lower": "absorbing"}, MIDDLE), TIME, {}, 0.5),
    "circle": (plane([0, 0], 1, start=MIDDLE), TIME, {"until": "x^2 + y^2 >= 4"}, 1.75),
}


def diamond_exit_time():
    """By reflection the triangle is a square of side sqrt(8), and the start is off its centre by sqrt(1/2)."""
    series = np.cos(ODD * np.pi / 4) * (-1) ** (ODD // 2) / ODD**3 / np.cosh(ODD * np.pi / 2)
    return 8 * (0.25 - 1 / 16 - 8 / np.pi**3 * series.sum())


@pytest.mark.parametrize("method", ["fd", "fem"])
@pytest.mark.parametrize("name", LAWS)
def test_law(name, method):
    model, question, options, exact = LAWS[name]
    result = getattr(yg, question)(model, method=method, **options).squeeze()
    nodes = [result[each].broadcast_like(result.density).values for each in model.variables]
    truth, weight = exact(*nodes), result.weight.values
    expected_mass = special.erf(1) if name == "images" else 1
    error = np.sum(abs(result.density.values - truth) * abs(weight))
    tol = 1e-6 if len(nodes) == 1 else 1e-3
    assert error <= tol
    assert np.sum(truth * weight) == pytest.approx(expected_mass, abs=tol)  # so the window left nothing out


@pytest.mark.parametrize("method", ["fd", "fem"])
@pytest.mark.parametrize("name", SCALARS)
def test_scalar(name, method):
    model, question, options, exact = SCALARS[name]
    result = getattr(yg, question)(model, method=method, **options)
    found = result["mean_time" if question == TIME else question].item()
    tol = 1e-6 if len(model.variables) == 1 else 1e-3
    assert found == pytest.approx(exact or diamond_exit_time(), rel=tol, abs=tol if question == "survival" else 0)


@pytest.mark.parametrize(("hosts", "cases"), [(200, 20), (1000, 1)])
def test_an_outbreak_that_goes_far_from_its_start_ends_when_its_paths_do(hosts, cases):
    sir = yg.JumpProcess([f"S + I -> 2 I; 2*S*I/{hosts}", "I -> ; I"], initial={"S": hosts - cases, "I": cases})
    found, sampled = yg.extinction_time(sir, method="fem"), yg.extinction_time(sir, method="sde", seed=1)
    assert abs(found.mean_time - sampled.mean_time) < 4 * sampled.standard_error


@pytest.mark.parametrize(("method", "advised"), [("fem", True), (None, False)])
def test_the_other_scheme_is_suggested_only_if_it_was_not_tried(method, advised):
    with pytest.warns(yg.AccuracyWarning) as caught:
        yg.extinction_time(line("sin(x)", 1, (0, 1), "absorbing", 0.3), method=method, tol=1e-15)
    assert ("may do better" in str(caught[0].message)) == advised


def test_an_inertial_particle_leaves_a_strip_in_its_known_time():
    # x'' is white noise of intensity 2. From rest at x in (0, 1), the time is a sum of two hypergeometric terms.
    free = yg.Diffusion({"x": "v", "v": 0}, [0, 2], {"x": (0, 1), "v": (-8, 8)}, {"x": "absorbing"})
    found = yg.extinction_time(free, initial={"x": 0.3, "v": 0})
    terms = special.hyp2f1(1, -1 / 3, 7 / 6, 0.3) + special.hyp2f1(1, -1 / 3, 7 / 6, 0.7)
    expected = (4 / 3) ** (-5 / 6) / special.gamma(4 / 3) * (0.3 * 0.7) ** (1 / 6) * terms
    assert found.mean_time.item() == pytest.approx(expected, rel=1e-3)
    assert "singular near x = 1, v = 0" in found.attrs["notes"]


def test_a_long_thin_domain_is_meshed_to_suit_its_noise():
    reactions = ["-> H; 0.06*V*(1 - H/100)", "H -> ; H/14", "-> V; 0.45*H*(1 - V/500)", "V -> ; V/10"]
    malaria = yg.JumpProcess(reactions, initial={"H": 1, "V": 0})
    found = yg.extinction_probability(malaria, until="H >= 20", method="fem")
    assert json.loads(found.attrs["options"])["unknowns"] < 30_000
    assert found.exit_probability.sum().item() == pytest.approx(1, abs=1e-3)
