from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import yaglom as yg

J = yg.JumpProcess
SEEDED = {"method": "sde", "seed": 1, "paths": 2000}


def seir(size, infected=3, contact="2"):
    reactions = [f"S + I -> E + I; {contact}*S*I/N", "E -> I; 2*E", "I -> R; I"]
    return J(reactions, {"N": size}, {"S": size - infected, "E": 0, "I": infected, "R": 0})


def cascade(length, inflow):
    """From an empty start, its counts are independent Poisson variables."""
    steps = [f"X{k} -> X{k + 1}; X{k}" for k in range(length - 1)]
    return J([("-> X0", inflow), *steps, f"X{length - 1} -> ; X{length - 1}"])


def agrees(result, name, exact):
    return bool((abs(result[name] - exact) <= 4 * result.standard_error + 1e-9).all())


def is_poisson(run, means):
    spread = np.sqrt((means + 2 * means**2) / run.sizes["path"])
    variances = np.einsum("tii->ti", run.covariance.values)
    return agrees(run, "expectation", means) and bool((abs(variances - means) <= 4 * spread).all())


def test_twenty_species_have_their_exact_moments():
    run = yg.simulate(cascade(20, 5000), [12], **SEEDED | {"paths": 500})
    assert is_poisson(run, 5000 * stats.gamma.cdf(12, np.arange(1, 21))[None])
    assert run.state.min() >= 0
    assert (run.state[0, :, 0] % 1 != 0).mean() > 0.9


def test_a_large_population_costs_few_steps():
    run = yg.simulate(cascade(3, 1e6), [1, 3], **SEEDED | {"paths": 300})
    assert is_poisson(run, 1e6 * stats.gamma.cdf([[1], [3]], [1, 2, 3]))
    assert run.events < 300 * 20_000


@pytest.mark.parametrize(
    "inflow", ["where(t < 1, 600*t, 0)", lambda t: np.where(t < 1, 600 * t, 0.0)], ids=["text", "callable"]
)
def test_rates_that_change_with_time(inflow):
    times, born = np.array([1, 3, 7.0]), (np.arange(10_000) + 0.5) / 10_000
    means = (600 * born * stats.poisson.pmf(np.arange(3)[:, None], times[:, None, None] - born)).mean(axis=2)
    assert is_poisson(yg.simulate(cascade(3, inflow), times, **SEEDED | {"paths": 400}), means)


def test_each_reaction_has_one_noise():
    run = yg.simulate(J(["-> X + Y; 4000", "-> Y + 2 Z; 1000", "-> Z; 500"]), [1], **SEEDED)
    exact = np.array([[4000, 4000, 0], [4000, 5000, 2000], [0, 2000, 4500]])
    assert abs(run.covariance[0] - exact).max() < 4 * 5000 * np.sqrt(2 / 2000)


def test_an_epidemic_agrees_with_the_master_equation():
    model = seir(100)
    assert agrees(yg.evolve(model, [3, 8], **SEEDED), "expectation", yg.evolve(model, [3, 8], tol=1e-4).expectation)
    assert agrees(yg.extinction_time(model, **SEEDED), "mean_time", yg.extinction_time(model).mean_time)


def test_a_large_epidemic_fades_as_a_branching_process_does_and_keeps_its_total():
    model = seir(10**6)
    chance = yg.extinction_probability(model, until="E + I == 0", before="I >= 500", **SEEDED)
    assert agrees(chance, "extinction_probability", 1 / 8)
    run = yg.simulate(model, [20, 200], **SEEDED | {"paths": 200})
    assert (run.state.sum("species") == 10**6).all()
    assert (run.state[-1].sel(species=["E", "I"]) == 0).all()


def test_an_extinct_species_stays_so_while_the_others_go_on():
    model = J(["-> X; 500", "X -> Y; X", "Y -> ; Y", "Z + Y -> Y; Z*Y/500"], initial={"X": 500, "Y": 500, "Z": 300})
    run = yg.simulate(model, [25, 30], **SEEDED | {"paths": 500})
    assert (run.state.sel(species="Z") == 0).all()
    assert agrees(run, "expectation", [500, 500, 0])


def test_an_end_is_met_exactly_between_steps():
    model, times = J(["-> X; 1000", "-> Y; 500", "-> Z; 2000"]), np.array([0.95, 1, 1.05])
    assert agrees(
        yg.survival(model, times, until="X + Y == 1500", **SEEDED), "survival", stats.gamma(1500).sf(1500 * times)
    )
    stopped = yg.simulate(model, [9], until="X + Y == 1500", **SEEDED).state[0]
    assert (stopped[:, 0] + stopped[:, 1] == 1500).all()


def test_an_enzyme_that_is_nearly_all_bound_keeps_its_count_in_the_law():
    reactions = ["E + A -> C; E*A", "C -> E + A; C", "E + B -> D; E*B", "D -> E + B; D", "-> P; C + D"]
    model = J(reactions, initial={"E": 400, "A": 600, "B": 600})
    law = yg.evolve(model, [0.05], **SEEDED | {"paths": 500})
    assert law.E.where(law.probability[0] > 0).min() == 0
    assert law.probability.sum() == pytest.approx(1)


def test_constraints_and_the_zeros_of_rates_hold():
    model = J(["-> X; 900", "-> Y; 900", "-> Z; 9*(200 - Z)", "Z -> ; Z/50"], constraints=["X^2 + Y^2 <= 500^2"])
    x, y, z = yg.simulate(model, [2], **SEEDED).state.values[0].T
    assert (x**2 + y**2 <= 500**2).all()
    assert (np.minimum((x + 1) ** 2 + y**2, x**2 + (y + 1) ** 2) > 500**2).all()
    assert z.max() == 200
    assert stats.binomtest(int((200 - z).sum()), 200 * 2000, 0.02 / 9.02).pvalue > 1e-3


def test_long_run_laws():
    few = SEEDED | {"paths": 500}
    assert agrees(yg.stationary(cascade(3, 300), **few), "expectation", 300)
    model = J(["-> X; 300", "X -> Y; X", "Y -> ; Y", "Z -> ; Z/2"], initial={"Z": 1})
    law = yg.quasi_stationary(model, until="Z == 0", **few)
    assert abs(2 * law.decay_rate - 1) < 4 * law.mean_time_error


def test_a_seed_gives_one_result_wherever_it_runs():
    def states(**where):
        return yg.simulate(seir(5000, 50, "(2 + sin(t))"), [2, 9], **SEEDED | {"paths": 70}, **where).state

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert states(threads=1).equals(states(threads=3))
        assert states(threads=1).equals(states(executor=pool))


def test_a_long_step_is_caught():
    model = J(["X -> Y; X", "Y -> Z; Y", "Z -> ; Z"], initial=dict.fromkeys("XYZ", 10**8))
    with pytest.warns(yg.AccuracyWarning, match="time step"):
        run = yg.simulate(model, [2], time_step=0.05, **SEEDED | {"paths": 200})
    assert run.step_error[0, 0] > abs(run.expectation[0, 0] - 1e8 * np.exp(-2)) > 4 * run.standard_error[0, 0]


def test_explosions_and_bad_rates():
    others = ["-> Y; 1", "-> Z; 1"]
    with pytest.warns(yg.AccuracyWarning, match="left the range"):
        assert (
            yg.simulate(J(["X -> 2 X; X^2", *others], initial={"X": 99}), [1], **SEEDED | {"paths": 5}).unfinished == 5
        )
    with pytest.raises(yg.ModelError, match="negative"):
        yg.simulate(J(["-> X; 900", "-> X; 300.5 - X", *others]), [1], **SEEDED)


def test_a_path_at_rest_waits_for_a_later_inflow_and_no_longer():
    model = cascade(3, "where(t > 5 and t < 6, 300, 0)")
    assert agrees(yg.simulate(model, [4, 6], **SEEDED).sel(species="X0"), "expectation", [0, 300 * (1 - 1 / np.e)])
    with pytest.warns(yg.AccuracyWarning, match="Only 0 of"):
        assert yg.extinction_probability(model, until="X0 >= 1000", **SEEDED | {"paths": 200}).unfinished == 0
