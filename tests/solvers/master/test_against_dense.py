"""Models from ecology, epidemiology and gene expression, and random ones, against dense elimination."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.sparse.linalg import spsolve

import yaglom as yg

JUMPS = [(1, 0), (0, 1), (-1, 1), (1, -1), (2, 0), (-2, 1), (1, 1), (-1, -1), (0, 3)]


def random_process(seed):
    """Return a model on a triangle that surely dies out, and its moves."""
    generator = np.random.default_rng(seed)
    top = int(generator.integers(8, 18))
    jumps = [(-1, 0), (0, -1), *(JUMPS[k] for k in generator.choice(len(JUMPS), 4, replace=False))]
    weights = generator.lognormal(0, 1, (len(jumps), 3)).round(3) + 0.01
    reactions = [
        " -> ".join(" + ".join(f"{n} {name}" for n, name in zip(side, "XY", strict=True) if n > 0) for side in sides)
        + f"; {a}*X + {b}*Y + {c}*X*Y/{top}"
        for sides, (a, b, c) in zip((((-i, -j), (i, j)) for i, j in jumps), weights, strict=True)
    ]

    def moves(x, y):
        for (i, j), (a, b, c) in zip(jumps, weights, strict=True):
            if min(x + i, y + j) >= 0 and x + i + y + j <= top:
                yield (x + i, y + j), a * x + b * y + c * x * y / top

    return yg.JumpProcess(reactions, initial={"X": 3, "Y": 2}, constraints=[f"X + Y <= {top}"]), moves


@pytest.mark.parametrize("seed", range(12))
def test_random_models(dense, seed):
    model, moves = random_process(seed)
    chain, time, law = dense((3, 2), moves), yg.extinction_time(model), yg.quasi_stationary(model)
    means = chain.solve(1)
    np.testing.assert_allclose(chain.read(time.mean_time_by_state, "XY"), means, rtol=1e-11)
    assert time.std_time.item() ** 2 == approx(chain.solve(2 * means)[0] - means[0] ** 2, rel=1e-10)
    assert law.probability.min() >= 0
    assert law.probability.sum().item() == approx(1, abs=1e-12)
    # The forward and backward problems agree: from the quasi-stationary law the time is exponential.
    again = yg.extinction_time(model, initial=law)
    assert (again.mean_time.item(), again.std_time.item()) == approx((law.mean_time.item(),) * 2, rel=1e-10)

    ends = {"until": "X >= 6", "before": "Y == 0"}
    race = dense((3, 2), moves, lambda x, y: x >= 6 or y == 0)
    chance = race.chance(race.counts[0] >= 6)
    assert yg.extinction_probability(model, **ends).extinction_probability.item() == approx(chance[0], rel=1e-11)
    assert yg.extinction_time(model, **ends).mean_time == np.inf
    if chance[0]:
        given = yg.extinction_time(model, conditional=True, **ends).mean_time.item()
        assert given == approx(race.solve(chance)[0] / chance[0], rel=1e-11)


def test_competition_with_absorbing_faces(dense):
    reactions = ["X -> 2 X; 2*X", "Y -> 2 Y; 2*Y", "X -> ; X*(1 + (X + 0.5*Y)/4)", "Y -> ; Y*(1 + (Y + 0.7*X)/4)"]
    model = yg.JumpProcess(reactions, initial={"X": 3, "Y": 3})

    def moves(x, y):
        births = [((x + 1, y), 2 * x), ((x, y + 1), 2 * y)] if x + y < 42 else []
        return [*births, ((x - 1, y), x * (1 + (x + 0.5 * y) / 4)), ((x, y - 1), y * (1 + (y + 0.7 * x) / 4))]

    assert yg.extinction_time(model).mean_time.item() == approx(dense((3, 3), moves).solve(1)[0], rel=1e-9)
    race = dense((3, 3), moves, lambda x, y: x * y == 0)
    lost = yg.extinction_probability(model, until="X == 0", before="Y == 0").extinction_probability.item()
    assert lost == approx(race.chance(race.counts[0] == 0)[0], rel=1e-9)
    rate, exact = race.slowest()
    law = yg.quasi_stationary(model, until="X == 0 or Y == 0")
    assert law.decay_rate.item() == approx(rate, rel=1e-9)
    assert np.abs(race.read(law.probability, "XY") - exact).sum() < 1e-9


def test_vector_borne_epidemic(dense):
    reactions = ["S -> I; 6*S*V/30", "I -> S; I", "U -> V; 9*U*I/20", "V -> U; 2*V"]
    model = yg.JumpProcess(reactions, initial={"S": 18, "I": 2, "U": 30, "V": 0})

    def moves(i, v):
        return [((i + 1, v), (20 - i) * v / 5), ((i - 1, v), i), ((i, v + 1), 0.45 * (30 - v) * i), ((i, v - 1), 2 * v)]

    exact = dense((2, 0), moves).solve(1)[0]
    assert exact > 1e15
    assert yg.extinction_time(model).mean_time.item() == approx(exact, rel=1e-11)


def test_seir(dense):
    model = yg.JumpProcess(["S + I -> E + I; S*I/6", "E -> I; 2*E", "I -> R; I"], initial={"S": 12, "E": 0, "I": 1})

    def moves(s, e, i):
        return [((s - 1, e + 1, i), s * i / 6), ((s, e - 1, i + 1), 2 * e), ((s, e, i - 1), i)]

    chain = dense((12, 0, 1), moves)
    assert yg.extinction_time(model).mean_time.item() == approx(chain.solve(1)[0], rel=1e-12)
    untouched = chain.solve(chain.rates @ (chain.counts[0] * ~chain.running))[0]
    assert yg.stationary(model).expectation.sel(species="S").item() == approx(untouched, rel=1e-12)


def test_slow_gene_with_large_bursts():
    reactions = ["Off -> On; 0.05*Off", "On -> Off; 0.1*On", "On -> On + 20 P; 2*On", "P -> ; 0.1*P"]
    law = yg.stationary(yg.JumpProcess(reactions, initial={"Off": 1}))
    mean = 400 / 3
    variance = mean * 21 / 2 + 400**2 * (2 / 9) * 0.1 / 0.25
    assert law.expectation.sel(species="P").item() == approx(mean, rel=1e-9)
    assert law.covariance.sel(species="P", species_2="P").item() == approx(variance, rel=1e-8)


def test_predation_digs_no_well_at_the_rim():
    model = yg.JumpProcess(["X -> 2 X; X", "X + Y -> 2 Y; X*Y/5", "Y -> ; Y"], initial={"X": 5, "Y": 5})
    # Paths that leave this box are dropped. They are too few to show.
    side = 220
    x, y = np.indices((side, side)).reshape(2, -1) + 1
    matrix = sparse.diags_array(x + x * y / 5 + y)
    for i, j, rate in [(1, 0, x), (-1, 1, x * y / 5), (0, -1, y)]:
        k = np.flatnonzero((np.minimum(x + i, y + j) > 0) & (np.maximum(x + i, y + j) <= side))
        matrix = matrix - sparse.csr_array((rate[k], (k, k + i * side + j)), shape=matrix.shape)
    exact = spsolve(sparse.csc_array(matrix), np.ones(x.size))[4 * side + 4]
    assert yg.extinction_time(model, until="X == 0 or Y == 0", tol=1e-6).mean_time.item() == approx(exact, rel=1e-6)


def test_an_oscillator_whose_flow_runs_off_at_small_counts():
    model = yg.JumpProcess(["-> X; 1", "X -> Y; 3*X", "2 X + Y -> 3 X; X*(X - 1)*Y", "X -> ; X"])
    assert yg.stationary(model).expectation.sel(species="X").item() == approx(1, rel=1e-7)


def test_sir_final_size():
    """Ball's triangular equations give the law of the number of further cases."""
    size, exact = 14, []
    for cases in range(size):
        escape = 1 / (1 + 2 * (size - 1 - cases) / size)
        earlier = sum(math.comb(size - 1 - k, cases - k) * p / escape ** (k + 1) for k, p in enumerate(exact))
        exact.append((math.comb(size - 1, cases) - earlier) * escape ** (cases + 1))
    law = yg.stationary(yg.example("sir", N=size))
    assert law.probability.sel(I=0).values[::-1] == approx(exact, rel=1e-9)


@pytest.mark.parametrize("first", [1, 3])
def test_the_chance_of_a_major_outbreak_tends_to_that_of_the_branching_process(first):
    def gap(size):
        outbreak = yg.extinction_probability(yg.example("sir", N=size, i0=first), until="R >= N/4")
        return abs(outbreak.extinction_probability.item() - (1 - 0.5**first))

    assert gap(600) < 0.3 * gap(150) < 0.01


def test_an_end_that_cannot_be_reached():
    model = yg.JumpProcess(["-> 2 X; 3", "2 X -> ; X*(X - 1)"], initial={"X": 4})
    assert yg.extinction_probability(model, until="X == 3").extinction_probability == 0
    time = yg.extinction_time(model)
    assert time.mean_time == np.inf
    assert "until" in time.attrs["notes"]


def test_a_start_that_has_already_ended():
    model = yg.example("sis", N=20)
    assert yg.extinction_time(model, initial={"I": 0}).mean_time == 0
    assert yg.extinction_probability(model, until="I == 0", before="I == 10").extinction_probability == 0
    with pytest.raises(yg.ModelError, match="already ended"):
        yg.quasi_stationary(model, initial={"I": 0})
    half = yg.extinction_time(model, initial=np.bincount([0, 10], minlength=21) / 2)
    assert half.mean_time.item() == approx(68.00787862512 / 2, rel=1e-11)


def test_several_closed_classes_that_keep_moving():
    reactions = ["U -> A; U", "U -> B; 3*U", "-> X; 5*A + 50*B", "X -> ; X"]
    law = yg.stationary(yg.JumpProcess(reactions, initial={"U": 1}))
    assert not law.unique
    assert law.expectation.sel(species="X").item() == approx(5 / 4 + 50 * 3 / 4, rel=1e-8)


def test_a_triggered_cull(dense):
    cull = yg.Intervention(when="n >= 30", set={"n": 5})
    model = yg.birth_death("2*n", "n", initial=2, interventions=[cull])
    chain = dense((2,), lambda n: [((5 if n == 29 else n + 1,), 2 * n), ((n - 1,), n)])
    assert yg.extinction_time(model).mean_time.item() == approx(chain.solve(1)[0], rel=1e-11)


def test_a_trigger_that_changes_a_parameter(dense):
    control = yg.Intervention(when="n >= 20", set={"b": 0.5})
    model = yg.birth_death("b*n", "n", {"b": 2}, initial=2, interventions=[control])

    def moves(n, on):
        return [((n + 1, on or n == 19), (0.5 if on else 2) * n * (n < 90)), ((n - 1, on), n)]

    assert yg.extinction_time(model).mean_time.item() == approx(dense((2, False), moves).solve(1)[0], rel=1e-9)


def test_a_switch_does_not_make_a_closed_population_infinite(dense):
    switches = [yg.Intervention(when="I >= 6", set={"b": 0.5}), yg.Intervention(when="I <= 2", set={"b": 2})]
    model = yg.JumpProcess(["S + I -> 2 I; b*S*I/20", "I -> R; I"], {"b": 2}, {"S": 19, "I": 1}, interventions=switches)

    def moves(s, i, b):
        return [((s - 1, i + 1, 0.5 if i == 5 else b), b * s * i / 20), ((s, i - 1, 2 if i == 3 else b), i)]

    result = yg.extinction_time(model, memory="2 MB")
    assert result.mean_time.item() == approx(dense((19, 1, 2), moves).solve(1.0)[0], rel=1e-12)


def test_equally_slow_classes_in_series():
    stages = yg.JumpProcess(["X -> X + Y; X", "X -> ; X", "Y -> ; Y"], initial={"X": 2, "Y": 0})
    result = yg.quasi_stationary(stages)
    assert result.decay_rate.item() == approx(1, rel=1e-9)
    assert result.probability.sel(X=0, Y=1).item() == approx(1, rel=1e-9)


def test_a_conditional_time_where_some_states_cannot_reach_the_end(dense):
    model = yg.JumpProcess(["X -> 2 X; 2*X", "2 X -> ; X*(X - 1)/4", "X -> Y; X", "2 Y -> ; Y"], initial={"X": 2})

    def moves(x, y):
        pairs = [((x + 1, y), 2 * x), ((x - 2, y), x * (x - 1) / 4), ((x - 1, y + 1), x), ((x, y - 2), y * (y > 1))]
        return [(state, rate) for state, rate in pairs if max(state) < 32]

    chain = dense((2, 0), moves, lambda x, y: y >= 4)
    chance = chain.chance(chain.counts[1] >= 4)
    result = yg.extinction_time(model, until="Y >= 4", conditional=True)
    assert result.mean_time.item() == approx(chain.solve(chance)[0] / chance[0], rel=1e-8)


def test_survivors_divide_between_closed_classes():
    reactions = ["A -> B; A", "A -> C; 3*A", "A -> ; 4*A", "-> Y; 2*B + 9*C", "Y -> ; Y"]
    result = yg.quasi_stationary(yg.JumpProcess(reactions, initial={"A": 1, "B": 0, "C": 0, "Y": 0}))
    assert result.decay_rate == 0
    assert result.expectation.values == approx([0, 1 / 4, 3 / 4, 29 / 4], rel=1e-8)
