"""Finite-difference grids: graded axes, walls that cut them, stencils, and moving values between grids."""
