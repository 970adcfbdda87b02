import numpy as np
import pytest
import xarray as xr
from scipy import stats

import yaglom as yg


@pytest.mark.parametrize("method", ["fd", "fem"])
def test_a_density_and_its_marginal_between_the_nodes(method):
    model = yg.Diffusion({"x": "-x", "y": "-y"}, [[2, 1], [1, 2]], {"x": (-6, 6), "y": (-6, 6)})
    law = yg.stationary(model, method=method)
    axis = np.linspace(-7, 7, 57)
    found = yg.evaluate(law, x=xr.DataArray(axis, dims="a"), y=xr.DataArray(axis, dims="b")).density
    exact = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).pdf(np.stack(np.meshgrid(axis, axis), -1))
    assert abs(found - exact).sum() / 16 < 1e-3
    alone = yg.marginal(law, "y")
    assert (abs(alone - stats.norm.pdf(alone.y)) * alone.weight).sum() < 1e-3


def test_the_marginal_on_a_mesh():
    alone = yg.marginal(yg.stationary(yg.Diffusion({"x": 0, "y": 0}, 1, yg.Disc()), method="fem"), "x")
    assert (abs(alone - 2 / np.pi * np.sqrt(np.maximum(1 - alone.x**2, 0))) * alone.weight).sum() < 1e-2


def test_times_past_floating_point_are_interpolated_in_their_logarithm():
    model = yg.Diffusion({"x": 500}, 1, {"x": (0, 1)}, {"x_lower": "absorbing"})
    x = np.array([1e-3, 0.0123, 0.77])
    found = yg.evaluate(yg.extinction_time(model), x=x)
    exact = (1000 + np.log(-np.expm1(-1000 * x) / 5e5)) / np.log(10)
    np.testing.assert_allclose(found.log10_mean_time_by_state, exact, atol=1e-5, rtol=0)
    assert np.isinf(found.mean_time_by_state).all()


def test_a_lattice_is_looked_up_and_summed():
    law = yg.stationary(yg.JumpProcess(["A -> B; A", "B -> A; 3*B"], initial={"A": 10}))
    (kept,) = law.probability.dims
    chance = {"A": 0.75, "B": 0.25}
    found = yg.evaluate(law, {kept: [3, 50]}).probability
    np.testing.assert_allclose(found, stats.binom.pmf([3, 50], 10, chance[kept]))
    for name in "AB":
        alone = yg.marginal(law, name)
        np.testing.assert_allclose(alone, stats.binom.pmf(alone[name], 10, chance[name]))
    with pytest.raises(yg.ModelError, match="whole counts"):
        yg.evaluate(law, {kept: 2.5})
    with pytest.raises(yg.ModelError, match="no variable 'C'"):
        yg.evaluate(law, C=1)


def test_the_points_of_one_variable_need_no_name():
    walk = yg.Diffusion({"x": 0}, 1, {"x": (0, 1)}, "absorbing")
    assert yg.evaluate(yg.extinction_time(walk), [0.1, 0.5]).mean_time_by_state.values == pytest.approx([0.09, 0.25])
