"""What a series' training part says about the size of its errors."""

import numpy as np

from gpts.data.panel import Panel
from gpts.workflow import checks


def owners(panel: Panel) -> np.ndarray:
    """(N,) the series of each row."""
    return np.repeat(np.arange(len(panel)), np.diff(panel.offsets))


def group_mean(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """(count,) means that skip NaN; NaN for a group with nothing else."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(groups[known], values[known], count) / np.bincount(groups[known], minlength=count)


def root_mean_square(values: np.ndarray, panel: Panel) -> np.ndarray:
    """(S,) from (N,), rescaled first so that the squares neither overflow nor vanish."""
    series = owners(panel)
    size = np.fmax.reduceat(np.abs(values), panel.offsets[:-1])
    return size * np.sqrt(group_mean((values / np.where(size > 0, size, 1)[series]) ** 2, series, len(panel)))


def mase_periods(panel: Panel, season_length: int | None) -> np.ndarray:
    """(S,) ``season_length``, or else a day for sub-daily data, a year for monthly and slower data, or 1."""
    if season_length is not None:
        return np.full(len(panel), checks.whole(season_length, "season_length"))
    day, _, year = panel.seasons.T
    period = np.where(day >= 2, day, np.where(year <= 12, year, 1))
    return np.where(panel.regular, np.rint(period), 1).astype(np.int64)


def whole_steps(panel: Panel) -> np.ndarray:
    """(N,) each row's step in its series. An irregular series has no grid, so its rows are counted."""
    series = owners(panel)
    rank = np.arange(len(series)) - panel.offsets[series]
    return np.where(panel.regular[series], panel.positions, rank).astype(np.int64)


def seasonal_differences(panel: Panel, periods: np.ndarray) -> np.ndarray:
    """(N,) y[t] - y[t - m], by time and not by row; NaN where either is missing."""
    series, steps = owners(panel), whole_steps(panel)
    spans = steps[panel.offsets[1:] - 1] + 1
    keys = (spans.cumsum() - spans)[series] + steps
    wanted = keys - periods[series]
    earlier = np.searchsorted(keys, wanted)
    found = (steps >= periods[series]) & (keys[earlier] == wanted)
    return np.where(found, panel.values - panel.values[earlier], np.nan)


def training_scales(panel: Panel, season_length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """(S,) standard deviations (ddof=1) and (S,) means of |y[t] - y[t - m]|; NaN where zero or unknown."""
    series, starts = owners(panel), panel.offsets[:-1]
    # Measured from the minimum, a constant series is exactly zero whatever the rounding of its mean.
    values = panel.values - np.fmin.reduceat(panel.values, starts)[series]
    spread = root_mean_square(values - group_mean(values, series, len(panel))[series], panel)
    n = np.add.reduceat(~np.isnan(values), starts)
    sd = spread * np.sqrt(n / np.maximum(n - 1, 1))
    differences = seasonal_differences(panel, mase_periods(panel, season_length))
    naive_error = group_mean(np.abs(differences), series, len(panel))
    return np.where(sd > 0, sd, np.nan), np.where(naive_error > 0, naive_error, np.nan)
