"""Which observations of each series are used, and by which solver."""

from dataclasses import dataclass

import numpy as np

from gpts.inference.filled import affordable
from gpts.method.collection import Collection
from gpts.method.settings import Settings

Array = np.ndarray

# Without a budget for gaps, these bound the exact solver's time and memory.
_MAX_GAPS = 1_000
_MAX_GAP_CELLS = 4_000_000
_SEARCHED_CHANGES = 12


@dataclass(frozen=True)
class Window:
    """The rows ``first`` to ``last`` (inclusive, counted within the series) are the ones used."""

    first: Array
    last: Array
    count: Array  # observations among them
    dropped: Array  # earlier observations that the window leaves out
    origin: Array  # the positions of the two rows
    end: Array
    dense: Array

    @property
    def span(self) -> Array:
        return self.end - self.origin + 1


def _fits_grid(span: Array, count: Array, settings: Settings) -> Array:
    gaps = span - count
    few = (gaps <= count) & (gaps <= _MAX_GAPS) & (gaps * span <= _MAX_GAP_CELLS)
    return (span <= settings.window) & (few | bool(settings.gap_budget))


def choose_windows(data: Collection, settings: Settings) -> Window:
    """Take the solver that can use the most of each series' latest observations."""
    starts, seen, length = data.offsets[:-1], data.seen, settings.window
    bounds = np.searchsorted(seen, data.offsets)
    total = np.diff(bounds)

    def row(rank: Array) -> Array:
        return np.where(total > 0, seen[np.clip(rank, 0, len(seen) - 1)], starts) if len(seen) else starts

    last = row(bounds[1:] - 1)
    end = data.positions[last]
    span = end - data.positions[row(bounds[:-1])] + 1
    on_grid = np.where(data.regular & _fits_grid(span, total, settings), total, 0)
    for i in np.flatnonzero(data.regular & (on_grid < total)):
        spans = end[i] - data.positions[seen[bounds[i] : bounds[i + 1]][::-1]] + 1
        usable = _fits_grid(spans, np.arange(1, len(spans) + 1), settings)
        on_grid[i] = np.flatnonzero(usable)[-1] + 1

    count = np.maximum(on_grid, np.minimum(total, min(settings.dense_window, length)))
    count = np.where(data.regular & (span > length) & (on_grid >= length / 2), on_grid, count)
    first = row(bounds[1:] - count)
    return Window(
        first - starts, last - starts, count, total - count, data.positions[first], end, count > on_grid
    )


def latest(data: Collection, outer: Window, span: Array) -> Window:
    """The observations in the ``span`` steps up to the end of ``outer``.

    The result may reach further back than ``outer``. A dense window stays as it is.
    """
    seen, starts = data.seen, data.offsets[:-1]
    series = np.flatnonzero(~outer.dense & (outer.count > 0))
    end = outer.end[series]
    stop = np.searchsorted(seen, (starts + outer.last)[series], "right")
    low = np.minimum(np.searchsorted(seen, data.row_at(series, end + 1 - span[series])), stop - 1)
    first, count, origin = outer.first.copy(), outer.count.copy(), outer.origin.copy()
    first[series], count[series], origin[series] = (
        seen[low] - starts[series],
        stop - low,
        data.positions[seen[low]],
    )
    return Window(
        first, outer.last, count, outer.dropped + outer.count - count, origin, outer.end, outer.dense
    )


def _within(data: Collection, outer: Window, span: Array, budget: int | None) -> Array:
    """The latest part of each ``span`` that has at most ``budget`` gaps, or so many observations."""
    if not budget or not (np.minimum(outer.count, outer.span - outer.count) > budget).any():
        return span
    own, span = latest(data, outer, span), span.copy()
    firsts = np.searchsorted(data.seen, data.offsets[:-1] + own.first)
    for i in np.flatnonzero(~own.dense & (np.minimum(own.count, own.span - own.count) > budget)):
        seen = data.positions[data.seen[firsts[i] : firsts[i] + own.count[i]]]
        span[i] = own.end[i] + 1 - seen[-affordable(seen, budget)]
    return span


def for_search(data: Collection, outer: Window, span: Array, gap_budget: int | None) -> Window:
    """The latest ``span`` steps of ``outer``, or more if those hold few observations or hardly change.

    Only the search for changes may go beyond the budget, as far as the exact solver can.
    """
    span = np.minimum(span, outer.span)
    if (_within(data, outer, span, gap_budget) == outer.span).all():
        return outer
    seen, last = data.seen, data.offsets[:-1] + outer.last
    before_changes = seen[:-1][np.diff(data.values[seen]) != 0]
    for rows, needed, budget in (
        (seen, np.maximum(span // 2, 1), gap_budget),
        (before_changes, _SEARCHED_CHANGES, gap_budget and max(gap_budget, _MAX_GAPS)),
    ):
        rank = np.searchsorted(rows, last) - np.asarray(needed, np.intp)
        first = np.append(-1, rows)[np.maximum(rank + 1, 0)]
        reached = outer.end + 1 - data.positions[np.maximum(first, last - outer.last + outer.first)]
        span = _within(data, outer, np.maximum(span, reached), budget)
    return latest(data, outer, span)


@dataclass(frozen=True)
class Limits:
    """Of the values in each series' window; NaN where there are none."""

    lowest: Array
    highest: Array
    smallest: Array  # the least value above zero
    count: Array


def reduce_within(operation: np.ufunc, column: Array, data: Collection, window: Window) -> Array:
    """A column (N, ...) reduced over the rows of each window."""
    bounds = data.offsets[:-1, None] + np.column_stack([window.first, window.last + 1])
    edges = bounds.ravel()
    return operation.reduceat(column, edges[:-1] if edges[-1] == len(column) else edges)[::2]


def count_within(data: Collection, window: Window) -> Array:
    """The values in each window, which are fewer than its ``count`` once some are set aside."""
    low, high = np.searchsorted(data.seen, data.offsets[:-1] + np.stack([window.first, window.last + 1]))
    return high - low


def limits(data: Collection, window: Window) -> Limits:
    """The one place where a series' extremes are taken. What is set aside must be NaN in ``data``."""
    values = data.values
    return Limits(
        reduce_within(np.fmin, values, data, window),
        reduce_within(np.fmax, values, data, window),
        reduce_within(np.fmin, np.where(values > 0, values, np.nan), data, window),
        count_within(data, window),
    )
