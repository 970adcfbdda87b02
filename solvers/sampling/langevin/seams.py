"""Shorter steps beside the places where a coefficient jumps. A step across one has an error of order one half."""

import numpy as np

from ....models.expressions import ZERO, Expression, apply, combine
from ...continuum.problem import Problem
from .ends import variance_of
from .noise import entries
from .scales import RESOLUTION, typical_points

_PROBES = 5000
_CLEARANCE = 2.5  # standard deviations of a step between a path and the seam
_SHORTENING = 200.0  # the most that a step is shortened by


def seam_pace(problem: Problem, starts: np.ndarray, unit: np.ndarray, rate: float) -> Expression:
    """Return a rate that rises from `rate` as the inverse square of the distance to the nearest seam."""
    coefficients, paces = problem.coefficients, [ZERO]
    for each in (*coefficients.drift, *entries(coefficients), coefficients.killing):
        for level in _switches(each):
            if _jumps(each, level, problem, typical_points(problem, starts, unit, _PROBES)):
                variance = variance_of(level, problem.variables, coefficients)
                paces.append(RESOLUTION * _CLEARANCE**2 * variance / (level * level + 1e-300))
    return apply("min", combine("max", list(dict.fromkeys(paces))), _SHORTENING * rate)


def _switches(each: Expression) -> list[Expression]:
    """List the functions of the state at whose zeros an expression changes its formula."""
    levels = [
        node.args[0] if node.op == "sign" else node.args[0] - node.args[1]
        for node in each.walk()
        if node.op in ("<", "<=", ">", ">=", "sign")
    ]
    return [level for level in dict.fromkeys(levels) if level.names - {"t"} and not level.opaque]


def _jumps(each: Expression, level: Expression, problem: Problem, points: np.ndarray) -> bool:
    """Say whether an expression jumps where a level changes sign. Most switches only join two formulas."""
    variables = problem.variables
    above = level.at(variables, points) > 0
    pairs = min(above.sum(), (~above).sum(), 8)
    high, low = points[:, above][:, :pairs], points[:, ~above][:, :pairs]
    with np.errstate(invalid="ignore"):
        size = abs(each.at(variables, high)) + abs(each.at(variables, low))
        for _ in range(30):
            middle = (high + low) / 2
            side = level.at(variables, middle) > 0
            high, low = np.where(side, middle, high), np.where(side, low, middle)
        return bool((abs(each.at(variables, high) - each.at(variables, low)) > 0.01 * size).any())
