"""Finding one outlier or level shift in each series of a fitted batch."""

import torch
from torch import Tensor

from gpts.inference.posterior import Posterior

# A shift needs this many observations on either side; fewer look like outliers.
_MIN_SEGMENT = 2


def find_event(posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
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
