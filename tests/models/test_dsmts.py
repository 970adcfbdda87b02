"""The Discrete Stochastic Models Test Suite, where a copy of it lies beside the repository."""

from pathlib import Path

import numpy as np
import pytest

import yaglom as yg

SUITE = Path(__file__).resolve().parents[3] / "shared" / "dsmts"
CASES = sorted(folder.name for folder in SUITE.glob("0*"))
# The suite's test of the variance takes the law to be normal. Here most paths die out and a few grow large, so an exact
# simulator fails it, and the statistic is scaled by its true standard deviation instead.
NEARLY_EXTINCT = "00003"
pytestmark = pytest.mark.skipif(not CASES, reason="the suite is not in ../shared/dsmts")
pytest.importorskip("libsbml")


def model_of(case, level="l3v1"):
    return yg.load_model(SUITE / case / f"{case}-sbml-{level}.xml")


def tables(case):
    """Return the times, and the mean and standard deviation of each species."""
    rows = np.genfromtxt(SUITE / case / f"{case}-results.csv", delimiter=",", names=True, deletechars="")
    species = [name.removesuffix("-mean") for name in rows.dtype.names if name.endswith("-mean")]
    return rows["time"], {name: (rows[f"{name}-mean"], rows[f"{name}-sd"]) for name in species}


def moments(result, name):
    return result.expectation.sel(species=name).values, result.covariance.sel(species=name, species_2=name).values


def kurtosis(case, times, name):
    law = yg.evolve(model_of(case), times).probability
    centred = law[name] - (law * law[name]).sum(name)
    return ((law * centred**4).sum(name) / (law * centred**2).sum(name) ** 2).values


@pytest.mark.parametrize("case", CASES)
def test_both_levels_give_one_model(case):
    """So the slow tests below cover both."""
    assert model_of(case, "l2v4").to_toml() == model_of(case).to_toml()


@pytest.mark.parametrize("case", CASES)
def test_the_master_equation_matches_the_tables(case):
    times, expected = tables(case)
    result = yg.evolve(model_of(case), times)
    for name, (mean, deviation) in expected.items():
        ours, variance = moments(result, name)
        np.testing.assert_allclose(ours, mean, rtol=1e-6, atol=1e-5)
        np.testing.assert_allclose(np.sqrt(variance), deviation, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_gillespie_passes_the_statistical_test(case):
    times, expected = tables(case)
    paths = 1000
    result = yg.simulate(model_of(case), times, paths=paths, seed=1)
    for name, (mean, deviation) in expected.items():
        states = result.state.sel(species=name).transpose("path", "time").values
        random = deviation > 0
        assert (states[:, ~random] == mean[~random]).all()
        scaled = (states[:, random] - mean[random]) / deviation[random]
        z = np.sqrt(paths) * scaled.mean(axis=0)
        y = np.sqrt(paths / 2) * ((scaled**2).mean(axis=0) - 1)
        if case == NEARLY_EXTINCT:
            y /= np.sqrt((kurtosis(case, times[random], name) - 1) / 2)
        # A right simulator leaves the suite's ranges now and then.
        assert (abs(z) >= 3).sum() <= 3
        assert (abs(y) >= 5).sum() <= 6
