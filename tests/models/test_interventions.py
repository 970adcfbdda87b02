import numpy as np
import pytest

import yaglom as yg


def decay(*interventions, **parameters):
    return yg.JumpProcess(["X -> ; k*X"], {"k": 1, **parameters}, {"X": 10}, interventions=interventions).network()


def test_timed_changes_are_sorted_and_rounded():
    network = decay(yg.Intervention(at=["T", 1], set={"X": "X/3 + t"}), T=4)
    assert [(event.at, event.apply([[10]], event.at).item()) for event in network.events] == [(1, 4), (4, 7)]
    assert network.breakpoints(10) == [1, 4]


def test_a_timed_change_of_a_parameter_makes_the_rates_depend_on_time():
    network = decay({"at": [1, 2], "set": {"base": "base/2"}}, k="2*base", base=4)
    assert [network.propensities([[1]], t).item() for t in (0.5, 1, 2.5)] == [8, 4, 2]
    assert not network.events


def test_a_condition_on_time_alone_is_a_set_time():
    (event,) = decay({"when": "2*t >= 5", "set": {"X": 0}}).events
    assert (event.at, event.when) == (2.5, None)


def test_a_condition_on_time_and_state_can_be_turned_by_either():
    timed, triggered = decay({"when": "t >= 3 and X < 5", "set": {"X": 20}}).events
    assert (timed.at, timed.apply([[4, 6]], 3).tolist(), triggered.at) == (3, [[20, 6]], None)


def test_a_triggered_change_of_a_parameter_is_remembered_in_the_state():
    network = decay({"when": "X < 5", "set": {"k": "k/2"}})
    assert network.events[0].apply([[4], [1]], 0).tolist() == [[4], [2]]
    assert network.propensities([[8, 8, 8], [0, 1, 2]]).tolist() == [[8, 4, 2]]


def test_once_disarms_the_condition():
    network = decay(yg.Intervention(when="X < 5", set={"X": 9}, once=True))
    (event,) = network.events
    assert event.when.at(network.variables, [[4, 4], [0, 1]]).tolist() == [1, 0]
    assert event.apply([[4], [0]], 0).tolist() == [[9], [1]]


@pytest.mark.parametrize(("change", "count"), [({"S": "S + I", "I": 0}, 1), ({"S": "S/2"}, 2)])
def test_a_conservation_law_is_used_only_if_interventions_keep_it(change, count):
    model = yg.JumpProcess(["S -> I; S"], initial={"S": 8}, interventions=[{"at": 1, "set": change}])
    assert len(model.network().variables) == count


@pytest.mark.parametrize(
    ("intervention", "message"),
    [
        ({"set": {"X": 1}}, "either at="),
        ({"at": 1}, "must change something"),
        ({"at": -1, "set": {"X": 1}}, "negative"),
        ({"at": 1, "sets": {"X": 1}}, "Did you mean 'set'"),
        ({"at": 1, "set": {"x": 1}}, "Did you mean 'X'"),
        ({"at": 1, "set": {"k": "X"}}, "random"),
        ({"when": "sin(t) > 0", "set": {"X": 1}}, "fixed time"),
        ({"when": "t >= k", "set": {"X": 1, "k": "k + 1"}}, "fixed time"),
    ],
)
def test_mistakes_are_named(intervention, message):
    with pytest.raises(yg.ModelError, match=message):
        decay(intervention)


def test_a_change_to_a_negative_count_is_named():
    with pytest.raises(yg.ModelError, match="X = 2 to X = -3"):
        decay({"at": 1, "set": {"X": "X - 5"}}).events[0].apply(np.array([[9, 2]]), 1)


def mean_count(model, times, species="X"):
    return yg.evolve(model, times).expectation.sel(species=species).values


def test_a_restocking_and_a_change_of_rate_give_the_exact_mean():
    changes = [{"at": 1, "set": {"X": "X + 5"}}, {"at": 2, "set": {"k": 3}}]
    model = yg.JumpProcess(["X -> ; k*X"], {"k": 1}, {"X": 10}, interventions=changes)
    restocked = 10 / np.e + 5
    np.testing.assert_allclose(mean_count(model, [1, 3]), [restocked, restocked * np.exp(-4)], rtol=1e-6)


def test_a_triggered_stop_caps_a_poisson_count():
    from scipy.stats import poisson

    model = yg.JumpProcess(["-> X; k"], {"k": 2}, interventions=[{"when": "X >= 4", "set": {"k": 0}}])
    np.testing.assert_allclose(mean_count(model, [1.5]), poisson(3).sf(range(4)).sum(), rtol=1e-6)
