"""Exact solutions, written without the solvers so that they can test them."""
