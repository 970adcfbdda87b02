"""The forward equation in time."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import block_array, block_diag, csr_array, eye_array, vstack

from ..continuum.problem import Density, Problem
from ..continuum.solutions import Evolution
from ..resources import require_memory
from ..stepping import System
from .adaptivity import adapt
from .elements import Elements
from .estimates import Trial
from .forms import Operator, assemble, source_load
from .marching import jumps_in_time, march, probe_times
from .meshing import first_mesh
from .starts import non_negative, quadrature_errors, spike, start_load
from .switches import smoothed

_TIME_SHARE = 0.1  # of the tolerance
_DROP = 1e-3  # the most by which a conditional law may lose mass before it is normalised again
_MOST_STAGES = 400


@smoothed
def forward(problem: Problem, times: np.ndarray) -> Evolution:
    """Return the density, and what has left by each exit, at the sorted times."""
    effort = 8 if _varying(problem) else 1.5
    return adapt(problem, first_mesh(problem, times), partial(_solve, problem, times), effort)


def _varying(problem: Problem) -> bool:
    return problem.time_dependent or (problem.source is not None and "t" in problem.source.names)


@dataclass(eq=False)
class _Flow:
    """The equations on one set of elements. What has left is one array: the mass of each exit, then of each node."""

    problem: Problem
    elements: Elements

    @cached_property
    def first(self) -> Operator:
        return assemble(self.problem, self.elements)

    def operator(self, t: float) -> Operator:
        return assemble(self.problem, self.elements, t) if self.problem.time_dependent else self.first

    def system(self, operator: Operator, t: float, shift: float) -> System:
        source, mass = self.problem.source, self.elements.mass
        load = None if source is None else source_load(self.problem, source, self.elements, t)
        return System(operator.matrix - shift * mass if shift else operator.matrix, mass, load)

    def advance(
        self, density: np.ndarray, begin: float, offsets: np.ndarray, tol: float, shift: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the densities times exp(shift * offset), what has left if there is no shift, and the error."""
        problem, size, count = self.problem, self.elements.size, len(self.problem.exits)
        left, weights = np.zeros((offsets.size, count + size)), self.elements.shares
        if not _varying(problem):
            run = march(self.system(self.first, 0, shift), density, offsets, tol, weights, integrals=count > 0)
            if run.integrals is not None:
                left = (_losses(self.first) @ run.integrals.T).T
            return run.values, left, run.error
        # The losses change with time too, so they are integrated as further unknowns.
        rows = np.append(np.arange(count), count + self.first.outlets)

        def system(offset: float) -> System:
            operator = self.operator(begin + offset)
            matrix, mass, load = self.system(operator, begin + offset, shift)
            if not count:
                return System(matrix, mass, load)
            matrix = block_array([[matrix, None], [-_losses(operator)[rows], csr_array((rows.size, rows.size))]])
            return System(matrix.tocsr(), whole_mass, None if load is None else np.pad(load, (0, rows.size)))

        whole_mass = block_diag([self.elements.mass, eye_array(rows.size)], format="csr")
        stops = np.array(jumps_in_time(problem, begin + offsets[-1])) - begin
        weights = np.append(weights, np.ones(rows.size))
        run = march(system, np.pad(density, (0, rows.size)), offsets, tol, weights, stops)
        left[:, rows] = run.values[:, size:]
        return run.values[:, :size], left, run.error

    def conditioned(
        self, density: np.ndarray, times: np.ndarray, tol: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the laws given survival, the logarithms of survival, what has left, and the error."""
        weights = self.elements.weights
        laws, log_survival = np.empty((times.size, weights.size)), np.zeros(times.size)
        left = np.zeros((times.size, len(self.problem.exits) + weights.size))
        t, level, gone, done, span, error = 0.0, 0.0, left[0].copy(), 0, times[-1], 0.0
        for _ in range(_MOST_STAGES):
            # Once what still leaves is below rounding, taking out the present rate of decay allows long stages.
            shift = float(self.operator(t).exits.sum(axis=0) @ density) if level < -36 else 0.0
            pending = times[done:] - t
            span = min(span, pending[-1])
            offsets = np.append(pending[pending < span], span)
            values, lost, missed = self.advance(density, t, offsets, max(tol * _DROP, 1e-13), shift)
            masses = values @ weights
            good = int(np.argmin(np.append((masses > _DROP) & (masses < 1 / _DROP), False)))
            if not good:
                span = offsets[0] / 4
                continue
            values, levels = values[:good] / masses[:good, None], level + np.log(masses[:good]) - shift * offsets[:good]
            lost = gone + np.exp(level) * lost[:good] * (shift == 0)
            reached = int(np.searchsorted(pending, offsets[good - 1], side="right"))
            rows = np.searchsorted(offsets, pending[:reached])
            here = slice(done, done + reached)
            laws[here], log_survival[here], left[here] = values[rows], levels[rows], lost[rows]
            error += missed / masses[:good].min()
            t, density, level, gone, done = t + offsets[good - 1], values[-1], levels[-1], lost[-1], here.stop
            if done == times.size:
                return laws, log_survival, left, error
            span = offsets[good - 1] * float(np.clip(5 / max(abs(np.log(masses[good - 1])), 1e-3), 1, 8))
        raise FloatingPointError("survival falls too fast to follow the conditional law")


def _losses(operator: Operator) -> csr_array:
    return csr_array(vstack([csr_array(operator.exits), operator.deposition]))


def _solve(problem: Problem, times: np.ndarray, elements: Elements) -> Trial[Evolution]:
    require_memory(56.0 * times.size * elements.size, problem.memory, "the density", "Ask for fewer times.")
    flow, count, later = _Flow(problem, elements), len(problem.exits), times > 0
    origin = np.zeros(elements.size) if problem.start is None else elements.project(start_load(problem.start, elements))
    tol = _TIME_SHARE * problem.tol
    if problem.conditional and count:
        laws, log_survival, left, error = flow.conditioned(origin, times, tol)
        survival = np.exp(log_survival)
        scale = survival
    else:
        laws, left, error = flow.advance(origin, 0.0, times, tol)
        survival, scale = laws @ elements.weights, np.ones(times.size)
    if problem.time_dependent and count:
        flux = np.array([flow.operator(t).exits @ law for t, law in zip(times, laws, strict=True)])
    else:
        flux = laws @ flow.first.exits.T
    flux *= scale[:, None]
    absorbed, deposit = left[:, :count], left[:, count:]
    # A flux is judged by the mass that its error would move: in the time so far, or in the width of its peak.
    spans = np.minimum(times, 1 / max(np.abs(flux[later]).max(initial=0), 1e-300))
    numbers = np.concatenate([absorbed[later], flux[later]])
    scales = np.append(np.ones(later.sum()), spans[later])[:, None]
    fields, shown, clipped = laws[later], laws, 0.0
    if problem.source is None:
        shown = np.empty_like(laws)
        shown[later], clipped = non_negative(
            fields, elements, flow.first.pinned if not problem.time_dependent else later[:0].astype(int)
        )
        if isinstance(problem.start, np.ndarray) and not later.all():
            shown[~later], flux[~later] = spike(problem.start, elements), 0
        elif not later.all():
            shown[~later] = non_negative(origin[None], elements, np.empty(0, int))[0]
        survival, absorbed, flux = np.clip(survival, 0, 1), np.clip(absorbed, 0, 1), np.maximum(flux, 0)
    doubts = quadrature_errors(problem.start, elements) if isinstance(problem.start, Density) else np.zeros(1)

    def blame() -> np.ndarray:
        probes = probe_times(times)
        if problem.conditional and count:
            passed = flow.conditioned(origin, probes, problem.tol)[0]
        else:
            passed = flow.advance(origin, 0.0, probes, problem.tol)[0]
        tails = elements.tails(passed[:, elements.dofs], max(elements.reference.degree - 2, 0)) * elements.volumes
        return np.average(tails, axis=1, weights=np.diff(probes, prepend=0) ** 0.5) * ~elements.slivers + doubts

    share = np.bincount(elements.spread)[elements.spread]
    solution = Evolution(
        space=elements.space,
        error=error,
        density=shown[:, elements.spread],
        survival=survival,
        absorbed=absorbed,
        flux=flux,
        deposit=deposit[:, elements.spread] / share,
    )
    wanted = problem.law_wanted
    return Trial(
        solution, elements, fields, True, numbers, scales, blame, fields_wanted=wanted, defect=clipped * wanted
    )
