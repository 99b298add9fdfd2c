"""gpts as a forecaster of sktime. Every column of every instance is a series of one batched fit."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from gpts.config import Config
from gpts.data import frequency
from gpts.data.codes import find_code
from gpts.data.notes import listed, warn
from gpts.errors import InputError, require
from gpts.forecaster import Forecaster, Numbers, state_of

require("sktime", "sktime")
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon  # noqa: E402

# The long frame's own columns, under names that no regressor will have.
_VARIABLE, _TIME, _VALUE = "<variable>", "<time>", "<value>"
_MTYPES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class GPForecaster(BaseForecaster):
    """Gaussian processes for a series, a panel or a hierarchy, all fitted in one batch.

    The point forecast is the median, and every column of ``X`` is a regressor. A relative horizon counts
    from each instance's own last time. In the sample, a prediction is the posterior given all the values.
    The arguments are those of `gpts.Forecaster`.

    Args:
        config: A preset, a TOML file or a `gpts.Config`.
        freq: A pandas alias. Inferred from dates; with an integer index it says how long a step is.
        season_length: The seasons' periods in steps, in place of those that follow from the frequency.
        device: ``"auto"`` takes CUDA where it works and would pay, else the CPU.
        n_jobs: CPU threads; -1 is all cores.
        lags: The columns of ``X`` that are known only for the past, each with the steps to shift it by.
        holidays: A country or subdivision, the column of ``X`` that gives it, or a table of holidays.
        optimizer: "lbfgs" or "adam". This and the next four override the config.
        window: How many of the latest steps of a regular series are used.
        dense_window: How many of the latest observations of an irregular series are used.
        nonnegative: Whether a series that has never been negative is kept from going negative.
        bounds: The lowest and the highest possible value; None for an open side.
        strict: Raise `gpts.FitError`, instead of warning, when a series is empty or falls back.
        progress: Show a progress bar on standard error.

    Attributes:
        forecaster_: The fitted `gpts.Forecaster`, for its ``summary`` and its ``effects``.

    Examples:
        >>> from gpts.adapters.sktime import GPForecaster
        >>> from sktime.datasets import load_airline
        >>> model = GPForecaster().fit(load_airline())
        >>> model.predict(fh=[1, 12]).index
        PeriodIndex(['1961-01', '1961-12'], dtype='period[M]', name='Period')
        >>> model.predict_interval(fh=[1, 12], coverage=[0.8, 0.95]).shape
        (2, 4)
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "gpts developers",
        "maintainers": "gpts developers",
        "y_inner_mtype": _MTYPES,
        "X_inner_mtype": _MTYPES,
        "capability:multivariate": True,
        "capability:missing_values": True,
        "capability:pred_int": True,
        "capability:update": True,
        "requires-fh-in-fit": False,
        "X-y-must-have-same-index": False,
        "property:randomness": "deterministic",
    }

    def __init__(
        self,
        config: str | os.PathLike[str] | Config = "auto",
        freq: str | int | None = None,
        season_length: Numbers = None,
        device: str = "auto",
        n_jobs: int = -1,
        lags: Mapping[str, int | Sequence[int]] | None = None,
        holidays: Any = None,
        optimizer: str | None = None,
        window: int | None = None,
        dense_window: int | None = None,
        nonnegative: bool | None = None,
        bounds: Sequence[float | str | None] | None = None,
        strict: bool = False,
        progress: bool = False,
    ) -> None:
        self.config, self.freq, self.season_length = config, freq, season_length
        self.device, self.n_jobs, self.lags, self.holidays = device, n_jobs, lags, holidays
        self.optimizer, self.window, self.dense_window = optimizer, window, dense_window
        self.nonnegative, self.bounds, self.strict, self.progress = nonnegative, bounds, strict, progress
        super().__init__()

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The arguments that sktime's `check_estimator` tries.

        Args:
            parameter_set: sktime's name for a set. All sets are the same here.

        Returns:
            The arguments of each instance.

        Examples:
            >>> from gpts.adapters.sktime import GPForecaster
            >>> GPForecaster(**GPForecaster.get_test_params()[0])
            GPForecaster(season_length=4)
        """
        return [{"season_length": 4}, {"config": "paper", "season_length": 1}]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        options, times = self.get_params(deep=False), y.index.get_level_values(-1)
        self._step = getattr(self.cutoff, "freq", None)
        # Durations count from the first. So do integers such as 202001, which gpts would take for dates.
        self._origin = None
        if times.dtype.kind == "m":
            self._origin, options["freq"] = times.min(), self.freq or self._step
        elif times.dtype.kind in "iu" and find_code(times.to_numpy(np.int64), _TIME, whole=False):
            self._origin = times.min()
        self._columns, self._labels, self._ends = y.columns, y.columns.map(str), _last_rows(y.index)
        self._known = None if X is None else X.rename(columns=str)
        self._inputs = [] if self._known is None else list(self._known)
        others = [*(self.lags or ()), self.holidays if isinstance(self.holidays, str) else None]
        self._regressors = [name for name in self._inputs if name not in others]
        rows = self._rows(y)
        ids = list(rows.columns[: y.index.nlevels])
        self.forecaster_ = Forecaster(regressors=self._regressors, **options).fit(rows, ids, _TIME, _VALUE)
        return self

    def _update(self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True) -> Self:
        if y.shape[1] == len(self._columns) == 1:
            labels = self._labels
        elif set(labels := y.columns.map(str)) != set(self._labels):
            raise InputError(f"y has the columns {listed(labels)}, but {listed(self._labels)} were fitted")
        self._columns, self._labels, self._known = y.columns, labels, self._with_known(X, self._inputs)
        self.forecaster_.update(self._rows(y), refit=update_params)
        both = self._ends.append(_last_rows(y.index))
        self._ends = _last_rows(both)
        if not _last_rows(both.sort_values()).isin(self._ends).all():
            warn(
                "y ends before the values seen so far, so sktime moves the cutoff back: "
                "predictions from there have seen the later values"
            )
        return self

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._quantiles(fh, X, [0.5], self._columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        return self._quantiles(fh, X, alpha, self._get_columns("predict_quantiles", alpha=alpha))

    def _quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float], columns: pd.Index
    ) -> pd.DataFrame:
        index = self._index_of(fh)
        at = self._long(index, self._with_known(X, self._regressors), self._regressors)
        found = self.forecaster_.predict(at=at, quantiles=alpha)
        if len(found) < len(at):  # a series without any value has no rows
            keys = list(at.columns[: index.nlevels + 1])
            found = at[keys].merge(found, "left", keys)
        values = found[[f"GP-q-{q:.12g}" for q in alpha]].to_numpy()
        return pd.DataFrame(np.hstack(np.split(values, len(self._labels))), index, columns)

    def _with_known(self, X: pd.DataFrame | None, needed: list[str]) -> pd.DataFrame | None:
        """``X``, after the rows that were given earlier, which serve for times in the sample."""
        if X is None:
            return self._known
        if self._known is None:
            warn("X is not used, because the forecaster was fitted without one")
            return None
        X = X.rename(columns=str)
        if absent := [name for name in needed if name not in X]:
            raise InputError(f"X lacks {listed(absent)}, which it had in fit")
        both = pd.concat([self._known[needed], X[needed]])
        return both[~both.index.duplicated("last")]

    def _rows(self, y: pd.DataFrame) -> pd.DataFrame:
        rows = self._long(y.index, self._known, self._inputs)
        rows[_VALUE] = y.to_numpy(np.float64, na_value=np.nan).ravel("F")
        return rows

    def _long(self, index: pd.Index, X: pd.DataFrame | None, names: list[str]) -> pd.DataFrame:
        """Ids, times and these columns of ``X`` for the rows of ``index``, once for each variable."""
        variables, rows = np.divmod(np.arange(len(self._labels) * len(index)), len(index))
        *levels, times = (index.get_level_values(k)[rows] for k in range(index.nlevels))
        if self._origin is not None:
            times = times - self._origin
            times = times.as_unit("ns").asi8 if isinstance(times, pd.TimedeltaIndex) else times
        columns = {f"<level {k}>": level for k, level in enumerate(levels)}
        columns |= {_VARIABLE: self._labels[variables], _TIME: times}
        if X is not None and names:
            if ((found := X.index.get_indexer(index)) < 0).any():
                raise InputError(f"X needs a row at {index[found.argmin()]}, with {listed(names)}")
            columns |= {name: X[name].array[found[rows]] for name in names}
        return pd.DataFrame(columns)

    def _index_of(self, fh: ForecastingHorizon) -> pd.Index:
        """The rows of a prediction: each instance with the horizon's times."""
        ends, steps = self._ends.get_level_values(-1), fh.to_pandas()
        instances, ahead = np.divmod(np.arange(len(ends) * len(steps)), len(steps))
        if not fh.is_relative:
            times = steps[ahead]
        elif steps.dtype.kind == "m" or ends.dtype.kind not in "mM":
            times = ends[instances] + steps[ahead]
        else:
            times = self._dates(ends, steps.to_numpy())
        if self._ends.nlevels > 1:
            levels = [self._ends.get_level_values(k)[instances] for k in range(self._ends.nlevels - 1)]
            return pd.MultiIndex.from_arrays([*levels, times], names=self._ends.names)
        if isinstance(times, pd.DatetimeIndex):
            with suppress(ValueError):  # a horizon with gaps has no frequency
                times = pd.DatetimeIndex(times, self._step)
        return times.rename(ends.name)

    def _dates(self, ends: pd.Index, steps: np.ndarray) -> pd.Index:
        """The times so many steps after each end: by the index's frequency, or else by the series' own."""
        # pandas 2 adds a day as 24 hours, which daylight saving would take off the series' grid.
        if self._step is not None and not (getattr(ends, "tz", None) and self._step.name == "D"):
            first, *later = (ends + int(step) * self._step for step in steps)
            return first.append(later)[np.arange(len(ends) * len(steps)).reshape(len(steps), -1).ravel("F")]
        panel = state_of(self.forecaster_).panel
        series, _, starts = panel.locate(self._long(self._ends, None, [])[: len(ends)])
        freq = frequency.parse(self.freq) if isinstance(self.freq, str) else None
        stamps = panel.axis.stamps_of(starts.to_series())
        stamps = panel.steps.take(series).advance(panel.axis, stamps, np.tile(steps, (len(ends), 1)), freq)
        times = panel.axis.index(stamps.ravel())
        return times if self._origin is None else self._origin + pd.to_timedelta(times)


def _last_rows(index: pd.Index) -> pd.Index:
    """The last entry of each instance, in the order of their first."""
    if index.nlevels == 1:
        return index[-1:]
    instances = index.droplevel(-1).factorize()[0]
    return index[pd.Series(np.arange(len(index))).groupby(instances).last().to_numpy()]
