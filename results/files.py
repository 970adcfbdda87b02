"""Writing a file so that a failure never harms the one that it would replace."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..models.errors import ModelError


def writable_path(path: str | os.PathLike[str]) -> Path:
    """Return the file that a path names, through any link, or say why it cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Expected a file name, but got a {type(path).__name__}. Give the result, then the path.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ModelError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    if not target.parent.is_dir():
        raise ModelError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise ModelError(f"Cannot write {path}: the folder {target.parent} is read-only. Choose another.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which takes the place of `path` if the block succeeds."""
    target = writable_path(path)
    temporary = target.with_name(f".yaglom-{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
