"""The one way that hot loops are compiled.

Importing Numba is slow, so only modules that hold kernels import this one, and they are imported on first use.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile a function on first call, without the interpreter lock, and cache it on disk where that is possible."""
    settings = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:  # neither the install nor the user's cache folder can be written
            return cast(Function, numba.njit(**settings)(function))

    return decorate
