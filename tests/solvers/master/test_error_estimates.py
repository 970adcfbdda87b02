"""On infinite chains with closed forms, the true error stays within three times the estimate, and both meet tol."""

import math

import numpy as np
import pytest
from scipy import special, stats

import yaglom as yg


def law(question, model, exact, **options):
    def error(tol, grid):
        result = question(model, tol=tol, grid=grid, **options)
        counts = np.meshgrid(*(result[name].values for name in result.probability.dims), indexing="ij")
        expected = exact(*counts)
        return np.abs(result.probability.values - expected).sum() + max(1 - expected.sum(), 0), result

    return error


def scalar(question, name, model, exact, **options):
    def error(tol, grid):
        result = question(model, tol=tol, grid=grid, **options)
        return abs(result[name].item() / exact - 1), result

    return error


def line(birth, death, start=1):
    return yg.birth_death(birth, death, initial=start)


def time(model, exact, **options):
    return scalar(yg.extinction_time, "mean_time", model, exact, **options)


def chance(model, exact, **options):
    return scalar(yg.extinction_probability, "extinction_probability", model, exact, **options)


def logistic_time(capacity):
    """Return the mean time from one individual, for births 2 n and deaths n + n^2 / capacity."""
    n = np.arange(1.0, 20 * capacity)
    deaths = n + n * n / capacity
    return float((np.cumprod(2 * n / deaths) / (2 * n)).sum())


def poissons(*means):
    return lambda *counts: np.prod([stats.poisson.pmf(n, mean) for n, mean in zip(counts, means, strict=True)], axis=0)


def telegraph(on, count):
    """Return the joint law of a gene that switches on at rate 1 and off at rate 2, and then transcribes at rate 30."""
    x, weights = special.roots_sh_jacobi(120, 2, 1)
    given_level = np.where(on[..., None] == 1, x, 1 - x) * stats.poisson.pmf(count[..., None], 30 * x)
    return given_level @ (2 * weights)


def latent(births):
    return yg.JumpProcess(["E -> I; E", f"I -> I + E; {births}*I", "I -> ; I"], initial={"I": 2, "E": 0})


GENE = ["Off -> On; Off", "On -> Off; 2*On", "On -> On + M; 30*On", "M -> ; M"]
CASCADE = ["-> A; 6", "A -> B; 2*A", "B -> C; B", "C -> ; 3*C"]
EXPLOSIVE = np.cumprod([1.0, *(3 / np.arange(1, 80))])

# Each has a small window, on which the error is large enough to be seen.
CASES = {
    "poisson": (law(yg.stationary, line(30, "n"), poissons(30)), 60),
    "queue": (law(yg.stationary, line(0.98, 1), lambda n: 0.02 * 0.98**n), 400),
    "negative binomial": (law(yg.stationary, line("3 + 0.9*n", "n"), lambda n: stats.nbinom.pmf(n, 3 / 0.9, 0.1)), 150),
    "power law": (law(yg.stationary, line("n + 1", "n + 6"), lambda n: 5 * special.beta(n + 1, 6)), 60),
    "conversion": (
        law(yg.stationary, yg.JumpProcess(["-> X; 40", "X -> Y; X", "Y -> ; 4*Y"]), poissons(40, 10)),
        (75, 28),
    ),
    "cascade": (law(yg.stationary, yg.JumpProcess(CASCADE), poissons(3, 6, 2)), (14, 20, 12)),
    "telegraph": (law(yg.stationary, yg.JumpProcess(GENE, initial={"On": 0, "Off": 1, "M": 0}), telegraph), (2, 50)),
    "geometric survivors": (law(yg.quasi_stationary, line("0.97*n", "n"), lambda n: 0.03 * 0.97 ** (n - 1)), 500),
    "decay of a queue": (scalar(yg.quasi_stationary, "decay_rate", line("n > 0", 4), 1.0), 300),
    "decay with latency": (scalar(yg.quasi_stationary, "decay_rate", latent(0.64), 0.2), (25, 25)),
    "subcritical time": (time(line("0.99*n", "n"), -math.log(0.01) / 0.99), 600),
    "conditional time": (time(line("n", "0.95*n"), -math.log(0.05) / 0.95, conditional=True), 250),
    "busy period": (time(line("0.95*(n > 0)", 1, 3), 60.0), 200),
    "heavy-tailed time": (time(line("n", "n + 3", 2), 2 / 3), 40),
    "logistic time": (time(line("2*n", "n + n^2/80"), logistic_time(80)), 130),
    "emptying": (time(line(20, "n"), math.expm1(20) / 20, until="n == 0"), 45),
    "barely supercritical": (chance(line("1.01*n", "n", 4), 1.01**-4), 900),
    "rare extinction": (chance(line("3*n", "n", 200), 3.0**-200), 212),
    "explosive": (chance(line("n^2", "3*n", 2), EXPLOSIVE[2:].sum() / EXPLOSIVE.sum()), 12),
    "twins": (chance(yg.JumpProcess(["X -> 3 X; X", "X -> ; X"], initial={"X": 1}), (5**0.5 - 1) / 2), 25),
    "extinction with latency": (chance(latent(1.5), 4 / 9), (25, 25)),
}
SLOWLY_SETTLING = {"decay of a queue": 1e-6}
ROUNDING = 2e-12  # of the closed forms themselves


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", CASES)
def test_chosen_window(name, tol):
    tol = max(tol, SLOWLY_SETTLING.get(name, 0))
    error, result = CASES[name][0](tol, None)
    assert result.truncation_error <= result.error_estimate <= tol
    assert error <= 3 * result.error_estimate + ROUNDING


@pytest.mark.parametrize("name", CASES)
def test_fixed_window(name):
    measure, grid = CASES[name]
    with pytest.warns(yg.AccuracyWarning, match="misses tol"):
        error, result = measure(1e-12, grid)
    assert 1e-11 < error <= 3 * result.error_estimate
