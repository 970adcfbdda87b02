import numpy as np
import pytest

import yaglom as yg
from yaglom.models.reactions import parse_reaction

SIS = ["S + I -> 2 I; beta*S*I/N", "I -> S; I"]


def sis(**keywords):
    return yg.JumpProcess(SIS, {"beta": 2, "N": 100}, {"S": "N - I", "I": "N/20"}, **keywords)


@pytest.mark.parametrize(
    "text", ["2 I -> ; 1", "2I --> 0; 1", "I + I → ∅; 1;", "2*I => Ø ;1", " 2.0\u00a0I −> ; 1", ("2 I ⟶", 1)]
)
def test_spellings_of_a_reaction(text):
    reaction = parse_reaction(text)
    assert (reaction.reactants, reaction.products) == ({"I": 2}, {})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reactions": ["X -> "]}, "no rate"),
        ({"reactions": ["X; 1"]}, "0 arrows"),
        ({"reactions": ["X <-> Y; 1"]}, "each direction"),
        ({"reactions": ["1.5 X -> ; 1"]}, "whole number"),
        ({"reactions": ["X Y -> ; 1"]}, "not a species"),
        ({"reactions": []}, "at least one reaction"),
        ({"reactions": ["X -> ; dleta*X"], "parameters": {"delta": 1}}, "Did you mean 'delta'"),
        ({"initial": {"x": 1}}, "Did you mean 'X'"),
        ({"initial": {"X": -1}}, "from 0"),
        ({"initial": {"X": 0.5}}, "whole number"),
        ({"initial": {"X": 9}, "constraints": ["X <= 5"]}, "outside the constraint"),
        ({"constraints": ["X + 1"]}, "Expected a condition"),
        ({"parameters": {"a": "b", "b": "a"}}, "circle"),
        ({"parameters": {"a": float("nan")}}, "parameter a"),
        ({"size": 0}, "positive"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(yg.ModelError, match=message):
        yg.JumpProcess(**{"reactions": ["X -> ; X"], **keywords})


def test_conservation_leaves_the_species_that_can_die_out():
    network = sis().network()
    assert (network.variables, network.species, network.upper.tolist()) == (("I",), ("S", "I"), [100])
    assert network.report([[30]]).tolist() == [[70], [30]]
    assert network.propensities([[0, 30, 100]]).tolist() == [[0, 42, 0], [0, 30, 100]]


def test_another_start_keeps_or_sets_the_totals():
    assert sis().network({"I": 7}).report([[7]]).ravel().tolist() == [93, 7]
    assert sis().network({"I": 7, "S": 3}).upper.tolist() == [10]


def test_a_dimer_keeps_the_parity_of_its_total():
    network = yg.JumpProcess(["2 A -> B; A*(A - 1)", "B -> 2 A; B"], initial={"A": 5}).network()
    assert network.report([[0, 1, 2]]).tolist() == [[5, 3, 1], [0, 1, 2]]
    assert network.upper.tolist() == [2]


def test_a_reaction_needs_its_reactants_and_an_allowed_destination():
    network = yg.JumpProcess(["2 X -> ; 1", "-> 3 X; 1"], constraints=["X <= 5"]).network()
    assert network.propensities([range(6)]).tolist() == [[0, 0, 1, 1, 1, 1], [1, 1, 1, 0, 0, 0]]


def test_a_bad_rate_names_the_reaction_and_the_state():
    with pytest.raises(yg.ModelError, match=r"'0 -> X; 3 - X' is negative \(-1\) at the state X = 4"):
        yg.JumpProcess(["-> X; 3 - X"]).network().propensities([range(6)])
    with pytest.raises(yg.ModelError, match="not finite"):
        yg.JumpProcess(["-> X; 1/X"]).network().propensities([[0]])


def test_a_rate_that_misses_zero_by_rounding_is_zero():
    for capacity in range(3, 60):
        network = yg.JumpProcess([f"-> n; 0.7*n - 0.7/{capacity}*n^2"]).network()
        assert network.propensities([[capacity]]).item() == 0


def test_models_are_immutable_and_copies_follow_their_parameters():
    parameters = {"N": 100, "half": "N/2"}
    model = yg.JumpProcess(["X -> ; X"], parameters, {"X": "half"}, size="N")
    parameters["N"] = 0
    larger = model.with_parameters(size=300)
    assert (model.with_parameters().initial["X"], larger.initial["X"], larger.size) == (50, 150, 300)
    with pytest.raises(AttributeError, match="immutable"):
        model.size = 3
    with pytest.raises(yg.ModelError, match="Did you mean 'N'"):
        model.with_parameters(n=3)


@pytest.mark.parametrize("birth", ["2*x*(1 - x)", lambda x: 2 * x * (1 - x)])
def test_rates_in_densities_scale_with_the_size(birth):
    model = yg.birth_death(birth, "x", density="x", size=10, initial="size/2").with_parameters(size=100)
    np.testing.assert_allclose(model.network().propensities([[30]]).ravel(), [42, 30])
    assert dict(model.initial) == {"n": 50}


def test_a_start_may_be_a_density():
    assert yg.birth_death("x", "x", density="x", size=50, initial={"x": 0.3}).initial == {"n": 15}
    with pytest.raises(yg.ModelError, match="density= names"):
        yg.birth_death("x", "x", size=50)


def test_a_parameter_may_set_the_size_of_a_jump():
    model = yg.JumpProcess((f"-> {count}X; 1" for count in ("burst ", "burst*", "2")), {"burst": 5})
    assert model.with_parameters(burst=8).network().jumps.ravel().tolist() == [8, 8, 2]
    with pytest.raises(yg.ModelError, match="whole number"):
        model.with_parameters(burst=2.5)


def test_models_print_as_their_reactions():
    model = sis(name="<b>&", observables={"share": "I/N"})
    for text in ("S + I -> 2 I  at rate beta*S*I/N", "S = 100 - I", "share = I/N"):
        assert text in repr(model)
    assert "S + I -&gt; 2 I" in model._repr_html_()
    assert "<b>&lt;b&gt;&amp;</b>" in model._repr_html_()


def test_wright_fisher_selects_and_then_mutates():
    chain = yg.WrightFisher(10, selection=1, mutation=(0.1, 0.02), initial=5)
    np.testing.assert_allclose(chain.success([0, 5, 10]), [0.02, 2 / 3 * 0.9 + 0.02 / 3, 0.9])


@pytest.mark.parametrize(
    "keywords", [{"population": 2.5}, {"selection": -1}, {"mutation": 2}, {"mutation": [0] * 3}, {"initial": 11}]
)
def test_wright_fisher_refuses_impossible_values(keywords):
    with pytest.raises(yg.ModelError, match=next(iter(keywords))):
        yg.WrightFisher(**{"population": 10, **keywords})
