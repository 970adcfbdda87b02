"""The law of a chain in time: non-negative, with its mass accounted for, at any stiffness and horizon."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..chains import Chain
from ..progress import progress
from .collocation import Collocation, System
from .flow import Flow
from .krylov import Leap
from .schedule import explained, identical, reached, share, stretches

UNDERFLOW = -760.0  # the logarithm of a survival that a float cannot tell from 0
MAX_DECAYS = 3000  # leaps spent waiting for a dying law to settle


@dataclass
class Transient:
    """A chain at each output time."""

    laws: np.ndarray  # (T, n), the mass still inside; of sum 1 if conditional
    absorbed: np.ndarray  # (T, k), the mass that has left by each exit
    flux: np.ndarray  # (T, k), its rate of change
    log_survival: np.ndarray  # (T,), the logarithm of the part of the start that is still inside
    occupation: np.ndarray | None  # (T, n), the time spent in each state
    error: float  # in L1, estimated; of the law given survival if conditional


def propagate(
    chain: Chain | Callable[[float], Chain],
    start: np.ndarray,
    times: np.ndarray,
    tol: float,
    breakpoints: Iterable[float] = (),
    conditional: bool = False,
    memory: float | None = None,
    occupation: bool = False,
    relative: bool = False,
    begin: float = 0.0,
) -> Transient:
    """Carry the non-negative vector `start` from the time `begin` to the sorted `times`.

    `breakpoints` are the times at which a time-dependent chain jumps or kinks. `relative` asks that the survival and
    the fluxes keep their leading digits however small they get, and `conditional` implies it.
    """
    times = np.asarray(times, float)
    exits = (chain(begin) if callable(chain) else chain).exits
    run = _Run(np.asarray(start, float), exits, begin, times, tol, conditional, relative or conditional, occupation)
    if times[-1] > begin:
        with explained(), progress(times[-1] - begin, "Time steps") as run.advance, np.errstate(under="ignore"):
            for _, end, piece in stretches(chain, begin, times[-1], breakpoints, _same):
                if callable(piece):
                    run.varying(piece, end)
                else:
                    run.constant(Flow(piece, run.relative, occupation, memory), end)
    return run.result


def _same(first: Chain, second: Chain) -> bool:
    return identical(first.rates, second.rates) and identical(first.exits, second.exits)


class _Run:
    """The law given survival at the present time, the logarithm of the survival, and the outputs passed so far."""

    advance: Callable[[float], None]

    def __init__(
        self,
        start: np.ndarray,
        exits: np.ndarray,
        begin: float,
        times: np.ndarray,
        tol: float,
        conditional: bool,
        relative: bool,
        occupation: bool,
    ) -> None:
        self.times, self.tol, self.conditional, self.relative = times, tol, conditional, relative
        self.t, self.horizon, self.taken = begin, float(times[-1]) - begin, 0
        self.mass = float(start.sum())
        self.law = start / (self.mass or 1)
        self.log_survival = 0.0
        self.doubt = math.inf  # the error of a flux when a leap was last shortened for its sake
        self.absorbed, self.area = np.zeros(exits.shape[1]), np.zeros(len(start))
        states, ends = (len(times), len(start)), (len(times), exits.shape[1])
        areas = np.zeros(states) if occupation else None
        self.result = Transient(np.zeros(states), np.zeros(ends), np.zeros(ends), np.zeros(len(times)), areas, 0.0)
        self.done = int(np.searchsorted(times, begin, side="right"))
        self.result.laws[: self.done] = self.law if conditional else start
        self.result.flux[: self.done] = start @ exits

    def pending(self, end: float) -> np.ndarray:
        """Return the output times still to come before `end`, then `end`."""
        return np.append(self.times[self.done : np.searchsorted(self.times, end)], end)

    def dead(self) -> bool:
        """Say whether nothing that is left can show in the result."""
        return not self.law.any() or (self.log_survival < UNDERFLOW and not self.conditional)

    def constant(self, flow: Flow, end: float) -> None:
        """Cross a stretch on which the chain is constant."""
        begin, decays, limit = self.t, 0, math.inf
        while self.t < end and not self.dead():
            times = self.pending(end)
            offsets = times - self.t
            if limit < offsets[-1]:
                offsets = np.append(offsets[offsets < limit], limit)
            tol = self.tol * share(min(offsets[0], flow.krylov.reach), self.horizon, self.taken)
            leap = flow.leap(self.law, offsets, self.t - begin, tol * (1e-3 if self.relative else 1))
            if self.relative and (shorter := self._shorter(leap, limit < math.inf)) is not None:
                limit = shorter
                continue
            before, log_before, limit = self.law, self.log_survival, math.inf
            self.record(reached(times, self.t, leap.offsets), leap)
            if self.relative and self.log_survival < log_before - 1 and self.t < end:
                decays += 1
                change = float(np.abs(self.law - before).sum())
                # A share that still grows, however small, is a slower decay that will take over.
                settled = (self.law <= before * (1 + 1e-3 * self.tol + 1e-13) + 1e-280).all()
                if settled or (decays > 150 and change < 1e-13) or decays > MAX_DECAYS:
                    self.decay(flow.chain.exits, end, change * decays)
        if self.t < end:
            self.decay(flow.chain.exits, end, 0.0)

    def _shorter(self, leap: Leap, limited: bool) -> float | None:
        """Return a shorter leap to take instead, if this one ends with a survival or a flux that its error swamps."""
        lost = leap.values.sum(axis=1) < (1e-25 if leap.doubts is None else 1e-3)
        if lost.any():
            first = int(np.argmax(lost))
            return float(leap.offsets[first - 1] if first else leap.offsets[0] / 4)
        if leap.doubts is None:
            return None
        # Each leap shrinks what is left of an early burst of flux by its accuracy, so a few uncover the plateau.
        blurred = (leap.doubts > np.maximum(10 * self.tol * np.abs(leap.readings), 1e-290)).any(axis=1)
        if not blurred.any() or limited:
            return None
        first = int(np.argmax(blurred))
        doubt = float(leap.doubts[first][leap.doubts[first] > 10 * self.tol * np.abs(leap.readings[first])].max())
        if doubt > 1e-2 * self.doubt:
            return None
        self.doubt = doubt
        return float(leap.offsets[first - 1] if first else leap.offsets[0] / 4)

    def decay(self, exits: np.ndarray, end: float, error: float) -> None:
        """Go to `end` with a law that no longer changes its shape."""
        times, flux = self.pending(end), self.law @ exits
        rate = float(flux.sum())
        with np.errstate(over="ignore"):
            logs = -rate * (times - self.t) if self.law.any() else np.full(len(times), -np.inf)
        spent = -np.expm1(logs)[:, None] / rate if rate > 0 else (times - self.t)[:, None]
        areas = None if self.result.occupation is None else spent * self.law
        laws = np.broadcast_to(self.law, (len(times), len(self.law)))
        self._store(times, laws, logs, np.exp(logs)[:, None] * flux, spent * flux, areas, error)

    def varying(self, at: Callable[[float], Chain], end: float) -> None:
        """Cross a stretch on which the chain changes."""
        stepper = Collocation(np.ones(len(self.law)), self.horizon, loose=self.tol > 1e-5)
        stepper.taken = self.taken
        exits: list[np.ndarray] = []  # at the times last evaluated, which are the nodes of the accepted step

        def system(t: float) -> System:
            chain = at(t)
            exits[:] = [*exits[1 - len(stepper.rule.nodes) :], chain.exits]
            return System(sp.csr_array(sp.diags_array(chain.outflow) - chain.rates.T))

        while self.t < end and not self.dead():
            dense_from = self.times[self.done] if self.result.occupation is None else self.t
            step = stepper.step(system, self.t, self.law, end, dense_from, self.tol, keep=0.02 * self.relative)
            times = self.pending(step.end)
            weights, values = step.weights(times), np.maximum(step.values(times), 0)
            fluxes = np.array([stage @ rates for stage, rates in zip(step.stages, exits, strict=True)])
            flux = np.array(
                [law @ (exits[-1] if t == step.end else at(t).exits) for t, law in zip(times, values, strict=True)]
            )
            leap = Leap(times - self.t, values, weights @ step.stages, flux, weights @ fluxes, 0 * flux, step.error)
            self.record(times, leap)
        if self.t < end:
            self.decay(at(end).exits, end, 0.0)

    def record(self, times: np.ndarray, leap: Leap) -> None:
        """Take in a leap, after removing its negative noise and closing its balance of mass."""
        values = np.maximum(leap.values, 0)
        absorbed = np.maximum.accumulate(np.maximum(leap.totals, 0))
        inside, gone = values.sum(axis=1), absorbed.sum(axis=1)
        # Whichever of the two is small is known to more digits than 1 less the other.
        left = np.where(gone < 0.5, 1 - gone, np.minimum.accumulate(np.minimum(inside, 0.5)))
        absorbed *= np.where(gone < 0.5, 1, (1 - left) / np.maximum(gone, 0.5))[:, None]
        with np.errstate(divide="ignore"):
            logs = np.where(gone < 0.5, np.log1p(-np.minimum(gone, 0.5)), np.log(left))
        values /= np.where(inside > 0, inside, 1)[:, None]
        error = max(leap.error, float(np.abs(inside + gone - 1).max()))
        if self.conditional and leap.doubts is not None:
            error /= max(float(left[-1]), 1e-300)
        areas = None if leap.integrals is None else np.maximum(leap.integrals, 0)
        self._store(times, values, logs, np.maximum(leap.readings, 0), absorbed, areas, error)

    def _store(
        self,
        times: np.ndarray,
        laws: np.ndarray,
        logs: np.ndarray,
        flux: np.ndarray,
        absorbed: np.ndarray,
        areas: np.ndarray | None,
        error: float,
    ) -> None:
        """Move to the last of `times`; the others are outputs. Everything given is per unit of the mass now inside."""
        result, inside = self.result, self.mass * math.exp(self.log_survival)
        count = int(np.searchsorted(self.times, times[-1], side="right")) - self.done
        rows = slice(self.done, self.done + count)
        result.laws[rows] = laws[:count] if self.conditional else laws[:count] * (inside * np.exp(logs[:count, None]))
        result.log_survival[rows] = self.log_survival + logs[:count]
        result.flux[rows] = inside * flux[:count]
        result.absorbed[rows] = self.absorbed + inside * absorbed[:count]
        result.error += error if self.conditional else error * inside
        if result.occupation is not None and areas is not None:
            result.occupation[rows] = self.area + inside * areas[:count]
            self.area = self.area + inside * areas[-1]
        self.advance(times[-1] - self.t)
        self.doubt = math.inf if count else self.doubt
        self.t, self.law, self.done = float(times[-1]), np.array(laws[-1]), rows.stop
        self.log_survival += float(logs[-1])
        self.absorbed = self.absorbed + inside * absorbed[-1]
        self.taken += 1
