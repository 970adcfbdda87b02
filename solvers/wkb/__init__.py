"""The WKB approximation of rare escapes, for one species that changes by one at a time (method "wkb")."""

from .answers import extinction_time, quasi_stationary

__all__ = ["extinction_time", "quasi_stationary"]
