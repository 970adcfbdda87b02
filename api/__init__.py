"""Master equations, Fokker-Planck equations and extinction times of stochastic population models.

Write a model as a `JumpProcess` or a `Diffusion`, ask it a question such as `extinction_time`, and get an
`xarray.Dataset` that says how accurate it is.
"""

import importlib
from typing import Any

from .results.version import VERSION

__version__ = VERSION

# Each name is imported on first use, so that a program pays only for the solvers that it runs.
_HOMES = {
    "models.errors": ("AccuracyWarning", "ModelError"),
    "models.jump": ("JumpProcess",),
    "models.birth_death": ("birth_death",),
    "models.diffusion": ("Diffusion",),
    "models.wright_fisher": ("WrightFisher",),
    "models.interventions": ("Intervention",),
    "models.domains": ("Disc", "Polygon"),
    "models.files": ("load_model",),
    "models.catalogue": ("example",),
    "solvers.questions.evolve": ("evolve",),
    "solvers.questions.stationary": ("stationary",),
    "solvers.questions.quasi_stationary": ("quasi_stationary",),
    "solvers.questions.extinction_time": ("extinction_time",),
    "solvers.questions.extinction_probability": ("extinction_probability",),
    "solvers.questions.survival": ("survival",),
    "solvers.questions.solve_backward": ("solve_backward",),
    "solvers.questions.linear_noise": ("linear_noise",),
    "solvers.questions.simulate": ("simulate",),
    "solvers.questions.operator": ("generator", "relaxation_modes"),
    "validation.compare": ("compare",),
    "validation.convergence": ("convergence",),
    "sweeps": ("sweep",),
    "results.netcdf": ("load", "save"),
    "results.evaluate": ("evaluate",),
    "results.marginal": ("marginal",),
    "results.plots": ("plot",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name == "validation":
        return importlib.import_module(".validation", __name__)
    if name not in _HOME_OF:
        raise AttributeError(f"module 'yaglom' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f".{_HOME_OF[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__", "validation"]
