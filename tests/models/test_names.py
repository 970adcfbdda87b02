import pytest

import yaglom as yg
from yaglom.models.names import is_reserved
from yaglom.results.schema import QUANTITIES


def test_no_species_can_take_the_name_of_a_result_variable():
    missing = sorted(name for name in QUANTITIES if not is_reserved(name))
    assert not missing, f"Add to RESERVED in models/names.py: {' '.join(missing)}"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reactions": ["density -> ; 1"]}, "results have a variable of that name.*'Density'"),
        ({"reactions": ["X -> X_density; 1"], "size": 5}, "'X_density'.*results"),
        ({"parameters": {"t": 1}}, "it is time"),
        ({"parameters": {"X": 1}}, "both the parameters and the species"),
        ({"parameters": {"a b": 1}}, "cannot name a parameter"),
        ({"parameters": {"µ": 1, "μ": 2}}, "twice"),
    ],
)
def test_unusable_names_are_refused(keywords, message):
    with pytest.raises(yg.ModelError, match=message):
        yg.JumpProcess(**{"reactions": ["X -> ; X"], **keywords})


def test_look_alike_spellings_are_one_name():
    model = yg.JumpProcess(["X -> ; μ*R0*X"], {"µ": 2, "R₀": 3}).with_parameters(R0=4)
    assert model.network().propensities([[1]]).item() == 8
