"""The functions that expressions may call, written in terms of the few that the tree has."""

import math
from collections.abc import Callable
from functools import partial

from .operations import BINARY, UNARY
from .tree import ZERO, Expression, apply, combine


def _log(x: Expression, base: Expression | None = None) -> Expression:
    return apply("log", x) if base is None else apply("log", x) / apply("log", base)


def _piecewise(*parts: Expression) -> Expression:
    result = parts[-1] if len(parts) % 2 else ZERO
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        result = apply("where", condition, value, result)
    return result


def _factorial(n: Expression) -> Expression:
    value = apply("exp", apply("lgamma", n + 1))
    return apply("where", apply("==", n, apply("floor", n)), apply("round", value), value)


def _binomial(n: Expression, k: Expression) -> Expression:
    if k.constant is not None and k.constant in range(21):
        order = int(k.constant)
        return combine("*", (n - i for i in range(order))) / math.factorial(order)
    return apply("exp", apply("lgamma", n + 1) - apply("lgamma", k + 1) - apply("lgamma", n - k + 1))


# Each name's builder, with its least and greatest number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Expression], int, float]] = {
    **{name: (partial(apply, name), 1, 1) for name in UNARY},
    **{name: (partial(apply, name), 2, 2) for name in BINARY},
    "min": (lambda *parts: combine("min", parts), 2, math.inf),
    "max": (lambda *parts: combine("max", parts), 2, math.inf),
    "log": (_log, 1, 2),
    "log10": (lambda x: _log(x) / math.log(10), 1, 1),
    "log2": (lambda x: _log(x) / math.log(2), 1, 1),
    "pow": (partial(apply, "^"), 2, 2),
    "hypot": (lambda x, y: apply("sqrt", x**2 + y**2), 2, 2),
    "step": (lambda x: apply(">=", x, 0), 1, 1),
    "clip": (lambda x, low, high: apply("min", apply("max", x, low), high), 3, 3),
    "where": (partial(apply, "where"), 3, 3),
    "piecewise": (_piecewise, 2, math.inf),
    "factorial": (_factorial, 1, 1),
    "binomial": (_binomial, 2, 2),
}

ALIASES = {"ln": "log", "heaviside": "step", "if": "where", "ifelse": "where", "ceiling": "ceil", "power": "pow"}
ALIASES |= {"minimum": "min", "maximum": "max", "gammaln": "lgamma"}
ALIASES |= {"arc" + name[1:]: name for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2")}
