"""Finding the one event that a fitted GP explains worst: a spike, a level shift, or an ended spell."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpts.method.events import Kind

Array = np.ndarray

#: Fewer observations cannot tell an event from the series' ordinary course.
MIN_COUNT = 12
#: Where a series changes fewer times than this, its changes are all that its intervals can rest on.
MIN_CHANGES = 5
# A shift needs this many observations on either side; fewer look like outliers.
_MIN_SEGMENT = 2
# A long series has more heavy-tailed values, and one of them matters less to its fit. So past this
# length the threshold grows, with the fourth root.
_USUAL_COUNT = 100
_EDGES = 2  # spells are looked for between this many of the sharpest rises and of the sharpest falls
_RECURRING, _FLANK = 0.35, 2
_LONGEST_SPELL = 0.25  # of the observations


class Residuals(NamedTuple):
    """What the search needs of a batch of posteriors. Arrays are (B, n)."""

    y: Array
    observed: Array
    alpha: Array  # K^-1 y
    precision: Array  # the diagonal of K^-1
    gram: Callable[[Array], Array]  # for slots (B, k): s_i' K^-1 s_j, where s is 1 from a slot on


class Candidate(NamedTuple):
    """One for each series."""

    statistic: Array
    kind: Array
    first: Array  # slots
    last: Array


def threshold(base: float, count: Array) -> Array:
    return np.maximum(count / _USUAL_COUNT, 1) ** 0.25 * base


def _peaks(sums: Array) -> Array:
    """The slots (B, _EDGES) of the highest local maxima."""
    padded = np.pad(sums, ((0, 0), (1, 1)), constant_values=-np.inf)
    heights = np.where((sums >= padded[:, :-2]) & (sums > padded[:, 2:]), sums, -np.inf)
    return np.argsort(-heights, axis=1, kind="stable")[:, :_EDGES]


def strongest(fit: Residuals, spells: bool, may_shift: bool = True) -> Candidate:
    """The most telling event of each series, with its t statistic.

    A free coefficient for a column b would lower y'K^-1 y by (b'alpha)^2 / b'K^-1 b. The statistic
    sets that against what remains, so it is not masked by the variance that the event itself inflated.
    """
    alpha, observed, rows = fit.alpha, fit.observed, np.arange(len(fit.alpha))
    count, before = observed.sum(1), observed.cumsum(1) - observed
    spikes = np.where(observed, alpha**2 / fit.precision, 0.0)
    spike_at = spikes.argmax(1)

    sums = alpha.sum(1, keepdims=True) - alpha.cumsum(1) + alpha
    inner = observed & (before >= _MIN_SEGMENT) & (count[:, None] - before >= _MIN_SEGMENT)
    edges = np.where(inner, np.abs(sums), 0.0).argmax(1)[:, None]
    if spells:
        edges = np.hstack(
            [edges, *(_peaks(np.where(observed & (before > 0), s, -np.inf)) for s in (sums, -sums))]
        )
    gram, at_edges, rank = fit.gram(edges), sums[rows[:, None], edges], before[rows[:, None], edges]

    # Every pair of edges bounds a spell.
    own, size = np.diagonal(gram, axis1=1, axis2=2), rank[:, None] - rank[:, :, None]
    pairs = (at_edges[:, :, None] - at_edges[:, None]) ** 2 / (own[:, :, None] + own[:, None] - 2 * gram)
    allowed = (size >= 2) & (size <= _LONGEST_SPELL * count[:, None, None])
    allowed &= observed[rows[:, None], edges][:, None]
    pairs = np.where(allowed, pairs, 0.0).reshape(len(rows), -1)
    start, stop = (edges[rows, index] for index in np.divmod(pairs.argmax(1), edges.shape[1]))
    end = np.where(observed & (np.arange(alpha.shape[1]) < stop[:, None]), np.arange(alpha.shape[1]), 0).max(
        1
    )

    gains = np.stack([spikes[rows, spike_at], may_shift * at_edges[:, 0] ** 2 / own[:, 0], pairs.max(1)])
    kind, gain = gains.argmax(0), gains.max(0)  # in the order of `Kind`
    remaining = np.maximum((fit.y * alpha).sum(1) - gain, 1e-12)
    first = np.choose(kind, [spike_at, edges[:, 0], start])
    return Candidate(
        np.sqrt(gain * (count - 1) / remaining), kind, first, np.where(kind == Kind.SPELL, end, first)
    )


def recurs(values: Array, first: int, last: int, periods: Array) -> bool:
    """Whether a season, a cycle before or after, has a good part of what makes these slots stand out."""
    after = min(len(values) - 1 - last, _FLANK)

    def mean(part: Array) -> float:
        return float(np.nansum(part) / np.isfinite(part).sum())

    def prominence(start: int) -> float:
        stop = start + last - first + 1
        if start < 1 or stop > len(values):
            return np.nan
        flanks = np.append(values[max(start - _FLANK, 0) : start], values[stop : stop + after])
        return mean(values[start:stop]) - mean(flanks)

    own = prominence(first)
    lags = (sign * round(period) for period in periods[periods > last - first + _FLANK] for sign in (-1, 1))
    return any(prominence(first + lag) / own > _RECURRING for lag in lags if own)


def count_changes(values: Array) -> Array:
    """How many observations of each row differ from the one before."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), axis=1)
    return (np.abs(np.diff(np.take_along_axis(values, latest, 1), axis=1)) > 0).sum(1)


def may_last(values: Array, period: int) -> bool:
    """Whether a jump at the very end may be the new level, since the series' earlier changes have lasted.

    Successive changes have a correlation of 0 in a random walk, and of -1/2 in noise. A jump of several
    times the whole range is taken for a fault in either.
    """
    seen = np.flatnonzero(~np.isnan(values))
    earlier = values[: seen[-1]]
    if abs(values[seen[-1]] - values[seen[-2]]) > 3 * (np.nanmax(earlier) - np.nanmin(earlier)):
        return False
    changes = np.diff(earlier[period:] - earlier[:-period] if 0 < 3 * period <= len(earlier) else earlier)
    changes -= np.nansum(changes) / max(np.isfinite(changes).sum(), 1)
    return bool(np.nansum(changes[1:] * changes[:-1]) > -0.25 * np.nansum(changes**2))
