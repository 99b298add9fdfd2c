"""Estimating the calendar's effects: a series' departures from its baseline, regressed on blocks of dates."""

from typing import NamedTuple

import numpy as np

from gpts.method import baseline, dates
from gpts.method.blocks import Block, Regression, regress
from gpts.method.calendar_effects import OTHER_HOLIDAYS, Occasions, Terms, hour_bins
from gpts.method.recurrence import VARIES, find_dates

Array = np.ndarray

#: The history that is used, and the least in which dates are looked for, in days: for fine and coarse steps.
MOST_DAYS, FEWEST_DAYS = (3_300, 7_400), (150, 1_050)
_SOFTENING = 0.25  # of the level: departures are relative to the baseline plus this
_GAP_WEEKS, _LARGEST_GAP = 52, 3.0
_COST, _COST_OF_DETAIL = 0.5, 1.0  # of a block of holidays, in nats
_COARSE_ROWS = 1.8  # the filter strengthens the noise at the frequencies of trading days by about this
_LEAST_LEFT = 0.03
_PROMISING = 2.2  # a t statistic that one column of a coarse series must reach


class _Departures(NamedTuple):
    """Of B series of n days or steps, with C values each. An effect e shows as ``e * exposure``."""

    errors: Array  # (B, n, C)
    exposure: Array  # (B, n, C)
    columns: Array  # (B, n, r), filtered as the values were
    weights: Array  # (B, n)


def _mean(values: Array, weights: Array | float = 1.0) -> Array:
    """Over the last axis, skipping NaN."""
    weights = np.where(np.isnan(values), 0.0, weights)
    return (np.nan_to_num(values) * weights).sum(-1) / weights.sum(-1)


def _relative(cells: Array, relative: Array, width: int) -> Array:
    """Values (B, n, C) over their level, where effects are ``relative``."""
    level = baseline.level(by_day := _mean(cells), width)
    # Smoothed twice and without its peaks, so that no single day leaves a mark on it.
    level = baseline.level(baseline.level(np.minimum(by_day, 2 * level), width), width // 2)
    level = np.maximum(np.nan_to_num(level), 0.05 * _mean(by_day)[:, None])
    return cells / np.where(relative[:, None], level, 1.0)[..., None]


def _departures(cells: Array, columns: Array, usable: Array, periods: Array, relative: Array) -> _Departures:
    """Outlying days, and those that are not ``usable``, are kept out of the others' baselines."""
    weights, own, relative = usable * ~np.isnan(cells).all(2), cells.shape[2], relative[:, None, None]
    allowed = weights = weights.astype(float)
    for last in (False, False, True):
        filtered = baseline.residuals(np.dstack([cells, columns]) if last else cells, weights, periods, own)
        expected = np.maximum(cells - filtered[..., :own], 0.0)
        size = np.where(relative, expected + _SOFTENING, 1.0)
        errors = filtered[..., :own] / size
        if not last:
            by_day = np.where(usable, _mean(errors), np.nan)
            weights = allowed * np.maximum(baseline.trust(by_day, baseline.spread(by_day)), 1e-3)
    return _Departures(errors, np.where(relative, expected / size, 1.0), filtered[..., own:], weights)


def _gap(cells: Array, weights: Array, weekdays: Array, relative: bool) -> Array:
    """(7, C): how a Sunday differs from each weekday, lately."""
    recent = (weights * np.exp(np.arange(-len(cells), 0) / (7 * _GAP_WEEKS)))[:, None] * ~np.isnan(cells)
    chosen = weekdays == np.arange(7)[:, None]
    profile = chosen @ (np.nan_to_num(cells) * recent) / (chosen @ recent)
    gap = profile[dates.SUNDAY] - profile
    return np.nan_to_num(np.minimum(gap / (profile + 0.01), _LARGEST_GAP) if relative else gap)


class _Design(NamedTuple):
    """The named dates of a regression. A holiday's effect is its own plus its stand-in's, which all share."""

    names: Array  # (K,)
    shared: Array  # (K,), the index of each holiday's stand-in, or its own
    groups: list[tuple[Array, float]]  # the names of each block, and its cost
    days: Array  # (E,)
    codes: Array  # (E,)

    @classmethod
    def of(cls, given: Occasions, found: dates.Dates, chosen: list[list[int]], costs: Array) -> "_Design":
        """``chosen`` are the blocks of the ``found`` dates."""
        names, codes = np.unique(np.append(given.names, given.stand_ins), return_inverse=True)
        own, stand_ins = np.split(codes, 2)
        flat = [code for block in chosen for code in block]
        shared, count = np.arange(len(names) + len(flat)), len(names)
        shared[own] = stand_ins
        on_the_day = given.stand_ins == OTHER_HOLIDAYS
        groups = [
            (np.unique(part[days]), cost)
            for part, cost in ((stand_ins, _COST), (own, _COST_OF_DETAIL))
            for days in (on_the_day, ~on_the_day)
            if days.any()
        ]
        index = np.full(len(found.names), -1)
        index[flat] = count + np.arange(len(flat))
        groups += [(index[block], costs[block[0]]) for block in chosen]
        kept = index[found.codes] >= 0
        days = np.concatenate([given.days, given.days, found.days[kept]])
        return cls(
            np.append(names, found.names[flat]),
            shared,
            groups,
            days,
            np.append(codes, index[found.codes[kept]]),
        )

    def indicators(self, first: int, count: int) -> Array:
        """(count, K) for the days from ``first`` on."""
        cells = (self.days - first) * len(self.names) + self.codes
        return np.bincount(cells, minlength=count * len(self.names)).reshape(count, -1).astype(float)

    def totals(self) -> Array:
        """(K, r): from the coefficients of the blocks' columns to each name's effect."""
        order, own = np.concatenate([names for names, _ in self.groups]), np.arange(len(self.names))
        return ((own[:, None] == order) | (self.shared[:, None] == order)).astype(float)

    def terms(self, series: Array, fit: Regression, typical_gap: float, extra: Array | float) -> Terms:
        """The blocks of levels come first in the ``fit``, and any blocks of gaps after them."""
        totals = self.totals()
        width = totals.shape[1]
        level = fit.mean[:, :width] @ totals.T
        rest = fit.mean[:, width:] @ totals.T if fit.mean.shape[1] > width else 0 * level
        usual = np.hstack([totals, typical_gap * totals])[:, : fit.mean.shape[1]]
        # A holiday that has not been seen may differ from the rest as much as they differ among themselves.
        own = self.shared != np.arange(len(self.names))
        spread = ((fit.mean @ (usual - usual[self.shared]).T) ** 2)[:, own] @ (
            self.shared[own, None] == np.arange(len(own))
        )
        variance = np.einsum("kr,brs,ks->bk", usual, fit.covariance, usual, optimize=True)
        variance += spread / np.maximum(np.bincount(self.shared[own], minlength=len(own)), 1) + extra
        member, k = np.nonzero((level != 0) | (rest != 0))
        return Terms(
            series[member], self.names[k], level[member, k], rest[member, k], np.sqrt(variance[member, k])
        )


def _by_day(values: Array, start: Array, bins: int) -> tuple[int, Array]:
    """The first day, and the means (days, bins) by day and time of day."""
    days = np.floor(start + 1e-7).astype(np.int64)
    cells, size = (days - days.min()) * bins + hour_bins(start, bins), (np.ptp(days) + 1) * bins
    return int(days.min()), (np.bincount(cells, values, size) / np.bincount(cells, minlength=size)).reshape(
        -1, bins
    )


def _seen(given: Occasions, first: int, observed: Array) -> Occasions:
    inside = (given.days >= first) & (given.days < first + len(observed))
    inside[inside] = observed[given.days[inside] - first]
    return Occasions(*(column[inside] for column in given))


def _rows_per_observation(errors: Array, weights: Array) -> float:
    """Of errors (days, C): C if a day's are all alike, and 1 if they are independent."""
    alike = np.nansum(weights * _mean(errors) ** 2) / np.nansum(weights * _mean(errors**2))
    return float(np.fmax(alike * np.isfinite(errors).any(0).sum(), 1.0))


def of_fine(
    series: int, values: Array, start: Array, bins: int, given: Occasions, relative: bool, search: bool
) -> tuple[Terms, Array]:
    """The terms and the gap (7 * bins,) of one daily or faster series, from its observations and their days.

    Dates are looked for in the residuals that the holidays, and then the dates found so far, leave.
    """
    first, cells = _by_day(values, start, bins)
    count, is_relative = len(cells), np.array([relative])
    cells, observed = _relative(cells[None], is_relative, 21), ~np.isnan(cells).all(1)
    given, candidates = _seen(given, first, observed), dates.recurring(first, first + count - 1, False)
    weekdays, chosen = dates.weekday(first + np.arange(count)), list[list[int]]()
    terms, gap = Terms.none(), np.zeros((7, bins))
    for remaining in (2, 1, 0) if search and count >= FEWEST_DAYS[0] else (0,):
        design = _Design.of(given, candidates, chosen, np.zeros(len(candidates.names)))
        marked = np.bincount(design.days - first, minlength=count) > 0
        errors, exposure, _, weights = (
            own[0]
            for own in _departures(
                cells, cells[..., :0], np.where(marked, 1e-3, 1.0)[None], np.array([7.0]), is_relative
            )
        )
        ordinary = ~marked if (observed & ~marked).sum() > 7 else observed
        if marked.any():
            gap, noise = (
                _gap(cells[0], weights, weekdays, relative),
                baseline.spread(errors[ordinary].reshape(1, -1)),
            )
            on_days = design.indicators(first, count)[marked, None] * exposure[marked, :, None]
            kinds = (on_days, on_days * gap[weekdays[marked], :, None])
            blocks = [
                Block(kind[..., names].reshape(1, -1, len(names)), cost + k * _COST)
                for k, kind in enumerate(kinds)
                for names, cost in design.groups
            ]
            fit = regress(
                errors[marked].reshape(1, -1), blocks, noise, _rows_per_observation(errors, weights)
            )
            terms = design.terms(np.array([series]), fit, gap[:5].mean(), fit.noise**2 - noise**2)
            effect = (np.dstack([block.columns for block in blocks])[0] @ fit.mean[0]).reshape(-1, bins)
            errors[marked] = (errors[marked] - effect) / np.hypot(1, VARIES * effect / noise)
        if not remaining:
            break
        # A day on which the series is closed anyway cannot show an effect.
        by_day = np.where(_mean(exposure) > 0.2, _mean(errors, exposure + 0.01), np.nan)
        if np.isfinite(by_day[ordinary]).sum() < FEWEST_DAYS[0] / 2:
            break
        found = find_dates(by_day / baseline.spread(by_day[None, ordinary])[0], first, candidates)
        if not (fresh := [[code] for code in found if [code] not in chosen]):
            break
        chosen += fresh
    return terms, gap.ravel()


def of_coarse(
    series: Array,
    values: Array,
    bounds: Array,
    rate: float,
    given: Occasions,
    relative: Array,
    search: bool,
) -> Terms:
    """The terms of weekly or monthly series (B, n) that share their holidays. ``bounds`` (2, B, n) are each
    step's first day and the day after its last."""
    first, count = int(bounds.min()), int(np.ptp(bounds))
    candidates = dates.recurring(first, first + count - 1, True)
    chosen = [list(range(7)), *([code] for code in range(7, len(candidates.names)))] * search
    design = _Design.of(
        _seen(given, first, np.ones(count, bool)), candidates, chosen, np.log(candidates.rivals) + 1
    )
    if not design.groups:
        return Terms.none()
    sums = np.vstack([np.zeros(len(design.names)), design.indicators(first, count).cumsum(0)])
    shares = (sums[bounds[1] - first] - sums[bounds[0] - first]) / (bounds[1] - bounds[0])[..., None]
    cells = _relative(values[..., None], relative, max(int(2 * rate), 24))
    periods = rate * (np.ptp(bounds, axis=(0, 2)) >= 730)
    errors, exposure, columns, weights = _departures(cells, shares, np.ones(values.shape), periods, relative)
    errors, columns = errors[..., 0], np.nan_to_num(columns * exposure)
    noise = baseline.spread(errors)
    lengths = np.sqrt(np.einsum("bnr,bnr->br", columns, columns))
    moments = (np.nan_to_num(np.clip(errors / noise, -3, 3))[:, None] @ columns)[:, 0]
    # A date that the season explains has nothing left of its column.
    informative = lengths > _LEAST_LEFT * np.sqrt(np.einsum("bnr,bn->br", shares**2, weights))
    own = np.flatnonzero(
        (informative & (np.abs(moments) > _PROMISING * np.sqrt(_COARSE_ROWS) * lengths)).any(1)
    )
    if not len(own):
        return Terms.none()
    columns = columns[own] * informative[own, None]
    fit = regress(
        errors[own],
        [Block(columns[..., names], cost) for names, cost in design.groups],
        noise[own],
        _COARSE_ROWS,
    )
    return design.terms(series[own], fit, 0.0, 0.0)
