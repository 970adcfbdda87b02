"""Manufactured solutions: elements of degree k converge at order k + 1 in L2."""

import numpy as np
import pytest
import xarray as xr

import yaglom as yg

# The solution is sin(pi x) in one dimension and sin(pi x) sin(pi y) in two. These are its derivatives.
LINE = {"u": "sin(pi*x)", "ux": "pi*cos(pi*x)", "uxx": "(-pi^2*sin(pi*x))"}
PLANE = {
    "u": "sin(pi*x)*sin(pi*y)",
    "ux": "pi*cos(pi*x)*sin(pi*y)",
    "uy": "pi*sin(pi*x)*cos(pi*y)",
    "uxx": "(-pi^2*sin(pi*x)*sin(pi*y))",
    "uxy": "pi^2*cos(pi*x)*cos(pi*y)",
}
# The operators of the models below, applied to it by hand.
APPLIED = {
    (1, "backward"): "(1 - x)*{ux} + (1 + x)*{uxx} - x*{u}".format(**LINE),
    (1, "forward"): "{u} + (1 + x)*{ux} + (1 + x)*{uxx} - x*{u}".format(**LINE),
    (2, "backward"): "(y - x)*{ux} - x*{uy} + (2 + x)*{uxx} + 0.6*{uxy} - y*{u}".format(**PLANE),
    (2, "forward"): "{u} + (2 + x - y)*{ux} + x*{uy} + (2 + x)*{uxx} + 0.6*{uxy} - y*{u}".format(**PLANE),
}
DOMAINS = {
    "interval": {"x": (0, 1)},
    "rectangle": {"x": (0, 1), "y": (0, 1)},
    "triangles": yg.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]),
}


def model_on(shape):
    if shape == "interval":
        return yg.Diffusion({"x": "1 - x"}, "2 + 2*x", DOMAINS[shape], "absorbing", killing="x")
    covariance = [["2 + 2*x", 0.6], [0.6, 2]]
    return yg.Diffusion({"x": "y - x", "y": "-x"}, covariance, DOMAINS[shape], "absorbing", killing="y")


def l2_error(result, name, amplitude=1.0):
    places, weights = np.polynomial.legendre.leggauss(150)
    axes = [each for each in "xy" if each in result.independent_species.split()]
    points = {each: xr.DataArray((1 + places) / 2, dims=f"along_{each}") for each in axes}
    gap, exact = yg.evaluate(result, points)[name].squeeze(), amplitude
    for along in points.values():
        exact = exact * np.sin(np.pi * along)
    square = (gap - exact) ** 2
    for along in points.values():
        square = square.dot(xr.DataArray(weights / 2, dims=along.dims))
    return float(square) ** 0.5


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("shape", DOMAINS)
def test_steady_order(shape, direction, degree):
    model = model_on(shape)
    question, name = (yg.stationary, "density") if direction == "forward" else (yg.solve_backward, "solution")
    source = f"-({APPLIED[len(model.variables), direction]})"
    coarse, fine = (
        l2_error(question(model, source=source, method="fem", grid=cells, order=degree, tol=0.5), name)
        for cells in (8, 16)
    )
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("shape", ["interval", "rectangle"])
def test_order_in_time(shape, direction, degree):
    """The source holds the solution at the steady one. What the start has in excess dies out within the time."""
    model = model_on(shape)
    source = f"-({APPLIED[len(model.variables), direction]})"
    options = {"times": [4], "source": source, "method": "fem", "order": degree, "tol": 0.5}
    if direction == "forward":
        errors = [l2_error(yg.evolve(model, initial="1", grid=cells, **options), "density") for cells in (6, 12)]
    else:
        errors = [
            l2_error(yg.solve_backward(model, terminal=1, grid=cells, **options), "solution") for cells in (6, 12)
        ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_order_with_a_source_that_changes(degree):
    """The solution is exp(-t) sin(pi x)."""
    source = f"-exp(-t)*({LINE['u']} + {APPLIED[1, 'backward']})"
    options = {"times": [0.3], "source": source, "terminal": LINE["u"], "method": "fem", "order": degree, "tol": 0.5}
    coarse, fine = (
        l2_error(yg.solve_backward(model_on("interval"), grid=cells, **options), "solution", np.exp(-0.3))
        for cells in (6, 12)
    )
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_curved_elements_keep_the_order(degree):
    disc = yg.Diffusion({"x": 0, "y": 0}, 2, yg.Disc((0, 0), 1), "absorbing")
    wave, errors = "sin(5*x)*cos(4*y)", []
    for cells in (16, 32):
        result = yg.solve_backward(disc, source=f"41*{wave}", dirichlet=wave, grid=cells, order=degree, tol=0.5)
        radius, angle = np.sqrt(np.linspace(0, 0.99, 4000)), 2.399963 * np.arange(4000)
        x, y = radius * np.cos(angle), radius * np.sin(angle)
        found = yg.evaluate(result, x=x, y=y).solution.values
        errors.append(np.sqrt(np.mean((found - np.sin(5 * x) * np.cos(4 * y)) ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.35)
