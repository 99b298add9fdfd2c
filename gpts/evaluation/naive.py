"""The seasonal naive forecast, the baseline that a model has to beat."""

import numpy as np

from gpts.data.panel import Panel
from gpts.evaluation.denominators import (
    mase_periods,
    owners,
    root_mean_square,
    seasonal_differences,
    whole_steps,
)
from gpts.evaluation.stated import Gaussian
from gpts.ragged import offsets_of


def seasonal_naive(panel: Panel, h: int, season_length: int | None = None) -> Gaussian:
    """The forecast of the h steps after each series' last row, series by series.

    A step repeats the last value observed at its place in the season, k seasons back, with the standard
    deviation σ√k of a seasonal random walk; σ is the root mean square of the seasonal differences. A place
    never observed takes the last value, and a series with no seasonal difference has period 1.
    The default period is that of MASE, but a week for daily data.
    """
    periods = mase_periods(panel, season_length)
    if season_length is None:
        week = panel.seasons[:, 1]
        periods = np.where(panel.regular & (periods == 1) & (week >= 2), np.rint(week), periods).astype(
            np.int64
        )
    sigma = root_mean_square(seasonal_differences(panel, periods), panel)
    if np.isnan(sigma).any():
        periods = np.where(np.isnan(sigma), 1, periods)
        sigma = root_mean_square(seasonal_differences(panel, periods), panel)

    series, steps = owners(panel), whole_steps(panel)
    slots = offsets_of(periods)  # one for each place in each series' season
    observed = np.flatnonzero(~np.isnan(panel.values))
    latest = np.full(slots[-1], -1)
    np.maximum.at(latest, (slots[series] + steps % periods[series])[observed], observed)

    future = steps[panel.offsets[1:] - 1, None] + np.arange(1, h + 1)
    source = latest[slots[:-1, None] + future % periods[:, None]]
    source = np.where(source >= 0, source, np.maximum.reduceat(latest, slots[:-1])[:, None])
    seasons_back = np.where(source >= 0, np.ceil((future - steps[source]) / periods[:, None]), np.nan)
    mean = np.where(source >= 0, panel.values[source], np.nan)
    return Gaussian(mean.ravel(), (sigma[:, None] * np.sqrt(seasons_back)).ravel())
