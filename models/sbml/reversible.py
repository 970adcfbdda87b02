"""Splits the net rate of a reversible reaction into the propensities of its two directions."""

from collections.abc import Mapping

from ..expressions import ZERO, Expression, combine

Counts = Mapping[str, int]


def split(rate: Expression, reactants: Counts, products: Counts, values: Mapping[str, float]) -> list[Expression]:
    """Return the forward and the backward propensity, or nothing if the rate does not show them.

    The rate must be a non-negative factor times a difference, whose first part vanishes with each species that the
    reaction takes and changes, and whose second vanishes with each that it makes. Any other split gives the same mean
    but is a guess about the noise. `values` are the parameters, whose signs matter.
    """
    counts = {name: max(reactants.get(name, 0), products.get(name, 0)) for name in {*reactants, *products}}

    def is_positive(node: Expression) -> bool:
        return _is_non_negative(node.substitute(values), counts)

    if is_positive(rate):
        return [rate, ZERO]
    above, below = _factors(rate)
    signed = [each for each in above if not is_positive(each)]
    if len(signed) != 1 or not all(map(is_positive, below)):
        return []
    directions = [combine("+", terms) for terms in _terms(signed[0])]
    for direction, side in zip(directions, (reactants, products), strict=True):
        changed = (name for name in side if reactants.get(name) != products.get(name))
        if not is_positive(direction) or any(
            direction.substitute({**values, name: 0}).constant != 0 for name in changed
        ):
            return []
    common = [each for each in above if each is not signed[0]]
    return [combine("*", [*common, direction]) / combine("*", below) for direction in directions]


def _factors(node: Expression) -> tuple[list[Expression], list[Expression]]:
    """Return the factors of the numerator and of the denominator."""
    if node.op not in ("*", "/"):
        return [node], []
    (a, b), (c, d) = map(_factors, node.args)
    return (a + c, b + d) if node.op == "*" else (a + d, b + c)


def _terms(node: Expression) -> tuple[list[Expression], list[Expression]]:
    """Return the terms that are added, and those that are subtracted."""
    if node.op == "neg":
        return _terms(node.args[0])[::-1]
    if node.op in ("+", "-"):
        (a, b), (c, d) = map(_terms, node.args)
        return (a + c, b + d) if node.op == "+" else (a + d, b + c)
    above, below = _factors(node)
    minus = [each.op == "neg" or (each.constant or 0) < 0 for each in above]
    term = combine("*", (-each if flag else each for each, flag in zip(above, minus, strict=True)))
    term /= combine("*", below)
    return ([], [term]) if sum(minus) % 2 else ([term], [])


def _is_non_negative(node: Expression, counts: Counts) -> bool:
    """Whether the form shows that the value is not negative wherever the reaction can fire."""
    op, args = node.op, node.args
    if node.constant is not None:
        return node.constant >= 0
    if op in ("name", "exp", "abs", "sqrt") or node.is_condition:
        return True
    if op == "-" and args[0].op == "name" and args[1].constant is not None:
        return args[1].constant < counts.get(args[0].args[0], 0)  # a factor of X (X - 1) ...
    if op in ("+", "*", "/", "min", "max", "^", "where", "floor", "ceil", "tanh"):
        parts = args[:1] if op == "^" else args[1:] if op == "where" else args
        return (any if op == "max" else all)(_is_non_negative(part, counts) for part in parts)
    return False
