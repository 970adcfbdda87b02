"""Quantities over time: moments, survival and sample paths."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .canvas import COLOURS, MOST_SERIES, Panel, Series, caption, dots, finish, is_geometric, nth_style, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PATHS = 20


def _time_axis(axes: "Axes", result: xr.Dataset, label: str, title: str = "") -> None:
    if is_geometric(result["time"].values):
        axes.set_xscale("log")
    finish(axes, caption(result["time"]), label, title)


def deviations(covariance: xr.DataArray) -> np.ndarray:
    """Return the standard deviations, with the species last."""
    matrices = covariance.transpose(..., "species", "species_2").values
    return np.sqrt(np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), 0))


def draw_moments(
    axes: "Axes", series: Sequence[Series], mean: str = "expectation", covariance: str = "covariance"
) -> None:
    """Draw each species' mean over time, in a band of one standard deviation."""
    species = series[0].result["species"].values[:MOST_SERIES]
    for j, each in enumerate(series):
        result = each.result.sortby("time")
        t, means, spreads = result["time"].values, result[mean].values, deviations(result[covariance])
        for k, name in enumerate(species):
            style = (each.style if len(series) > 1 else nth_style(k)) | dots(t.size, j + k)
            label = (each.label if k == 0 else "") if len(series) > 1 else name if species.size > 1 else ""
            axes.plot(t, means[:, k], label=text(label), **style)
            band = (means[:, k] - spreads[:, k], means[:, k] + spreads[:, k])
            axes.fill_between(t, *band, color=style["color"], alpha=0.2 / len(series), linewidth=0)
    label = f"mean of {', '.join(species)}" if species.size == 1 or len(series) > 1 else "mean"
    _time_axis(axes, series[0].result, label, "bands of one standard deviation")


def draw_course(axes: "Axes", series: Sequence[Series], name: str) -> None:
    """Draw one number over time."""
    for k, each in enumerate(series):
        values = each.result[name].sortby("time")
        finite = values.where(np.isfinite(values))
        axes.plot(values["time"], finite, label=text(each.label), **each.style, **dots(values.size, k))
    axes.set_ylim(0, 1.04 if name == "survival" else None)
    _time_axis(axes, series[0].result, caption(series[0].result[name]))


def _draw_exits(axes: "Axes", result: xr.Dataset) -> None:
    names = result["boundary"].values
    draw_course(axes, [Series(result.isel(boundary=k), name, nth_style(k)) for k, name in enumerate(names)], "absorbed")


def course_panels(series: Sequence[Series]) -> list[Panel]:
    """Return the panels for whatever changes with time."""
    first = series[0].result
    if "time" not in first.dims:
        return []
    asked = "passage_density" in first
    if first.sizes["time"] < 2 and not asked:
        return []
    panels: list[Panel] = []
    if "expectation" in first and "covariance" in first:
        panels.append(partial(draw_moments, series=series))
    if "survival" in first and (asked or any((each.result["survival"] < 0.999).any() for each in series)):
        panels.append(partial(draw_course, series=series, name="survival"))
    if asked:
        panels.append(partial(draw_course, series=series, name="passage_density"))
        if len(series) == 1 and "absorbed" in first and first.sizes.get("boundary", 0) > 1:
            panels.append(partial(_draw_exits, result=first))
    return panels


def _draw_paths(axes: "Axes", result: xr.Dataset, k: int) -> None:
    t, states = result["time"].values, result["state"].transpose("time", "path", "species").values[..., k]
    count = min(states.shape[1], _MOST_PATHS)
    steps = "steps-post" if result.attrs.get("method") == "ssa" else "default"
    faint: dict[str, Any] = {
        "color": COLOURS[k % 6],
        "linewidth": 0.7,
        "alpha": max(0.35, 1 / count),
        "drawstyle": steps,
    }
    lines = axes.plot(t, states[:, :count], **faint, **(dots(1) if t.size == 1 else {}))
    if states.shape[1] > 1:
        lines[0].set_label(f"{count} of {states.shape[1]:,} paths")
        axes.plot(t, result["expectation"].values[:, k], color="black", linewidth=2, label="mean of all")
    _time_axis(axes, result, str(result["species"].values[k]))


def _draw_orbits(axes: "Axes", result: xr.Dataset) -> None:
    states = result["state"].transpose("path", "species", "time").values
    for k, path in enumerate(states[:3]):
        axes.plot(path[0], path[1], color=COLOURS[k], linewidth=0.7, label=f"path {k}")
    first, second = result["species"].values
    finish(axes, first, second, "phase plane")


def path_panels(result: xr.Dataset) -> list[Panel]:
    """Return the panels for sample paths."""
    if "path" not in result.dims:
        result = result.assign(state=result["state"].expand_dims("path"))
    if "time" not in result.dims:
        result = result.expand_dims("time")
    result, count = result.sortby("time"), result.sizes["species"]
    panels: list[Panel] = [partial(_draw_paths, result=result, k=k) for k in range(min(count, MOST_SERIES))]
    return [*panels, partial(_draw_orbits, result=result)] if count == 2 else panels
