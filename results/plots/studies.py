"""Convergence studies, sweeps and the checks of an installation."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .canvas import (
    COLOURS,
    GREY,
    MOST_SERIES,
    Panel,
    Series,
    along,
    caption,
    dots,
    finish,
    is_geometric,
    mark_values,
    remark,
    span_decades,
    text,
)
from .courses import course_panels
from .laws import law_panels
from .maps import by_state_panels
from .noise import fluctuation_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SWEPT = ("mean_time", "extinction_probability", "expectation", "equilibrium", "peak_frequency", "relaxation_rate")


def _draw_errors(axes: "Axes", result: xr.Dataset, against: str) -> None:
    x, errors = result[against].values, result["error"].values
    known = np.isfinite(errors) & (errors > 0)
    geometric = against == "resolution" and result.attrs["refined"] != "grid"
    if not known.any():
        remark(axes, "The error is zero on every level.")
    else:
        axes.set(xscale="linear" if geometric else "log", yscale="log")
        axes.plot(x[known], errors[known], "o" if against == "seconds" else "o-", color=COLOURS[0], label="measured")
        if against == "seconds":
            span_decades(axes, x, 1.5)
            for level, point in zip(result["resolution"].values[known], np.c_[x, errors][known], strict=True):
                axes.annotate(f"{level:.4g}", point, (6, 0), textcoords="offset points", fontsize="small", va="center")
        if (doubtful := known & (result["status"].values != "asymptotic")).any():
            label = " or ".join(dict.fromkeys(result["status"].values[doubtful]))
            axes.plot(x[doubtful], errors[doubtful], "o", color=COLOURS[0], markerfacecolor="white", label=label)
    if against == "resolution" and known.any():
        estimates = result["error_estimate"].values
        if (stated := np.isfinite(estimates) & (estimates > 0)).any():
            axes.plot(x[stated], estimates[stated], "s:", color=COLOURS[1], markersize=4, label="solver's estimate")
        if not geometric:
            _draw_slopes(axes, result, x[known], errors[known])
            mark_values(axes, x)
        else:
            axes.locator_params(axis="x", integer=True)
    finish(axes, caption(result[against]), caption(result["error"]))


def _draw_slopes(axes: "Axes", result: xr.Dataset, x: np.ndarray, errors: np.ndarray) -> None:
    orders = result["observed_order"].values[result["status"].values != "round-off"]
    orders = orders[np.isfinite(orders)]
    if not orders.size and (result["status"] == "round-off").all():
        return
    nearest = max(round(orders[-1]), 1) if orders.size else 2
    for order, dashes in ((nearest - 1 or 2, ":"), (nearest, "--")):
        line = errors[0] / 3 * (x / x[0]) ** -float(order)
        axes.plot(x, line, dashes, color=GREY, linewidth=0.9, label=f"order {order}")


def convergence_panels(result: xr.Dataset) -> list[Panel]:
    """Return the error against resolution, and against cost."""
    if "level" not in result.dims:
        return []
    return [partial(_draw_errors, result=result, against=against) for against in ("resolution", "seconds")]


def _draw_checks(axes: "Axes", result: xr.Dataset) -> None:
    shares = np.clip((result["error"] / result["tolerance"]).fillna(np.inf).values, 1e-9, 1e3)
    methods = list(dict.fromkeys(result["method"].values))
    rows = np.array([methods.index(each) for each in result["method"].values])
    for passed, marker, colour, label in ((1, "o", COLOURS[0], "passed"), (0, "X", COLOURS[1], "failed")):
        if (chosen := result["passed"].values == passed).any():
            axes.semilogx(shares[chosen], rows[chosen], marker, color=colour, alpha=0.7, label=label)
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(methods)), methods)
    finish(axes, "error over tolerance", "method")


def check_panels(result: xr.Dataset) -> list[Panel]:
    """Return each check's error as a share of what it is allowed."""
    return [partial(_draw_checks, result=result)] if "check" in result.dims else []


def _draw_swept(axes: "Axes", result: xr.Dataset, name: str, parameter: str) -> None:
    values, label = result[name], caption(result[name])
    if f"log10_{name}" in result:
        logs = result[f"log10_{name}"].values
        logs = logs[np.isfinite(logs)]
        if logs.size and (np.ptp(logs) > 2 or abs(logs).max() > 300):
            values, label = result[f"log10_{name}"], f"log10 of the {result[name].attrs.get('long_name', name)}"
    title = ""
    if "time" in values.dims:
        values = values.sortby("time").isel(time=-1)
        title = f"t = {values['time'].item():.6g}"
    values = values.sortby(parameter).transpose(..., parameter)
    others = values.dims[:-1]
    indices = list(np.ndindex(values.shape[:-1]))
    for k, j in enumerate(np.unique(np.linspace(0, len(indices) - 1, MOST_SERIES + 1).round().astype(int))):
        line = values[indices[j]]
        parts = [line[dim].item() if dim == "species" else f"{dim} = {line[dim].item():.6g}" for dim in others]
        style = {"color": COLOURS[k], **dots(line.size, k)}
        axes.plot(line[parameter], line.where(np.isfinite(line)), label=text(", ".join(parts)), **style)
    if is_geometric(values[parameter].values):
        axes.set_xscale("log")
        mark_values(axes, values[parameter].values)
    finish(axes, parameter, label, title)


def sweep_panels(result: xr.Dataset) -> list[Panel]:
    """Return the main numbers against the longest parameter, then the laws or curves at some of its values."""
    swept = sorted((dim for dim in result.attrs["swept"].split() if dim in result.dims), key=lambda d: -result.sizes[d])
    names = [name for name in _SWEPT if name in result]
    if (
        "mean_time" in names
        and "extinction_probability" in names
        and not (result["extinction_probability"] < 0.9999).any()
    ):
        names.remove("extinction_probability")
    panels: list[Panel] = [partial(_draw_swept, result=result, name=name, parameter=swept[0]) for name in names]
    line = result.isel(dict.fromkeys(swept[1:], -1))
    line = line.isel({swept[0]: line["failure"].values == ""})
    if not line.sizes[swept[0]] or "state" in result.data_vars:
        return panels
    fixed = "".join(f", {dim} = {line[dim].item():.6g}" for dim in swept[1:])
    series = [Series(_own_grid(each.result), each.label + fixed, each.style) for each in along(line, swept[0])]
    last = [each._replace(result=along(each.result, "time", 1)[0].result) for each in series]
    return panels + law_panels(last) + by_state_panels(last) + course_panels(series) + fluctuation_panels(series)


def _own_grid(point: xr.Dataset) -> xr.Dataset:
    """Make a point of a sweep look like a single result, with its interpolant as an attribute."""
    if "interpolant" not in point.data_vars:
        return point
    return point.drop_vars("interpolant").assign_attrs(interpolant=point["interpolant"].item())
