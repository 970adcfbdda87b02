"""Closed forms, cross-validation and convergence studies."""
