"""Master equations, Fokker-Planck equations and extinction times of stochastic population models.

Write a model as a `JumpProcess` or a `Diffusion`, ask it a question such as `extinction_time`, and get an
`xarray.Dataset` that says how accurate it is.
"""

import lazy_loader as _lazy_loader

from .results.version import VERSION as __version__  # noqa: F401

# The names are listed in __init__.pyi. A program pays only for importing the solvers that it runs.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
