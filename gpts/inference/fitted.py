"""What a fit leaves behind: plain arrays with a row for each series."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Self

import numpy as np

from gpts.gp.spec import KERNEL_TYPES
from gpts.inference.plan import Collection
from gpts.inference.settings import Settings

Array = np.ndarray

#: The most outliers that are set aside in one series.
MAX_OUTLIERS = 2


class Method(IntEnum):
    """What makes a series' forecast. The numbers are part of the saved format."""

    NONE = 0  # not fitted, or nothing to fit
    GP = 1
    CONSTANT = 2
    LINE = 3
    FALLBACK = 4


@dataclass(frozen=True)
class Fit:
    """S series on M scales: one for each of the settings' powers, and last one for "is it above zero".

    A value y is fitted as ``(transform(y / unit) - center) / scale``.
    """

    method: Array  # (S,), a Method
    periods: Array  # (S, K), the seasons in the model, in steps; 0 for none
    span: Array  # (S,), the steps that the window covered, which is the unit of the span_linear kernel
    unit: Array  # (S,), a power of two, so that dividing by it is exact
    theta: Array  # (S, M, P), log hyperparameters padded with NaN; all NaN for a scale not fitted
    center: Array  # (S, M)
    scale: Array  # (S, M)
    weight: Array  # (S, M), each scale's share of the forecast
    log_posterior: Array  # (S, M), up to the evidence, on the standardised scale
    regressor_center: Array  # (S, R)
    regressor_scale: Array  # (S, R)
    outliers: Array  # (S, MAX_OUTLIERS), positions treated as missing, or NaN
    shift: Array  # (S,), the position at which a level shift starts, or NaN
    simple: Array  # (S, 3), for the other methods: last level, slope and standard deviation, in units
    outcome: Array  # (S,), the worst Outcome of its optimisations
    retried: Array  # (S,)
    evaluations: Array  # (S,)

    @classmethod
    def empty(cls, data: Collection, settings: Settings) -> Self:
        count, scales, regressors = len(data), len(settings.powers) + 1, data.regressors.shape[1]
        seasons = int(np.isfinite(data.seasons).sum(1).max(initial=0))
        width = max(
            sum(
                len(term.priors) * (seasons if KERNEL_TYPES[term.type].component == "season" else 1)
                for term in model.kernel.values()
            )
            for model in settings.models.values()
        )

        def blank(*shape: int) -> Array:
            return np.full((count, *shape), np.nan)

        return cls(
            method=np.zeros(count, np.int8),
            periods=np.zeros(data.seasons.shape),
            span=blank(),
            unit=np.ones(count),
            theta=blank(scales, width + regressors + 2),
            center=blank(scales),
            scale=blank(scales),
            weight=np.zeros((count, scales)),
            log_posterior=blank(scales),
            regressor_center=blank(regressors),
            regressor_scale=blank(regressors),
            outliers=blank(MAX_OUTLIERS),
            shift=blank(),
            simple=blank(3),
            outcome=np.zeros(count, np.int8),
            retried=np.zeros(count, bool),
            evaluations=np.zeros(count, np.int32),
        )

    def arrays(self) -> dict[str, Array]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def assign(self, rows: Array, source: "Fit", source_rows: Array) -> None:
        """Copy series from another fit, whose padding may be narrower or wider."""
        for name, target in self.arrays().items():
            values = getattr(source, name)[source_rows]
            shared = tuple(
                slice(min(sizes)) for sizes in zip(target.shape[1:], values.shape[1:], strict=True)
            )
            target[(slice(None), *shared)][rows] = values[(slice(None), *shared)]

    @property
    def fitted(self) -> Array:
        """(S, M): whether each series has a GP on each scale."""
        return ~np.isnan(self.theta[:, :, 0]) & (self.method == Method.GP)[:, None]
