"""The exception types, and the wording that error messages share."""

import difflib
import importlib
import sys
from collections.abc import Iterable
from types import ModuleType


class ModelError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class AccuracyWarning(UserWarning):
    """A result misses the accuracy that was asked for. The message says by how much, and why."""


def choices(name: object, valid: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest valid one, then all of them."""
    names = list(valid)
    if not names:
        return "There are none."
    folded = {each.lower(): each for each in names}
    near = difflib.get_close_matches(str(name)[:100].lower(), folded, n=1)
    hint = f"Did you mean {folded[near[0]]!r}? " if near else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"{hint}Choose from: {listed}."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ModelError(
            f"{purpose} needs the {extra!r} extra, which is not installed. "
            f'Add it with: {sys.executable} -m pip install "yaglom[{extra}]"'
        ) from error
