"""The weak form of the forward equation. The backward equation is its transpose.

With D = B / 2 and w = drift - div D, the current is J = w p - D grad p, and dp/dt = -div J - killing p. So M p' = -A p,

    v . A p = integral of (D grad p - w p) . grad v + killing p v  +  boundary integral of outflow(p) v.

A reflecting side has no outflow. On an absorbing side p = 0 is imposed weakly, by Nitsche's method:

    outflow(p) = -n . D grad p + penalty (n . D n) p + max(w . n, 0) p,  and -p n . D grad v restores the symmetry.

Where the noise across a side vanishes only the last term of the outflow is left, and the density stays free, as it
should. No unknown is ever removed, and what leaves by each side is exactly what the domain loses.

Everything is computed in reference coordinates, which makes the penalty and the Peclet numbers right for thin cells.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...models.errors import ModelError
from ...models.expressions import Expression
from ..continuum.problem import KILLING, Problem
from .elements import Cells, Elements, Function
from .reference import Face

_BLOCK = 60_000  # entries of the work arrays for one batch of cells, which then stay in the cache
_LAYER = 2.0  # the thinnest layer at a wall, in units of the cell over the degree squared
_UPWIND = 0.5  # the artificial diffusivity, in units of drift times node spacing


@dataclass(frozen=True, eq=False)
class Outflow:
    """Quadrature points through which probability leaves: p leaves at the rate rates[cell, :, point] . p[cell]."""

    cells: Cells
    points: np.ndarray  # (d, m, q)
    shapes: np.ndarray  # (b, q)
    rates: np.ndarray  # (m, b, q)

    @property
    def touched(self) -> np.ndarray:
        """Which shape functions are not zero at these points."""
        return np.abs(self.shapes).max(axis=1) > 1e-12

    @property
    def blocks(self) -> np.ndarray:
        return self.shapes @ self.rates.transpose(0, 2, 1)


@dataclass(eq=False)
class Operator:
    """The matrix A at one time, with its outflows by exit."""

    elements: Elements
    blocks: np.ndarray  # (m, b, b)
    outflows: dict[str, list[Outflow]] = field(default_factory=dict)
    pinned: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # unknowns at which the density vanishes
    ends: dict[str, list[np.ndarray]] = field(default_factory=dict)  # unknowns from which an exit is taken at once

    # On an interval, the exact change in the logarithm of the zero-flux density across cells too steep to resolve.
    rises: np.ndarray | None = None

    def reached_on(self, names: Iterable[str]) -> np.ndarray:
        """Return the unknowns on those exits at which the backward solution takes its boundary value."""
        return np.unique(
            np.concatenate([np.empty(0, int), *(part for name in names for part in self.ends.get(name, ()))])
        )

    @cached_property
    def reached(self) -> np.ndarray:
        return self.reached_on(self.ends)

    @cached_property
    def matrix(self) -> csr_array:
        return self.elements.matrix(self.blocks)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The size of the matrix's diagonal: the rate at which each unknown trades mass with the others."""
        return np.abs(self.elements.vector(np.einsum("mii->mi", self.blocks)))

    @cached_property
    def exits(self) -> np.ndarray:
        """The rows (k, n) that give the flux through each exit. They sum to the column sums of A, without rounding."""
        return np.reshape([self.load(name) for name in self.outflows], (len(self.outflows), self.elements.size))

    def load(self, name: str, value: Function | None = None) -> np.ndarray:
        """Return the load of the backward problem that takes this value, or else 1, on an exit."""
        total = np.zeros(self.elements.size)
        for part in self.outflows[name]:
            rates = part.rates if value is None else part.rates * value(part.points)[:, None]
            total += self.elements.vector(rates.sum(axis=2), part.cells)
        return total

    @cached_property
    def deposition(self) -> csr_array:
        """The matrix that takes a density to the rate at which mass leaves, at each node."""
        size = self.elements.size
        total = csr_array((size, size))
        for part in chain(*self.outflows.values()):
            dofs = self.elements.dofs[part.cells]
            rows, columns = np.broadcast_arrays(dofs[:, part.touched, None], dofs[:, None])
            entries = part.blocks[:, part.touched].ravel()
            total += coo_array((entries, (rows.ravel(), columns.ravel())), shape=(size, size))
        return total

    @property
    def outlets(self) -> np.ndarray:
        """The nodes at which mass can leave."""
        found = (self.elements.dofs[part.cells][:, part.touched].ravel() for part in chain(*self.outflows.values()))
        return np.unique(np.concatenate([np.empty(0, int), *found]))

    def interplay(self, density: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Return the likely error (directions, m) of value . A density, which is a product of their two errors."""
        elements = self.elements
        degree = max(elements.reference.degree - 2, 0)
        first, second = (elements.tails(each[elements.dofs], degree) for each in (density, value))
        errors = first * second.sum(axis=0) + second * first.sum(axis=0)
        return errors * np.abs(np.einsum("mii->mi", self.blocks)).sum(axis=1) * ~elements.slivers

    def add_outflow(self, name: str, part: Outflow) -> None:
        self.outflows.setdefault(name, []).append(part)
        self.blocks[part.cells] += part.blocks


@dataclass(frozen=True, eq=False)
class Trace:
    """The coefficients on one face of some cells, each multiplied by the quadrature weight."""

    face: Face
    cells: np.ndarray
    points: np.ndarray  # (d, m, q)
    length: np.ndarray  # (m, q)
    conormal: np.ndarray  # (m, b, q): n . D grad of each shape function
    noise: np.ndarray  # (m, q): n . D n over the cell's thickness
    diffusivity: np.ndarray  # (m, q): n . D n
    speed: np.ndarray  # (m, q): w . n

    def outflow(self, rate: np.ndarray) -> Outflow:
        """Return the outflow rate * p."""
        return Outflow(self.cells, self.points, self.face.rule.shapes, rate[:, None] * self.face.rule.shapes)


def assemble(problem: Problem, elements: Elements, t: float = 0.0) -> Operator:
    """Return the forward operator at time t."""
    points, inverse, measure = elements.geometry
    diffusivity, velocity = _transport(problem, points, inverse, t)
    require_finite(diffusivity.sum(axis=(0, 1)) + velocity.sum(axis=0), points, "drift or covariance", problem)
    _widen_layers(problem, elements, diffusivity, velocity)
    blocks = _galerkin(elements, diffusivity * measure, velocity * measure)
    _stabilise(blocks, elements, diffusivity, velocity)
    operator = Operator(elements, blocks, {name: [] for name in problem.exits})
    for name in problem.exits:
        if name == KILLING:
            shapes = elements.reference.cell.shapes
            rate = problem.coefficients.killing_at(points, t) * measure
            operator.add_outflow(name, Outflow(slice(None), points, shapes, rate[:, None] * shapes))
            continue
        rate = problem.sides[name].rate
        for trace in traces(problem, elements, name, t):
            if problem.sides[name].kind == "absorbing":
                _absorb(operator, name, trace, problem, t)
            else:
                operator.add_outflow(name, trace.outflow(rate.at(problem.variables, trace.points, t) * trace.length))
    return operator


def source_load(
    problem: Problem, source: Expression, elements: Elements, t: float = 0.0, what: str = "source"
) -> np.ndarray:
    """Return the integrals of an expression against the shape functions."""
    if source.constant is not None:
        return source.constant * elements.weights
    parts = elements.integrals(lambda x: require_finite(source.at(problem.variables, x, t), x, what, problem))
    return elements.vector(parts)


def traces(problem: Problem, elements: Elements, name: str, t: float) -> Iterator[Trace]:
    """Yield the coefficients along a named side."""
    for face, cells in elements.sides.get(name, ()):
        yield _trace(problem, elements, face, cells, t)


def require_finite(values: np.ndarray, points: np.ndarray, what: str, problem: Problem) -> np.ndarray:
    """Return the values, or refuse them and say where they fail."""
    if not np.isfinite(values).all():
        where = points[:, ~np.isfinite(values)][:, 0]
        place = ", ".join(f"{name} = {x:g}" for name, x in zip(problem.variables, where, strict=True))
        raise ModelError(f"The {what} is not finite at {place}. It must be defined throughout the domain.")
    return values


def _transport(problem: Problem, points: np.ndarray, inverse: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Return D (d, d, m, q) and w (d, m, q) in reference coordinates."""
    coefficients = problem.coefficients
    velocity = coefficients.drift_at(points, t) - coefficients.divergence_at(points, t) / 2
    half = (inverse[:, :, None] * coefficients.covariance_at(points, t)).sum(axis=1)
    return (half[:, None] * inverse).sum(axis=2) / 2, (inverse * velocity).sum(axis=1)


def _galerkin(elements: Elements, diffusivity: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return the blocks of (D grad p - w p) . grad v."""
    rule = elements.reference.cell
    return _against_gradients(
        rule.slopes, np.concatenate([diffusivity, -velocity[:, None]], axis=1), np.vstack([rule.slopes, [rule.shapes]])
    )


def _against_gradients(tests: np.ndarray, factors: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Return the sums over i, j and q of tests[i, a, q] factors[i, j, m, q] trials[j, b, q], as (m, a, b)."""
    dimension, size, count = tests.shape
    cells = factors.shape[2]
    blocks = np.empty((cells, size, size))
    left = tests.transpose(1, 2, 0).reshape(size, -1)
    right = np.ascontiguousarray(trials.transpose(2, 0, 1))
    step = max(1, _BLOCK // tests.size)
    for first in range(0, cells, step):
        batch = factors[:, :, first : first + step].transpose(3, 0, 2, 1).reshape(count, -1, len(trials))
        product = left @ (batch @ right).reshape(count * dimension, -1)
        blocks[first : first + step] = product.reshape(size, -1, size).transpose(1, 0, 2)
    return blocks


def _widen_layers(problem: Problem, elements: Elements, diffusivity: np.ndarray, velocity: np.ndarray) -> None:
    """Add noise across the cells in which the drift presses mass into a layer at a wall that is too thin for them.

    Such a layer would otherwise feed growing ripples. The noise vanishes once the cells resolve it.
    """
    least = _LAYER / elements.reference.degree**2
    for name, parts in elements.sides.items():
        side = problem.sides[name]
        for face, cells in parts if side.kind != "absorbing" else ():
            normal = face.normal
            pressing = (normal @ velocity[:, cells].reshape(len(normal), -1)).reshape(cells.size, -1)
            across = np.einsum("i,j,ijmq->mq", normal, normal, diffusivity[:, :, cells])
            lack = least * pressing - (across.max(axis=1, keepdims=True) if side.degenerate else across)
            if (lack > 0).any():
                shape = np.outer(normal, normal)[:, :, None, None] / (normal @ normal) ** 2
                diffusivity[:, :, cells] += shape * np.maximum(lack, 0)


def _stabilise(blocks: np.ndarray, elements: Elements, diffusivity: np.ndarray, velocity: np.ndarray) -> None:
    """Damp the modes of highest degree along the streamlines, wherever the noise is too weak to do it.

    The term leaves constants alone, so mass is kept. It vanishes once the cells are small enough.
    """
    speed = np.sqrt((velocity**2).sum(axis=0))
    direction = velocity / np.where(speed > 0, speed, 1)
    streamline = direction[:, None] * direction
    lack = _UPWIND * speed / elements.reference.degree - (streamline * diffusivity).sum(axis=(0, 1))
    cells = np.flatnonzero((lack > 0).any(axis=1))
    if cells.size:
        added = streamline[:, :, cells] * (np.maximum(lack[cells], 0) * elements.geometry[2][cells])
        blocks[cells] += _against_gradients(elements.reference.top_slopes, added, elements.reference.top_slopes)


def _trace(problem: Problem, elements: Elements, face: Face, cells: np.ndarray, t: float, inset: float = 0.0) -> Trace:
    points, inverse, ratio = elements.chart(face.rule.points - inset * face.normal[:, None], cells)
    with np.errstate(invalid="ignore", over="ignore"):  # a coefficient may be singular on the boundary itself
        diffusivity, velocity = _transport(problem, points, inverse, t)
        weight = ratio * face.rule.weights
        flow = np.einsum("i,ijmq->jmq", face.normal, diffusivity) * weight
        noise = np.maximum(np.einsum("j,jmq->mq", face.normal, flow), 0)
        speed = np.einsum("i,imq->mq", face.normal, velocity) * weight
    stretch = np.sqrt((np.einsum("i,ijmq->jmq", face.normal, inverse) ** 2).sum(axis=0))
    conormal = np.einsum("jmq,jbq->mbq", flow, face.rule.slopes)
    return Trace(face, cells, points, stretch * weight, conormal, noise, noise / stretch, speed)


def _absorb(operator: Operator, name: str, trace: Trace, problem: Problem, t: float) -> None:
    """Add Nitsche's terms for one face."""
    elements, shapes = operator.elements, trace.face.rule.shapes
    speed = trace.speed
    if problem.sides[name].degenerate or not np.isfinite(speed).all():
        # Noise that vanishes like x^a has w . n = 0 or inf on the side unless a = 1. Just inside, it is a true rate.
        inside = _trace(problem, elements, trace.face, trace.cells, t, inset=0.1 / elements.reference.degree**2).speed
        speed = np.where(np.isfinite(speed) & (speed > 0.01 * inside), speed, inside)
    penalty = elements.reference.penalty * trace.noise
    rates = (penalty + np.maximum(speed, 0))[:, None] * shapes - trace.conormal
    require_finite(rates.sum(axis=1), trace.points, "covariance", problem)
    operator.add_outflow(name, Outflow(trace.cells, trace.points, shapes, rates))
    operator.blocks[trace.cells] -= trace.conormal @ shapes.T
    diffusive = (penalty > 10 * np.abs(speed)).all(axis=1)
    dofs = elements.dofs[trace.cells][:, trace.face.nodes]
    if not problem.sides[name].degenerate:
        operator.pinned = np.append(operator.pinned, dofs[diffusive])
    operator.ends.setdefault(name, []).append(dofs[(penalty + np.maximum(speed, 0) > 0).all(axis=1)].ravel())
