"""A density carried forward in time on one set of elements, with the account of what leaves."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, vstack

from ..continuum.problem import Problem
from ..stepping import System
from .elements import Elements
from .forms import Operator, assemble, source_load
from .marching import Decay, jumps_in_time, march

_DROP = 1e-3  # the most by which a conditional law may lose mass before it is normalised again
_MOST_STAGES = 400
_NEGLIGIBLE = -36.0  # the logarithm of a survival so small that what still leaves is lost in rounding


class Course(NamedTuple):
    """The state at each of T times."""

    densities: np.ndarray  # (T, n)
    survival: np.ndarray  # (T,)
    left: np.ndarray  # (T, k + n): the mass that has left by each exit, and then at each node
    flux: np.ndarray  # (T, k)
    error: float


def varying(problem: Problem) -> bool:
    """Say whether the forward equation changes with time."""
    return problem.time_dependent or (problem.source is not None and "t" in problem.source.names)


@dataclass(eq=False)
class Flow:
    """The forward equation, discretised in space."""

    problem: Problem
    elements: Elements

    @cached_property
    def first(self) -> Operator:
        return assemble(self.problem, self.elements)

    def course(self, density: np.ndarray, times: np.ndarray, tol: float) -> Course:
        """Carry a density from time 0, given survival if the problem is conditional."""
        if self.problem.conditional and self.problem.exits:
            return self._conditioned(density, times, tol)
        return self._advance(density, 0.0, times, tol)

    def _operator(self, t: float) -> Operator:
        return assemble(self.problem, self.elements, t) if self.problem.time_dependent else self.first

    def _system(self, operator: Operator, t: float, growth: float) -> System:
        source, elements = self.problem.source, self.elements
        load = None if source is None else source_load(self.problem, source, elements, t)
        blocks = elements.shifted(operator.blocks, -growth) if growth else operator.blocks
        return System(elements.matrix(blocks / elements.shares[elements.dofs][:, None]), self._mass, load)

    @cached_property
    def _mass(self) -> csr_array | None:
        return None if self.elements.lumped else self._per_mass(self.elements.mass)

    def _per_mass(self, matrix: csr_array) -> csr_array:
        """Make a matrix act on the masses at the nodes. Those are stepped, since a density may be unbounded."""
        entries = matrix.data / self.elements.shares[matrix.indices]
        return csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)

    def _advance(self, density: np.ndarray, begin: float, offsets: np.ndarray, tol: float, growth: float = 0) -> Course:
        """Return the course times exp(growth * offset). With growth, what has left means nothing."""
        if varying(self.problem):
            return self._changing(density, begin, offsets, tol, growth)
        operator, elements, leaks = self.first, self.elements, bool(self.problem.exits)
        decay, source = Decay(operator, offsets[-1], tol, growth=growth), self.problem.source
        if source is None:
            run, flux = decay.march(density, offsets, tol, elements.shares, leaks and not growth)
        elif decay.lasting and leaks:
            steady = decay.steady(source_load(self.problem, source, elements)[None])[0]
            run, flux = decay.march(density - steady, offsets, tol, elements.shares, True)
            run.values += steady
            run.integrals += np.outer(offsets, steady)
            run.error += 1e-15 * float(np.abs(steady) @ elements.shares)
            flux += operator.exits @ steady
        else:
            system = self._system(operator, 0, growth)
            run = march(system, density * elements.shares, offsets, tol, np.ones(density.size), integrals=leaks)
            run.values /= elements.shares
            run.integrals = None if run.integrals is None else run.integrals / elements.shares
            flux = run.values @ operator.exits.T
        left = np.zeros((offsets.size, flux.shape[1] + elements.size))
        if run.integrals is not None:
            left = np.hstack([run.integrals @ operator.exits.T, (operator.deposition @ run.integrals.T).T])
        return Course(run.values, run.values @ elements.weights, left, flux, run.error)

    def _changing(self, density: np.ndarray, begin: float, offsets: np.ndarray, tol: float, growth: float) -> Course:
        """The rates of loss change with time too, so the losses are integrated as further unknowns."""
        elements, count = self.elements, len(self.problem.exits)
        rows = np.append(np.arange(count), count + self.first.outlets)
        size = elements.size + rows.size
        whole_mass = None
        if not elements.lumped:
            whole_mass = block_diag([self._mass, eye_array(rows.size)], format="csr")

        def system(offset: float) -> System:
            operator = self._operator(begin + offset)
            matrix, mass, load = self._system(operator, begin + offset, growth)
            if not count:
                return System(matrix, mass, load)
            whole = vstack([matrix, -self._per_mass(_losses(operator)[rows])], format="csr")
            whole.resize(size, size)
            return System(whole, whole_mass, None if load is None else np.pad(load, (0, rows.size)))

        stops = np.array(jumps_in_time(self.problem, begin + offsets[-1])) - begin
        run = march(system, np.pad(density * elements.shares, (0, rows.size)), offsets, tol, np.ones(size), stops)
        values, left = run.values[:, : elements.size] / elements.shares, np.zeros((offsets.size, count + elements.size))
        left[:, rows] = run.values[:, elements.size :]
        flux = np.zeros((offsets.size, count))
        for index in range(offsets.size if count else 0):
            flux[index] = self._operator((begin + offsets[index]) * (1 - 1e-13)).exits @ values[index]
        return Course(values, values @ elements.weights, left, flux, run.error)

    def _conditioned(self, density: np.ndarray, times: np.ndarray, tol: float) -> Course:
        """Go in stages, each short enough for the error to stay small beside the mass that is left."""
        parts: list[tuple[np.ndarray, ...]] = []
        t = level = hazard = error = 0.0
        gone, done, span = np.zeros(1), 0, times[-1]
        for _ in range(_MOST_STAGES):
            growth = hazard if level < _NEGLIGIBLE else 0.0  # taking out the present decay allows long stages
            pending = times[done:] - t
            span = min(span, pending[-1])
            offsets = np.append(pending[pending < span], span)
            values, masses, left, flux, missed = self._advance(density, t, offsets, max(tol * _DROP, 1e-13), growth)
            good = int(np.argmin(np.append((masses > _DROP) & (masses < 1 / _DROP), False)))
            if not good:
                span = offsets[0] / 4
                continue
            values, flux = values[:good] / masses[:good, None], flux[:good] / masses[:good, None]
            levels = level + np.log(masses[:good]) - growth * offsets[:good]
            left = gone + np.exp(level) * left[:good] * (growth == 0)
            rows = np.searchsorted(offsets, pending[pending <= offsets[good - 1]])
            parts.append((values[rows], np.exp(levels[rows]), left[rows], flux[rows] * np.exp(levels[rows, None])))
            error, done = error + missed / masses[:good].min(), done + rows.size
            if done == times.size:
                laws, survival, left, flux = map(np.concatenate, zip(*parts, strict=True))
                return Course(laws, survival, left, flux, error)
            t, density, level, gone, hazard = t + offsets[good - 1], values[-1], levels[-1], left[-1], flux[-1].sum()
            span = offsets[good - 1] * float(np.clip(5 / max(abs(np.log(masses[good - 1])), 1e-3), 1, 8))
        raise FloatingPointError("survival falls too fast to follow the conditional law")


def _losses(operator: Operator) -> csr_array:
    return csr_array(vstack([csr_array(operator.exits), operator.deposition], format="csr"))
