"""Subtraction-free linear algebra for Markov chains, shared by the master equation and finite differences."""

from .chain import Chain

__all__ = ["Chain"]
