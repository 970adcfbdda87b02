"""The condition on each named part of a diffusion's boundary."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .domains import Box, Domain
from .errors import ModelError, choices
from .expressions import Expression
from .meshes import UNNAMED
from .names import canonical, shown

_KINDS = ("reflecting", "absorbing", "periodic")
_PARTIAL = re.compile(r"\s*partial\s*\((.*)\)\s*", re.IGNORECASE | re.DOTALL)
Reader = Callable[[object, str], Expression]


class Boundary(NamedTuple):
    """`kind` is reflecting, absorbing, periodic or partial. Through a partial one the flux is rate times density."""

    kind: str
    rate: Expression | None = None

    def __str__(self) -> str:
        return self.kind if self.rate is None else f"partial({self.rate})"


def make_boundaries(given: Any, domain: Domain, read: Reader) -> dict[str, Boundary]:
    """Return a condition for every name of the domain. A side's own entry wins over its variable's."""
    result = dict.fromkeys(domain.names, Boundary("reflecting"))
    variables = domain.variables if isinstance(domain, Box) else ()
    if isinstance(given, list) and len(variables) == 1:
        given = {variables[0]: given}
    if given is not None and not isinstance(given, Mapping):
        given = dict.fromkeys(domain.names, given)
    for key, value in sorted((given or {}).items(), key=lambda item: item[0] in domain.names):
        name = str(key) if str(key) in domain.names else canonical(str(key))
        if name in domain.names:
            result[name] = _boundary(value, name, read)
        elif name in variables:
            pair = value if isinstance(value, list) else [value, value]
            if len(pair) != 2:
                raise ModelError(f"The boundaries of {name} must be one kind or a pair; got {shown(value)}.")
            for side, each in zip((f"{name}_lower", f"{name}_upper"), pair, strict=True):
                result[side] = _boundary(each, side, read)
        elif domain.names == (UNNAMED,):
            raise ModelError(
                f"boundaries has {shown(key)}, but the mesh is untagged. Name the parts of its boundary with "
                f"with_boundaries, or give one kind for all of it, whose only name is {UNNAMED!r}."
            )
        else:
            raise ModelError(f"Unknown boundary {shown(key)}. {choices(key, [*variables, *domain.names])}")
    _check_periodic(result, domain)
    return result


def _boundary(value: Any, name: str, read: Reader) -> Boundary:
    if isinstance(value, str) and (match := _PARTIAL.fullmatch(value)):
        value = {"partial": match[1]}
    if isinstance(value, Mapping) and list(value) == ["partial"]:
        rate = read(value["partial"], f"the absorption rate at {name}")
        if rate.constant is not None and not rate.constant >= 0:
            raise ModelError(f"The absorption rate at {name} cannot be negative; got {rate}.")
        kind = {0: "reflecting", np.inf: "absorbing"}.get(rate.constant) if rate.constant is not None else None
        return Boundary(kind) if kind else Boundary("partial", rate)
    if not isinstance(value, str) or value.strip().lower() not in _KINDS:
        raise ModelError(
            f"Unknown kind of boundary {shown(value)} at {name}. {choices(value, [*_KINDS, 'partial(rate)'])}"
        )
    return Boundary(value.strip().lower())


def _check_periodic(boundaries: Mapping[str, Boundary], domain: Domain) -> None:
    periodic = [name for name, boundary in boundaries.items() if boundary.kind == "periodic"]
    if not periodic:
        return
    if not isinstance(domain, Box) or domain.cuts:
        raise ModelError(f"{periodic[0]} cannot be periodic: only a plain interval or rectangle can.")
    for name, low, high in zip(domain.variables, domain.lower, domain.upper, strict=True):
        count = (f"{name}_lower" in periodic) + (f"{name}_upper" in periodic)
        if count == 1 or (count and not np.isfinite(high - low)):
            raise ModelError(f"A periodic variable needs two finite ends that are both periodic, and {name} has not.")
