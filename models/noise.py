"""The covariance of a diffusion from the ways that users give it, and Stratonovich's drift."""

from collections.abc import Mapping
from typing import Any

from .boundaries import Reader
from .errors import ModelError
from .expressions import ONE, ZERO, Expression, combine
from .names import named_values, shown

Matrix = list[list[Expression]]


def read_matrix(given: Any, keyword: str, variables: tuple[str, ...], read: Reader) -> Matrix:
    """Return a matrix with a row for each variable. One entry, a flat list or a mapping gives a diagonal one."""
    count, rows = len(variables), given
    if isinstance(given, Mapping):
        entries = named_values(given, keyword, "variable")
        rows = [entries.get(name, 0) for name in variables] if entries.keys() <= set(variables) else []
    elif not isinstance(given, list):
        rows = [given] * count
    if not any(isinstance(row, list) for row in rows):
        rows = (
            [rows] if count == 1 else [[entry if i == j else 0 for j in range(count)] for i, entry in enumerate(rows)]
        )
    widths = {len(row) if isinstance(row, list) else 0 for row in rows}
    if len(rows) != count or len(widths) != 1 or 0 in widths or (keyword == "covariance" and widths != {count}):
        raise ModelError(
            f"{keyword} must be one expression, or a nested list with a row for each of {', '.join(variables)}"
            f"{' and as many columns' * (keyword == 'covariance')}; got {shown(given)}."
        )
    return [[read(entry, f"the {keyword}") for entry in row] for row in rows]


def covariance_of(noise: Matrix) -> Matrix:
    """Return noise times its transpose."""
    result = [[ZERO] * len(noise) for _ in noise]
    for i, row in enumerate(noise):
        for j in range(i + 1):
            result[i][j] = result[j][i] = combine("+", map(_product, row, noise[j]))
    return result


def _product(a: Expression, b: Expression) -> Expression:
    """Return a * b with square roots cancelled, since their derivatives are infinite where the noise vanishes."""
    (first, roots), (second, others) = _split_roots(a), _split_roots(b)
    return first * second * combine("*", roots) if roots == others else a * b


def _split_roots(node: Expression) -> tuple[Expression, list[Expression]]:
    """Return (c, [u, v, ...]) for the expression c * sqrt(u) * sqrt(v) * ..."""
    if node.op == "sqrt" or (node.op == "^" and node.args[1].constant == 0.5):
        return ONE, [node.args[0]]
    if node.op in ("neg", "/"):
        rest, roots = _split_roots(node.args[0])
        return (-rest if node.op == "neg" else rest / node.args[1]), roots
    if node.op == "*":
        (first, roots), (second, others) = map(_split_roots, node.args)
        return first * second, roots + others
    return node, []


def stratonovich_drift(covariance: Matrix, noise: Matrix | None, variables: tuple[str, ...]) -> list[Expression]:
    """Return what Ito's drift has more than Stratonovich's: 1/2 sum_jk noise_jk d_j noise_ik."""
    drift = [covariance[i][i].derivative(name) / 4 for i, name in enumerate(variables)]
    if len(variables) == 1:
        return drift
    if noise is not None:
        for i, j in ((0, 1), (1, 0)):
            terms = (other * own.derivative(variables[j]) for own, other in zip(noise[i], noise[j], strict=True))
            drift[i] += combine("+", terms) / 2
    elif covariance[0][1].constant != 0 and any(entry.names - {"t"} for row in covariance for entry in row):
        raise ModelError(
            "With Stratonovich calculus, a covariance that varies and is not diagonal does not determine the process: "
            "its square roots give different drifts. Give noise= instead."
        )
    return drift
