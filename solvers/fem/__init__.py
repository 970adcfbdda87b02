"""Continuous finite elements of high degree, on meshes that follow the error."""

from .backward import backward
from .forward import forward
from .long_run import long_run
from .passage import passage

__all__ = ["backward", "forward", "long_run", "passage"]
