import numpy as np
import pytest
from scipy import signal, stats

import yaglom as yg

SIS = yg.example("sis", N=20)
SEEDED = {"method": "ssa", "seed": 1, "paths": 10_000}


def agrees(result, name, exact):
    return bool((abs(result[name] - exact) <= 4 * result.standard_error + 1e-12).all())


def test_arrivals_are_poisson():
    counts = yg.simulate(yg.JumpProcess(["-> X; 10", "X -> ; X"]), [0.5], paths=200_000, seed=1).state.values.ravel()
    law = stats.poisson(10 * (1 - np.exp(-0.5)))
    seen = np.bincount(np.minimum(counts, 13).astype(int))
    assert stats.chisquare(seen, counts.size * np.append(law.pmf(range(13)), law.sf(12))).pvalue > 1e-3


def test_waiting_times_are_exponential():
    ends = yg.simulate(yg.JumpProcess(["X -> ; X"], initial={"X": 1}), [50], paths=400_000, seed=1).end_time
    assert stats.kstest(ends, "expon").pvalue > 1e-3
    assert stats.binomtest(int((ends > 8).sum()), ends.size, np.exp(-8)).pvalue > 1e-3


@pytest.mark.parametrize("model", [SIS, yg.example("predator-prey"), yg.example("wright-fisher", s=0.1, u=0.01)])
def test_laws_agree_with_the_master_equation(model):
    sampled, exact = yg.evolve(model, [2, 20], **SEEDED), yg.evolve(model, [2, 20])
    assert agrees(sampled, "expectation", exact.expectation)
    distance = abs(sampled.probability.reindex_like(exact.probability, fill_value=0) - exact.probability)
    assert 0.5 < distance.values.reshape(2, -1).sum(axis=1).max() / sampled.error_estimate < 1.6


def test_passage_reference_values():
    assert agrees(yg.extinction_time(SIS, **SEEDED), "mean_time", 68.00787862512)
    assert agrees(yg.extinction_time(yg.example("wright-fisher"), **SEEDED), "mean_time", 67.5171716674)
    assert agrees(yg.survival(yg.example("linear"), [100], **SEEDED), "survival", 1 - 0.054267047237)
    pair = yg.example("predator-prey")
    assert agrees(yg.extinction_time(pair, until="X == 0 or Y == 0", **SEEDED), "mean_time", 128.9448321928)
    first = yg.extinction_probability(pair, until="Y == 0", before="X == 0", **SEEDED)
    assert agrees(first, "extinction_probability", 0.6319943486716)


def test_long_run_reference_values():
    law = yg.quasi_stationary(SIS, **SEEDED)
    assert agrees(law, "expectation", 8.867514101271)
    assert abs(law.mean_time / 65.68542353565 - 1) < 4 * law.mean_time_error < 0.1
    dimers = yg.JumpProcess(["2 A -> B; A*(A - 1)", "B -> 2 A; B"], initial={"A": 4})
    assert agrees(yg.stationary(dimers, **SEEDED), "expectation", [4 - 72 / 25, 36 / 25])


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("10*(1 + sin(t))", 10 * (11 - np.cos(10))),
        ("1000*exp(-1e4*(t - 7)^2)", 10 * np.sqrt(np.pi)),
        ("where(mod(t, 2) < 0.5, 4, 0)", 10),
        (lambda t: 2 + np.cos(t), 20 + np.sin(10)),
    ],
    ids=["wave", "pulse", "season", "callable"],
)
def test_rates_that_change_with_time(rate, mean):
    assert agrees(yg.simulate(yg.JumpProcess([("-> X", rate)]), [10], paths=3000, seed=1), "expectation", mean)


def test_a_callable_of_the_state():
    model = yg.birth_death(lambda n: 2 * n * (20 - n) / 20, "n", initial=10)
    assert agrees(yg.extinction_time(model, method="ssa", seed=1, paths=2000), "mean_time", 68.00787862512)


def test_interventions_agree_with_the_master_equation():
    changes = [{"at": [1, 2], "set": {"X": "X/2 + 1"}}, {"when": "X >= 12", "set": {"X": 2, "b": 0.5}}]
    model = yg.JumpProcess(["X -> 2 X; b*X", "X -> ; X"], {"b": 1.5}, {"X": 4}, interventions=changes)
    for question, name in ((yg.evolve, "expectation"), (yg.survival, "survival")):
        assert agrees(question(model, [0.9, 1, 3], **SEEDED), name, question(model, [0.9, 1, 3])[name])
    assert yg.survival(model, [0.9], **SEEDED).survival == 1


def test_the_predator_spectrum_peaks_where_linear_noise_says():
    model = yg.example("predator-prey", N=3200)
    paths = yg.simulate(model, np.arange(0, 6000, 2.0), paths=30, seed=1).state.sel(species="X").values.T
    cycles, power = signal.welch(paths, fs=0.5, nperseg=512)
    frequencies, power = 2 * np.pi * cycles, power.mean(axis=0) / 2
    noise = yg.linear_noise(model, frequencies=frequencies).sel(species="X", species_2="X")
    assert frequencies[power.argmax()] == pytest.approx(noise.peak_frequency.item(), abs=frequencies[1])
    assert power.max() == pytest.approx(noise.peak_spectrum.item(), rel=0.2)


def test_an_end_that_may_never_come():
    result = yg.extinction_time(SIS, until="I >= 19", **SEEDED)
    assert result.mean_time == np.inf
    assert "never reach" in result.attrs["notes"]


def test_a_negative_rate_names_its_state():
    with pytest.raises(yg.ModelError, match=r"negative .* X = 6"):
        yg.simulate(yg.JumpProcess(["X -> 2 X; X*(5.5 - X)"], initial={"X": 1}), [5], seed=1)


def test_an_intervention_can_set_off_another():
    changes = [{"at": 1, "set": {"k": 3}}, {"when": "k > 2", "set": {"X": "X + 100"}}]
    run = yg.simulate(yg.JumpProcess(["-> X; k"], {"k": 1}, interventions=changes), [0, 1, 2], paths=1000, seed=1)
    assert agrees(run.sel(species="X"), "expectation", [0, 101, 104])


def test_a_species_that_has_yet_to_move_has_not_settled():
    model = yg.JumpProcess(["-> X; 20", "X -> ; X", "-> Y; 1e-8", "Y -> ; 1e-9*Y"])
    with pytest.warns(yg.AccuracyWarning, match="had not settled"):
        yg.stationary(model, method="ssa", paths=50, seed=1)


def test_an_intervention_reads_each_path_s_own_time():
    changes = [{"when": "X >= 8", "set": {"X": "floor(t)"}}]
    model = yg.JumpProcess(["X -> 2 X; 1.4*X", "X -> ; X"], initial={"X": 4}, interventions=changes)
    sampled, exact = (yg.evolve(model, [3], until="X == 1", **options) for options in (SEEDED, {}))
    assert agrees(sampled, "expectation", exact.expectation)
