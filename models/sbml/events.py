"""SBML events as interventions."""

from collections.abc import Collection, Mapping
from typing import Any

from ..expressions import Expression, apply, symbol
from ..expressions.operations import COMPARISONS
from .document import refuse
from .symbols import Symbols


def read_events(
    model: Any, symbols: Symbols, counted: Collection[str], start: Mapping[str, float], fixed: Mapping[str, float]
) -> list[dict[str, Any]]:
    """Return the keywords of each intervention. `start` has every value at time 0, and `fixed` those that stay."""
    merged: dict[tuple[Expression, bool], dict[str, Expression]] = {}
    for event in sorted(model.getListOfEvents(), key=lambda event: -_priority(event, symbols, fixed)):
        title = f"the event {event.getId()}".strip()
        if event.isSetDelay() and symbols.read(event.getDelay(), f"the delay of {title}").constant != 0:
            refuse(event, f"the delay of {title} is not supported. Trigger the event at the later time instead.")
        if not event.isSetTrigger():
            refuse(event, f"{title} has no trigger. Give it one, or remove it.")
        when = symbols.read(event.getTrigger(), f"the trigger of {title}").substitute(symbols.laws)
        when = when if when.is_condition else apply("!=", when, 0)
        # Level 2 takes every trigger to have been true before time 0.
        armed = model.getLevel() > 2 and not event.getTrigger().getInitialValue()
        # Events with one trigger fire together, and by default all see the values from before the first of them.
        earlier = merged.setdefault((when, armed and when.substitute(start).constant == 1), {})
        seen = {} if event.getUseValuesFromTriggerTime() else dict(earlier)
        for each in event.getListOfEventAssignments():
            name, value = symbols.assignment(each, each.getVariable(), "event assignment")
            if name in symbols.rules or name in symbols.laws:
                refuse(each, f"{title} sets {name}, which already has a rule or a kinetic law. Remove one of them.")
            value = value.substitute(symbols.laws)
            earlier[name] = value.substitute(symbols.inlined).substitute(seen) if seen else value
    interventions: list[dict[str, Any]] = []
    for (when, at_once), values in merged.items():
        if values and at_once:
            # The guard keeps this right from another start.
            first = {n: apply("where", when, v, symbol(n)) if n in counted else v for n, v in values.items()}
            interventions.append({"at": 0, "set": first})
        if values and not _is_past(when.substitute(symbols.inlined).substitute(fixed)):
            interventions.append({"when": when, "set": values})
    return interventions


def _is_past(when: Expression) -> bool:
    """Whether a condition compares the time with a number and holds at time 0, so that it never turns true."""
    clock = when.op in COMPARISONS and when.op != "!=" and (when.args[0] - when.args[1]).linear(["t"])
    return bool(clock) and "t" in when.names and when.substitute({"t": 0}).constant == 1


def _priority(event: Any, symbols: Symbols, fixed: Mapping[str, float]) -> float:
    if not event.isSetPriority():
        return 0.0
    value = symbols.read(event.getPriority(), f"the priority of {event.getId()}").substitute(fixed).constant
    if value is None:
        refuse(event, f"the priority of the event {event.getId()} varies, which is not supported. Make it a number.")
    return value
