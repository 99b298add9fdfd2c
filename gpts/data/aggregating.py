"""Rows gathered into the periods of ``freq``: orders into days, or days into months."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gpts.data import frequency
from gpts.data.axis import Axis, as_times, read_axis
from gpts.data.calendars import MONTH_END, Scale, count_at, day_at, weekday
from gpts.data.notes import listed, warn
from gpts.data.rows import Rows, merge_duplicates, repeats
from gpts.data.spacing import on_axis
from gpts.data.strays import check_strays
from gpts.errors import InputError
from gpts.ragged import offsets_of, ranges, run_starts

Array = np.ndarray

AGGREGATES = ("sum", "mean")
MAX_PERIODS = 200_000_000
_EVEN = 0.75  # the share of equal gaps from which rows are readings, not events
_USUAL = 0.9  # the quantile of the other periods' empty ends that a whole period stays within


def check(aggregate: Any, freq: Any) -> None:
    if aggregate not in (None, *AGGREGATES):
        raise InputError(f'aggregate={aggregate!r} is unknown: use "sum" or "mean"')
    if aggregate and not isinstance(frequency.normalise(freq), str):
        raise InputError(f"aggregate={aggregate!r} needs its period: give freq (--freq), such as D or MS")


@dataclass(frozen=True)
class Bins:
    """Numbered periods. As in pandas, weeks and aliases such as ``ME`` are stamped with their last day."""

    axis: Axis
    step: frequency.Frequency
    shift: int | None  # of the local clock, for periods that go by elapsed time across daylight saving

    @classmethod
    def of(cls, axis: Axis, freq: Any, stamps: Array) -> Self:
        if not axis.dated:
            raise InputError("aggregate= (--aggregate) needs dates, but the times are plain numbers")
        step, shift = on_axis(freq, axis), None
        if step.scale == Scale.ELAPSED and 24 * step.stride <= axis.day:
            shift = int((axis.wall(stamps[:1]) - stamps[:1]).sum())
        return cls(axis, step, shift)

    @property
    def _at_end(self) -> bool:
        return self.step.anchor == MONTH_END or self.step.cycle == 7

    def number(self, stamps: Array) -> Array:
        step, late = self.step, int(self._at_end)
        clock = self.axis.wall(stamps) if self.shift is None else stamps + self.shift
        if step.scale == Scale.ELAPSED:
            return clock // step.stride
        counts = count_at(step.scale, clock // self.axis.day - late, step.anchor)
        return (counts - step.remainder) // step.stride + late

    def _stamp(self, numbers: Array, days_later: int = 0) -> Array:
        step = self.step
        counts = numbers * step.stride + step.remainder
        if step.scale != Scale.ELAPSED:
            counts = (day_at(step.scale, counts, step.anchor) + days_later) * self.axis.day
        return self.axis.from_wall(counts) if self.shift is None else counts - self.shift

    def label(self, numbers: Array) -> Array:
        return self._stamp(numbers)

    def start(self, numbers: Array) -> Array:
        return self._stamp(numbers - 1, 1) if self._at_end else self._stamp(numbers)


class Excerpt(NamedTuple):
    """Some series of a collection, and the `outline` of all its times, which tells where a log ends."""

    frame: Any
    outline: pd.Series


def outline(times: pd.Series, freq: Any) -> pd.Series:
    """The first and the last time in each period."""
    times = as_times(times, None).reset_index(drop=True)
    if len(times) == 0:
        return times
    axis, stamps = read_axis(times)
    periods = pd.Series(stamps).groupby(Bins.of(axis, freq, stamps).number(stamps))
    return times.take(np.union1d(periods.idxmin(), periods.idxmax()))


def aggregated(rows: Rows, axis: Axis, freq: Any, rule: str, again: bool, others: Array | None) -> Rows:
    """A row for each whole period. Regressors are averaged, and a category is the period's last.

    If the series are gathered ``again``, with more rows, only their ends are worth a warning. ``others`` are
    stamps from the rest of the collection.
    """
    bins = Bins.of(axis, freq, rows.stamps)
    owners = np.repeat(np.arange(len(rows.ids)), np.diff(rows.offsets))
    numbers = bins.number(rows.stamps)
    merged = merge_duplicates(replace(rows, stamps=numbers), rule, axis)
    series = np.repeat(np.arange(len(rows.ids)), np.diff(merged.offsets))
    positions = merged.stamps - merged.stamps[merged.offsets[series]]
    # Once the periods between are filled in, a mistyped year would no longer stand out.
    days = np.full(len(rows.ids), frequency.parse(freq).days)
    check_strays(replace(merged, stamps=bins.label(merged.stamps)), axis, positions.astype(float), days)
    first, last = _whole_periods(rows, bins, owners, numbers, rule, again, others)
    empty = last < first  # such a series keeps one row, without a value
    counts = np.maximum(last - first + 1, 1)
    if counts.sum() > MAX_PERIODS:
        raise InputError(
            f"freq={freq!r} makes {counts.sum():,} periods, and the limit is {MAX_PERIODS:,}: take longer "
            "ones, or look for a mistyped year"
        )
    offsets = offsets_of(counts)
    kept = (first[series] <= merged.stamps) & (merged.stamps <= last[series])
    slots = (offsets[series] + merged.stamps - first[series])[kept]
    values = np.full(offsets[-1], 0.0 if rule == "sum" else np.nan)
    regressors = np.full((offsets[-1], rows.regressors.shape[1]), np.nan)
    values[slots], regressors[slots] = merged.values[kept], merged.regressors[kept]
    values[offsets[:-1][empty]] = np.nan
    if rule == "sum" and not again and (missing := np.isnan(rows.values)).any():
        warn(f"series {listed(rows.ids[np.unique(owners[missing])])}: the sums leave out missing values")
    return Rows(rows.ids, offsets, bins.label(ranges(first, counts)), values, regressors, rows.categories)


def _whole_periods(
    rows: Rows, bins: Bins, owners: Array, numbers: Array, rule: str, again: bool, others: Array | None
) -> tuple[Array, Array]:
    """The first and the last period of each series that the data covers."""
    first, last = numbers[rows.offsets[:-1]], numbers[rows.offsets[1:] - 1]
    # A log of events ends where all the data does, so a series that has fallen silent has zeros.
    logged = ~_are_readings(rows, owners, numbers) & (rule == "sum")
    groups = np.where(logged, -1, np.arange(len(logged)))
    table = pd.DataFrame({"group": owners, "period": numbers, "stamp": rows.stamps})
    table = table[~logged[owners]]
    if logged.any():
        stamps = rows.stamps if others is None else np.concatenate([rows.stamps, others])
        table = pd.concat(
            [table, pd.DataFrame({"group": -1, "period": bins.number(stamps), "stamp": stamps})]
        )
    spans = table.groupby(["group", "period"])["stamp"].agg(["min", "max"])
    group, period = (spans.index.get_level_values(i).to_numpy() for i in range(2))
    ends = [bins.start(period), spans["min"].to_numpy(), spans["max"].to_numpy(), bins.start(period + 1)]
    ends = list(map(bins.axis.wall, ends))
    days, clock = np.divmod(bins.axis.wall(rows.stamps), bins.axis.day)
    if not clock.any() and (weekday(days) < 5).all():  # a weekend at either end of a period lacks nothing
        ends = [count_at(Scale.BUSINESS_DAY, end // bins.axis.day - 1, 0) * bins.axis.day for end in ends]

    starts = run_starts(group[1:] != group[:-1])
    stops, own = np.append(starts[1:], len(group)) - 1, np.unique(groups, return_inverse=True)[1]
    last[logged] = period[stops[own[logged]]]
    widest = int(np.diff(np.unique(rows.stamps)).max(initial=0)) if len(starts) == len(group) else 0
    unfinished = _unusual(ends[3] - ends[2], group, stops, widest)[own]
    late = _unusual(ends[1] - ends[0], group, starts, widest)[own] & ~logged & (rule == "sum")
    if late.any() and not again:
        _report_left_out(rows, bins, late, first, "first period, {}, is incomplete")
    if unfinished.any():
        _report_left_out(rows, bins, unfinished, last, "last period, {}, is unfinished")
    return first + late, last - unfinished


def _report_left_out(rows: Rows, bins: Bins, series: Array, periods: Array, what: str) -> None:
    time = bins.axis.show(bins.label(periods[series][:1])[0])
    warn(f"series {listed(rows.ids[series])}: the {what.format(time)} and is left out")


def _are_readings(rows: Rows, owners: Array, numbers: Array) -> Array:
    """Which series have evenly spaced times, several to a period."""
    rows_after = np.flatnonzero((owners[1:] == owners[:-1]) & ~repeats(rows))
    series, gaps, count = owners[rows_after], np.diff(rows.stamps)[rows_after], len(rows.ids)
    usual = pd.Series(gaps).groupby(series).transform("median").to_numpy()
    total, even = (
        np.bincount(series, minlength=count),
        np.bincount(series, abs(gaps - usual) <= usual / 8, count),
    )
    inside = np.bincount(series, np.diff(numbers)[rows_after] == 0, count)
    return (total >= 4) & (even >= _EVEN * total) & (3 * inside >= total)


def _unusual(idle: Array, group: Array, edges: Array, widest: int) -> Array:
    """Whether the period at each group's edge has more ``idle`` time there than its others tend to have.

    A group with no other period goes by those of all groups, or else by the ``widest`` gap between rows.
    """
    others = pd.Series(idle).drop(edges)
    usual = others.groupby(np.delete(group, edges)).quantile(_USUAL, interpolation="higher")
    overall = others.quantile(_USUAL, interpolation="higher") if len(others) else widest
    return idle[edges] > usual.reindex(group[edges]).fillna(overall).to_numpy(np.float64)


def warn_if_crowded(rows: Rows, regular: Array, positions: Array, freq: Any) -> None:
    """Tell of series with several rows to a step of ``freq``, which are forecast one row at a time."""
    steps = positions[rows.offsets[1:] - 1] + 1
    if (crowded := ~regular & (np.diff(rows.offsets) > 2 * steps)).any():
        warn(
            f"series {listed(rows.ids[crowded])}: several rows fall in each step of freq={freq!r}, and the "
            'forecast is of a single row; for totals or means, give aggregate="sum" or "mean"'
        )
