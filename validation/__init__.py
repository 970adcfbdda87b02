"""Closed forms to test against. `checks.validate` holds every method to them."""

from .closed_forms.genetics import kimura_absorption_time, kimura_fixation_probability, kimura_fixation_time
from .closed_forms.linear import (
    linear_distribution,
    linear_extinction_probability,
    linear_generating_function,
    linear_moments,
    linear_quasi_stationary,
    outbreak_probability,
)
from .closed_forms.one_dimension import birth_death_log10_mean_time, diffusion_log10_mean_time, wright_density
from .closed_forms.ornstein_uhlenbeck import ornstein_uhlenbeck_density, ornstein_uhlenbeck_moments

__all__ = [
    "birth_death_log10_mean_time",
    "diffusion_log10_mean_time",
    "kimura_absorption_time",
    "kimura_fixation_probability",
    "kimura_fixation_time",
    "linear_distribution",
    "linear_extinction_probability",
    "linear_generating_function",
    "linear_moments",
    "linear_quasi_stationary",
    "ornstein_uhlenbeck_density",
    "ornstein_uhlenbeck_moments",
    "outbreak_probability",
    "wright_density",
]
