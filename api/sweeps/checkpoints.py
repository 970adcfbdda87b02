"""Keeping the finished points of a sweep on disk, so that a rerun resumes."""

import contextlib
import hashlib
import os
import pickle
import types
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..models.base import Model
from ..models.errors import ModelError
from ..results.files import writable_path
from ..results.netcdf import load, save
from ..results.version import VERSION
from .running import Job

if TYPE_CHECKING:
    import xarray as xr

_NO_EFFECT = ("memory", "threads")  # raising the budget after a failure must not discard the finished points


class Checkpoints:
    """The folder `<output>.points`, with one file for each finished point. With no output, nothing is kept.

    A file is named by a digest of all that its point depends on, so a changed model or option never finds it.
    """

    def __init__(self, output: str | os.PathLike[str] | None, jobs: list[Job]) -> None:
        self.output = None if output is None else writable_path(output)
        self.names: list[str] = []
        if self.output is not None:
            self.folder = self.output.with_name(self.output.name + ".points")
            options = {name: value for name, value in jobs[0].options.items() if name not in _NO_EFFECT}
            common = _digest([VERSION, jobs[0].model, jobs[0].question, sorted(options.items())])
            self.names = [_digest([common, [(k, float(v)) for k, v in job.parameters.items()]]) for job in jobs]

    def finished(self) -> "xr.Dataset | None":
        """Return the saved result, if it is this very sweep and no point of it failed."""
        if self.output is None or not self.output.exists():
            return None
        try:
            result = load(self.output)
        except ModelError:
            return None
        same = result.attrs.get("sweep_digest") == _digest(self.names)
        return result if same and not any(result["failure"].values.ravel()) else None

    def saved(self) -> "Iterator[tuple[int, xr.Dataset]]":
        """Yield the points that an earlier run finished. A damaged one is left to be computed again."""
        for k, name in enumerate(self.names):
            with contextlib.suppress(ModelError):
                yield k, load(self.folder / f"{name}.nc")

    def keep(self, k: int, result: "xr.Dataset") -> None:
        """Save one point."""
        if self.output is not None:
            self.folder.mkdir(exist_ok=True)
            save(result, self.folder / f"{self.names[k]}.nc")

    def finish(self, result: "xr.Dataset") -> None:
        """Save the whole sweep, and remove its points unless a rerun has failures to try again."""
        if self.output is None:
            return
        result.attrs["sweep_digest"] = _digest(self.names)
        save(result, self.output)
        if not any(result["failure"].values.ravel()):
            for name in self.names:
                (self.folder / f"{name}.nc").unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # it still holds the points of another sweep
                self.folder.rmdir()


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value, set()):
        digest.update(b"%d:%s" % (len(part), part))
    return digest.hexdigest()[:32]


def _parts(value: Any, seen: set[int]) -> Iterator[bytes]:
    """Spell a value out in bytes that are the same in every process. A function is its code and what that reads."""
    if isinstance(value, np.ndarray):
        yield repr(value.shape).encode() + (
            value.tobytes() if value.dtype.kind != "O" else repr(value.tolist()).encode()
        )
    elif isinstance(value, str | bytes | int | float | types.ModuleType | None):
        yield repr(value).encode()
    elif (contents := _contents(value, seen)) is not None:
        yield b"%d" % len(contents)
        for each in contents:
            yield from _parts(each, seen)
    else:
        try:
            yield pickle.dumps(value)
        except (pickle.PicklingError, TypeError, AttributeError):
            yield os.urandom(16)  # what cannot be compared never matches


def _contents(value: Any, seen: set[int]) -> list[Any] | None:
    if isinstance(value, Model):
        return list(value._construction()[1])  # its class and keywords, with any Python functions among them
    if hasattr(value, "to_dict") and hasattr(value, "coords"):
        return [value.to_dict(data="array")]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, types.FunctionType):
        if id(value) in seen:
            return []
        seen.add(id(value))
        read = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [value.__code__, value.__defaults__, read, [cell.cell_contents for cell in value.__closure__ or ()]]
    return None
