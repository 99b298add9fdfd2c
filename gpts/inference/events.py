"""Finding one outlier or level shift in each series of a fitted batch."""

import numpy as np
import torch
from torch import Tensor

from gpts.inference.batching import Batch, Group
from gpts.inference.fitted import Method
from gpts.inference.posterior import Posterior

Array = np.ndarray

# A shift needs this many observations on either side; fewer look like outliers.
_MIN_SEGMENT = 2
# Fewer observations cannot tell an event from the series' ordinary course.
_MIN_COUNT = 12
# A long series has more heavy-tailed values, and one of them matters less to its fit. So past this
# length the threshold grows, with the fourth root.
_USUAL_COUNT = 100


def _strongest(posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
    """The most telling event of each series: its t statistic, its slot, and whether it is a shift.

    A free coefficient for a column b would lower y'K^-1 y by (b'alpha)^2 / b'K^-1 b. The statistic
    sets that against what remains, so it is not masked by the variance that the event itself inflated.
    """
    alpha, observed, factor = posterior.alpha, posterior.solver.observed, posterior.factor
    spike, spike_at = (alpha.square() / factor.inverse_diagonal()).where(observed, 0.0).max(-1)

    count, before = observed.sum(-1), observed.cumsum(-1) - observed.long()
    eligible = observed & (before >= _MIN_SEGMENT) & (count[:, None] - before >= _MIN_SEGMENT)
    sums = (alpha.sum(-1, keepdim=True) - alpha.cumsum(-1) + alpha).where(eligible, 0.0)
    largest, shift_at = sums.abs().max(-1)
    column = torch.arange(alpha.shape[-1], device=alpha.device) >= shift_at[:, None]
    shift = largest.square() / factor.quadratic(column[:, None].to(alpha))[:, 0]

    gain = torch.maximum(spike, shift)
    remaining = ((posterior.solver.y * alpha).sum(-1) - gain).clamp(min=1e-12)
    return (
        (gain * (count - 1) / remaining).sqrt(),
        torch.where(shift > spike, shift_at, spike_at),
        shift > spike,
    )


def _may_last(values: Array, period: int) -> bool:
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


def mark_events(batch: Batch, group: Group) -> Array:
    """Record the strongest event of each series if it passes the threshold; returns which have one."""
    problem, series = batch.problem, batch.series
    fit, count = problem.fit, problem.window.count[series]
    # Zeros that are the rule make every other value look like an outlier.
    searched = (fit.method[series] == Method.GP) & np.isnan(fit.theta[series, -1, 0]) & (count >= _MIN_COUNT)
    statistic, slot, is_shift = np.zeros(len(series)), np.zeros(len(series), int), np.zeros(len(series), bool)
    best_scale = fit.weight[series].argmax(1)
    for scale in np.unique(best_scale[searched]).tolist():
        members = np.flatnonzero(searched & (best_scale == scale))
        results = _strongest(batch.posterior(group, scale, members))
        statistic[members], slot[members], is_shift[members] = (tensor.cpu().numpy() for tensor in results)

    threshold = np.maximum(count / _USUAL_COUNT, 1) ** 0.25 * (problem.settings.event_threshold or np.inf)
    found = (statistic > threshold) & ~(is_shift & group.shifted)
    position = batch.positions[np.arange(len(series)), slot]
    for member in np.flatnonzero(found & (position == problem.window.end[series])):
        period = 0 if batch.dense else round(fit.periods[series[member], 0])
        found[member] = not _may_last(batch.values[member] / fit.unit[series[member]], period)
    fit.shift[series[found & is_shift]] = position[found & is_shift]
    spiked = series[found & ~is_shift]
    fit.outliers[spiked, np.isfinite(fit.outliers[spiked]).sum(1)] = position[found & ~is_shift]
    fit.theta[series[found]] = np.nan
    return found
