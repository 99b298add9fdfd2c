"""A backtest's scores: the model's exact distributions beside seasonal naive, on the same windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpts.evaluation.denominators import training_scales, whole_steps
from gpts.evaluation.metrics import Outcomes, score
from gpts.evaluation.naive import seasonal_naive
from gpts.evaluation.stated import Gaussian, Predictive
from gpts.forecaster import Forecaster, options_of
from gpts.workflow import folds, forecasts


@dataclass(frozen=True)
class _Joined:
    """Several distributions, end to end."""

    pieces: Sequence[Predictive]
    sizes: Sequence[int]

    def quantile(self, q: Sequence[float]) -> np.ndarray:
        return np.concatenate([piece.quantile(q) for piece in self.pieces])

    def crps(self, y: np.ndarray) -> np.ndarray:
        return np.concatenate([piece.crps(own) for piece, own in self._paired(y)])

    def log_prob(self, y: np.ndarray) -> np.ndarray:
        return np.concatenate([piece.log_prob(own) for piece, own in self._paired(y)])

    def _paired(self, y: np.ndarray) -> list[tuple[Predictive, np.ndarray]]:
        return list(zip(self.pieces, np.split(y, np.cumsum(self.sizes)[:-1]), strict=True))


def _naive(part: folds.Folds, steps: np.ndarray, period: int | None) -> Gaussian:
    # Rows missing just before a cutoff put a target more than h steps after the last training row.
    ahead = steps[part.rows] - steps[part.cutoffs]
    reach = int(ahead.max(initial=1))
    naive, rows = seasonal_naive(part.state.panel, reach, period), part.targets.series * reach + ahead - 1
    return Gaussian(naive.mean[rows], naive.sd[rows])


def backtest(
    model: Forecaster,
    df: Any,
    h: int,
    n_windows: int = 1,
    step_size: int = 1,
    level: Sequence[float] = (80, 95),
    *,
    refit: bool | int = True,
    by_series: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of `evaluate` for GP and SeasonalNaive, and the frame of `Forecaster.cross_validation`.

    Each window is scaled by its own training rows. If the model was given seasons, the shortest is the
    period of seasonal naive and the lag of MASE.
    """
    outputs, seasons = forecasts.Outputs.checked(level), options_of(model).seasons
    period = None if seasons is None else round(min(seasons, default=1))
    panel = options_of(model).panel(df)
    parts = list(folds.fit_folds(panel, options_of(model), h, n_windows, step_size, refit, outputs))

    steps, sizes = whole_steps(panel), [len(part.rows) for part in parts]
    models = {
        forecasts.MODEL: _Joined([forecasts.distribution(part.state, part.targets) for part in parts], sizes),
        "SeasonalNaive": _Joined([_naive(part, steps, period) for part in parts], sizes),
    }
    sd, naive_error = np.hstack(
        [np.array(training_scales(part.state.panel, period))[:, part.targets.series] for part in parts]
    )
    rows = np.concatenate([part.rows for part in parts])
    series = np.searchsorted(panel.offsets, rows, side="right") - 1
    outcomes = Outcomes(panel.ids, series, panel.values[rows], (sd, naive_error))
    scores = score(models, outcomes, level=outputs.levels, by_series=by_series)
    return scores, folds.cross_validation(panel, iter(parts), outputs)
