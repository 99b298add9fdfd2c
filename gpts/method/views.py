"""Further views of a series: its recent part, or its means over blocks of steps.

A likelihood attends to the next point. In a view of block means that point is hours or weeks away, and a few
hundred points hold a long history. What the means leave out, the shape within a block, is added as a profile.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpts.compiling import compiled, inner, plain
from gpts.method.transforms import Transform

Array = np.ndarray

MAX_POINTS = 2_000
MIN_POINTS = 24
# A shorter view under a transform of the full one is worth its time if it leaves out this much.
_DISTINCT = 1.5
#: A view takes its blocks from a cycle, or a profile from a season, that it holds this many times.
MIN_CYCLES = 3
_CYCLE_POINTS = 900  # asking for whole cycles lengthens a view only this far
_PLAIN_CYCLE = 24  # stands in where a series has no season
_BLOCK_SHARE = 0.75  # of a block's steps must be observed
_PROFILE_CYCLES = 8.0  # a profile forgets by a factor of e over this many
_FORGOTTEN = 1e-30  # a weight that no longer counts


@dataclass(frozen=True)
class ViewSpec:
    transforms: tuple[Transform, ...]
    points: int  # the latest so many are used ...
    cycles: float = 0.0  # ... or enough for this many main cycles, if that is more
    per_cycle: float | None = None  # the blocks in one main cycle; None for single steps
    min_cycles: float = 2.0  # how many times a season must fit into the view
    min_steps: int = 0  # a shorter series does without the view
    without: tuple[str, ...] = ()  # terms of the kernel that it leaves out


def extent(spec: ViewSpec, cycle: Array, window_span: Array, reach_span: Array) -> tuple[Array, Array]:
    """Each series' block in steps, and its number of points, which is 0 where the view does not apply."""
    if spec.per_cycle is None:
        block, available = np.ones(len(cycle)), window_span
    else:
        block = np.maximum(np.rint(np.where(cycle > 0, cycle, _PLAIN_CYCLE) / spec.per_cycle), 1)
        available = np.where(block > 1, reach_span // block, 0)
    by_cycles = np.minimum(np.ceil(spec.cycles * cycle / block), _CYCLE_POINTS)
    points = np.minimum(np.maximum(spec.points, by_cycles), available)
    return block, np.where((points >= MIN_POINTS) & (window_span >= spec.min_steps), points, 0)


def repeats_full_view(block: Array, points: Array, window_span: Array) -> Array:
    return (block == 1) & (_DISTINCT * points > window_span)


@compiled()
def _block_means(values: Array, block: Array, means: Array) -> int:
    """Returns how many blocks reach the last mean of any row."""
    width = 1
    for i in range(len(values)):
        size = int(block[i])
        for k in range(means.shape[1]):
            total, count = 0.0, 0
            for value in values[i, k * size : (k + 1) * size]:
                if not math.isnan(value):
                    total, count = total + value, count + 1
            means[i, k] = total / count if count >= _BLOCK_SHARE * size else math.nan
            width = width if math.isnan(means[i, k]) else max(width, k + 1)
    return width


def block_means(values: Array, block: Array) -> Array:
    """The means of each row of ``values`` (B, n) over its own ``block`` steps at a time."""
    if (block == 1).all():
        return values
    means = np.empty((len(values), math.ceil(values.shape[1] / block.min())))
    return means[:, : _block_means(*plain(values, block), means)]


def most_gaps(missing: Array, block: Array) -> Array:
    """How many block means can be lost with so many ``missing`` steps."""
    return missing // (np.floor((1 - _BLOCK_SHARE) * block) + 1)


def in_blocks(steps: Array, block: Array) -> Array:
    """Steps since a view's origin on its own axis, where whole numbers are the middles of blocks."""
    return (steps - (block - 1) / 2) / block


@inner
def _phase(step: float, period: float) -> int:
    return round(step * (round(period) / period)) % round(period)


@compiled()
def _take_profile(rest: Array, period: float, at: Array, out: Array) -> None:
    """Take out of ``rest`` its recent mean at each phase, shrunk by how much of it noise alone would give.

    ``out`` gets that profile at the steps ``at``.
    """
    size, decay = round(period), math.exp(-1 / (_PROFILE_CYCLES * period))
    phases, weights = np.empty(len(rest), np.int64), np.zeros(len(rest))
    totals, mean = np.zeros(size), np.zeros(size)
    weight, total, squares, noise, power = 1.0, 0.0, 0.0, 0.0, 0.0
    for t in range(len(rest) - 1, -1, -1):
        phases[t] = phase = _phase(float(t), period)
        if not math.isnan(rest[t]):
            weights[t], total, squares = weight, total + weight, squares + weight**2
            totals[phase] += weight
            mean[phase] += weight * rest[t]
        weight = weight * decay if weight > _FORGOTTEN else 0.0
    for phase in range(size):
        mean[phase] /= max(totals[phase], 1e-300)
        power += mean[phase] ** 2 / size
    for t in range(len(rest)):
        if weights[t]:
            noise += weights[t] * (rest[t] - mean[phases[t]]) ** 2
    share = squares * size / total**2  # one over the cycles that count
    kept = max(0.0, 1 - noise / total * share / max(1 - share, 0.1) / max(power, 1e-300))
    for t in range(len(rest)):
        rest[t] -= kept * mean[phases[t]]
    for h in range(len(at)):
        out[h] = kept * mean[_phase(at[h], period)]


def detail(values: Array, means: Array, block: float, periods: Array, at: Array) -> tuple[Array, float]:
    """What one series' block ``means`` leave out: each season's profile (K, H), and the variance left."""
    last, known = np.flatnonzero(~np.isnan(values))[-1], np.flatnonzero(~np.isnan(means))
    steps = np.arange(last + 1.0)
    rest = values[: last + 1] - np.interp(steps, known * block + (block - 1) / 2, means[known])
    profiles = np.zeros((len(periods), len(at)))
    for k in np.argsort(periods):
        if 0 < MIN_CYCLES * periods[k] <= last:
            _take_profile(rest, periods[k], *plain(at), profiles[k])
    seen = ~np.isnan(rest)
    weights = np.exp(steps[seen] * (4 / last))
    return profiles, float((weights * rest[seen] ** 2).sum() / weights.sum())
