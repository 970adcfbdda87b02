"""Values on states: curves over one variable, and maps over two."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..fields import law_name, listed, product, states_of, values_at
from ..spaces import space_of, spatial_dims, variables_of
from .canvas import SHADES, Panel, Series, caption, dots, finish, remark, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 600
_MAP_POINTS = 240  # along each side
_MOST_MAPS = 3


def is_continuum(result: xr.Dataset) -> bool:
    """Say whether a result has values between its nodes."""
    return bool(result.attrs.get("interpolant")) and "weight" in result.coords


def curve(result: xr.Dataset, name: str, span: Sequence[float] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return a field of one variable. High-order elements have few nodes, so their polynomials are sampled."""
    x = states_of(result)[0]
    if not is_continuum(result):
        return x, listed(result, name)
    low, high = (x[0], x[-1]) if span is None else np.clip(span, x[0], x[-1])
    x = np.union1d(x, np.linspace(low, high, _CURVE_POINTS))
    return x, values_at(result, name, x[None])


def raster(result: xr.Dataset, name: str, box: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return two axes within a box (2, 2), and a field over them that is NaN outside the domain."""
    states = states_of(result)
    limits = np.stack([states.min(axis=1), states.max(axis=1)], axis=1)
    box = limits if box is None else np.clip(box, limits[:, :1], limits[:, 1:])
    if is_continuum(result):
        x, y = (np.linspace(low, high, _MAP_POINTS) for low, high in box)
        points = product([x, y])
        outside = np.isnan(space_of(result).interpolate(np.zeros(states.shape[1]), points))
        return x, y, np.where(outside, np.nan, values_at(result, name, points)).reshape(x.size, y.size)
    if len(spatial_dims(result)) == 2:
        x, y = (result[each].values for each in variables_of(result))
        kept = [(axis >= low) & (axis <= high) for axis, (low, high) in zip((x, y), box, strict=True)]
        return x[kept[0]], y[kept[1]], listed(result, name).reshape(x.size, y.size)[np.ix_(*kept)]
    # Listed states are averaged in bins, as their box may be too large to hold.
    values = listed(result, name)
    known = np.isfinite(values)
    edges = [np.arange(low - 0.5, high + 1 + (high - low) // 400, 1 + (high - low) // 400) for low, high in box.round()]
    first, second = states[:, known]
    sums, counts = (np.histogram2d(first, second, edges, weights=each)[0] for each in (values[known], None))
    x, y = ((each[1:] + each[:-1]) / 2 for each in edges)
    return x, y, sums / np.where(counts > 0, counts, np.nan)


def draw_map(axes: "Axes", series: Series, name: str, label: str, box: np.ndarray | None = None) -> None:
    """Shade a field of two variables."""
    x, y, values = raster(series.result, name, box)
    finite = values[np.isfinite(values)]
    if not finite.size:
        remark(axes, f"The {label} is not finite at any state.")
    else:
        shades: dict[str, Any] = {"cmap": SHADES}
        if name.endswith("_mode") and finite.min() < 0:
            shades = {"cmap": "PuOr", "vmin": -abs(finite).max(), "vmax": abs(finite).max()}
        # Mass that has gathered on an edge would leave the rest of a law in one shade.
        inner = np.nan_to_num(values[1:-1, 1:-1]).max(initial=0)
        if capped := name == law_name(series.result) and 0 < 2 * inner < finite.max():
            shades["vmax"] = inner
        image = axes.pcolormesh(x, y, np.ma.masked_invalid(values.T), shading="nearest", rasterized=True, **shades)
        axes.figure.colorbar(image, ax=axes, label=text(label), extend="max" if capped else "neither")
        if not is_continuum(series.result):
            axes.locator_params(integer=True, min_n_ticks=1)
        elif finite.size < values.size and 0.2 < np.ptp(x) / np.ptp(y) < 5:  # a shaped domain keeps its shape
            axes.set_aspect("equal")
        axes.locator_params(axis="x", nbins=6)
    first, second = variables_of(series.result)
    finish(axes, first, second, series.label)


def _draw_curves(axes: "Axes", series: Sequence[Series], name: str, label: str) -> None:
    drawn, steep = False, True
    for k, each in enumerate(series):
        x, values = curve(each.result, name)
        finite = np.isfinite(values)
        # A time that is zero at the end and infinite everywhere else is no curve.
        if finite.any() and (values[finite].any() or not np.isposinf(values).any()):
            axes.plot(x, np.where(finite, values, np.nan), label=text(each.label), **each.style, **dots(x.size, k))
            drawn, steep = True, steep and _settles_at_once(x[finite], values[finite])
    if not drawn:
        remark(axes, series[0].result.attrs.get("notes", f"The {label} is not finite."))
    elif steep:
        axes.set_xscale("log", nonpositive="mask")
    finish(axes, variables_of(series[0].result)[0], label)


def _settles_at_once(x: np.ndarray, values: np.ndarray) -> bool:
    """Say whether a curve over counts does nearly all of its changing in the first few."""
    later = values[x > x[-1] / 25]
    return bool(x.dtype.kind == "i" and x[0] >= 0 and x[-1] >= 100 and np.ptp(later) < 0.1 * np.ptp(values))


def _draw_ranges(axes: "Axes", series: Sequence[Series], name: str, label: str, axis: int) -> None:
    """Show a field of many species by its range at each count of one."""
    for each in series:
        values = listed(each.result, name)
        known = np.isfinite(values)
        counts, index = np.unique(states_of(each.result)[axis, known], return_inverse=True)
        low, high = np.full(counts.size, np.inf), np.full(counts.size, -np.inf)
        np.minimum.at(low, index, values[known])
        np.maximum.at(high, index, values[known])
        axes.fill_between(counts, low, high, color=each.style["color"], alpha=0.35, label=text(each.label))
    finish(axes, variables_of(series[0].result)[axis], label, "range over the other species")


def field_panels(series: Sequence[Series], name: str, label: str | None = None) -> list[Panel]:
    """Return the panels that show one field of each series."""
    first = series[0].result
    label, count = label or caption(first[name]), len(variables_of(first))
    if count == 1:
        return [partial(_draw_curves, series=series, name=name, label=label)]
    if count == 2:
        return [partial(draw_map, series=each, name=name, label=label) for each in few(series)]
    return [partial(_draw_ranges, series=series, name=name, label=label, axis=k) for k in range(min(count, 3))]


def few(series: Sequence[Series]) -> list[Series]:
    """Keep as many series as there is room to give a map each."""
    return [series[k] for k in np.unique(np.linspace(0, len(series) - 1, _MOST_MAPS).round().astype(int))]


def by_state_panels(series: Sequence[Series]) -> list[Panel]:
    """Return the panels of a backward problem's field. Large times are drawn by their logarithm."""
    first = series[0].result
    if "log10_mean_time_by_state" in first:
        logs = np.concatenate([each.result["log10_mean_time_by_state"].values.ravel() for each in series])
        if logs[np.isfinite(logs)].max(initial=0) > 5:
            return field_panels(series, "log10_mean_time_by_state", "log10 of the mean time to the end")
        return field_panels(series, "mean_time_by_state", caption(first["mean_time_by_state"], "mean time to the end"))
    if "extinction_probability_by_state" in first:
        return field_panels(series, "extinction_probability_by_state", "probability of reaching the end")
    return field_panels(series, "solution", "solution") if "solution" in first else []
