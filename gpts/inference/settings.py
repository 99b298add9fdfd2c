"""Everything that decides a forecast, apart from the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gpts.gp.spec import ModelSpec, PriorSpec
from gpts.inference.objective import Search

#: The ranges of frequency that may have a model of their own, and the steps a year below which each ends.
BANDS = {
    "yearly": 2.0,
    "quarterly": 8.0,
    "monthly": 20.0,
    "weekly": 100.0,
    "daily": 500.0,
    "subdaily": np.inf,
}
#: The key of the model that serves every band without its own.
DEFAULT = "model"

MAX_WINDOW = 50_000
MAX_DENSE_WINDOW = 2_000


def band(steps_per_year: float) -> str:
    return next(name for name, end in BANDS.items() if steps_per_year < end)


@dataclass(frozen=True)
class Settings:
    models: Mapping[str, ModelSpec]
    search: Search = field(default_factory=Search)
    window: int = 20_000  # the latest steps that the Toeplitz solver uses
    dense_window: int = 500  # the latest observations that the dense solver uses
    min_cycles: float = 2.0  # how many times a season must fit into the series
    powers: tuple[float, ...] = (1.0,)  # the Box-Cox scales to fit on: 1 is raw, 0 is log
    nonnegative: bool = False  # no negative forecast for a series that has never been negative
    zero_share: float | None = None  # from this share of zeros on, model whether a value is zero
    event_threshold: float | None = None  # the t statistic from which an outlier or a shift is modelled
    regressor: PriorSpec | None = field(default_factory=lambda: PriorSpec(-1.5, 1.0))

    def model_key(self, steps_per_year: float) -> str:
        name = band(steps_per_year)
        return name if name in self.models else DEFAULT

    def model(self, steps_per_year: float) -> ModelSpec:
        return self.models[self.model_key(steps_per_year)]
