"""Pictures of forecasts and of their components. Only the series that are drawn are computed."""

import math
from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, font_manager, pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpts.data import Panel
from gpts.data.notes import listed
from gpts.engine.explaining import HOLIDAYS, season_periods
from gpts.errors import InputError
from gpts.method.simple import Method
from gpts.workflow import checks, explain
from gpts.workflow import forecasts as forecasting
from gpts.workflow.state import State

Array = np.ndarray

MAX_SERIES = 48
_HISTORY, _FORECAST = "#333333", "#1f6fb4"
_LABEL_LENGTH = 48
# How much history is drawn, in steps: at least the first, and for a long season up to the second.
_TAIL, _LONGEST_TAIL = 150, 1_500


class _Figure(Figure):
    def _repr_html_(self) -> Any:
        # A notebook shows a cell's result and then every open figure, which would be this one twice.
        if "inline" in matplotlib.get_backend():
            pyplot.close(self)
        return super()._repr_html_()  # type: ignore[misc]


def _grid(rows: int, columns: int, width: float, height: float) -> tuple[Figure, Any]:
    figure = pyplot.figure(
        figsize=(width * columns, height * rows + 0.5), layout="constrained", FigureClass=_Figure
    )
    return figure, figure.subplots(rows, columns, squeeze=False)


def _has_glyph(path: str, character: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # listed in matplotlib's cache, but gone or unreadable
        return False


def _plain(value: Any, size: float = 10) -> tuple[str, dict[str, Any]]:
    """Text and its properties: no markup, and an escape for any character that no installed font has."""
    text, families = str(value), list(matplotlib.rcParams["font.family"])
    default = font_manager.findfont(font_manager.FontProperties())
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
    ]

    def drawn(character: str) -> str:
        if character.isprintable():
            if _has_glyph(default, character):
                return character
            if family := next((font.name for font in fonts if _has_glyph(font.fname, character)), None):
                families.append(family)
                return character
        return character.encode("unicode_escape").decode()

    def shortened(text: str) -> str:
        half = _LABEL_LENGTH // 2
        return text if len(text) <= _LABEL_LENGTH else f"{text[: half - 2]}...{text[1 - half :]}"

    text = shortened("".join(map(drawn, shortened(text))))
    return text, {"parse_math": False, "usetex": False, "family": list(dict.fromkeys(families)), "size": size}


def _chosen(state: State, ids: Any, max_series: int) -> State:
    """The series asked for, or ones evenly spaced through the collection."""
    available = state.fitted.fit.method != Method.NONE
    if ids is None:
        series = np.flatnonzero(available)
        if not len(series):
            raise InputError("no series has an observed value, so there is nothing to plot")
        count = min(checks.whole(max_series, "max_series", 1, MAX_SERIES), len(series))
        return state.select(series[np.linspace(0, len(series) - 1, count).round().astype(int)])
    wanted = list(dict.fromkeys(ids if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]))
    checks.whole(len(wanted), "the number of ids to plot", 1, MAX_SERIES)
    # Ids typed on a command line are text, whatever the column holds.
    known = state.panel.ids.tolist()
    places = {str(name): i for i, name in enumerate(known)} | {name: i for i, name in enumerate(known)}
    for name in wanted:
        if name not in places:
            examples = listed(known)
            raise InputError(f"there is no series {name!r} to plot; the ids are {examples}")
        if not available[places[name]]:
            raise InputError(f"series {name!r} has no observed value, so there is nothing to plot")
    return state.select(np.array(list(dict.fromkeys(places[name] for name in wanted))))


def _x(panel: Panel, stamps: Array) -> Array:
    return stamps.view(f"M8[{panel.axis.unit}]") if panel.axis.dated else stamps / 10**panel.axis.decimals


def _style(axes: Axes, panel: Panel, first: Any, last: Any) -> None:
    if first < last:
        axes.set_xlim(first, last)
    if panel.axis.dated:
        locator = dates.AutoDateLocator(tz=panel.axis.zone, minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=panel.axis.zone))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=not panel.axis.decimals))
    _frame(axes)


def _frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(8)


def _title(axes: Axes, name: Any, note: str = "") -> None:
    text, properties = _plain(name)
    axes.set_title(text + note, **properties)


def _draw_history(axes: Axes, panel: Panel, series: int, count: int) -> Any:
    """Draw the latest observations, with the line broken at gaps; returns the first time."""
    rows = np.arange(*panel.offsets[series : series + 2])
    rows = rows[np.flatnonzero(~np.isnan(panel.values[rows]))[-count:][0] :]
    x, y = _x(panel, panel.stamps[rows]), panel.values[rows]
    breaks = np.flatnonzero((np.diff(panel.positions[rows]) > 1) & panel.regular[series]) + 1
    x, y = np.insert(x, breaks, x[breaks]), np.insert(y, breaks, np.nan)
    absent = np.pad(np.isnan(y), 1, constant_values=True)
    dots = absent[:-2] & absent[2:] | ~panel.regular[series]
    style = {"color": _HISTORY, "linewidth": 1, "marker": ".", "markersize": 4, "markevery": dots.tolist()}
    axes.plot(x, y, label="history", clip_on=False, **style)
    return x[0]


def forecasts(state: State, h: int, level: Any, ids: Any, max_series: int, X_df: Any) -> Figure:
    """History, median and intervals, a panel for each series."""
    h, outputs = checks.horizon(h), forecasting.Outputs.checked(level)
    state = _chosen(state, ids, max_series)
    panel, count = state.panel, len(state.panel)
    targets, times = forecasting.future(state, h, X_df)
    found = outputs.columns(forecasting.distribution(state, targets))
    median, *bounds = (values.reshape(count, h) for values in found.values())
    future = _x(panel, panel.axis.stamps_of(pd.Series(times))).reshape(count, h)

    columns = min(count, 2 if count <= 12 else 4)
    figure, grid = _grid(math.ceil(count / columns), columns, *((9, 3.4) if count == 1 else (5.5, 2.3)))
    for series, axes in enumerate(grid.flat[:count]):
        first, x = _draw_history(axes, panel, series, max(_TAIL, 4 * h)), future[series]
        axes.plot(x, median[series], color=_FORECAST, marker="o" * (h == 1), label="median", clip_on=False)
        for rank, percent in enumerate(reversed(outputs.levels)):
            low, high = bounds[rank][series], bounds[-1 - rank][series]
            style = {"color": _FORECAST, "alpha": 0.15 + 0.15 * rank / len(outputs.levels), "clip_on": False}
            if h == 1:
                axes.vlines(x, low, high, linewidth=8, label=f"{percent:g}% interval", **style)
            else:
                axes.fill_between(x, low, high, linewidth=0, label=f"{percent:g}% interval", **style)
        _style(axes, panel, first, x[-1])
        _title(axes, panel.ids[series])
    for axes in grid.flat[count:]:
        axes.remove()
    entries = grid[0, 0].get_legend_handles_labels()
    legend = figure.legend(*entries, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_usetex(False)
    return figure


def _name_peaks(axes: Axes, x: Array, effect: Array, names: Array) -> None:
    """Label the largest effects, each name once, and none close to another."""
    taken: dict[str, int] = {}
    for row in np.argsort(-np.abs(effect), kind="stable").tolist():
        others = list(taken.values())
        near = (np.abs(row - np.array(others)) < len(x) / 2) & (
            np.abs(effect[row] - effect[others]) < np.ptp(effect) / 4
        )
        if names[row] and names[row] not in taken and not near.any():
            taken[names[row]], (text, properties) = row, _plain(names[row], 7)
            side = "right" if row > len(x) / 2 else "left"
            offset, at = (-4 if side == "right" else 4, 0), (x[row], effect[row])
            axes.annotate(text, at, offset, textcoords="offset points", ha=side, va="center", **properties)


def _draw_shape(axes: Axes, panel: Panel, name: str, regressors: Array, moments: Array) -> None:
    """One regressor's effect against its value, or by category."""
    k = panel.regressor_names.index(name)
    values, first = np.unique(regressors[:, k], return_index=True)
    known = ~np.isnan(values)
    values, (mean, sd) = values[known], moments[:, first[known]]
    if categories := panel.categories[k]:
        axes.errorbar(np.arange(len(values)), mean, 1.96 * sd, color=_FORECAST, fmt="o", markersize=4)
        for place in range(0, len(values), math.ceil(len(values) / 12) or 1):
            text, properties = _plain(categories[int(values[place])], 8)
            axes.annotate(
                text,
                (place, 0),
                (0, -10),
                ("data", "axes fraction"),
                "offset points",
                ha="center",
                **properties,
            )
        axes.set(xticks=[], xlim=(-0.5, len(values) - 0.5))
    else:
        axes.plot(values, mean, color=_FORECAST, linewidth=1.2)
        axes.fill_between(values, mean - 1.96 * sd, mean + 1.96 * sd, color=_FORECAST, alpha=0.2, lw=0)
    _frame(axes)
    text, properties = _plain(f"effect of {name}", 9)
    axes.set_ylabel(text, **properties)


def components(state: State, h: int, ids: Any, max_series: int, X_df: Any) -> Figure:
    """Each component's mean and 95% band on the scale with the most weight: a column for each series."""
    h, state = checks.horizon(h, 0), _chosen(state, ids, max_series)
    panel, fit = state.panel, state.fitted.fit
    year = int(state.fitted.data.steps_per_year.max()) * bool(len(state.fitted.inputs.terms))
    tail = max(2 * _TAIL, min(max(4 * h, int(2 * fit.periods.max()), year), _LONGEST_TAIL))
    targets, times = explain.timeline(state, h, X_df, tail)
    _, _, parts, shaped = explain.component_moments(state, targets, further_views=False)
    parts = {name: moments for name, moments in parts.items() if name == "trend" or moments.any()}
    holidays = state.fitted.inputs.effect_at(state.fitted.data, targets).name
    x = _x(panel, panel.axis.stamps_of(pd.Series(times)))

    figure, grid = _grid(len(parts) + len(shaped), len(panel), 9 if len(panel) == 1 else 4.5, 1.7)
    for series, column in enumerate(grid.T):
        scale, own = fit.weight[series].argmax(), np.flatnonzero(targets.series == series)
        for axes, (name, moments) in zip(column, parts.items(), strict=False):
            # A few cycles show a season's shape, which hundreds would blur.
            cycles = 8 * season_periods(state.fitted, series).get(name, np.inf)
            rows = own[targets.positions[own] >= targets.positions[own[-1 - h]] - cycles]
            mean, sd = moments[:, rows, scale]
            if name != "trend" and not (mean.any() or sd.any()):
                axes.remove()
                continue
            axes.plot(x[rows], mean, color=_FORECAST, linewidth=1.2, marker="." * (len(rows) == 1))
            axes.fill_between(x[rows], mean - 1.96 * sd, mean + 1.96 * sd, color=_FORECAST, alpha=0.2, lw=0)
            if h:
                axes.axvline(x[own[-h - 1]], color=_HISTORY, linewidth=0.8, linestyle=":")
            _style(axes, panel, x[rows[0]], x[rows[-1]])
            text, properties = _plain(name, 9)
            axes.set_ylabel(text, **properties)
            if name == HOLIDAYS:
                _name_peaks(axes, x[rows], mean, holidays[rows])
        for axes, (name, moments) in zip(column[len(parts) :], shaped.items(), strict=True):
            _draw_shape(axes, panel, name, targets.regressors[own], moments[:, own, scale])
        power = state.fitted.settings.powers[scale]
        _title(column[0], panel.ids[series], f" ({power.name} scale)" * (power.power != 1))
    figure.align_ylabels()
    return figure
