"""The work-precision plot."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure
from timing import Record

_STYLES = {"fem": ("#0072B2", "o"), "fd": ("#009E73", "s"), "py-pde": ("#D55E00", "^"), "kramers": ("#CC79A7", "v")}
_ERRORS = {
    "ornstein-uhlenbeck": {
        "fem": [1e-3, 1e-4, 1e-6, 1e-8, 1e-9],
        "fd": [1e-3, 1e-4, 1e-6, 1e-8],
        "py-pde": [1e-3, 1e-4, 1e-6, 1e-7],
        "kramers": [1e-3, 1e-4, 1e-6, 1e-7],
    },
    "cross-diffusion": {"fem": [1e-2, 1e-3, 1e-4, 1e-5, 1e-6], "fd": [1e-2, 1e-3, 1e-4], "py-pde": [1e-2, 3e-3, 1e-3]},
}


def draw(measure: Callable[..., Record], path: Path) -> None:
    """Plot seconds against measured error."""
    figure = Figure((9, 3.6), layout="constrained")
    for axes, (problem, solvers) in zip(figure.subplots(1, 2), _ERRORS.items(), strict=True):
        for solver, errors in solvers.items():
            ours = solver in ("fd", "fem")
            records = [
                measure("ours.density", [problem, error, solver])
                if ours
                else measure("density_peers.race", [solver, problem, error])
                for error in errors
            ]
            points = [(each["error"], each["seconds"]) for each in records if "failure" not in each]
            colour, marker = _STYLES[solver]
            axes.loglog(*zip(*points, strict=True), color=colour, marker=marker, label="yaglom " * ours + solver)
        axes.set(title=problem, xlabel="measured L1 error", ylabel="seconds")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
        axes.legend()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
