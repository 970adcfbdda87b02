"""What each operator and function computes, on floats or arrays of floats."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Operation = Callable[..., Any]


def _indicator(test: Operation) -> Operation:
    return lambda *values: test(*values).astype(float)


def _special(name: str) -> Operation:
    def function(value: Any) -> Any:
        from scipy import special

        return getattr(special, name)(value)

    return function


def _power(base: Any, exponent: Any) -> Any:
    # The general power routine is many times slower than the multiplications.
    if isinstance(exponent, float) and exponent in (2.0, 3.0, 4.0):
        square = base * base
        return square if exponent == 2 else square * (base if exponent == 3 else square)
    return np.power(base, exponent)


ARITHMETIC: dict[str, Operation] = {"+": operator.add, "-": operator.sub, "*": operator.mul}
COMPARISONS: dict[str, Operation] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
LOGIC: dict[str, Operation] = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}

UNARY: dict[str, Operation] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.rint,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "lgamma": _special("gammaln"),
}
BINARY: dict[str, Operation] = {"min": np.minimum, "max": np.maximum, "mod": np.mod, "atan2": np.arctan2}

OPERATIONS: dict[str, Operation] = {
    **ARITHMETIC,
    "/": np.divide,
    "^": _power,
    "neg": operator.neg,
    **{name: _indicator(test) for name, test in (COMPARISONS | LOGIC).items()},
    **UNARY,
    **BINARY,
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
}

PRECEDENCE = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "neg": 7,
    "^": 8,
}
