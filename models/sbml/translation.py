"""An SBML model as the keywords of a jump process."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from ..errors import ModelError
from ..expressions import Expression, number, symbol
from ..jump import JumpProcess
from ..limits import MAX_REACTIONS, MAX_SPECIES, require_within
from ..reactions import Reaction
from .document import read_document, refuse
from .events import read_events
from .reversible import split
from .symbols import Symbols

_SECONDS = {1e-3: "millisecond", 1: "second", 60: "minute", 3600: "hour", 86400: "day", 604800: "week"}


def read_sbml(text: str, name: str) -> JumpProcess:
    """Return the jump process of an SBML file. `name` is for a model that has none."""
    document = read_document(text)
    model = document.getModel()
    require_within(model.getNumReactions(), MAX_REACTIONS, "reactions", "Merge those that have the same jump.")
    require_within(model.getNumSpecies(), MAX_SPECIES, "species", "Lump similar species together.")
    return _Translation(model).process(model.getName() or model.getId() or name)


class _Translation:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.symbols = symbols = Symbols(model)
        targets = (
            each.getVariable() for event in model.getListOfEvents() for each in event.getListOfEventAssignments()
        )
        self.changed = {symbols.names.get(identifier, identifier) for identifier in targets}
        # A value that is missing counts as NaN until something turns out to need it.
        self.start = {name: _value(formula) for name, formula in symbols.at_start().items()}
        self.species = [symbols.names[identifier] for identifier in symbols.species]
        varying = self.changed.union(self.species)
        self.fixed = {name: self.start[name] for name in symbols.starts if name not in varying}
        # The parameters that set a stoichiometry. They are written in, since a new value could not change the jump.
        self.structural: dict[str, float] = {}

    def process(self, name: str) -> JumpProcess:
        symbols, species = self.symbols, self.species
        schemes = [(each, *self._sides(each)) for each in self.model.getListOfReactions()]
        moved = self.changed.union(*(side for _, *sides in schemes for side in sides))
        counted = [each for each in species if each in moved and each not in symbols.rules]
        for each in counted:
            symbols.require_count(each, self.start[each])
        reactions = [pair for scheme in schemes for pair in self._directions(*scheme)]
        if not reactions:
            raise ModelError("No reaction changes a species. A jump process needs at least one that does.")
        interventions = read_events(self.model, symbols, counted, self.start, self.fixed)
        # A species that nothing changes need not be a whole number, so a parameter holds its amount.
        held = {n: symbols.fresh(f"{n}_amount") for n in species if n not in counted and n not in symbols.rules}
        observables = {n: symbol(held[n]) if n in held else symbols.rules[n] for n in species if n not in counted}
        observables |= symbols.rules
        parameters, initial = self._values(counted, held)
        formulas = [rate for _, rate in reactions] + [*observables.values(), *parameters.values(), *initial.values()]
        formulas += [part for each in interventions for part in (each.get("when"), *each["set"].values()) if part]
        self._require_values(set().union(self.changed, held, *(each.names for each in formulas)))
        return JumpProcess(
            [(scheme, self._written(rate)) for scheme, rate in reactions],
            self._written({key: value for key, value in parameters.items() if math.isfinite(self.start.get(key, 0))}),
            self._written(initial),
            name=name,
            observables=self._written(observables),
            interventions=list(map(self._written, interventions)),
            time_unit=_time_unit(self.model),
        )

    def _sides(self, reaction: Any) -> Iterator[dict[str, int]]:
        """Yield the reactants and then the products, without the species that reactions leave alone."""
        for references in (reaction.getListOfReactants(), reaction.getListOfProducts()):
            side: dict[str, int] = {}
            for each in references:
                species = self.symbols.species.get(each.getSpecies())
                if species is None:
                    refuse(each, f"the reaction {reaction.getId()} uses {each.getSpecies()!r}, which is no species.")
                if species.getBoundaryCondition() or species.getConstant():
                    continue
                name = self.symbols.names[species.getId()]
                if name in self.symbols.rules:
                    refuse(each, f'{name} has both a rule and reactions. Give it boundaryCondition="true".')
                if count := self._stoichiometry(each, species, f"the stoichiometry of {name} in {reaction.getId()}"):
                    side[name] = side.get(name, 0) + count
            yield side

    def _stoichiometry(self, reference: Any, species: Any, what: str) -> int:
        symbols = self.symbols
        if reference.isSetStoichiometryMath():
            formula = symbols.read(reference.getStoichiometryMath(), what)
        elif reference.getId() in symbols.names:
            formula = symbols.lookup(reference.getId())
        else:
            formula = number(reference.getStoichiometry())
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            formula *= symbols.lookup(factor)
        formula = formula.substitute(symbols.inlined)
        count = formula.substitute(self.fixed).constant
        if count is None:
            refuse(reference, f"{what} varies, which is not supported. Write a reaction for each value.")
        if not 0 <= count < math.inf or abs(count - round(count)) > 1e-9 * count:
            refuse(reference, f"{what} is {count:g}. Make it a whole number of individuals or molecules.")
        self.structural |= {name: self.start[name] for name in formula.names}
        return round(count)

    def _directions(self, reaction: Any, reactants: dict[str, int], products: dict[str, int]) -> list[Any]:
        if not reactants and not products:
            return []
        rates = [self.symbols.laws[self.symbols.names[reaction.getId()]]]
        if reaction.getReversible():
            self._require_values(rates[0].names)
            rates = split(rates[0].substitute(self.symbols.inlined), reactants, products, self.fixed)
        if not rates:
            refuse(
                reaction,
                f"the reversible reaction {reaction.getId()} has a net rate that cannot be split into a forward and "
                'a backward part. Write it as two reactions, or set reversible="false" if it runs one way.',
            )
        schemes = (Reaction(reactants, products, None).scheme, Reaction(products, reactants, None).scheme)
        return list(zip(schemes, rates[:1] + [rate for rate in rates[1:] if rate.constant != 0], strict=False))

    def _values(self, counted: Collection[str], held: dict[str, str]) -> tuple[dict[str, Expression], ...]:
        """Return the parameters and the initial counts, as formulas that follow when a parameter is given anew."""
        symbols = self.symbols
        kept = [name for name in symbols.starts if name not in counted and name not in self.structural]
        start = symbols.at_start(kept)
        # An initial assignment is made once, so it must not follow a parameter that an event changes later.
        used = set().union(*(start[name].names for name in kept))
        moved = held | {n: symbols.fresh(f"{n}_initial") for n in kept if n in self.changed and n in used}
        renamed = {old: symbol(new) for old, new in moved.items()}
        parameters = {moved.get(name, name): start[name].substitute(renamed) for name in kept}
        parameters |= {name: new for name, new in renamed.items() if name not in held}
        return parameters, {name: start[name].substitute(renamed) for name in counted}

    def _require_values(self, names: Iterable[str]) -> None:
        missing = [name for name in names if name in self.symbols.starts and not math.isfinite(self.start[name])]
        if missing:
            name = min(missing, key=lambda name: (len(self.symbols.starts[name].names), name))
            refuse(self.symbols.element(name), f"{name} has no value, or one that is not finite. Give it one.")

    def _written(self, value: Any) -> Any:
        """Return formulas as a model file would have them, with constants as numbers."""
        if isinstance(value, Mapping):
            return {key: self._written(item) for key, item in value.items()}
        if not isinstance(value, Expression):
            return value
        formula = value.substitute(self.structural)
        if formula.constant is None:
            return formula
        return (
            int(formula.constant)
            if formula.constant.is_integer() and abs(formula.constant) < 1e15
            else formula.constant
        )


def _value(formula: Expression) -> float:
    return math.nan if formula.constant is None else formula.constant


def _time_unit(model: Any) -> str | None:
    """Return the unit of time if the file states one. Level 2 implies seconds, which few of its models mean."""
    import libsbml

    identifier = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(identifier)
    if definition is None or definition.getNumUnits() != 1:
        return "second" if identifier == "second" else None
    unit = definition.getUnit(0)
    if unit.getKind() != libsbml.UNIT_KIND_SECOND or abs(unit.getScale()) > 30:
        return None
    seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
    return _SECONDS.get(seconds, f"{seconds:g} second")
