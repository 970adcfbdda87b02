"""A condition on two variables as a region of the plane, made from half-planes and discs by "and" and "or"."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...models.expressions import ZERO, Expression, apply
from .conditions import alternatives, circle, line

_MIRRORED = {">": "<", ">=": "<="}
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "!=": "==", "==": "!=", "and": "or", "or": "and"}


@dataclass(frozen=True, eq=False)
class Edge:
    """Where bend |x - center|^2 + slope . x + value is negative, or zero if it is `fixed`. A line has no bend."""

    bend: float
    center: np.ndarray
    slope: np.ndarray
    value: float
    fixed: int = 0  # the directions in which the region has no width

    @property
    def radius(self) -> float:
        """The radius, if the edge is a circle."""
        return float(np.sqrt(-self.value / self.bend))

    def level(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the function at points (2, ...)."""
        squares = (x[0] - self.center[0]) ** 2 + (x[1] - self.center[1]) ** 2 if self.bend else 0.0
        return self.bend * squares + self.slope[0] * x[0] + self.slope[1] * x[1] + self.value

    def meets(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Say whether the region holds some of each very short step from a to b."""
        first, second = self.level(a), self.level(b)
        return first * second < 0 if self.fixed else np.minimum(first, second) < 0

    def edges(self) -> Iterator["Edge"]:
        """Yield the lines and circles that the region is made from."""
        yield self


@dataclass(frozen=True)
class Joined:
    """The meeting of regions if `every` is set, and otherwise their union."""

    parts: tuple["Shape", ...]
    every: bool = False

    @property
    def fixed(self) -> int:
        """The most directions in which some of the region has no width."""
        counts = [part.fixed for part in self.parts]
        return sum(counts) if self.every else max(counts, default=0)

    def meets(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Say whether the region holds some of each very short step from a to b."""
        count = sum((part.meets(a, b) for part in self.parts), np.zeros(a.shape[1:], int))
        return count >= (len(self.parts) if self.every else 1)

    def edges(self) -> Iterator[Edge]:
        """Yield the lines and circles that the region is made from."""
        for part in self.parts:
            yield from part.edges()


Shape = Edge | Joined


def shape_of(condition: Expression, variables: tuple[str, ...], whole_counts: bool) -> Shape | None:
    """Return the region where a condition holds, or None if it has an edge that is neither straight nor round."""

    def joined(parts: list[Expression], every: bool) -> Shape | None:
        shapes = tuple(shape for part in parts if (shape := shape_of(part, variables, whole_counts)) is not None)
        return Joined(shapes, every) if len(shapes) == len(parts) else None

    op, args = condition.op, condition.args
    if condition.constant is not None:
        return Joined((), bool(condition.constant))
    if op in ("and", "or"):
        return joined(list(args), op == "and")
    if op == "not" and args[0].op in ("and", "or"):
        return joined([apply("not", each) for each in args[0].args], args[0].op == "or")
    if op == "not" and args[0].op in _OPPOSITE:
        return joined([apply(_OPPOSITE[args[0].op], *args[0].args)], True)
    if op in _MIRRORED:
        return joined([apply(_MIRRORED[op], args[1], args[0])], True)
    if op not in ("<", "<=", "=="):
        return None
    left, right = args[0].args if args[0].op == "-" and args[1].constant == 0 else args
    if parts := alternatives(op, left, right):
        return joined([apply(op, *each) for each in parts], False) if op != "==" or left.op == "*" else None
    if parts := alternatives(op, right, left):
        return joined([apply(op, b, a) for a, b in parts], True)
    clause = apply(op, left - right, ZERO)
    if (straight := line(clause, variables, whole_counts)) is not None:
        return Edge(0.0, np.zeros(2), *straight, int(op == "=="))
    if (round_ := circle(clause.args[0], variables)) is not None:
        disc, sign = round_
        return Edge(sign, disc.center, np.zeros(2), -sign * disc.radius**2, int(op == "=="))
    return None
