"""Probability laws, drawn where their mass is."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..fields import law_name, listed, states_of
from ..marginal import marginal
from ..spaces import variables_of
from .canvas import MOST_SERIES, Panel, Series, dots, finish, remark, text
from .maps import curve, draw_map, few, raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAIL = 2e-4  # the mass that may lie beyond each edge of a picture
_DEPTH = 1e-16  # of the peak, down to which tails are drawn
_RESOLVED = 1e-8  # of the peak. A law is promised in L1, so a ratio further down may be that of noise.
_CONTOURS = (0.99, 0.9, 0.5)
_LABELS = {"probability": "probability", "density": "probability density"}


def _name(result: xr.Dataset) -> str:
    return law_name(result) or ""


def _masses(result: xr.Dataset) -> np.ndarray:
    weights = listed(result, "weight") if "weight" in result.coords else 1.0
    return np.nan_to_num(abs(listed(result, _name(result)) * weights))


def _box(series: Sequence[Series]) -> np.ndarray:
    """Return the range (d, 2) of each variable that holds nearly all of every law."""
    ends = []
    for each in series:
        states, masses = states_of(each.result), _masses(each.result)
        if not masses.sum() > 0:
            masses = np.ones(masses.size)
        ends.append([np.quantile(x, [_TAIL, 1 - _TAIL], weights=masses, method="inverted_cdf") for x in states])
    low, high = np.min(ends, axis=0)[:, 0], np.max(ends, axis=0)[:, 1]
    margin = 0.1 * (high - low) + (_name(series[0].result) == "probability")
    margin = np.where(margin > 0, margin, 1.0)
    return np.stack([low - margin, high + margin], axis=1)


def _draw_marginals(axes: "Axes", series: Sequence[Series], axis: int, tails: bool = False) -> None:
    first = series[0].result
    name, variables, span = _name(first), variables_of(first), _box(series)[axis]
    peaks, reach, title = [], [], "the tails" if tails else ""
    for k, each in enumerate(series):
        if len(variables) == 1:
            x, values = curve(each.result, name, span)
        else:
            law = marginal(each.result, variables[axis])
            x, values = law[variables[axis]].values, law.values
        if name == "probability" and (stride := np.gcd.reduce(np.diff(x[values > 0]).astype(int))) > 1:
            reached = (x - x[values > 0][0]) % stride == 0  # jumps in pairs reach every second count only
            x, values = x[reached], values[reached]
        shown = (x >= span[0]) & (x <= span[1]) | tails
        if not (values > 0).any():
            continue
        seen = x[values > _DEPTH * values.max()] if tails else x
        reach += [seen.min(), seen.max()]
        # An atom at the end, or a density that is infinite there, would flatten the rest of the picture.
        point = (values > 0).sum() == 1 and len(series) > 1  # and so would a start at one state
        peaks.append((values.max(), 0 if point else values[1:-1].max(initial=0)))
        marks = dots(int(shown.sum()), k) if name == "probability" else {}
        values = np.where(values > 0, values, np.nan) if tails else values
        axes.plot(x, values, label=text(each.label), **each.style, **marks)
    if not peaks:
        remark(axes, first.attrs.get("notes", "No probability is left."))
    elif tails:
        axes.set(yscale="log")
        top = np.max(peaks)
        axes.set_ylim(max(axes.get_ylim()[0], top * _DEPTH), 3 * top)
        slack = 0.03 * (np.ptp(reach) or 1)
        axes.set_xlim(min(reach) - slack, max(reach) + slack)
    else:
        top, inner = np.max(peaks, axis=0)
        few_states = name == "probability" and min(np.ptp(span), np.ptp(reach)) < 12
        ceiling = 1.5 * inner if 0 < 3 * inner < top and not few_states else top
        axes.set_ylim(0, 1.06 * ceiling)
        if ceiling < top:
            title = f"cut off: the highest value is {top:.2g}"
        slack = 0.02 * (span[1] - span[0])
        axes.set_xlim(max(span[0], min(reach) - slack), min(span[1], max(reach) + slack))
    if name == "probability":
        axes.locator_params(axis="x", integer=True, nbins=8, steps=[1, 2, 5, 10])
    label = _LABELS[name] if len(variables) == 1 else f"marginal {_LABELS[name]}"
    finish(axes, variables[axis], label, title)


def draw_ratios(axes: "Axes", series: Sequence[Series]) -> None:
    """Draw laws of one count over the first. They part in the tail, and the tail sets the time to the end."""
    x, exact = curve(series[0].result, "probability")
    known = exact > _RESOLVED * exact.max()
    for k, each in enumerate(series):
        ratios = curve(each.result, "probability")[1][known] / exact[known]
        axes.plot(
            x[known], np.where(ratios > 0, ratios, np.nan), label=each.label, **each.style, **dots(known.sum(), k)
        )
    # The far tail is no part of the way to the end at zero, and its ratios can dwarf the others.
    near = x[known] <= _box(series[:1])[0, 1]
    shown = np.concatenate([line.get_ydata()[near] for line in axes.lines])  # type: ignore[index]
    low, high = np.clip([np.nanmin(shown), np.nanmax(shown)], 1e-12, 1e12)
    if high > 10 * low:
        axes.set(yscale="log", ylim=(low / 2, high * 2))
    else:
        axes.set_ylim(low - 0.15 * (high - low) - 0.01, high + 0.15 * (high - low) + 0.01)
    axes.set_xlim(x[known][0] - 0.5 - 0.02 * np.ptp(x[known][near]), x[known][near][-1] + 0.5)
    finish(axes, variables_of(series[0].result)[0], f"ratio of probabilities to {series[0].label}", "where they differ")


def _draw_contours(axes: "Axes", series: Sequence[Series]) -> None:
    box = _box(series)
    for each in series:
        x, y, values = raster(each.result, _name(each.result), box)
        ranked = np.sort(np.nan_to_num(values), axis=None)[::-1]
        if min(values.shape) < 2 or not ranked[0] > 0:
            continue
        levels = np.unique(ranked[np.searchsorted(np.cumsum(ranked), np.multiply(_CONTOURS, ranked.sum()))])
        style: dict[str, Any] = {f"{key}s": [value] for key, value in each.style.items() if key != "zorder"}
        axes.contour(x, y, np.nan_to_num(values.T), levels, zorder=each.style.get("zorder", 2), **style)
        axes.plot([], [], label=text(each.label), **each.style)
    first, second = variables_of(series[0].result)
    finish(axes, first, second, "regions that hold 50, 90 and 99%")


def law_panels(series: Sequence[Series], overlaid: bool = False) -> list[Panel]:
    """Return the panels for some laws. Laws of two variables get a map each, or `overlaid` contours."""
    if not law_name(series[0].result) or not series[0].result.attrs.get("independent_species"):
        return []
    name, count = _name(series[0].result), len(variables_of(series[0].result))
    marginals: list[Panel] = [partial(_draw_marginals, series=series, axis=k) for k in range(min(count, MOST_SERIES))]
    if count == 1 and overlaid:
        return [*marginals, partial(_draw_marginals, series=series, axis=0, tails=True)]
    if count != 2:
        return marginals
    if overlaid:
        return [partial(_draw_contours, series=series), *marginals]
    box = _box(series)
    maps: list[Panel] = [
        partial(draw_map, series=each, name=name, label=_LABELS[name], box=box) for each in few(series)
    ]
    return maps + marginals
