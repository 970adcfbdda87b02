"""The domain and boundaries of a jump process's diffusion, worked out from its rates and constraints."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .domains import Box, HalfPlane
from .errors import ModelError
from .expressions import Expression, apply
from .expressions.algebra import conjuncts, half_space, magnitude
from .network import Network
from .regions import cut_box, face_span

Floats = NDArray[np.float64]
Plane = tuple[Floats, float]
_DISTANCES = np.concatenate([[0.0], np.unique(np.rint(np.geomspace(1, 1e6, 40)))])


class Walls:
    """`domain` is where the process can go from its start, `absorbing` names the sides that it cannot leave, and
    `rates` are its rates, kept from turning negative in the gaps between the last whole counts and a side."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.times = self._sample_times()
        self.planes = list(self._stated_planes())
        self.domain = self._box(self.planes)
        for plane in self._candidates():
            self._try_wall(plane)
        self.absorbing = [face.name for face in self.domain.faces if self._absorbs(face)]
        self.rates = [self._clipped(index) for index in range(len(network.rates))]
        self._check_rates()
        if len(network.variables) == 2:
            self._cut_corners()

    def _sample_times(self) -> list[float]:
        if not self.network.time_dependent:
            return [0.0]
        return [0.0, 0.0618, 0.618, 6.18, 61.8, 618.0, *(t * (1 + 1e-9) for t in self.network.breakpoints(np.inf)[:50])]

    def _stated_planes(self) -> Iterator[Plane]:
        for part in conjuncts(self.network.allowed):
            if part.constant is not None:
                continue
            plane = half_space(part, self.network.variables)
            if plane is None:
                raise ModelError(
                    f"The diffusion approximation needs constraints that are fixed linear inequalities, and '{part}' "
                    "is not one. Use the master equation, or write the Diffusion with its own domain."
                )
            normal, offset = plane
            if part.op in ("<", ">") and (normal == np.rint(normal)).all():
                offset = np.ceil(offset) - 1
            if normal.any():
                yield normal, offset

    def _box(self, planes: list[Plane]) -> Box:
        """Return the region that the planes bound, without the slanted ones that do not touch it."""
        variables = self.network.variables
        whole = Box(variables, [-np.inf] * len(variables), [np.inf] * len(variables))
        distinct = list({(*(a / abs(a).max()), b / abs(a).max()): (a, b) for a, b in planes}.values())
        box = cut_box(whole, distinct)
        cuts = [(cut.normal, cut.offset) for cut in box.cuts if face_span(box, cut)]
        return cut_box(Box(variables, box.lower, box.upper), cuts) if len(cuts) < len(box.cuts) else box

    def _candidates(self) -> Iterator[Plane]:
        """Yield planes on which some rate vanishes."""
        variables = self.network.variables
        for rate in self.network.rates:
            factors = [each for each in _factors(rate) if each.names - {"t"}]
            forms = [each.linear(variables) for each in factors]
            yield from ((-form[0], form[1]) for form in forms if form and form[0].any())
            if len(variables) == 1 and None in forms:
                yield from self._sign_changes(rate)

    def _sign_changes(self, rate: Expression) -> Iterator[Plane]:
        """Yield the nearest point on each side of the start beyond which a rate in one variable is negative."""
        variables, start = self.network.variables, max(float(self.network.start[0]), 1.0)
        for sign in (1.0, -1.0):
            points = start + sign * np.concatenate([[0.0], np.geomspace(0.5, 1e12, 300)])
            points = points[self.domain.contains(points[None])]
            for _ in range(10):
                negative = np.flatnonzero(rate.at(variables, points[None]) < 0)
                if not len(negative) or negative[0] == 0:
                    break
                points = np.linspace(points[negative[0] - 1], points[negative[0]], 65)
                if abs(points[-1] - points[0]) <= 1e-15 * abs(points[0]):
                    root = round(points[0]) if abs(points[0] - round(points[0])) < 1e-13 * points[0] else points[0]
                    yield np.array([sign]), sign * root
                    break

    def _try_wall(self, plane: Plane) -> None:
        """Cut the domain along a plane if no jump from the start's side crosses it."""
        network = self.network
        scale = abs(plane[0]).max()
        normal, offset = plane[0] / scale, float(f"{plane[1] / scale:.15g}")
        if any(np.array_equal(face.normal, normal) and face.offset <= offset for face in self.domain.faces):
            return
        if normal @ network.start > offset:
            normal, offset = -normal, -offset
        points = self._points_on(HalfPlane(normal, offset, ""))
        if not points.size:
            return
        steps = network.jumps @ normal
        for index in np.flatnonzero(steps > 1e-12):
            # A long jump can clear the plane from the counts just inside it.
            for back in range(min(int(np.ceil(steps[index] - 1e-9)), 20)):
                if not self._vanishes(index, points - back * normal[:, None] / (normal @ normal)):
                    return
        if (steps > 1e-12).any():
            try:
                self.domain = self._box([*self.planes, (normal, offset)])
            except ModelError:
                return
            self.planes.append((normal, offset))

    def _vanishes(self, index: int, points: Floats) -> bool:
        rate, variables = self.network.rates[index], self.network.variables
        scale = magnitude(rate)
        return not any(
            (
                abs(rate.at(variables, points, t))
                > 1e-12 * (scale.at(variables, points, t) + abs(rate.at(variables, points + 0.5, t)))
            ).any()
            for t in self.times
        )

    def _points_on(self, face: HalfPlane) -> Floats:
        """Return points along the part of a plane that is in the domain."""
        if len(face.normal) == 1:
            point = np.array([[face.offset / face.normal[0]]])
            return point[:, self.domain.contains(point)]
        span = face_span(self.domain, face)
        if span is None:
            return np.empty((2, 0))
        point, direction, first, last = span
        along = np.concatenate([first + _DISTANCES, last - _DISTANCES])
        along = along[np.isfinite(along) & (first <= along) & (along <= last)]
        return point[:, None] + direction[:, None] * along

    def _can_fire(self, points: Floats) -> NDArray[np.bool_]:
        """Return, for each reaction, whether it ever fires at any of the points."""
        return np.any([self.network.propensities(points, t, check=False) != 0 for t in self.times], axis=(0, 2))

    def _absorbs(self, face: HalfPlane) -> bool:
        points = self._points_on(face)
        inward = self.network.jumps @ face.normal < -1e-12
        return bool(points.size) and not (self._can_fire(points) & inward).any()

    def _clipped(self, index: int) -> Expression:
        """n (n - 1) is negative between the counts 0 and 1, where only the diffusion goes."""
        rate, variables = self.network.rates[index], self.network.variables
        if not any(node.op == "-" for node in rate.walk()):
            return rate
        for face in self.domain.faces:
            inward = -face.normal[:, None] / (face.normal @ face.normal)
            points = np.hstack([self._points_on(face) + depth * inward for depth in (0.1, 0.5, 1.5, 2.5)])
            points = points[:, self.domain.contains(points)]
            slack = 1e-12 * magnitude(rate).at(variables, points, self.times[-1])
            if (rate.at(variables, points, self.times[-1]) < -slack).any():
                return apply("max", rate, 0)
        return rate

    def _check_rates(self) -> None:
        """A negative rate can hide in a positive covariance, so look for one at the states around the start."""
        network = self.network
        rays = network.start[:, None, None] + network.jumps.T[:, :, None] * _DISTANCES
        points = rays.reshape(len(rays), -1)
        near = (points <= 2 * network.start[:, None] + 10) | np.isfinite(self.domain.upper)[:, None]
        network.propensities(points[:, near.all(axis=0) & self.domain.contains(points)])

    def _cut_corners(self) -> None:
        """A diffusion never hits a single point, so a corner where the process stops is cut off half a count in."""
        box = self.domain
        for signs in itertools.product((-1.0, 1.0), repeat=2):
            normal = np.array(signs)
            corner = np.where(normal < 0, box.lower, box.upper)
            if not box.contains(corner) or self._can_fire(corner[:, None]).any():
                continue
            if any(np.isclose(f.normal @ corner, f.offset) for f in box.faces if f.name in self.absorbing):
                continue
            for face in box.faces:
                if face.normal.all() and np.isclose(face.normal @ corner, face.offset):
                    # At the tip of a triangle, cut across the variable that is largest there.
                    normal = np.where(normal > 0, 1.0, 0.0) if (normal > 0).any() else normal
            name = "origin" if not corner.any() else "corner_{:g}_{:g}".format(*corner)
            cut = HalfPlane(normal, normal @ corner - 0.5, name)
            self.domain = Box(box.variables, box.lower, box.upper, [*self.domain.cuts, cut])
            self.absorbing.append(name)


def _factors(node: Expression) -> list[Expression]:
    """Return parts of an expression whose zeros are zeros of the whole."""
    if node.op == "*":
        return _factors(node.args[0]) + _factors(node.args[1])
    if node.op in ("/", "neg", "sqrt", "abs") or (node.op == "^" and (node.args[1].constant or 0) > 0):
        return _factors(node.args[0])
    if node.op in ("max", "min"):
        return _factors(node.args[0]) + _factors(node.args[1])
    return [node]
