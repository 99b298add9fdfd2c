"""Further views of a series: its recent part, or its means over blocks of steps.

A likelihood attends to the next point. In a view of block means that point is hours or weeks away, and a few
hundred points hold a long history. What the means leave out, the shape within a block, is added as a profile.
"""

from dataclasses import dataclass

import numpy as np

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


def block_means(values: Array, block: Array) -> Array:
    """The means of each row of ``values`` (B, n) over its own ``block`` steps at a time."""
    if (block == 1).all():
        return values
    index = np.arange(values.shape[1]) // block.astype(np.intp)[:, None]
    shape, seen = (len(values), int(index.max()) + 1), ~np.isnan(values)
    cells = (index + shape[1] * np.arange(len(values))[:, None])[seen]
    total, count = (np.bincount(cells, w, shape[0] * shape[1]).reshape(shape) for w in (values[seen], None))
    means = np.where(count >= _BLOCK_SHARE * block[:, None], total / np.maximum(count, 1), np.nan)
    return means[:, : 1 + np.flatnonzero(~np.isnan(means).all(0)).max(initial=0)]


def in_blocks(steps: Array, block: Array) -> Array:
    """Steps since a view's origin on its own axis, where whole numbers are the middles of blocks."""
    return (steps - (block - 1) / 2) / block


def _profile(steps: Array, phases: Array, rest: Array, period: float) -> Array:
    """The recent mean of ``rest`` at each phase, shrunk by how much of it noise alone would give."""
    weights = np.exp((steps - steps[-1]) / (_PROFILE_CYCLES * period))
    size = round(period)
    total, squares = np.bincount(phases, weights, size), np.bincount(phases, weights**2, size)
    mean = np.bincount(phases, weights * rest, size) / np.maximum(total, 1e-300)
    share = (squares.sum() / total.sum()) / (total.sum() / size)  # one over the cycles that count
    noise = np.average((rest - mean[phases]) ** 2, weights=weights) * share / max(1 - share, 0.1)
    return mean * max(0.0, 1 - noise / max(np.mean(mean**2), 1e-300))


def _phases(steps: Array, period: float) -> Array:
    return np.rint(steps * (round(period) / period)).astype(np.intp) % round(period)


def detail(values: Array, means: Array, block: float, periods: Array, at: Array) -> tuple[Array, float]:
    """What one series' block ``means`` leave out: each season's profile (K, H), and the variance left."""
    steps, known = np.flatnonzero(~np.isnan(values)), np.flatnonzero(~np.isnan(means))
    rest = values[steps] - np.interp(in_blocks(steps, np.array(block)), known, means[known])
    profiles = np.zeros((len(periods), len(at)))
    for k in np.argsort(periods):
        if 0 < MIN_CYCLES * periods[k] <= steps[-1]:
            phases = _phases(steps, periods[k])
            profile = _profile(steps, phases, rest, periods[k])
            rest, profiles[k] = rest - profile[phases], profile[_phases(at, periods[k])]
    return profiles, float(np.average(rest**2, weights=np.exp(4 * (steps / steps[-1] - 1))))
