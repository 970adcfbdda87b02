"""The catalogue: well-known models, each an ordinary model file in this folder."""

from functools import cache
from pathlib import Path
from typing import Any

from ..base import Model
from ..errors import ModelError, choices
from ..files import model_from_text
from ..names import shown

_FOLDER = Path(__file__).parent
_built = cache(model_from_text)


def names() -> list[str]:
    """Return the names of the catalogue's models."""
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def source(name: str) -> str:
    """Return the model file of a catalogue model. Its first line is a comment that says what the model is."""
    stem = str(name).strip().lower().replace("_", "-")
    if stem not in names():
        raise ModelError(f"There is no example {shown(name)}. {choices(name, names())}")
    return (_FOLDER / f"{stem}.toml").read_text(encoding="utf-8")


def example(name: str, /, **parameters: Any) -> Model:
    """Return a model from the catalogue.

    Parameters
    ----------
    name : str
        One of "sis", "sir", "linear", "allee", "cannibalism", "predator-prey", "wright-fisher" and
        "ornstein-uhlenbeck".
    **parameters
        Values in place of the model's own.

    Examples
    --------
    >>> import yaglom as yg
    >>> dict(yg.example("sis", N=200).parameters)
    {'beta': 2.0, 'delta': 1.0, 'N': 200.0}
    """
    model = _built(source(name))
    return model.with_parameters(**parameters) if parameters else model
