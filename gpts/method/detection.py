"""Finding the one event that a fitted GP explains worst: a spike, a level shift, or an ended spell."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpts.compiling import compiled, inner, plain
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


@inner
def _peaks(sums: Array, observed: Array, before: Array, sign: int) -> tuple[int, int]:
    """The slots of the two highest local maxima of ``sign * sums``, after the first observation."""
    best, second, highest, next_highest = 0, 1, -math.inf, -math.inf
    left = middle = -math.inf
    for t in range(1, len(sums) + 1):
        right = sign * sums[t] if t < len(sums) and observed[t] and before[t] else -math.inf
        if left <= middle > right and middle > highest:
            best, second, highest, next_highest = t - 1, best, middle, highest
        elif left <= middle > right and middle > next_highest:
            second, next_highest = t - 1, middle
        left, middle = middle, right
    return best, second


@compiled()
def _edges(alpha: Array, observed: Array, sums: Array, before: Array, edges: Array) -> None:
    """The sharpest step inside each series and, if ``edges`` has room, its two sharpest rises and falls.

    For each slot, ``sums`` gets the sum of alpha from there on, and ``before`` the observations up to it.
    """
    n = alpha.shape[1]
    for i in range(len(alpha)):
        total, count, sharpest = 0.0, 0, 0.0
        for t in range(n):
            before[i, t], count = count, count + observed[i, t]
        for t in range(n - 1, -1, -1):
            sums[i, t] = total = total + alpha[i, t]
        for t in range(n):
            inside = observed[i, t] and _MIN_SEGMENT <= before[i, t] <= count - _MIN_SEGMENT
            if inside and abs(sums[i, t]) > sharpest:
                edges[i, 0], sharpest = t, abs(sums[i, t])
        for k in range(1, edges.shape[1], 2):
            edges[i, k], edges[i, k + 1] = _peaks(sums[i], observed[i], before[i], 2 - k)


@compiled()
def _choose(
    y: Array,
    observed: Array,
    alpha: Array,
    precision: Array,
    sums: Array,
    before: Array,
    edges: Array,
    gram: Array,
    may_shift: bool,
    statistic: Array,
    found: Array,
) -> None:
    """``found`` (3, B) gets the kind and the first and last slot."""
    for i in range(len(y)):
        gain, kind, first, last, count, quadratic = 0.0, Kind.OUTLIER.value, 0, 0, 0, 0.0
        for t in range(y.shape[1]):
            count, quadratic = count + observed[i, t], quadratic + y[i, t] * alpha[i, t]
            own = alpha[i, t] ** 2 / precision[i, t]
            if observed[i, t] and own > gain:
                gain, first, last = own, t, t
        own = sums[i, edges[i, 0]] ** 2 / gram[i, 0, 0]
        if may_shift and own > gain:
            gain, kind, first, last = own, Kind.SHIFT.value, edges[i, 0], edges[i, 0]
        # Every pair of edges bounds a spell.
        for a in range(edges.shape[1]):
            for b in range(edges.shape[1]):
                start, stop = edges[i, a], edges[i, b]
                size, length = before[i, stop] - before[i, start], gram[i, a, a] + gram[i, b, b]
                own = (sums[i, start] - sums[i, stop]) ** 2 / (length - 2 * gram[i, a, b])
                if 2 <= size <= _LONGEST_SPELL * count and observed[i, stop] and own > gain:
                    gain, kind, first, last = own, Kind.SPELL.value, start, stop - 1
        while last > first and not observed[i, last]:
            last -= 1
        remaining = 1e-12 if quadratic - gain < 1e-12 else quadratic - gain
        statistic[i] = math.sqrt(gain * (count - 1) / remaining)
        found[0, i], found[1, i], found[2, i] = kind, first, last


def strongest(fit: Residuals, spells: bool, may_shift: bool = True) -> Candidate:
    """The most telling event of each series, with its t statistic.

    A free coefficient for a column b would lower y'K^-1 y by (b'alpha)^2 / b'K^-1 b. The statistic
    sets that against what remains, so it is not masked by the variance that the event itself inflated.
    """
    y, observed, alpha, precision = plain(*fit[:4])
    sums, before = np.empty(y.shape), np.empty(y.shape, np.int64)
    edges = np.zeros((len(y), 5 if spells else 1), np.int64)
    _edges(alpha, observed, sums, before, edges)
    statistic, found = np.empty(len(y)), np.empty((3, len(y)), np.int64)
    steps = sums, before, edges, *plain(fit.gram(edges))
    _choose(y, observed, alpha, precision, *steps, may_shift, statistic, found)
    return Candidate(statistic, *found)


@inner
def _prominence(values: Array, start: int, size: int, after: int) -> float:
    """The mean of some slots, less that of their flanks."""
    if start < 1 or start + size > len(values):
        return math.nan
    inside, inside_count, flanks, flanks_count = 0.0, 0, 0.0, 0
    for t in range(max(start - _FLANK, 0), min(start + size + after, len(values))):
        if math.isnan(values[t]):
            continue
        if start <= t < start + size:
            inside, inside_count = inside + values[t], inside_count + 1
        else:
            flanks, flanks_count = flanks + values[t], flanks_count + 1
    return inside / inside_count - flanks / flanks_count


@compiled()
def recurs(values: Array, first: Array, last: Array, periods: Array) -> Array:
    """For each row: whether a season, a cycle before or after, has a good part of what makes the slots from
    ``first`` to ``last`` stand out."""
    found = np.zeros(len(values), np.bool_)
    for i in range(len(values)):
        n, size = values.shape[1], last[i] - first[i] + 1
        while n and math.isnan(values[i, n - 1]):
            n -= 1
        row, after = values[i, :n], min(n - 1 - last[i], _FLANK)
        own = _prominence(row, first[i], size, after)
        for period in periods[i]:
            if own and period > size - 1 + _FLANK:
                for lag in (-round(period), round(period)):
                    found[i] |= _prominence(row, first[i] + lag, size, after) / own > _RECURRING
    return found


@compiled()
def count_changes(values: Array) -> Array:
    """How many observations of each row differ from the one before."""
    counts = np.zeros(len(values), np.int64)
    for i in range(len(values)):
        latest = math.nan
        for value in values[i]:
            counts[i] += abs(value - latest) > 0
            latest = latest if math.isnan(value) else value
    return counts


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
