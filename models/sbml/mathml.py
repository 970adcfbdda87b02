"""libSBML's syntax trees as expressions."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any

from ..errors import ModelError
from ..expressions import ONE, ZERO, Expression, apply, combine, number, symbol
from ..expressions.functions import ALIASES, FUNCTIONS
from .document import refuse

Build = Callable[..., Expression]
Lookup = Callable[[str], Expression]

_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_REFUSED = {"FUNCTION_DELAY": "delay", "FUNCTION_RATE_OF": "rateOf"}


def _quotient(a: Expression, b: Expression) -> Expression:
    return apply("sign", a / b) * apply("floor", apply("abs", a / b))


def _xor(*parts: Expression) -> Expression:
    return apply("==", apply("mod", combine("+", (apply("!=", part, 0) for part in parts)), 2), 1)


def _relation(op: str, *parts: Expression) -> Expression:
    return combine("and", (apply(op, a, b) for a, b in pairwise(parts)))


def _piecewise(*parts: Expression) -> Expression:
    result = FUNCTIONS["piecewise"][0](*parts)
    truths = all(value.is_condition or value.constant in (0, 1) for value in parts[::2])
    return apply("!=", result, 0) if truths and any(value.is_condition for value in parts[::2]) else result


# Keyed by libSBML's name for the type of a node. The functions that we spell alike are found by name.
_BUILDERS: dict[str, Build] = {
    "PLUS": lambda *parts: combine("+", parts),
    "TIMES": lambda *parts: combine("*", parts),
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "DIVIDE": lambda a, b: a / b,
    "POWER": lambda a, b: a**b,
    "FUNCTION_POWER": lambda a, b: a**b,
    "FUNCTION_ROOT": lambda degree, x: apply("sqrt", x) if degree.constant == 2 else x ** (1 / degree),
    "FUNCTION_LOG": lambda base, x: apply("log", x) / apply("log", base),
    "FUNCTION_PIECEWISE": _piecewise,
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
    "FUNCTION_MIN": lambda first, *rest: combine("min", (first, *rest)),
    "FUNCTION_MAX": lambda first, *rest: combine("max", (first, *rest)),
    "LOGICAL_AND": lambda *parts: combine("and", parts),
    "LOGICAL_OR": lambda *parts: combine("or", parts),
    "LOGICAL_NOT": lambda a: apply("not", a),
    "LOGICAL_XOR": _xor,
    "LOGICAL_IMPLIES": lambda a, b: apply("or", apply("not", a), b),
    "NAME_TIME": lambda: symbol("t"),
    "NAME_AVOGADRO": lambda: number(6.02214179e23),  # the value that SBML fixes
    "CONSTANT_PI": lambda: number(math.pi),
    "CONSTANT_E": lambda: number(math.e),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    **{f"RELATIONAL_{name}": partial(_relation, op) for name, op in _RELATIONS.items()},
    **{f"FUNCTION_{n.upper()}": partial(lambda f, x: 1 / apply(f, x), f) for n, f in _RECIPROCALS.items()},
    **{f"FUNCTION_ARC{n.upper()}": partial(lambda f, x: apply(f, 1 / x), "a" + f) for n, f in _RECIPROCALS.items()},
}


@cache
def _kinds() -> dict[int, str]:
    import libsbml

    return {code: name[4:] for name, code in vars(libsbml).items() if name.startswith("AST_") and type(code) is int}


class Formulas:
    """Reads formulas, with the model's function definitions written out."""

    def __init__(self, model: Any) -> None:
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Expression | None] = {}

    def read(self, element: Any, what: str, lookup: Lookup) -> Expression:
        """Return the formula of an element. `lookup` gives the meaning of each identifier."""
        if not element.isSetMath():
            refuse(element, f"{what} has no formula. Give it one, or remove it.")
        try:
            return self._convert(element.getMath(), lookup)
        except ModelError as error:
            refuse(element, f"in {what}: {error}")
        except RecursionError:
            refuse(element, f"{what} is past the limit on nesting, with its functions written out. Simplify it.")

    def _convert(self, node: Any, lookup: Lookup) -> Expression:
        kind = _kinds().get(node.getType(), "UNKNOWN")
        if node.isNumber():
            return number(_value(node, kind))
        if kind == "NAME":
            return lookup(node.getName())
        if kind in _REFUSED:
            raise ModelError(f"the function {_REFUSED[kind]} is not supported. Use only the present state and time.")
        parts = [self._convert(child, lookup) for child in _operands(node, kind)]
        if kind == "FUNCTION":
            return self._call(node.getName(), parts)
        name = kind.removeprefix("FUNCTION_").lower()
        name = ALIASES.get(name, name)
        if kind not in _BUILDERS and name not in FUNCTIONS:
            raise ModelError(f"the MathML element {node.getName() or name} is not supported.")
        if not node.hasCorrectNumberArguments():
            raise ModelError(f"{name} cannot take {len(parts)} argument(s).")
        return (_BUILDERS.get(kind) or FUNCTIONS[name][0])(*parts)

    def _call(self, name: str, arguments: list[Expression]) -> Expression:
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise ModelError(f"the function {name} is not defined. Add its function definition.")
        names = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(names) != len(arguments):
            raise ModelError(f"the function {name} takes {len(names)} argument(s), not {len(arguments)}.")

        def argument(identifier: str) -> Expression:
            if identifier not in names:
                raise ModelError(f"the function {name} uses {identifier}, which is not one of its arguments.")
            # No identifier has this form, so an argument called t cannot be mistaken for the time.
            return symbol(f"#{names.index(identifier)}")

        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self._convert(definition.getBody(), argument)
        body = self._bodies[name]
        if body is None:
            raise ModelError(f"the function {name} calls itself, which SBML forbids.")
        return body.substitute({f"#{index}": value for index, value in enumerate(arguments)})


def _value(node: Any, kind: str) -> float:
    # libSBML multiplies the mantissa by a power of ten, which can miss the nearest float.
    value = node.getValue()
    if kind == "REAL_E" and 0 < abs(value) < math.inf:
        value = float(f"{value:.15g}")
    if math.isnan(value):
        raise ModelError("a number is NaN. Give it a value.")
    return value


def _operands(node: Any, kind: str) -> list[Any]:
    """Return the children. libSBML nests a long sum or product to the left, too deeply to recurse on."""
    later: list[Any] = []
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if kind not in ("PLUS", "TIMES") or not children or children[0].getType() != node.getType():
            return children + later[::-1]
        node = children[0]
        later += children[:0:-1]
