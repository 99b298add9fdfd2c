"""For each series: which observations are used, by which solver, with which seasons."""

from dataclasses import dataclass

import numpy as np

from gpts.inference.settings import Settings

Array = np.ndarray

# The Toeplitz solver holds a row of T^-1 for each gap; these bound its time and memory.
_MAX_GAPS = 1_000
_MAX_GAP_CELLS = 4_000_000
# A season this short stays in the model whatever the length, as in the paper.
_ALWAYS_SEASONAL = 12


@dataclass(frozen=True)
class Collection:
    """S ragged series with N rows in all, each sorted by time."""

    offsets: Array  # (S + 1,)
    values: Array  # (N,), NaN where missing
    positions: Array  # (N,), steps since the series' first row
    regressors: Array  # (N, R)
    regular: Array  # (S,), whether all positions are whole numbers
    steps_per_year: Array  # (S,)
    seasons: Array  # (S, K), periods in steps, shortest first, NaN for none

    def __len__(self) -> int:
        return len(self.offsets) - 1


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


def _gaps_fit(span: Array, count: Array) -> Array:
    gaps = span - count
    return (gaps <= count) & (gaps <= _MAX_GAPS) & (gaps * span <= _MAX_GAP_CELLS)


def choose_windows(data: Collection, settings: Settings) -> Window:
    """Take the solver that can use the most of each series' latest observations."""
    starts = data.offsets[:-1]
    missing = np.isnan(data.values)
    seen = np.flatnonzero(~missing) if missing.any() else None
    bounds = data.offsets if seen is None else np.searchsorted(seen, data.offsets)
    total = np.diff(bounds)

    def row(rank: Array) -> Array:
        if seen is None:
            return rank
        return np.where(total > 0, seen[np.clip(rank, 0, len(seen) - 1)], starts) if len(seen) else starts

    last = row(bounds[1:] - 1)
    end = data.positions[last]
    span = end - data.positions[row(bounds[:-1])] + 1
    on_grid = np.where(data.regular & (span <= settings.window) & _gaps_fit(span, total), total, 0)
    for i in np.flatnonzero(data.regular & (on_grid < total)):
        rows = slice(starts[i], last[i] + 1)
        spans = end[i] - data.positions[rows][~missing[rows]][::-1] + 1
        usable = (spans <= settings.window) & _gaps_fit(spans, np.arange(1, len(spans) + 1))
        on_grid[i] = np.flatnonzero(usable)[-1] + 1

    count = np.maximum(on_grid, np.minimum(total, min(settings.dense_window, settings.window)))
    count = np.where(
        data.regular & (span > settings.window) & (on_grid >= settings.window / 2), on_grid, count
    )
    first = row(bounds[1:] - count)
    return Window(
        first - starts, last - starts, count, total - count, data.positions[first], end, count > on_grid
    )


def choose_periods(data: Collection, window: Window, settings: Settings) -> Array:
    """The seasons that each series is long enough for, (S, K) with 0 for the others."""
    long_enough = window.span[:, None] >= settings.min_cycles * data.seasons
    return np.where(long_enough | (data.seasons <= _ALWAYS_SEASONAL), data.seasons, 0.0)
