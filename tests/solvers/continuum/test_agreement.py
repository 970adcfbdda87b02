"""The two methods share no discretisation, so each checks the other where there is no closed form."""

import numpy as np
import pytest
import xarray as xr

import yaglom as yg

MODELS = {"cannibalism": yg.example("cannibalism", size=1), "predator-prey": yg.example("predator-prey", N=50)}


@pytest.mark.parametrize("name", MODELS)
def test_extinction_times_agree_within_their_estimates(name):
    fd, fem = (yg.extinction_time(MODELS[name], method=method) for method in ("fd", "fem"))
    assert abs(fd.mean_time / fem.mean_time - 1) <= fd.error_estimate + fem.error_estimate


@pytest.mark.parametrize("name", MODELS)
def test_quasi_stationary_laws_agree_within_their_estimates(name):
    fd, fem = (yg.quasi_stationary(MODELS[name], method=method) for method in ("fd", "fem"))
    other = yg.evaluate(fem, X=xr.DataArray(fd.X.values, dims="X"), Y=xr.DataArray(fd.Y.values, dims="Y")).density
    assert np.sum(abs(fd.density.values - other.values) * fd.weight.values) <= fd.law_error + fem.law_error
    assert abs(fd.mean_time / fem.mean_time - 1) <= fd.mean_time_error + fem.mean_time_error
