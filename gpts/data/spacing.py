"""Find each series' step from its times, and hold it against ``freq``."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from gpts.data.axis import Axis
from gpts.data.calendars import MONTH_END, Scale, month_parts
from gpts.data.frequency import MEAN_DAYS, NANOS_PER_DAY, Frequency, parse
from gpts.data.grids import HALF_MONTHLY, MONTHLY, Block, Grid, business_calendars, lay
from gpts.data.steps import Steps
from gpts.errors import InputError

_BLOCK_ROWS = 1 << 16  # bounds the temporary arrays, and keeps them in the cache
# The scale, the anchor, and the least mean spacing in days at which it is worth trying.
_CANDIDATES = (
    *((*grid, 25) for grid in MONTHLY),
    *((*grid, 13) for grid in HALF_MONTHLY),
    (Scale.BUSINESS_DAY, 0, 1),
    (Scale.DAY, 0, 0.9),
    (Scale.WALL, 0, 0.05),
    (Scale.ELAPSED, 0, 0),
)
_NATURAL_SECONDS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200]
_NATURAL_DATES = [(Scale.DAY, n) for n in (1, 2, 3, 7, 14)] + [(Scale.MONTH, n) for n in (1, 2, 3, 6, 12)]


def find_steps(
    axis: Axis, stamps: np.ndarray, offsets: np.ndarray, freq: str | int | None, ids: pd.Index
) -> tuple[Steps, np.ndarray]:
    """Each series' step (S,) and each row's position (N,)."""
    search = _Search(Block(axis, stamps, offsets))
    search.infer()
    sizes = search.whole.sizes
    if isinstance(freq, int) or (freq is not None and axis.dated):
        search.obey(freq, ids)
    else:
        if axis.kind == "period":
            search.impose(np.flatnonzero(sizes <= 2), on_axis(axis.dtype.freq.freqstr, axis))
        search.settle_single_rows()
    search.settle_irregular()
    return search.steps, search.positions


class _Search:
    """The steps found so far. A stride of 0 marks a series that has none yet."""

    def __init__(self, whole: Block) -> None:
        self.whole, self.axis = whole, whole.axis
        self.steps = Steps.blank(len(whole.sizes))
        self.positions = np.zeros(len(whole.stamps))
        self.firm = np.zeros(len(whole.sizes), bool)  # at least half the gaps are one step

    def blocks(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Block]]:
        if not len(chosen):
            return
        whole = self.whole
        cuts = np.flatnonzero(np.diff(np.cumsum(whole.sizes[chosen]) // _BLOCK_ROWS)) + 1
        for low, high in pairwise([0, *cuts, len(chosen)]):
            series = chosen[low:high]
            if series[-1] - series[0] + 1 == len(series):
                bounds = whole.offsets[series[0] : series[-1] + 2]
                yield series, Block(self.axis, whole.stamps[bounds[0] : bounds[-1]], bounds - bounds[0])
            else:
                yield series, whole.take(series)

    def accept(
        self, series: np.ndarray, grid: Grid, scale: int, stride: np.ndarray, good: np.ndarray
    ) -> None:
        kept = np.flatnonzero(good)
        if len(kept):
            series = series[kept]
            self.steps.put(series, scale=scale, stride=stride[kept], anchor=grid.anchor[kept], regular=True)
            self.place(series, grid.positions(stride)[grid.block.rows(kept)])

    def place(self, series: np.ndarray, positions: np.ndarray) -> None:
        start, end = self.whole.offsets[[series[0], series[-1] + 1]]
        self.positions[slice(start, end) if end - start == len(positions) else self.whole.rows(series)] = (
            positions
        )

    def infer(self) -> None:
        """Give each series of two rows or more the first grid that explains it."""
        whole, axis = self.whole, self.axis
        span = whole.stamps[whole.last].astype(float) - whole.stamps[whole.first]
        spacing = span / np.maximum(whole.sizes - 1, 1) / axis.day
        for scale, anchor, least in _CANDIDATES if axis.dated else _CANDIDATES[-1:]:
            if self.steps.stride.all():
                break
            if scale == Scale.WALL and axis.zone is None:
                continue
            if scale == Scale.BUSINESS_DAY:  # before the grids of single days, which would fit too
                self.try_business_calendars(np.flatnonzero((self.steps.stride == 0) & (spacing >= 13)))
            pending = (self.steps.stride == 0) & (whole.sizes > 1) & (spacing >= least)
            for series, block in self.blocks(np.flatnonzero(pending)):
                grid = lay(block, scale, anchor)
                stride = grid.stride
                if scale >= Scale.MONTH:  # two rows five months apart are monthly data with a gap
                    stride = np.where(
                        (block.sizes == 2) & (np.gcd(stride, 12) % 12 != stride % 12), 1, stride
                    )
                self.accept(series, grid, scale, stride, _convincing(grid, scale))
                self.firm[series] = (2 * grid.hits >= block.sizes - 1) & (block.sizes > 2)
        self.firm &= self.steps.regular

    def try_business_calendars(self, chosen: np.ndarray) -> None:
        for series, block in self.blocks(chosen):
            for scale, anchors, possible in business_calendars(block):
                if len(tried := np.flatnonzero(possible & (self.steps.stride[series] == 0))):
                    grid = lay(block.take(tried), scale, anchors[tried])
                    good = grid.fits & (grid.stride == 1) & (2 * grid.hits >= grid.block.sizes - 1)
                    self.accept(series[tried], grid, scale, grid.stride, good)

    def impose(self, chosen: np.ndarray, step: Frequency) -> np.ndarray:
        """Give the step to the chosen series that lie on a grid of its length. Returns the others."""
        for scale, anchor, stride in _family(step, self.axis):
            left = [chosen[:0]]
            for series, block in self.blocks(chosen):
                grid = lay(block, scale, anchor)
                good = grid.fits & (grid.stride % stride == 0)
                if scale == Scale.MONTH and step.anchor not in (0, MONTH_END):
                    # The 28th of February is no month's end among series on the 28th.
                    lowest = np.maximum.reduceat(month_parts(block.days)[1], block.first)
                    grid.anchor[(lowest <= step.anchor) & (step.anchor <= grid.anchor)] = step.anchor
                self.accept(series, grid, scale, np.full(len(series), stride), good)
                left.append(series[~good])
            chosen = np.concatenate(left)
        return chosen

    def obey(self, freq: str | int, ids: pd.Index) -> None:
        """Give every series the step of ``freq``, unless its times plainly have another."""
        steps, axis, sizes = self.steps, self.axis, self.whole.sizes
        step = on_axis(freq, axis)
        found = steps.take(np.arange(len(sizes)))
        same = steps.regular & (steps.scale == step.scale) & (steps.stride == step.stride)
        same |= (steps.scale >= Scale.PAY_MONTH) & (steps.ticks(axis) == step.days * axis.day)
        off_grid = self.impose(np.flatnonzero(~same), step)
        steps.put(off_grid, scale=step.scale, stride=step.stride, anchor=step.anchor, regular=False)
        # Among sparse series a few rows fall evenly by chance, so a short one is no proof against others.
        ratio = found.ticks(axis) / steps.ticks(axis)
        coarser = (ratio > 1.5) & ((sizes >= 12) | ~np.any(np.abs(ratio - 1) < 0.5))
        wrong = self.firm & (coarser | ~steps.regular)
        if wrong.any():
            series = np.flatnonzero(wrong)[:1]
            row = self.whole.first[series[0]]
            times = ", ".join(axis.show(stamp) for stamp in self.whole.stamps[row : row + 3])
            raise InputError(
                f"freq={freq!r} contradicts series {str(ids[series[0]])!r}, whose step is "
                f"{found.take(series).labels(axis)[0]!r} ({times}, ...): correct freq or leave it out"
                + ', or give aggregate="sum" or "mean"'
                * bool(axis.dated and ratio[series[0]] < 1)
            )

    def settle_single_rows(self) -> None:
        """A single row takes the frame's commonest step, or else the one that its time suggests."""
        steps, axis = self.steps, self.axis
        single = np.flatnonzero((self.whole.sizes == 1) & (steps.stride == 0))
        if len(single) and steps.regular.any():
            known = np.column_stack([steps.scale, steps.stride, steps.anchor])[steps.regular]
            kinds, counts = np.unique(known, axis=0, return_counts=True)
            scale, stride, anchor = kinds[counts.argmax()].tolist()
            single = self.impose(single, Frequency(Scale(scale), stride, anchor))
        if not len(single):
            return
        if not axis.dated:
            steps.put(single, stride=10**axis.decimals, regular=True)
            return
        days, clock = np.divmod(axis.wall(self.whole.stamps[self.whole.first[single]]), axis.day)
        anchor = month_parts(days)[2]
        monthly = (clock == 0) & np.isin(anchor, (1, MONTH_END))
        scales = np.select([monthly, clock == 0], [Scale.MONTH, Scale.DAY], Scale.ELAPSED)
        strides = np.where(clock == 0, 1, axis.day // 24)
        steps.put(single, scale=scales, stride=strides, anchor=anchor * monthly, regular=True)

    def settle_irregular(self) -> None:
        """Series on no grid take a natural step, if ``freq`` gave none, and fractional positions."""
        steps = self.steps
        for series, block in self.blocks(np.flatnonzero(steps.stride == 0)):
            scale, stride = _natural(block.median(block.gaps(block.stamps)).astype(float), self.axis)
            steps.put(series, scale=scale, stride=stride, anchor=scale == Scale.MONTH)
        for series, block in self.blocks(np.flatnonzero(~steps.regular)):
            origins = block.spread(block.stamps[block.first])
            self.place(series, steps.take(block.spread(series)).positions(self.axis, origins, block.stamps))


def _convincing(grid: Grid, scale: Scale) -> np.ndarray:
    """Whether a grid is the series' own. Any times lie on some grid, if only that of seconds."""
    block, good = grid.block, grid.fits.copy()
    gaps = block.sizes - 1
    firm = 2 * grid.hits >= gaps
    if scale == Scale.HALF_MONTH:
        good &= (grid.stride == 1) & (block.sizes > 3)
    elif scale == Scale.BUSINESS_DAY:
        weekend_passed = grid.counts[block.last] // 5 > grid.counts[block.first] // 5
        good &= (grid.stride == 1) & weekend_passed & (firm | (block.sizes >= 12))
    elif scale == Scale.WALL:
        good &= grid.stride > lay(block, Scale.ELAPSED).stride
    sparse = np.flatnonzero(good & ~firm)
    if len(sparse):
        part, hits, gaps = block.take(sparse), grid.hits[sparse], gaps[sparse]
        spacings = part.gaps(grid.counts[block.rows(sparse)])
        # Weekly data with one row a day late is not daily data that is mostly missing.
        usual = np.add.reduceat(spacings == part.spread(part.median(spacings)), part.first)
        good[sparse] = (4 * usual < 3 * gaps) | (gaps < 5)
        if scale < Scale.HALF_MONTH:
            filled = gaps * grid.stride[sparse].astype(float) / np.add.reduceat(spacings, part.first)
            bursts = (hits >= 3) & (4 * hits >= gaps)
            good[sparse] &= (filled >= 1 / 3) | ((hits > 0) & (filled >= 1 / 20)) | bursts
    return good


def on_axis(freq: str | int, axis: Axis) -> Frequency:
    """``freq`` with elapsed time counted in the axis' stamps."""
    if isinstance(freq, int):
        if axis.dated:
            raise InputError(
                f"freq={freq} is for integer times: with dates give an alias such as 'D' or 'MS'"
            )
        return Frequency(Scale.ELAPSED, min(freq * 10**axis.decimals, 2**62))
    step = parse(freq)
    if step.scale != Scale.ELAPSED:
        return step
    stride, rest = divmod(step.stride, NANOS_PER_DAY // axis.day)
    if rest or (axis.whole_days and stride % axis.day):
        raise InputError(f"freq={freq!r} is finer than times of type {axis.dtype} can show: correct either")
    return Frequency(Scale.ELAPSED, stride)


def _family(step: Frequency, axis: Axis) -> list[tuple[Scale, int, int]]:
    """The scale, anchor and stride of every grid with this step's length, its own first."""
    family = [(step.scale, 0 if step.scale == Scale.MONTH else step.anchor, step.stride)]
    if Scale.HALF_MONTH <= step.scale <= Scale.BUSINESS_MONTH:
        family += [(*grid, step.stride) for grid in (MONTHLY if step.scale >= Scale.MONTH else HALF_MONTHLY)]
    elif axis.zone is not None and step.scale == Scale.ELAPSED:
        family.append((Scale.WALL, 0, step.stride))
    elif axis.zone is not None and step.scale == Scale.DAY and step.stride * axis.day < 2**63:
        family.append((Scale.ELAPSED, 0, step.stride * axis.day))
    return list(dict.fromkeys(family))


def _natural(median: np.ndarray, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """The scale and stride of the round step nearest to a spacing."""
    median = np.minimum(median, 2**62)
    if not axis.dated:  # numbers have no natural unit: a twelfth may be a month
        return np.zeros(len(median), np.int64), median.astype(np.int64)
    digit = 10 ** np.floor(np.log10(median))
    rounded = (np.rint(median / digit) * digit).astype(np.int64)
    second = axis.day // 86_400
    scales, strides = np.array([(Scale.ELAPSED, n * second) for n in _NATURAL_SECONDS] + _NATURAL_DATES).T
    lengths = strides * np.where(scales == Scale.ELAPSED, 1, MEAN_DAYS[scales] * axis.day)
    nearest = np.abs(np.log(median[:, None] / lengths)).argmin(axis=1)
    years = np.maximum(np.rint(median / lengths[-1]), 1).astype(np.int64)
    return scales[nearest], np.where(median < second, rounded, strides[nearest] * years)
