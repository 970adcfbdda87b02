"""Seeded random input: the parsers give an answer or a ModelError, and never run what they read."""

# ruff: noqa: SIM905

import contextlib
import random

import numpy as np
import pytest

import yaglom as yg
from yaglom.models import catalogue
from yaglom.models.expressions import parse
from yaglom.models.expressions.functions import FUNCTIONS
from yaglom.models.files import model_from_text
from yaglom.models.reactions import parse_reaction

VALUES = {"x": 0.7, "y": 1.9, "t": 0.2}
PIECES = [
    *"x y t 0 1 2.5 1e308 1e-320 1e999 inf nan pi e + - * / ^ ** % ( ) ( ) , , < <= == != and or not ; . _ [ ]".split(),
    *"' \" \\ # : = -> --> → ∅ ² ⁻¹ √ × − ½ ٣ ① β \0 \ud800 lambda __class__ 00 1_0".split(),
    *(f"{name}(" for name in FUNCTIONS),
    *(" ", "\n", "\u200b"),
]


def soup(rng, pieces, most=12):
    return rng.choice(["", " "]).join(rng.choices(pieces, k=rng.randint(0, most)))


def formula(rng, depth, leaves=("x", "y", "t", "2", "0.5", "3", "0", "1")):
    """Return text that Python reads as we should, with only some of its brackets."""
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(leaves)
    a, b = (formula(rng, depth - 1, leaves) for _ in range(2))
    forms = ["{}+{}", "{} - {}", "{}*{}", "{}/({}+9.1)", "-{}", "({})", "({})**2", "min({}, {})", "sin({})", "-({})*{}"]
    return rng.choice(forms).format(a, b)


def test_random_text_is_an_expression_or_a_model_error():
    rng, read = random.Random(1), 0
    for _ in range(6000):
        with contextlib.suppress(yg.ModelError):
            expression = parse(soup(rng, PIECES, rng.choice([3, 12])), VALUES, "the test")
            assert np.ndim(expression(VALUES)) == np.ndim(expression.derivative("x")(VALUES)) == 0
            read += 1
    assert read > 100


def test_arithmetic_agrees_with_python_and_survives_printing():
    rng = random.Random(2)
    for _ in range(1000):
        text = formula(rng, 4)
        expression = parse(text, VALUES, "the test")
        expected = pytest.approx(eval(text, {"sin": np.sin, **VALUES}), rel=1e-9, abs=1e-12)
        assert expression(VALUES) == expected, text
        assert parse(str(expression), VALUES, "the test")(VALUES) == expected, text


def test_random_text_is_a_reaction_or_a_model_error():
    rng, read = random.Random(3), 0
    terms = ["X", "X", "Y", "2", "2", "0", "+", "+", " ", "∅", "1.5", "β", "²", "٣", "*", "-", "9" * 30, "t", ">"]
    for _ in range(4000):
        text = f"{soup(rng, terms, 3)}{rng.choice(['->', '->', '→', '<->', ''])}{soup(rng, terms, 3)}; 1"
        for each in (text, soup(rng, PIECES)):
            with contextlib.suppress(yg.ModelError):
                reaction = parse_reaction(each)
                again = parse_reaction((reaction.scheme, 1))
                assert (again.reactants, again.products) == (reaction.reactants, reaction.products)
                read += 1
    assert read > 100


def test_random_processes_give_a_diffusion_or_a_model_error():
    rng, built = random.Random(4), 0
    leaves = ("X", "X", "Y", "X*Y", "(9 - X)", "(X < 7)", "(12 - X - Y)", "2", "0", "1e308", "t", "(X - 1)")
    sides = ["", "", "X", "Y", "X + Y", "2 X"]
    for _ in range(400):
        reactions = [
            f"{rng.choice(sides)} -> {rng.choice(sides)}; {formula(rng, rng.choice([0, 0, 1, 2]), leaves)}"
            for _ in range(rng.randint(1, 4))
        ]
        with contextlib.suppress(yg.ModelError):
            start = {"X": rng.randint(0, 5), "Y": rng.randint(0, 5)}
            diffusion = yg.JumpProcess(reactions, initial=start).diffusion()
            assert diffusion.domain.contains(diffusion.start), reactions
            built += 1
    assert built > 100


@pytest.mark.parametrize("name", catalogue.names())
def test_a_damaged_model_file_is_a_model_or_a_model_error(name):
    rng, refused = random.Random(5), 0
    values = [
        "[]",
        "{}",
        "true",
        "1979-05-27",
        "[[1]]",
        '{ a = "b" }',
        '""',
        "-1",
        "nan",
        "inf",
        '["x", 1]',
        "0",
        '"N"',
    ]
    keys = "size constraints observables interventions diffusion domain boundaries initial noise killing name".split()
    for _ in range(200):
        lines = catalogue.source(name).split("\n")
        row = rng.randrange(len(lines))
        key = lines[row].partition("=")[0] if "=" in lines[row] else rng.choice(keys)
        cut = rng.randint(0, len(lines[row]))
        lines[row] = rng.choice(
            [f"{key} = {rng.choice(values)}", lines[row][:cut] + soup(rng, PIECES, 2) + lines[row][cut:]]
        )
        try:
            model_from_text("\n".join(lines)).to_toml()
        except yg.ModelError:
            refused += 1
    assert refused > 50


def test_no_code_runs(tmp_path):
    mark = tmp_path / "ran"
    for code in (f"open({str(mark)!r}, 'w')", f"__import__('pathlib').Path({str(mark)!r}).touch()"):
        for keywords in ({"reactions": [f"X -> ; {code}"]}, {"parameters": {"a": code}}, {"constraints": [code]}):
            with pytest.raises(yg.ModelError):
                yg.JumpProcess(**{"reactions": ["X -> ; X"], **keywords})
    assert not mark.exists()
