"""The flags. One that mirrors a keyword has the keyword's name, and a command takes those of its function."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import click

from ..models.errors import ModelError
from . import values


class Flag(NamedTuple):
    """How a flag is read and described. With no reader it is a switch."""

    read: Callable[[str], Any] | None
    form: str
    help: str
    repeated: bool = False  # NAME=VALUE pairs, gathered into a mapping


_SIDE = "BOUNDARY=EXPR"

FLAGS = {
    "set": Flag(values.assignment(values.number_or_expression), "NAME=VALUE", "Change a parameter.", True),
    "times": Flag(values.numbers, "T1,T2|START:STOP:COUNT[:log]", "Output times."),
    "method": Flag(str, "NAME", "master, fd, fem, gaussian, wkb, ssa or sde."),
    "tol": Flag(float, "NUMBER", "Accuracy: relative for a scalar, L1 for a distribution."),
    "initial": Flag(values.state, "X=1,Y=2|DENSITY|FILE.nc", "Replace the model's start."),
    "until": Flag(str, "CONDITION", 'What counts as the end, such as "X == 0 or Y == 0".'),
    "before": Flag(str, "CONDITION", "A competing end."),
    "conditional": Flag(None, "", "Condition on reaching the end; for evolve, on survival."),
    "source": Flag(str, "EXPR", "Source term."),
    "terminal": Flag(str, "EXPR", "The value of u at t = 0."),
    "dirichlet": Flag(values.assignment(str), _SIDE, "The value of u on a boundary.", True),
    "neumann": Flag(values.assignment(str), _SIDE, "The value of du/dn on a boundary.", True),
    "robin": Flag(values.assignment(values.robin), "BOUNDARY=ALPHA;EXPR", "du/dn + ALPHA u on a boundary.", True),
    "grid": Flag(values.grid, "N|NX,NY|X=LOW:HIGH", "Fix the cells per axis, or the lattice window."),
    "order": Flag(int, "DEGREE", "Fix the element degree."),
    "equilibrium": Flag(values.state, "INDEX|X=1,Y=2", "Which equilibrium to expand about."),
    "lags": Flag(values.numbers, "T1,T2|START:STOP:COUNT", "Lags of the autocovariance."),
    "frequencies": Flag(values.numbers, "W1,W2|START:STOP:COUNT", "Angular frequencies of the spectrum."),
    "count": Flag(int, "N", "How many modes."),
    "paths": Flag(values.number, "N", "How many paths to simulate."),
    "seed": Flag(int, "N", "Seed of the simulation."),
    "threads": Flag(int, "N", "Threads for the simulation."),
    "memory": Flag(str, "SIZE", "Memory budget, such as 2GB."),
    "methods": Flag(values.words, "NAME,NAME", "The methods to compare."),
    "sizes": Flag(values.sizes, "NAME=V1,V2", "System sizes over which to fit the model error."),
    "grids": Flag(values.numbers, "N1,N2", "Cells per axis, or window sizes, at each level."),
    "orders": Flag(values.numbers, "K1,K2", "Element degrees at each level."),
    "exact": Flag(values.number_or_expression, "EXPR", "The exact answer."),
    "over": Flag(values.assignment(values.numbers), "NAME=V1,V2|NAME=START:STOP:COUNT[:log]", "Values to sweep.", True),
    "question": Flag(str, "NAME", "The question, such as extinction-time or evolve."),
    "jobs": Flag(int, "N", "Run on this many local processes."),
    "scheduler": Flag(str, "ADDRESS", "Run on the Dask scheduler at this address."),
    "output": Flag(str, "FILE.nc", "Save the result as NetCDF."),
    "plot": Flag(str, "FILE.png", "Save a figure."),
    "report": Flag(str, "FILE.html", "Write a self-contained report."),
    "json": Flag(None, "", "Print JSON instead of a table."),
}


class _Reader(click.ParamType):
    def __init__(self, flag: Flag) -> None:
        self.name, self.flag = flag.form, flag

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.flag.read(value) if self.flag.read else value
        except ModelError:
            raise
        except ValueError:
            self.fail(f"{value!r:.60} does not have the form {self.flag.form}.", param, ctx)


def options(names: Iterable[str], required: Iterable[str] = ()) -> list[click.Parameter]:
    """Make the flags with these names, in the table's order."""
    wanted, needed = set(names), set(required)
    made: list[click.Parameter] = []
    for name, flag in FLAGS.items():
        if name not in wanted:
            continue
        spellings = [f"--{name}", *(["-o"] if name == "output" else [])]
        if flag.read is None:
            made.append(click.Option(spellings, is_flag=True, help=flag.help))
        else:
            text = flag.help + " May be repeated." * flag.repeated
            reader = _Reader(flag)
            made.append(
                click.Option(
                    spellings,
                    type=reader,
                    metavar=flag.form,
                    multiple=flag.repeated,
                    required=name in needed,
                    help=text,
                )
            )
    return made


def given(parsed: dict[str, Any]) -> dict[str, Any]:
    """Keep the flags that the user gave, so that the functions' own defaults apply to the rest."""
    kept = {name: value for name, value in parsed.items() if value is not None and value is not False}
    repeated = {name: dict(kept.pop(name)) for name in list(kept) if name in FLAGS and FLAGS[name].repeated}
    return kept | {name: pairs for name, pairs in repeated.items() if pairs}
