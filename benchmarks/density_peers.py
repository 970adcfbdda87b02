"""The peers on the Fokker-Planck problems. Each solves one on a number of cells, and returns nodes and density."""

from functools import cache
from typing import Any

import numpy as np
from densities import PROBLEMS, Problem
from timing import Record, timed

Answer = tuple[np.ndarray, np.ndarray]


def race(peer: str, problem: str, error: float) -> Record:
    """Time a peer on about the coarsest grid that meets an error. All are of second order, which predicts that grid."""
    solve, posed = globals()[f"_{peer.replace('-', '_')}"], PROBLEMS[problem]
    cells = 400 if posed.dimension == 1 else 100
    for _ in range(2 if peer == "py-pde" else 1):
        cells = int(1.01 * cells * (posed.error(*solve(posed, cells)) / error) ** 0.5) + 1
    answer, record = timed(lambda: solve(posed, cells))
    return record | {"error": posed.error(*answer), "cells": cells}


@cache
def _stencils(problem: Problem, cells: int) -> tuple[Any, dict[str, Any]]:
    """Compile py-pde's operators once for a grid. Its usual route compiles each equation anew, and is far slower."""
    import pde

    grid = pde.CartesianGrid([[problem.low, problem.high]] * problem.dimension, cells)
    names = [f"{kind}{axis}{power}" for axis in "xy"[: problem.dimension] for kind, power in (("d_d", ""), ("d2_d", 2))]
    return grid, {name: grid.make_operator_no_bc(name, backend="numba") for name in names}


def _expanded(problem: Problem, x: np.ndarray) -> dict[str, Any]:
    """Return the factor of each derivative of p in the forward equation, with "" for p itself."""
    axes, h = range(problem.dimension), 1e-4 * (problem.high - problem.low)

    def slope(function: Any, axis: int) -> Any:
        shift = h * np.eye(problem.dimension)[axis].reshape(-1, *[1] * problem.dimension)
        return lambda y: (function(y + shift) - function(y - shift)) / (2 * h)

    def half(i: int, j: int) -> Any:
        return lambda y: problem.covariance(*y)[i][j] / 2

    factors = {"": sum(slope(slope(half(i, j), i), j)(x) for i in axes for j in axes)}
    for i, name in zip(axes, "xy", strict=False):
        factors[""] -= slope(lambda y, i=i: problem.drift(*y)[i], i)(x)
        factors[f"d_d{name}"] = 2 * sum(slope(half(i, j), j)(x) for j in axes) - problem.drift(*x)[i]
        factors[f"d2_d{name}2"] = half(i, i)(x)
    return factors | ({"mixed": 2 * half(0, 1)(x)} if problem.dimension == 2 else {})


def _py_pde(problem: Problem, cells: int) -> Answer:
    import pde

    grid, stencils = _stencils(problem, cells)
    x = np.moveaxis(grid.cell_coords, -1, 0)
    factors = _expanded(problem, x)
    padded, work = np.zeros([cells + 2] * problem.dimension), np.empty(grid.shape)
    inner = (slice(1, -1),) * problem.dimension

    class Forward(pde.PDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            padded[inner] = state.data
            rate = factors[""] * state.data
            for name in reversed(stencils):  # ends with d_dx, which the mixed derivative needs
                stencils[name](padded, work)
                rate += factors[name] * work
            if "mixed" in factors:
                padded[inner] = work
                stencils["d_dy"](padded, work)
                rate += factors["mixed"] * work
            return pde.ScalarField(grid, rate)

    h = (problem.high - problem.low) / cells
    if problem.dimension == 1:
        tolerance = 0.1 * h * h
        stepper = {
            "solver": "scipy",
            "method": "LSODA",
            "lband": 1,
            "uband": 1,
            "rtol": tolerance,
            "atol": tolerance / 10,
        }
    else:
        stable = h * h / (2 * np.max(factors["d2_dx2"] + factors["d2_dy2"]))
        stepper = {"solver": "euler", "adaptive": False, "dt": problem.time / np.ceil(problem.time / (0.4 * stable))}
    start = pde.ScalarField(grid, problem.start(*x))
    end = Forward().solve(start, t_range=problem.time, tracker=None, backend="numpy", **stepper)
    return problem.centres(cells), end.data


def _kramers(problem: Problem, cells: int) -> Answer:
    from kramers.solvers.fokker_planck import solve

    step = 12 * problem.time / cells
    walls = {"left": "reflecting", "right": "reflecting"}
    steps = {"dt": 2 * step, "dt_min": 0.3 * step, "growth": 1 + 2 * step, "n_snapshots": 2, "richardson": False}
    half, ends = problem.covariance(0)[0][0] / 2, (problem.low, problem.high)
    end = solve(
        lambda x: problem.drift(x)[0], half, ends, t_end=problem.time, p0=problem.start, n_cells=cells, **walls, **steps
    )
    return end.x, end.density[-1]


def _fipy(problem: Problem, cells: int) -> Answer:
    import fipy

    mesh = fipy.Grid1D(nx=cells, Lx=problem.high - problem.low) + np.array([[problem.low]])
    p = fipy.CellVariable(mesh=mesh, value=problem.start(*mesh.cellCenters.value))
    drift = fipy.FaceVariable(mesh=mesh, rank=1, value=problem.drift(*mesh.faceCenters.value))
    transport = fipy.TransientTerm() + fipy.CentralDifferenceConvectionTerm(coeff=drift)
    equation = transport == fipy.DiffusionTerm(coeff=problem.covariance(0)[0][0] / 2)
    steps, solver = cells // 10, fipy.LinearLUSolver(tolerance=1e-10)
    for _ in range(steps):  # the implicit midpoint rule
        before = p.value.copy()
        equation.solve(var=p, dt=problem.time / steps / 2, solver=solver)
        p.value = 2 * p.value - before
    return problem.centres(cells), p.value


def _fplanck(problem: Problem, cells: int) -> Answer:
    vars(np)["product"] = np.prod  # fplanck still uses this name, which NumPy has dropped
    import fplanck
    from scipy.constants import Boltzmann

    h = (problem.high - problem.low) / cells
    simulation = fplanck.fokker_planck(
        temperature=problem.covariance(0)[0][0] / 2 / Boltzmann,
        drag=1.0,
        extent=[(cells - 0.5) * h],
        resolution=h,
        force=lambda x: np.array(problem.drift(x)),
        boundary=fplanck.boundary.reflecting,
    )
    return simulation.grid[0], simulation.propagate(problem.start, problem.time, dense=False) / h
