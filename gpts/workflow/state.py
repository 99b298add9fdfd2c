"""A fitted collection, with the panel that ties it to ids and times."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from gpts.data import Panel, build_panel
from gpts.data.keys import IdColumns
from gpts.data.notes import listed
from gpts.engine.fitted import Fitted
from gpts.engine.fitting import fit_collection
from gpts.engine.inheriting import Earlier
from gpts.engine.runner import Runner
from gpts.method.collection import Collection
from gpts.method.settings import Settings
from gpts.workflow import checks

# With numbered times and no `freq`, a season's length suggests the step: a week of days, a day of hours.
_STEPS_PER_YEAR_BY_SEASON = {5: 365.25 * 5 / 7, 7: 365.25, 168: 8766.0} | {
    n: n * 365.25 for n in (24, 48, 96, 144, 288, 1440)
}
_STEPS_PER_YEAR_UNKNOWN = 12.0


@dataclass(frozen=True)
class Options:
    """What a Forecaster was asked to do, once checked."""

    settings: Settings
    seasons: tuple[float, ...] | None
    device: Any
    n_jobs: int
    strict: bool
    progress: bool
    reading: Mapping[str, Any]  # the options of `build_panel`

    def panel(
        self, df: Any, id_col: IdColumns = "unique_id", time_col: str = "ds", target_col: str = "y"
    ) -> Panel:
        return build_panel(df, id_col=id_col, time_col=time_col, target_col=target_col, **self.reading)

    def runner(self) -> Runner:
        return Runner(self.device, self.n_jobs)


@dataclass(frozen=True)
class State:
    panel: Panel
    fitted: Fitted
    options: Options

    def table(
        self,
        series: np.ndarray,
        times: pd.Index | None,
        columns: dict[str, Any],
        values: np.ndarray | None = None,
    ) -> pd.DataFrame:
        """A result: ids, any times and values under the user's names, and ``columns``, which give way."""
        panel = self.panel
        own = {panel.time_col: times, panel.target_col: values}
        result = panel.layout.id_columns(panel.ids, series)
        result |= {name: column for name, column in own.items() if column is not None}
        for name, column in columns.items():
            while name in result:
                name += "_"
            result[name] = column
        return pd.DataFrame(result, copy=False)

    def select(self, series: np.ndarray) -> "State":
        """Some of the series, with their fits."""
        panel = self.panel.head(series, np.diff(self.panel.offsets)[series])
        return State(panel, self.fitted.select(series, collection(panel, self.options.seasons)), self.options)


def collection(panel: Panel, seasons: tuple[float, ...] | None) -> Collection:
    """The panel's arrays, with each series' seasons and the length of its step settled."""
    if seasons is None:
        periods, guess = np.sort(panel.seasons, axis=1), _STEPS_PER_YEAR_UNKNOWN
    else:
        periods = np.tile(seasons or (np.nan,), (len(panel), 1))
        guess = (
            _STEPS_PER_YEAR_BY_SEASON.get(round(seasons[0]), seasons[0])
            if seasons
            else _STEPS_PER_YEAR_UNKNOWN
        )
    rate = np.where(np.isnan(panel.steps_per_year), guess, panel.steps_per_year)
    return Collection(
        panel.offsets,
        panel.values,
        panel.positions,
        panel.regressors,
        panel.regular,
        rate,
        periods,
        seasons is not None,
        panel if panel.axis.dated else None,
        tuple(k for k, names in enumerate(panel.categories) if names is not None),
    )


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda count: None
        return
    with tqdm(total=total, desc="fitting", unit=" series", file=sys.stderr, leave=False) as bar:
        yield bar.update


def _report_beyond(panel: Panel, low: float, high: float) -> None:
    if len(rows := np.flatnonzero((panel.values < low) | (panel.values > high))):
        series = np.searchsorted(panel.offsets, rows, "right") - 1
        checks.warn(
            f"series {listed(panel.ids[series].unique())}: some values lie outside the bounds, such as "
            f"{panel.values[rows[0]]:g} at {panel.axis.show(panel.stamps[rows[0]])}; no forecast does"
        )


def fit_panel(panel: Panel, options: Options, earlier: Earlier | None = None) -> State:
    if earlier is None and options.seasons is None and np.isnan(panel.steps_per_year).any():
        modelled = "only cycles found in the values are" if options.settings.find_periods else "no season is"
        checks.warn(
            f"the times are plain numbers, so {modelled} modelled: say how long a step is with freq "
            "(--freq), or give season_length (--season-length; 1 for none)"
        )
    if options.settings.bounds:
        _report_beyond(panel, *options.settings.bounds)
    data = collection(panel, options.seasons)
    with _progress(len(panel), options.progress) as progress:
        fitted = fit_collection(data, options.settings, options.runner(), earlier=earlier, progress=progress)
    return State(panel, fitted, options)
