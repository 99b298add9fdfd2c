"""The user's object. It checks arguments and holds the fit; the work is done in `gpts.workflow`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
import torch

from gpts import storage
from gpts.config import Config, settings_of
from gpts.data import Panel, aggregating
from gpts.data.frames import kind_of, like
from gpts.data.keys import IdColumns, Key
from gpts.data.regressors import lags_of
from gpts.engine.fitted import Fitted
from gpts.errors import GptsError, InputError, require
from gpts.io.holidays import holiday_source
from gpts.workflow import checks, effects, explain, folds, forecasts, history, paths, state, summary, updates
from gpts.workflow.forecasts import Outputs

#: A pandas or Polars frame, a Series or an array. Results are frames of the library that was fitted.
Frame = Any
Numbers = float | Sequence[float] | None


class Forecaster:
    """One Gaussian process for each series of a long frame.

    Args:
        config: A preset (``"auto"``, ``"auto-1"``, ``"paper"``, ``"no-priors"``), a TOML file or a `Config`.
        freq: A pandas alias. Inferred from dates; with numbered times it says how long a step is.
        season_length: The seasons' periods in steps, in place of those that follow from the frequency.
        device: ``"auto"`` takes CUDA where it works and would pay, else the CPU.
        n_jobs: CPU threads; -1 is all cores.
        regressors: Columns whose future values are known, and come through ``X_df``.
        lags: Columns known only for the past, each with the steps to shift it by: ``{"orders": 7}``.
        holidays: A country or subdivision such as "US" or "DE-BY", the column that gives each series its
            country, or a frame or file with the columns ``holiday`` and ``ds``.
        skip_closed: Forecast only the hours and weekdays that occur in a series.
        duplicates: What to do with a time that a series has twice: "error", "mean", "sum" or "last".
        aggregate: "sum" or "mean", to gather rows into the periods of ``freq``.
        optimizer: "lbfgs" or "adam". This and the next four override the config.
        window: How many of the latest steps of a regular series are used.
        dense_window: How many of the latest observations of an irregular series are used.
        nonnegative: Whether a series that has never been negative is kept from going negative.
        bounds: The lowest and the highest possible value; None for an open side.
        strict: Raise `FitError`, instead of warning, when a series is empty or falls back.
        progress: Show a progress bar on standard error.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | Config = "auto",
        freq: str | int | None = None,
        season_length: Numbers = None,
        device: str | torch.device = "auto",
        n_jobs: int = -1,
        *,
        regressors: Sequence[str] | None = None,
        lags: Mapping[str, int | Sequence[int]] | None = None,
        holidays: Any = None,
        skip_closed: bool = False,
        duplicates: str = "error",
        aggregate: str | None = None,
        optimizer: str | None = None,
        window: int | None = None,
        dense_window: int | None = None,
        nonnegative: bool | None = None,
        bounds: Sequence[float | str | None] | None = None,
        strict: bool = False,
        progress: bool = False,
    ) -> None:
        overrides = {
            "optimizer": optimizer,
            "window": window,
            "dense_window": dense_window,
            "nonnegative": nonnegative,
            "bounds": checks.bounds(bounds),
        }
        settings, seasons = (
            settings_of(Config.load(config), **overrides),
            checks.season_lengths(season_length),
        )
        reading = {
            "freq": freq,
            "duplicates": duplicates,
            "regressors": () if regressors is None else regressors,
            "lags": lags,
            "holidays": holiday_source(holidays),
            "skip_closed": skip_closed,
            "aggregate": aggregate,
        }
        aggregating.check(aggregate, freq)
        lags_of(lags)  # refuses bad ones now
        self._options = state.Options(settings, seasons, device, n_jobs, bool(strict), progress, reading)
        self._options.runner()  # refuses an absent device now
        self._fitted: state.State | None = None
        self._kind = "pandas"

    def __repr__(self) -> str:
        status = f"fitted to {len(self._state.panel):,} series" if self._fitted else "not fitted"
        return f"<gpts.Forecaster, {status}>"

    @property
    def _state(self) -> state.State:
        if self._fitted is None:
            raise GptsError("this Forecaster is not fitted: call fit(df) first")
        return self._fitted

    def _accept(self, fitted: state.State, changed: Any = True) -> None:
        summary.report(summary.troubles(fitted, changed), self._options.strict)
        self._fitted = fitted

    def _future(self, X_df: Frame) -> Frame:
        checks.future_is_used(X_df, self._state.panel.layout.regressors)
        return X_df

    def _ids(self, ids: Any) -> Any:
        """With several id columns, the user spells an id as a tuple."""
        if ids is None or isinstance(self._state.panel.id_col, str):
            return ids
        lone = isinstance(ids, str) or (isinstance(ids, tuple) and not all(isinstance(i, tuple) for i in ids))
        return [Key(own) if isinstance(own, tuple) else own for own in ([ids] if lone else ids)]

    def _out(self, table: pd.DataFrame) -> Frame:
        return like(table, self._kind)

    def fit(
        self, df: Frame, id_col: IdColumns = "unique_id", time_col: str = "ds", target_col: str = "y"
    ) -> Self:
        """Fit every series of a long or wide frame, a Series or an array."""
        fit_to(self, self._options.panel(df, id_col, time_col, target_col), kind_of(df))
        return self

    def update(self, new_rows: Frame, *, refit: bool = False, duplicates: str | None = None) -> Self:
        """Take in new and corrected values and new series, keeping the hyperparameters or refitting."""
        self._accept(*updates.update(self._state, new_rows, refit, duplicates))
        return self

    def predict(
        self,
        h: int | None = None,
        level: Numbers = None,
        *,
        quantiles: Numbers = None,
        X_df: Frame = None,
        mean: bool = False,
        at: Frame = None,
    ) -> Frame:
        """The median and any intervals, quantiles and mean, ``h`` steps ahead or at the rows of ``at``."""
        outputs = Outputs.checked(level, quantiles, mean)
        if at is None:
            outputs.check_horizon(self._state.panel, checks.horizon(h))
            targets, times = forecasts.future(self._state, checks.horizon(h), self._future(X_df))
        elif h is None:
            targets, times = forecasts.given(self._state, at, self._future(X_df))
        else:
            raise InputError("give either the horizon h or the times `at`, not both")
        return self._out(forecasts.frame(self._state, targets, times, outputs))

    def sample(self, h: int, n_paths: int = 100, *, seed: int = 0, X_df: Frame = None) -> Frame:
        """Joint sample paths: a row for each series, time and ``path``."""
        return self._out(paths.sample(self._state, h, n_paths, seed, self._future(X_df)))

    def cross_validation(
        self,
        df: Frame,
        h: int,
        n_windows: int = 1,
        step_size: int = 1,
        level: Numbers = None,
        refit: bool | int = True,
        *,
        quantiles: Numbers = None,
        id_col: IdColumns = "unique_id",
        time_col: str = "ds",
        target_col: str = "y",
    ) -> Frame:
        """Forecasts from rolling cutoffs, as statsforecast lays them out. This object's own fit is untouched.

        ``refit`` is True to fit every window, False to fit the first and keep its hyperparameters, or k
        to fit every k-th.
        """
        outputs = Outputs.checked(level, quantiles)
        panel = self._options.panel(df, id_col, time_col, target_col)
        parts = folds.fit_folds(panel, self._options, h, n_windows, step_size, refit, outputs)
        return like(folds.cross_validation(panel, parts, outputs), kind_of(df))

    def summary(self) -> Frame:
        """A row for each series: status, reason, size, and the hyperparameters on its best scale."""
        return self._out(summary.summary(self._state))

    def components(self, h: int = 0, *, X_df: Frame = None) -> Frame:
        """Each component's posterior mean and standard deviation over history and horizon, on each scale."""
        return self._out(explain.components(self._state, checks.horizon(h, 0), self._future(X_df)))

    def variance_shares(self) -> Frame:
        """Each component's share of each series' variance."""
        return self._out(explain.variance_shares(self._state))

    def effects(self) -> Frame:
        """The posterior mean and standard deviation of each regressor's and each holiday's effect."""
        return self._out(effects.effects(self._state))

    def fitted_values(self, level: Numbers = None) -> Frame:
        """The posterior at every step of the history, given all of it."""
        return self._out(history.fitted_values(self._state, Outputs.checked(level)))

    def fill_gaps(self, *, X_df: Frame = None) -> Frame:
        """The history with its missing values and rows set to the posterior median, and marked ``filled``."""
        return self._out(history.fill_gaps(self._state, self._future(X_df)))

    def anomalies(self, level: float = 99.9) -> Frame:
        """Leave-one-out residuals; ``anomaly`` marks the observations outside their ``level`` interval."""
        return self._out(history.anomalies(self._state, checks.levels([level])[0]))

    def plot(
        self,
        h: int,
        level: Numbers = (80, 95),
        *,
        ids: Sequence[Any] | None = None,
        max_series: int = 6,
        X_df: Frame = None,
    ) -> Any:
        """A matplotlib Figure of history and forecast, for ``ids`` or for a spread of the series."""
        return _plots().forecasts(self._state, h, level, self._ids(ids), max_series, self._future(X_df))

    def plot_components(
        self, h: int = 0, *, ids: Sequence[Any] | None = None, max_series: int = 3, X_df: Frame = None
    ) -> Any:
        """A matplotlib Figure of the components on each series' scale with the most weight."""
        return _plots().components(self._state, h, self._ids(ids), max_series, self._future(X_df))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model, with its data and config, to one file."""
        panel, fitted = self._state.panel, self._state.fitted
        options = {"season_length": self._options.seasons, "strict": self._options.strict}
        parts = panel, fitted.window, fitted.events, fitted.fit, fitted.inputs
        storage.save(path, storage.Saved(Config(fitted.settings), options, self._kind, *parts))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: str | torch.device = "auto", n_jobs: int = -1
    ) -> Self:
        """A model that `save` wrote, on any device."""
        saved = storage.load(path)
        reading = saved.panel.layout.options()
        model = cls(saved.config, device=device, n_jobs=n_jobs, **reading, **saved.options)
        data = saved.inputs.adjusted(state.collection(saved.panel, model._options.seasons))
        fitted = Fitted(data, model._options.settings, saved.window, saved.events, saved.fit, saved.inputs)
        model._fitted, model._kind = state.State(saved.panel, fitted, model._options), saved.frame_kind
        return model


def _plots() -> Any:
    require("matplotlib", "plot")
    from gpts import plot

    return plot


# What the rest of the package may know of a Forecaster. Users have no need of these.


def options_of(model: Forecaster) -> state.Options:
    return model._options


def state_of(model: Forecaster) -> state.State:
    return model._state


def fit_to(model: Forecaster, panel: Panel, frame_kind: str) -> None:
    model._accept(state.fit_panel(panel, model._options))
    model._kind = frame_kind


def holding(fitted: state.State) -> Forecaster:
    """A Forecaster with this fit and its options, whose troubles have not been reported."""
    model = Forecaster.__new__(Forecaster)
    model._options, model._fitted, model._kind = fitted.options, fitted, "pandas"
    return model


def show_progress(model: Forecaster, shown: bool) -> None:
    model._options = replace(model._options, progress=shown)
    model._fitted = replace(model._state, options=model._options)
