"""Reading "reactants -> products; rate"."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from .errors import ModelError
from .expressions.tokens import plain
from .limits import MAX_EXPRESSION_LENGTH, MAX_JUMP, require_within
from .names import checked_name, shown

_ARROW = re.compile(r"-{1,3}>|={1,2}>|[→⟶⇒⟹➔➝➞➜⇾⭢↦]")
_OTHER_ARROW = re.compile(r"<[-=]|[⇌⇄⇆↔⟷⇔←⟵]")
_TERM = re.compile(r"([0-9][0-9.,]*|\w+(?=[ *]))?\s*(?:\*\s*)?(\w+)")
_NOTHING = ("", "0", "∅", "Ø", "ø", "⌀", "{}")
_FORM = 'Write "reactants -> products; rate", as in "S + I -> 2 I; beta*S*I".'


@dataclass(frozen=True)
class Reaction:
    """A reaction with its rate as the user gave it."""

    reactants: dict[str, int]
    products: dict[str, int]
    rate: Any

    def change(self, species: str) -> int:
        """Return the net jump of one species."""
        return self.products.get(species, 0) - self.reactants.get(species, 0)

    @property
    def scheme(self) -> str:
        """The reaction without its rate."""
        sides = [
            " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items()) or "0"
            for side in (self.reactants, self.products)
        ]
        return " -> ".join(sides)


def parse_reaction(value: object, parameters: Mapping[str, float] = MappingProxyType({})) -> Reaction:
    """Read "scheme; rate", or the pair (scheme, rate), whose rate may be a number or a function.

    A count in the scheme may be one of `parameters`.
    """
    if isinstance(value, str):
        scheme, _, rate = value.partition(";")
        rate = rate.strip().removesuffix(";")
    elif isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[0], str):
        scheme, rate = value
    else:
        raise ModelError(f"A reaction must be text, or a pair of text and a rate; got {shown(value)}. {_FORM}")
    require_within(len(scheme), MAX_EXPRESSION_LENGTH, "characters in a reaction", "Shorten the names.")
    try:
        scheme = plain(scheme)
        if _OTHER_ARROW.search(scheme):
            raise ModelError("Write each direction as a reaction of its own, from left to right.")
        sides = _ARROW.split(scheme)
        if len(sides) != 2:
            raise ModelError(f"It has {len(sides) - 1} arrows, and needs one. {_FORM}")
        if isinstance(rate, str) and not rate:
            raise ModelError(f"It has no rate after a semicolon. {_FORM}")
        reactants, products = (_side(side, parameters) for side in sides)
        if not reactants and not products:
            raise ModelError(f"It has no species. {_FORM}")
    except ModelError as error:
        raise ModelError(f"Cannot read the reaction {shown(value)}. {error}") from None
    return Reaction(reactants, products, rate)


def _side(text: str, parameters: Mapping[str, float]) -> dict[str, int]:
    counts: dict[str, int] = {}
    if text.strip() in _NOTHING:
        return counts
    for term in text.split("+"):
        match = _TERM.fullmatch(" ".join(term.split())) if len(term.strip()) < 1000 else None
        if match is None or match[2].isdigit() or ((match[1] or "").isidentifier() and match[1] not in parameters):
            raise ModelError(f"{shown(term.strip())} is not a species or a count of one, such as I or 2 I. {_FORM}")
        count = str(parameters.get(match[1], match[1] or "1")).removesuffix(".0")
        if not count.isdecimal() or not 0 < int(count) <= MAX_JUMP:
            raise ModelError(f"The count {shown(count)} must be a whole number from 1 to the limit of {MAX_JUMP:,}.")
        name = checked_name(match[2], "species", dimension=True)
        counts[name] = counts.get(name, 0) + int(count)
    return counts
