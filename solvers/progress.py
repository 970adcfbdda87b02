"""Progress bars for long work, shown only where a person is watching."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 1.0  # seconds; shorter work shows nothing, and does not pay for importing tqdm
_LINE = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_OPEN_LINE = "{desc}: step {n:g}, {elapsed}"


@contextmanager
def progress(total: float | None, label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar by some amount. A total of None counts steps with no known end."""
    start = time.monotonic()
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    done = 0.0
    bar: Any = None

    def advance(amount: float = 1) -> None:
        nonlocal done, bar
        done = done + amount if total is None else min(done + amount, total)
        if bar is not None:
            bar.update(done - bar.n)
        elif watched and time.monotonic() - start > _DELAY:
            from tqdm import tqdm  # the text bar, which notebooks show too and which needs no widgets

            line = _OPEN_LINE if total is None else _LINE
            bar = tqdm(total=total, initial=done, desc=label, leave=False, bar_format=line)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
