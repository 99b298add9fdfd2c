"""How each regressor acts on a series: a piecewise linear map from its value to the column that the GPs see.

The map of a category is its estimated effect, and that of a number is the number itself or a smooth curve. So
every regressor stays one column, whose coefficient each expert estimates under its own transform.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gpts.method import baseline, standardising
from gpts.method.blocks import Block, regress
from gpts.method.tables import Table
from gpts.method.transforms import Ranks, quantiles

Array = np.ndarray

#: The latest steps that shapes are estimated on, where the config reaches that far.
SPAN = 9_000
_KNOTS = np.array([0.04, 0.12, 0.25, 0.41, 0.59, 0.75, 0.88, 0.96])
MOST_CURVES, _CURVE_COUNT, _CURVE_COST = 12, 60, 4.0
#: One series tells this many categories apart, shared among its categorical regressors.
MOST_CATEGORIES, _CATEGORY_COST = 200, 1.0
# A regressor is followed this many times its central 80% range beyond the values seen, and held there.
_MARGIN = 1.5
# What a regressor must explain to matter, and its bends to be kept, as shares of the errors' variance.
_MATTERS, _MILD_BEND, _PLAIN_BEND = 0.03, 0.08, 0.5
_SIGNIFICANT = 6.0  # a chi-squared statistic


@dataclass(frozen=True)
class Shapes(Table):
    """The corners of each map, in rising order. A regressor that has none is left as it is."""

    regressor: Array
    value: Array
    column: Array

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))

    def of_regressor(self, regressor: int) -> Self:
        own = np.flatnonzero(self.regressor == regressor)
        return self.where(own[np.argsort(self.series[own], kind="stable")])

    @property
    def bent(self) -> Array:
        """For the shapes `of_regressor`: the rows of numeric maps that are curves, but for their two ends."""
        return (np.diff(self.series, prepend=-1) == 0) & (np.diff(self.series, append=-1) == 0)

    @np.errstate(all="ignore")
    def apply(self, series: Array, values: Array, categorical: bool) -> Array:
        """For the shapes `of_regressor`. A category that a series has not seen is unknown to it."""
        low, high = np.searchsorted(self.series, [series, series + 1])
        if not len(rows := np.flatnonzero((high > low) & ~np.isnan(values))):
            return values * (np.nan if categorical else 1.0)
        own, low, high = values[rows], low[rows], high[rows] - 1
        # A complex number is a pair that sorts by series, then value.
        right = np.clip(np.searchsorted(self.series + 1j * self.value, series[rows] + 1j * own), low, high)
        found = np.full(len(values), np.nan) if categorical else values.copy()
        if categorical:
            found[rows] = np.where(self.value[right] == own, self.column[right], np.nan)
            return found
        left = np.maximum(right - 1, low)
        share = np.nan_to_num(
            np.clip((own - self.value[left]) / (self.value[right] - self.value[left]), 0, 1)
        )
        linear, held = high - low == 1, np.clip(own, self.value[low], self.value[high])
        found[rows] = np.where(linear, held, (1 - share) * self.column[left] + share * self.column[right])
        return found


class _Basis(NamedTuple):
    """One regressor's blocks, as functions of its value."""

    corners: Array  # (B, K), NaN for none
    center: Array  # (B, 1)
    sd: Array
    knots: Array | None  # (B, k), where a curve may bend
    categorical: bool

    @classmethod
    def of(cls, values: Array, categories: int, curved: bool) -> "_Basis":
        center, sd = standardising.of_regressors(values[..., None])
        if categories:
            codes = np.nan_to_num(values, nan=-1).astype(np.intp) + 1
            counts = np.array([np.bincount(row, minlength=codes.max() + 2)[1:] for row in codes])
            frequent = np.argsort(-counts, axis=1, kind="stable")[:, :categories]
            corners = np.sort(np.where(np.take_along_axis(counts, frequent, 1) > 0, frequent, np.nan), axis=1)
            return cls(corners[:, : max(np.isfinite(corners).sum(1).max(), 1)], center, sd, None, True)
        low, first, last, high = quantiles(values, np.array([0, 0.1, 0.9, 1])).T[..., None]
        knots = quantiles(values, _KNOTS)
        # A knot among ties, or at an end, would only repeat another column.
        knots[(np.diff(knots, axis=1, prepend=low) <= 0) | (knots >= high)] = np.nan
        knots[(~np.isnan(values)).sum(1) < _CURVE_COUNT] = np.nan
        margin = _MARGIN * (last - first)
        corners = np.hstack([low - margin, knots, high + margin]) + np.where(np.isinf(sd), np.nan, 0.0)
        return cls(corners, center, sd, knots if curved and np.isfinite(knots).any() else None, False)

    def blocks(self, values: Array) -> list[Block]:
        """A missing value has no effect."""
        if self.categorical:
            return [Block((values[..., None] == self.corners[:, None]).astype(float), _CATEGORY_COST)]
        line = Block(np.nan_to_num((values - self.center) / self.sd)[..., None], -np.inf)
        if self.knots is None:
            return [line]
        bends = np.abs(values[..., None] - self.knots[:, None]) - np.abs(self.center - self.knots)[:, None]
        return [line, Block(np.nan_to_num(bends / self.sd[..., None]), _CURVE_COST)]


def _rows_per_observation(errors: Array) -> Array:
    """(B, 1), from the errors' autocorrelation."""
    errors = np.nan_to_num(np.clip(errors / baseline.spread(errors), -3, 3))
    correlation = (errors[:, 1:] * errors[:, :-1]).sum(1) / (errors**2).sum(1)
    correlation = np.clip(np.nan_to_num(correlation), 0.2, 0.9)[:, None]
    return (1 + correlation) / (1 - correlation)


class _Explained(NamedTuple):
    """By one regressor, over the errors' variance. Arrays are (B,)."""

    coefficients: Array  # (B, r)
    matters: Array
    by_bends: Array  # beyond what a line explains
    slope: Array  # of that line


def _explain(errors: Array, parts: list[list[Block]]) -> Iterator[_Explained]:
    """For each regressor's filtered blocks."""
    rows, count = _rows_per_observation(errors), (~np.isnan(errors)).sum(1)
    fit = regress(errors, [block for own in parts for block in own], baseline.spread(errors) / 100, rows)
    slices = iter(fit.slices)
    for own in parts:
        coefficients = np.hstack([fit.mean[:, next(slices)] for _ in own])
        effect = (np.dstack([block.columns for block in own]) @ coefficients[..., None])[..., 0] / fit.noise
        line, total = own[0].columns[..., 0], (effect**2).sum(1)
        slope = (effect * line).sum(1) / (line**2).sum(1)
        matters = total > np.maximum(_MATTERS * count, _SIGNIFICANT * rows[:, 0])
        bends = total - slope**2 * (line**2).sum(1)
        yield _Explained(coefficients, matters, bends / count, slope * fit.noise[:, 0])


def estimate(
    series: Array, values: Array, regressors: Array, periods: Array, categorical: Sequence[int], numeric: bool
) -> tuple[Shapes, Array]:
    """The shapes for ``values`` (B, n) in units, and the slope (B, R) on each regressor's column.

    That is 0 where it does not matter. Without ``numeric`` only categories get a shape.
    """
    count, categories = regressors.shape[2], max(MOST_CATEGORIES // max(len(categorical), 1), 4)
    curved = numeric and count - len(categorical) <= MOST_CURVES
    bases = [_Basis.of(regressors[..., k], categories * (k in categorical), curved) for k in range(count)]
    parts = [basis.blocks(regressors[..., k]) for k, basis in enumerate(bases)]
    columns = [block.columns for own in parts for block in own]
    cells = np.dstack([values, Ranks().forward(values, Ranks().learn(values)), *columns])
    filtered = baseline.residuals(cells, (~np.isnan(values)).astype(float), periods, 1, nearest=False)
    pieces = iter(
        np.split(np.nan_to_num(filtered[..., 2:]), np.cumsum([own.shape[2] for own in columns]), axis=2)
    )
    parts = [[Block(next(pieces), block.cost) for block in own] for own in parts]

    found, slopes = [Shapes.none()], np.zeros((len(series), count))
    of_values, of_ranks = (_explain(filtered[..., k], parts) for k in (0, 1))
    for k, (basis, own, ranked) in enumerate(zip(bases, of_values, of_ranks, strict=True)):
        # A mild bend that the ranks do not show is the values' own skew, which transforms undo.
        bent = (own.by_bends > _PLAIN_BEND) | (np.minimum(own.by_bends, ranked.by_bends) > _MILD_BEND)
        straight = ~((bent & numeric) | basis.categorical)
        slope = np.where(straight, own.slope / basis.sd[:, 0], 1.0)
        slopes[:, k] = np.where(own.matters | ranked.matters, slope, 0.0)
        if not (numeric or basis.categorical):
            continue
        corners = basis.corners.copy()
        column = (
            np.dstack([block.columns for block in basis.blocks(corners)]) @ own.coefficients[..., None]
        )[..., 0]
        corners[straight, 1:-1] = np.nan
        column[straight] = corners[straight]
        member, corner = np.nonzero(np.isfinite(corners + column))
        found.append(
            Shapes(series[member], np.full(len(member), k), corners[member, corner], column[member, corner])
        )
    return Shapes.join(*found), np.nan_to_num(slopes)


@np.errstate(all="ignore")
def bridged(series: Array, positions: Array, column: Array, past: Array) -> tuple[Array, Array]:
    """A regressor's column with its missing values forecast, and the variance of their errors.

    The rows are sorted by series and position. A missing value goes from the last known one back to the mean
    as fast as the column's autocorrelation in the ``past`` rows says.
    """
    known, size = ~np.isnan(column), int(series.max()) + 1

    def mean(values: Array, rows: Array) -> Array:
        total = np.bincount(series[rows], values[rows], size)
        return (total / np.maximum(np.bincount(series[rows], minlength=size), 1))[series]

    center = mean(column, known & past)
    change = np.where(known, column - center, 0.0)
    variance, pairs = mean(change**2, known & past), known & past
    pairs = np.append(False, pairs[1:] & pairs[:-1] & (np.diff(series) == 0))
    squares = mean(np.diff(change, prepend=0.0) ** 2, pairs)
    correlation = np.clip(np.nan_to_num(1 - squares / variance / 2), 0, 1) * (
        mean(np.ones(len(series)), pairs) > 0
    )
    last = np.maximum.accumulate(np.where(known, np.arange(len(series)), 0))
    remains = np.where(
        known[last] & (series[last] == series), correlation ** (positions - positions[last]), 0.0
    )
    return np.where(known, column, center + remains * change[last]), np.where(
        known, 0, variance * (1 - remains**2)
    )
