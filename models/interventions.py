"""Interventions as users write them."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from .errors import ModelError, choices
from .limits import MAX_INTERVENTIONS, require_within
from .names import named_values, shown

_KEYS = ("at", "when", "set", "once")


@dataclass(frozen=True, init=False, repr=False)
class Intervention:
    """A change of counts or parameters, at set times or whenever a condition becomes true.

    Parameters
    ----------
    at : number, expression, or a list of them
        The times. A result at exactly such a time shows the state after the change.
    when : expression
        Instead of `at`: a condition. The change is made each time that it turns from false to true.
    set : mapping
        The new value of each species or parameter, in terms of the values just before. Counts are rounded.
    once : bool
        With `when`, make the change only the first time.

    Examples
    --------
    >>> import yaglom as yg
    >>> yg.Intervention(at=10, set={"X": "X/2"})
    Intervention(at=10, set={'X': 'X/2'})
    """

    at: Any
    when: Any
    set: Mapping[str, Any]
    once: bool

    def __init__(self, *, at: Any = None, when: Any = None, set: Mapping[str, Any], once: bool = False) -> None:
        if (at is None) == (when is None):
            raise ModelError("An intervention needs either at= (a time) or when= (a condition), and not both.")
        changes = named_values(set, "set", "species or parameter")
        if not changes:
            raise ModelError("An intervention must change something, as in set={'X': 'X/2'}.")
        if not isinstance(once, bool) or (once and when is None):
            raise ModelError(f"once must be true or false, and goes only with when=; got {shown(once)}.")
        at = at.tolist() if isinstance(at, np.ndarray | np.generic) else at
        if isinstance(at, list | tuple | range):
            require_within(len(at), MAX_INTERVENTIONS, "interventions", "Use a rate that depends on t.")
        at = tuple(at) if isinstance(at, list | range) else at
        for key, value in zip(_KEYS, (at, when, MappingProxyType(changes), once), strict=True):
            object.__setattr__(self, key, value)

    def keywords(self) -> dict[str, Any]:
        """Return the keywords that rebuild it."""
        trigger = {"at": self.at} if self.when is None else {"when": self.when}
        return trigger | {"set": dict(self.set)} | ({"once": True} if self.once else {})

    def __reduce__(self) -> tuple[Any, ...]:
        return as_intervention, (self.keywords(),)

    def __repr__(self) -> str:
        return f"Intervention({', '.join(f'{key}={value!r}' for key, value in self.keywords().items())})"

    def __str__(self) -> str:
        times = ", ".join(map(str, self.at)) if isinstance(self.at, tuple) else self.at
        trigger = f"at t = {times}" if self.when is None else f"{'once, ' * self.once}when {self.when}"
        return f"{trigger}: set {', '.join(f'{name} to {value}' for name, value in self.set.items())}"


def as_intervention(value: object) -> Intervention:
    """Return an intervention from one, or from a mapping of its keywords."""
    if isinstance(value, Intervention):
        return value
    if not isinstance(value, Mapping):
        raise ModelError(f"Expected an Intervention, or a mapping of its keywords; got {shown(value)}.")
    for key in value:
        if key not in _KEYS:
            raise ModelError(f"Unknown key {shown(key)} in an intervention. {choices(key, _KEYS)}")
    return Intervention(**{"set": {}, **value})
