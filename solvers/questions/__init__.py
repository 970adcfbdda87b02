"""The public questions, one module each. They declare and document their options, and leave the work to a method."""

import importlib
from collections.abc import Callable
from typing import Any

from ...models.errors import ModelError, choices

# Each question that returns a Dataset, with its module.
QUESTIONS = {
    "evolve": "evolve",
    "stationary": "stationary",
    "quasi_stationary": "quasi_stationary",
    "extinction_time": "extinction_time",
    "extinction_probability": "extinction_probability",
    "survival": "survival",
    "solve_backward": "solve_backward",
    "linear_noise": "linear_noise",
    "simulate": "simulate",
    "relaxation_modes": "operator",
}


def find_question(question: str | Callable[..., Any]) -> Callable[..., Any]:
    """Return the function for a question given by name, as on the command line too, or as the function itself."""
    name = str(getattr(question, "__name__", question)).replace("-", "_")
    if name not in QUESTIONS:
        raise ModelError(f"Unknown question {name!r}. {choices(name, QUESTIONS)}")
    return getattr(importlib.import_module(f".{QUESTIONS[name]}", __name__), name)
