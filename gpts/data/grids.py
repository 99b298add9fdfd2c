"""Tests of whether series lie on a calendar's grid, for many series at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpts.data import fiscal
from gpts.data.axis import Axis
from gpts.data.calendars import FORWARD, MONTH_END, Scale, count_at, day_at, month_parts, weekday
from gpts.ragged import offsets_of, ranges


class Block:
    """The sorted stamps of some series."""

    def __init__(self, axis: Axis, stamps: np.ndarray, offsets: np.ndarray) -> None:
        self.axis, self.stamps, self.offsets = axis, stamps, offsets
        self.first, self.last, self.sizes = offsets[:-1], offsets[1:] - 1, np.diff(offsets)

    def rows(self, series: np.ndarray) -> np.ndarray | slice:
        """The rows of distinct series in rising order."""
        return (
            slice(None) if len(series) == len(self.sizes) else ranges(self.first[series], self.sizes[series])
        )

    def take(self, series: np.ndarray) -> "Block":
        if len(series) == len(self.sizes):
            return self
        return Block(self.axis, self.stamps[self.rows(series)], offsets_of(self.sizes[series]))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A value for each series, repeated for its rows."""
        return np.repeat(values, self.sizes)

    def gaps(self, counts: np.ndarray) -> np.ndarray:
        """Each row's distance from the one before, 0 on a first row. Unsigned: it can pass 2**63."""
        gaps = np.empty(len(counts), np.int64)
        np.subtract(counts[1:], counts[:-1], out=gaps[1:])
        gaps[self.first] = 0
        return gaps.view(np.uint64)

    def median(self, gaps: np.ndarray) -> np.ndarray:
        """The lower median of each series' gaps."""
        order = np.lexsort((gaps, self.spread(np.arange(len(self.sizes)))))
        return gaps[order[self.first + self.sizes // 2]]

    @cached_property
    def wall(self) -> np.ndarray:
        return self.axis.wall(self.stamps)

    @cached_property
    def days(self) -> np.ndarray:
        return self.wall // self.axis.day

    @cached_property
    def same_clock(self) -> np.ndarray:
        """Whether all rows of a series have one time of day."""
        clock = self.days * self.axis.day
        np.subtract(self.wall, clock, out=clock)
        if clock.min() == clock.max():
            return np.ones(len(self.sizes), bool)
        return np.minimum.reduceat(clock, self.first) == np.maximum.reduceat(clock, self.first)


@dataclass(frozen=True)
class Grid:
    """The series of a block on one scale. Where ``fits`` is False, the rest means nothing."""

    block: Block
    counts: np.ndarray  # (n,) each row's count on the scale
    fits: np.ndarray
    anchor: np.ndarray
    stride: np.ndarray  # the greatest common divisor of the gaps; 0 for a single row
    hits: np.ndarray  # how many gaps are one stride

    def positions(self, stride: np.ndarray) -> np.ndarray:
        """(n,) whole steps since each series' first row."""
        block = self.block
        moved = (self.counts - block.spread(self.counts[block.first])).view(np.uint64)
        stride = np.maximum(stride, 1).astype(np.uint64)
        if stride.min() != stride.max():
            return (moved // block.spread(stride)).view(np.int64)
        return (moved if stride[0] == 1 else moved // stride[0]).view(np.int64)


def lay(block: Block, scale: Scale, anchor: np.ndarray | int = 0) -> Grid:
    """Put a block on a scale. On ``MONTH`` each series finds its own anchor."""
    anchors = np.full(len(block.sizes), anchor)
    if scale == Scale.ELAPSED:
        counts, fits = block.stamps, np.ones(len(block.sizes), bool)
    elif scale == Scale.WALL:
        counts, fits = block.wall, np.ones(len(block.sizes), bool)
    elif scale == Scale.MONTH:
        counts, lowest, highest = month_parts(block.days)
        anchors = np.minimum.reduceat(highest, block.first).astype(np.int64)
        fits = block.same_clock & (np.maximum.reduceat(lowest, block.first) <= anchors)
    else:
        anchor = block.spread(anchors) if np.ndim(anchor) else anchor
        counts = count_at(scale, block.days, anchor)
        on_grid = day_at(scale, counts, anchor) == block.days
        fits = block.same_clock & np.logical_and.reduceat(on_grid, block.first)
    if scale != Scale.ELAPSED and block.axis.zone is not None:  # the clock shows an hour twice each autumn
        fits = fits & (np.add.reduceat(block.gaps(counts).view(np.int64) <= 0, block.first) == 1)
    gaps = block.gaps(counts)
    stride, hits = np.maximum.reduceat(gaps, block.first), block.sizes - 1
    span = (counts[block.last] - counts[block.first]).view(np.uint64)
    uneven = np.flatnonzero(fits & (span != stride * hits.astype(np.uint64)))
    if len(uneven):
        gaps, sizes = gaps[block.rows(uneven)], block.sizes[uneven]
        first = offsets_of(sizes)[:-1]
        stride[uneven] = np.gcd.reduceat(gaps, first)
        hits[uneven] = np.add.reduceat(gaps == np.repeat(stride[uneven], sizes), first)
    return Grid(block, counts, fits & (stride < 2**63), anchors, stride.view(np.int64), hits)


MONTHLY = ((Scale.MONTH, 0), (Scale.BUSINESS_MONTH, MONTH_END), (Scale.BUSINESS_MONTH, 1))
HALF_MONTHLY = ((Scale.HALF_MONTH, 15), (Scale.HALF_MONTH, MONTH_END), (Scale.HALF_MONTH, 16))

_LEAST_ROWS = 6  # fewer fit one of the many business calendars by chance


def business_calendars(block: Block) -> Iterator[tuple[Scale, np.ndarray, np.ndarray]]:
    """Each calendar of pay days or fiscal periods: its scale, its anchors, and which series may be on it."""
    gaps, weekdays = block.gaps(block.days).view(np.int64), weekday(block.days)

    def some(flags: np.ndarray) -> np.ndarray:
        return np.logical_or.reduceat(flags, block.first)

    # Rows every two or four weeks are just that, though a few of them may fall on pay days.
    in_weeks, enough = ~some(gaps % 7 != 0), block.sizes >= _LEAST_ROWS
    if (paid := enough & ~in_weeks & ~some(weekdays > 4)).any():
        highest = month_parts(block.days)[2].astype(np.int64)
        for forward, landing in ((0, 4), (FORWARD, 0)):
            unmoved = np.minimum.reduceat(np.where(weekdays == landing, MONTH_END, highest), block.first)
            yield Scale.PAY_MONTH, unmoved + forward, paid
            for anchor in (MONTH_END, 15, 16, 20, 25, 30):
                yield Scale.PAY_HALF_MONTH, np.full(len(paid), anchor + forward), paid
    periodic = enough & in_weeks & some(gaps == 28) & some(gaps == 35) & ~some((gaps > 0) & (gaps < 28))
    if periodic.any():
        for anchors in fiscal.anchors(weekdays[block.first], fiscal.USUAL_MONTHS):
            yield Scale.FISCAL_53, anchors, periodic
        after_long = np.where(gaps == 35, block.days % fiscal.QUARTER, 0)
        yield Scale.FISCAL_52, np.maximum.reduceat(after_long, block.first), periodic
        # Until a 53rd week has been seen, one of these often fits by chance.
        for anchors in fiscal.anchors(weekdays[block.first], fiscal.OTHER_MONTHS):
            yield Scale.FISCAL_53, anchors, periodic
