"""Exit probabilities, and the moments of exit times."""

from functools import partial

import numpy as np

from ..continuum.problem import Problem
from ..continuum.solutions import Passage
from . import logs
from .adaptivity import adapt
from .elements import Elements
from .estimates import Trial
from .forms import Operator, assemble
from .meshing import first_mesh
from .rarity import blame
from .renewal import Renewal
from .starts import start_load
from .switches import smoothed


@smoothed
def passage(problem: Problem, moments: int) -> Passage:
    """Return the probability of reaching a target and, unless `moments` is 0, the mean and spread of the time."""
    return adapt(problem, first_mesh(problem), partial(_solve, problem, moments, []))


def _solve(problem: Problem, moments: int, wells: list[np.ndarray], elements: Elements) -> Trial[Passage]:
    operator = assemble(problem, elements)
    factors = Renewal(operator, wells)
    wanted = np.array([name in problem.targets for name in problem.exits], bool)
    won, lost = (operator.reached_on(np.array(problem.exits)[mask]) for mask in (wanted, ~wanted))
    start = None if problem.start is None else start_load(problem.start, elements)
    certain = np.zeros(elements.size, complex)
    chance = certain if wanted.all() else factors.solve(logs.of(operator.exits[wanted].sum(axis=0)), backward=True)
    solution = Passage(space=elements.space, error=factors.rounding, log_probability=np.empty(0))
    numbers = []
    shown = chance.copy()
    shown[lost], shown[won] = logs.ZERO, 0
    solution.log_probability = np.minimum(logs.positive(shown), 0)[elements.spread]
    if start is not None:
        solution.start_log_probability = 0.0 if wanted.all() else min(float(logs.positive(logs.dot(start, shown))), 0.0)
    conditional = problem.conditional and not wanted.all()
    if start is not None and wanted.any() and (conditional or not moments):
        numbers.append(logs.dot(start, chance))
    fields, goal = [logs.floats(shown, shown.real.max())], chance

    if moments:
        weight = chance if conditional else certain
        goal = factors.solve(elements.weigh(weight), backward=True)
        first = goal.copy()
        first[operator.reached] = logs.ZERO
        mean = _quotient(first, shown, np.setdiff1d(lost, won), elements) if conditional else first
        solution.log_mean = logs.positive(mean)[elements.spread]
        numbers.append(np.array(_level(mean, elements) + 0j))
        fields.append(logs.floats(mean, _level(mean, elements)))
        if start is not None and not _on_exit(start, operator):
            second = factors.solve(elements.weigh(goal), backward=True) + np.log(2)
            one, two = (logs.dot(start, each) - logs.dot(start, weight) for each in (goal, second))
            variance = logs.total(np.array([two, 2 * one + 1j * np.pi]))
            solution.start_log_mean, solution.start_log_std = float(one.real), float(variance.real) / 2
            numbers += [one, variance / 2]
        elif start is not None:
            solution.start_log_mean = solution.start_log_std = -np.inf
    if start is not None and _on_exit(start, operator):
        numbers = []

    def blamed() -> np.ndarray:
        load = elements.weights if start is None else start
        return blame(problem, factors, (factors.inner(load), logs.floats(goal, goal.real.max())))

    # A number that should be positive and is not has no digits at all.
    values = np.array([each.real if abs(np.sin(each.imag / 2)) < 0.1 else np.nan for each in numbers])
    near = elements.near(np.intersect1d(won, lost))
    if conditional or not moments:
        return Trial(solution, elements, np.array(fields), False, values, blame=blamed, ignored=near)
    return Trial(solution, elements, np.array(fields[1:]), False, values, blame=blamed)


def _level(field: np.ndarray, elements: Elements) -> float:
    """Return the logarithm of about the largest value, in a way that does not depend on where the nodes fall."""
    return float(
        field[elements.dofs[:, elements.reference.corners]].real.max(
            initial=logs.dot(elements.weights, field).real - np.log(elements.weights.sum())
        )
    )


def _on_exit(start: np.ndarray, operator: Operator) -> bool:
    return bool(np.isin(np.flatnonzero(start), operator.reached).all())


def _quotient(above: np.ndarray, below: np.ndarray, vanishing: np.ndarray, elements: Elements) -> np.ndarray:
    """Divide two fields. Where both vanish, on a competing exit, take the limit from inside."""
    quotient, reference = above - below, elements.reference
    hit = np.isin(elements.dofs, vanishing)
    dofs, hit = elements.dofs[hit.any(axis=1)], hit[hit.any(axis=1)]
    inward = reference.shapes(
        reference.nodes
        + 1e-8 ** (1 / reference.dimension) * (reference.nodes.mean(axis=1, keepdims=True) - reference.nodes)
    )
    tops = [each[dofs].real.max(axis=1, keepdims=True, initial=logs.ZERO) for each in (above, below)]
    inner = [
        logs.of(logs.floats(each[dofs], top) @ inward) + top for each, top in zip((above, below), tops, strict=True)
    ]
    quotient[dofs[hit]] = (inner[0] - inner[1])[hit]
    return quotient
