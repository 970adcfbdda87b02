"""Solvers for stochastic population models."""
