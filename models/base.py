"""What all models share: parameters, immutability, and their forms as text."""

import html
import math
import pickle
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

from .definitions import written_out
from .errors import ModelError, choices
from .expressions import Expression, parse
from .expressions.printing import number_text
from .limits import MAX_PARAMETERS, require_within
from .names import named_values, require_distinct, shown

if TYPE_CHECKING:
    from .diffusion import Diffusion

Section = tuple[str, list[str]]


class Model:
    """The base of `JumpProcess`, `Diffusion` and `WrightFisher`. Models are immutable.

    Attributes
    ----------
    name : str
    parameters : mapping of str to float
    size : float or None
        The system size, which adds density coordinates to results.
    species : tuple of str
        Every name that results report: the state, and then the observables.
    time_unit : str or None
    """

    kind: ClassVar[str]
    default_name: ClassVar[str]
    species: tuple[str, ...]
    _frozen = False

    def __init__(self, parameters: Any, size: Any, name: Any, time_unit: Any, **keywords: Any) -> None:
        for keyword, text in (("name", name), ("time_unit", time_unit)):
            if not isinstance(text, str | None):
                raise ModelError(f"{keyword} must be text; got {shown(text)}.")
        if time_unit and "since" in time_unit.lower().split():
            raise ModelError(f"time_unit is {shown(time_unit)}, which NetCDF readers take for dates. Give a unit.")
        given = named_values(parameters, "parameters", "parameter")
        require_within(len(given), MAX_PARAMETERS, "parameters", "Write fixed values into the expressions.")
        # The model is rebuilt from these when it is copied, pickled or saved.
        self._keywords = _copied({"name": name, "time_unit": time_unit, "size": size, **keywords, "parameters": given})
        if size is not None and "size" in given and size != "size":
            raise ModelError("size is given both as a keyword and as a parameter. Keep one of them.")
        sources = given if size is None else {"size": size} | given
        self._formulas = {key: parse(value, sources, f"the parameter {key}") for key, value in sources.items()}
        self._values = _evaluated(self._formulas)
        self.name: str = name or self.default_name
        self.time_unit: str | None = time_unit
        self.parameters: Mapping[str, float] = MappingProxyType({key: self._values[key] for key in given})
        self.size: float | None = None if size is None else self._values["size"]
        if self.size is not None and self.size <= 0:
            raise ModelError(f"size must be positive; got {self.size:g}.")

    def _declare(self, state: tuple[str, ...], observables: Any) -> None:
        """Set the names that the model's expressions may use."""
        given = named_values(observables, "observables", "observable", dimension=True)
        require_distinct(parameters=self._values, species=state, observables=given)
        self.species = (*state, *given)
        for name in state if self.size is not None else ():
            if f"{name}_density" in self.species:
                raise ModelError(f"'{name}_density' is what results call {name} over the size. Rename or remove it.")
        self._known = frozenset((*self._values, *self.species, "t"))
        formulas = {key: parse(value, self._known, f"the observable {key}", state) for key, value in given.items()}
        self._observables = written_out(formulas, "observables")

    def _bound_names(self) -> dict[str, Expression | float]:
        """Return the meaning of each parameter and observable."""
        return {**self._values, **{name: value.substitute(self._values) for name, value in self._observables.items()}}

    def with_parameters(self, /, **parameters: Any) -> Self:
        """Return a copy with other parameter values, and everything that depends on them worked out again.

        Examples
        --------
        >>> import yaglom as yg
        >>> yg.example("sis").with_parameters(N=200).initial["I"]
        100
        """
        changes = named_values(parameters, "parameters", "parameter")
        for name in changes:
            if name not in self._values:
                raise ModelError(f"{self.name} has no parameter {name!r}. {choices(name, self._values)}")
        keywords = {}
        if "size" in changes and "size" not in self.parameters:
            alias = self._formulas["size"]
            # With size="N", the size and N are one quantity.
            if alias.op == "name":
                changes.setdefault(alias.args[0], changes.pop("size"))
            else:
                keywords["size"] = changes.pop("size")
        return self._replace(parameters=self._keywords["parameters"] | changes, **keywords)

    def _replace(self, **keywords: Any) -> Self:
        return _rebuild(type(self), self._keywords | keywords)

    def diffusion(self) -> "Diffusion":
        """Return the model's Fokker-Planck form."""
        raise NotImplementedError

    def to_toml(self) -> str:
        """Return the model as the text of a model file. Python functions are named in it, but cannot be read back."""
        from .writing import model_text

        return model_text(self._file_keywords())

    def _file_keywords(self) -> dict[str, Any]:
        return self._keywords

    def _sections(self) -> list[Section]:
        """Return the headed groups of lines that describe this kind of model."""
        raise NotImplementedError

    def _description(self) -> list[Section]:
        sections = [
            *self._sections(),
            ("observables", [f"{name} = {value}" for name, value in self._observables.items()]),
            ("parameters", [assignments(self._values)]),
            ("time unit", [self.time_unit or ""]),
        ]
        return [(title, lines) for title, lines in sections if any(lines)]

    def __repr__(self) -> str:
        rows = [f"{self.kind} {self.name!r}"]
        for title, lines in self._description():
            rows += [f"  {'' if i else title:<14}{line}" for i, line in enumerate(lines)]
        return "\n".join(rows)

    def _repr_html_(self) -> str:
        left = 'style="text-align:left;vertical-align:top"'
        rows = [f"<caption {left}>{self.kind} <b>{html.escape(self.name)}</b></caption>"]
        for title, lines in self._description():
            body = html.escape("\n".join(lines))
            rows.append(f'<tr><th {left}>{title}</th><td {left}><pre style="margin:0">{body}</pre></td></tr>')
        return f"<table>{''.join(rows)}</table>"

    def __setattr__(self, name: str, value: object) -> None:
        if self._frozen:
            raise AttributeError(f"Models are immutable, so {name} cannot be set. Use with_parameters for a copy.")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Models are immutable, so {name} cannot be deleted.")

    def _construction(self) -> tuple[Any, ...]:
        """Return a function that makes this model, and its arguments."""
        return _rebuild, (type(self), self._keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # unlike pickle, it can carry a lambda or a notebook's function to another process

        return _restore, (cloudpickle.dumps(self._construction()),)


def assignments(values: Mapping[str, float]) -> str:
    """Return "a = 1, b = 2"."""
    return ", ".join(f"{name} = {number_text(value)}" for name, value in values.items())


def settable(model: Model) -> dict[str, float]:
    """Return the values that `with_parameters` can change."""
    return {**model.parameters, **({} if model.size is None else {"size": model.size})}


def _rebuild(kind: type, keywords: dict[str, Any]) -> Any:
    return kind(**keywords)


def _restore(construction: bytes) -> Any:
    make, arguments = pickle.loads(construction)
    return make(*arguments)


def _copied(value: Any, depth: int = 0) -> Any:
    """Copy the user's containers, so that changing them later does not change the model."""
    if depth > 8:
        raise ModelError("The model's keywords are nested more deeply than any of them allows.")
    if isinstance(value, Mapping):
        return {key: _copied(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(item, depth + 1) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _evaluated(formulas: Mapping[str, Expression]) -> dict[str, float]:
    values = {}
    for name, formula in written_out(formulas, "parameters").items():
        if formula.constant is None or not math.isfinite(formula.constant):
            raise ModelError(f"The parameter {name} must be a finite number; got {formula}.")
        values[name] = formula.constant
    return values
