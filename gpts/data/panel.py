"""The ragged panel: many series as flat arrays, each with its own calendar."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gpts.data import aggregating, closures, frequency, jitter, packing, periods, revising
from gpts.data.axis import Axis
from gpts.data.calendars import Scale
from gpts.data.closures import Closures
from gpts.data.holidays import Holidays
from gpts.data.layout import Layout
from gpts.data.lookup import look_up
from gpts.data.notes import warn
from gpts.data.regressors import lagged
from gpts.data.rows import Categories, Rows, id_runs, merge_duplicates
from gpts.data.shapes import as_long
from gpts.data.spacing import find_steps
from gpts.data.steps import Steps, seasons_of
from gpts.data.strays import check_strays
from gpts.errors import InputError
from gpts.ragged import offsets_of, ranges

_REMEMBERED = 1_000
_SOURCE = ("offsets", "stamps", "values", "regressors")


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """S series sorted by id, and their N rows sorted by series, then time. Gaps are not filled in."""

    ids: pd.Index  # (S,)
    offsets: np.ndarray  # (S+1,) the rows of series i are offsets[i]:offsets[i+1], at least one
    values: np.ndarray  # (N,) NaN where missing
    positions: np.ndarray  # (N,) steps since the series' first row; whole where it is regular
    regular: np.ndarray  # (S,)
    steps_per_year: np.ndarray  # (S,) NaN for numbered times without `freq`
    seasons: np.ndarray  # (S, 3) a day, a week and a year in steps; NaN if unknown or under 2
    regressors: np.ndarray  # (N, R) NaN where missing; a category is its code; lags come last
    regressor_names: tuple[str, ...]
    categories: Categories  # (R,) the name of each code; None for a regressor of numbers
    inputs: np.ndarray  # (N, R) the regressors before any lag
    holidays: Holidays | None
    id_col: str | tuple[str, ...]
    time_col: str
    target_col: str
    stamps: np.ndarray  # (N,) the times on `axis`
    axis: Axis
    steps: Steps
    layout: Layout
    source: Rows | None = None  # under `aggregate`, the rows that were gathered into these
    received: tuple[str, ...] = ()  # digests of the latest updates that would count twice if taken twice

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Panel({len(self)} series, {len(self.values)} rows)"

    @property
    def rows(self) -> Rows:
        return Rows(self.ids, self.offsets, self.stamps, self.values, self.inputs, self.categories)

    def times(self) -> pd.Index:
        """(N,) times in the user's dtype."""
        return self.axis.index(self.stamps.copy())

    def labels(self) -> np.ndarray:
        """(S,) the alias of each series' step."""
        if isinstance(self.layout.freq, str) and not self.axis.dated:
            return np.full(len(self), self.layout.freq, dtype=object)
        return self.steps.labels(self.axis)

    def days(self, series: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the period that each position stands for starts and stops, in local days since 1970.

        NaN for times that are numbers.
        """
        series, positions = np.broadcast_arrays(series, positions)
        own, sizes = periods.runs(series.ravel())
        origins = self.stamps[self.offsets[own]]
        start, stop = periods.periods(self.axis, self.steps.take(own), origins, sizes, positions.ravel())
        return start.reshape(series.shape), stop.reshape(series.shape)

    @cached_property
    def closures(self) -> Closures:
        """The times of the day or week at which each series never has a value."""
        return closures.find(self)

    def stamps_at(self, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The stamps of whole steps of regular series, whether they have a row or not."""
        origins = self.stamps[self.offsets[series]]
        return self.steps.take(series).advance(self.axis, origins, steps[:, None].astype(np.int64))[:, 0]

    def future(self, h: int) -> tuple[pd.Index, np.ndarray]:
        """The h times after each series' last row, series by series, and their positions (S, h).

        With ``skip_closed`` they are open times.
        """
        axis, steps, last = self.axis, self.steps, self.offsets[1:] - 1
        skipping = closures.open_ahead(self, h) if self.layout.skip_closed and h else None
        starts, reach = self.stamps[last], h if skipping is None else skipping[:, -1]
        # The margin covers months and weekends that are longer than the mean step.
        margin = axis.day * np.where(steps.scale >= Scale.FISCAL_52, 14.0, 4.0 * (steps.scale > Scale.DAY))
        beyond = starts + reach * steps.ticks(axis) + margin > axis.bounds[1]
        if beyond.any():
            fix = ", or give the times a coarser unit with .dt.as_unit('s')" * (axis.unit == "ns")
            raise InputError(
                f"{h} steps take series {str(self.ids[beyond.argmax()])!r} past {axis.show(axis.bounds[1])}, "
                f"the last time that {axis.dtype} can be used for: shorten the horizon{fix}"
            )
        freq = frequency.parse(self.layout.freq) if isinstance(self.layout.freq, str) else None
        ahead = np.broadcast_to(np.arange(1, h + 1), (len(self), h)) if skipping is None else skipping
        stamps = steps.advance(axis, starts, ahead, freq)
        positions = self.positions[last, None] + ahead
        if len(irregular := np.flatnonzero(~self.regular)):
            found = self._positions(np.repeat(irregular, h), stamps[irregular].ravel())
            positions[irregular] = found.reshape(len(irregular), h)
        return axis.index(stamps.ravel()), positions

    def locate(
        self, frame: pd.DataFrame, where: str = "the frame"
    ) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """For each row: its series (-1 if unknown), its position there (then NaN), and its time.

        Under ``aggregate``, a time stands for its period.
        """
        heads, sizes, times = self.layout.keys(frame, self.ids, where)
        series, stamps = np.repeat(self.index_of(heads), sizes), self.axis.stamps_of(times)
        if self.layout.aggregate:
            bins = aggregating.Bins.of(self.axis, self.layout.freq, self.stamps)
            stamps = bins.label(bins.number(stamps))
        return series, self._positions(series, stamps), self.axis.index(stamps.copy())

    def future_regressors(
        self, X_df: pd.DataFrame | None, series: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        """(len(series), R) regressors at the given positions, from ``X_df`` and from the lags' own rows."""
        return self.with_lags(look_up(self, X_df, series, positions, warn), series, positions)

    def with_lags(self, regressors: np.ndarray, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The regressors that are known ahead, followed by the lags as far as this panel's rows tell them."""
        if not self.layout.lags:
            return regressors
        lags = [lag for _, lag in self.layout.lags]
        own = lagged(self.offsets, self.positions, self.inputs, lags, series, positions)
        return np.hstack([regressors[:, : len(self.layout.regressors)], own])

    def head(self, series: np.ndarray, counts: np.ndarray) -> "Panel":
        """The first ``counts[i]`` rows of ``series[i]``, with its calendar. A series may repeat."""
        series, counts = np.asarray(series, np.int64), np.asarray(counts, np.int64)
        if np.any((counts < 1) | (counts > np.diff(self.offsets)[series])):
            raise ValueError("counts must lie between 1 and the series' length")
        kept = ranges(self.offsets[series], counts)
        columns = self.stamps[kept], self.values[kept], self.inputs[kept]
        rows = Rows(self.ids.take(series), offsets_of(counts), *columns, self.categories)
        panel = _assemble(rows, self.axis, self.layout, self.steps.take(series), self.positions[kept])
        return replace(panel, holidays=self.holidays and self.holidays.take(series))

    def extend(self, data: Any, duplicates: str | None = None) -> tuple["Panel", np.ndarray]:
        """A panel with these rows too, and each of its series' index in this one, or -1.

        A new value corrects the old one of its time. Under a sum or a mean they merge, unless it is a repeat.
        """
        layout = replace(self.layout, duplicates=duplicates or self.layout.duplicates)
        frame, old = as_long(data, layout, self), self.source or self.rows
        if len(frame) == 0:
            return self, np.arange(len(self))
        new = layout.read_more(frame, old, self.axis)
        if not layout.aggregate:
            new = jitter.onto_earlier(new, old, self.index_of(new.ids), self.axis, self.steps)
        merges = layout.duplicates in ("sum", "mean") and not layout.aggregate
        digests = (revising.digest(new),) if merges else ()
        if set(digests) & set(self.received):
            return self, np.arange(len(self))
        panel = from_rows(revising.overlaid(old, new), self.axis, layout, again=True)
        earlier = self.index_of(panel.ids)
        if merges and revising.changes(old, earlier, panel.rows)[1].any():
            panel = from_rows(revising.overlaid(old, new, keep_old=True), self.axis, layout, again=True)
        panel = replace(panel, layout=self.layout, received=(*self.received, *digests)[-_REMEMBERED:])
        return with_holidays(panel, self.holidays, frame, earlier), earlier

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Metadata for JSON and numeric arrays, from which `from_arrays` restores the panel."""
        meta: dict[str, Any] = {"ids": packing.pack_ids(self.ids), "axis": packing.pack_axis(self.axis)}
        meta |= {"layout": self.layout.pack(), "categories": self.categories, "received": self.received}
        if self.holidays:
            first, last = (int(stamp) // self.axis.day for stamp in (self.stamps.min(), self.stamps.max()))
            meta["holidays"] = self.holidays.pack(first, last)
        arrays = {name: getattr(self, name) for name in ("offsets", "stamps", "values", "positions")}
        if self.source:
            arrays |= {f"source_{name}": getattr(self.source, name) for name in _SOURCE}
        return meta, arrays | {"regressors": self.inputs} | self.steps.arrays()

    @classmethod
    def from_arrays(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Panel":
        """The inverse of `to_arrays`."""
        layout = Layout.unpack(meta["layout"])
        saved = meta.get("categories", [None] * len(layout.regressors))
        categories = tuple(None if own is None else tuple(own) for own in saved)
        columns = arrays["stamps"], arrays["values"], arrays["regressors"]
        rows = Rows(packing.unpack_ids(meta["ids"]), arrays["offsets"], *columns, categories)
        steps = Steps(*(arrays[name] for name in ("scale", "stride", "anchor", "regular")))
        panel = _assemble(rows, packing.unpack_axis(meta["axis"]), layout, steps, arrays["positions"])
        panel = replace(panel, received=tuple(meta.get("received", ())))
        if layout.aggregate:
            source: dict[str, Any] = {name: arrays[f"source_{name}"] for name in _SOURCE}
            panel = replace(panel, source=replace(rows, **source))
        if layout.holidays is None:
            return panel
        return replace(panel, holidays=Holidays.unpack(meta["holidays"], layout.holidays))

    def index_of(self, ids: pd.Index) -> np.ndarray:
        """The first series with each id, or -1."""
        first = np.flatnonzero(~self.ids.duplicated())
        return np.append(first, -1)[self.ids.take(first).get_indexer(ids)]

    def _positions(self, series: np.ndarray, stamps: np.ndarray) -> np.ndarray:
        result = np.full(len(series), np.nan)
        known = series >= 0
        series = series[known]
        origins = self.stamps[self.offsets[series]]
        result[known] = self.steps.take(series).positions(self.axis, origins, stamps[known])
        return result

    def time_at(self, series: int, position: float) -> str:
        """The time of a position, for a message."""
        steps, origin = self.steps.take(np.array([series])), self.stamps[self.offsets[[series]]]
        if steps.regular[0] and position == round(position):
            return self.axis.show(self.stamps_at(np.array([series]), np.array([position]))[0])
        stamp = int(origin[0]) + round(position * steps.ticks(self.axis)[0])
        return self.axis.show(round(stamp, -3) if self.axis.unit == "ns" else stamp)


def with_holidays(panel: Panel, holidays: Holidays | None, frame: pd.DataFrame, earlier: np.ndarray) -> Panel:
    if holidays is None:
        return panel
    owners = np.zeros(len(frame), np.int64)
    if holidays.column is not None and panel.layout.has_ids(frame):
        heads, sizes = id_runs(panel.layout.ids(frame))
        owners = np.repeat(panel.index_of(heads), sizes)
    return replace(panel, holidays=holidays.extend(frame, owners, panel.ids, earlier))


def from_rows(
    rows: Rows,
    axis: Axis,
    layout: Layout,
    hint: str = "",
    again: bool = False,
    others: np.ndarray | None = None,
) -> Panel:
    """The panel of sorted rows. ``hint`` is for an error on duplicates, and the rest for `aggregated`."""
    source = None
    if not layout.aggregate or layout.duplicates != "error":  # two events may well have one time
        rows = merge_duplicates(rows, layout.duplicates, axis, hint)
    if layout.aggregate:
        source, rows = rows, aggregating.aggregated(rows, axis, layout.freq, layout.aggregate, again, others)
    steps, positions = find_steps(axis, rows.stamps, rows.offsets, layout.freq, rows.ids)
    if (moved := jitter.snapped(rows, axis, steps)) is not rows:
        return from_rows(moved, axis, layout)
    check_strays(rows, axis, positions, _step_days(steps, axis, layout.freq))
    return replace(_assemble(rows, axis, layout, steps, positions), source=source)


def _step_days(steps: Steps, axis: Axis, freq: str | int | None) -> np.ndarray:
    if axis.dated:
        return steps.ticks(axis) / axis.day
    return np.full(len(steps.scale), frequency.parse(freq).days if isinstance(freq, str) else np.nan)


def _assemble(rows: Rows, axis: Axis, layout: Layout, steps: Steps, positions: np.ndarray) -> Panel:
    steps_per_year, seasons = seasons_of(_step_days(steps, axis, layout.freq))
    panel = Panel(
        ids=rows.ids,
        offsets=rows.offsets,
        values=rows.values,
        positions=positions,
        regular=steps.regular,
        steps_per_year=steps_per_year,
        seasons=seasons,
        regressors=rows.regressors,
        regressor_names=layout.regressor_names,
        categories=rows.categories,
        inputs=rows.regressors,
        holidays=None,
        id_col=layout.id_col,
        time_col=layout.time_col,
        target_col=layout.target_col,
        stamps=rows.stamps,
        axis=axis,
        steps=steps,
        layout=layout,
    )
    if not layout.lags:
        return panel
    series = np.repeat(np.arange(len(panel)), np.diff(rows.offsets))
    return replace(panel, regressors=panel.with_lags(rows.regressors, series, positions))
