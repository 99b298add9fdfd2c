"""`evaluate`: lining forecasts up with actual values and training parts, so that they can be scored."""

import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpts.data.axis import as_times, read_axis
from gpts.data.building import build_panel
from gpts.data.frames import kind_of, like, to_pandas
from gpts.data.keys import IdColumns, names_of
from gpts.data.layout import Layout
from gpts.data.panel import Panel
from gpts.data.rows import column, numbers, sorted_ids
from gpts.data.shapes import as_long
from gpts.errors import InputError
from gpts.evaluation.denominators import owners, training_scales
from gpts.evaluation.metrics import Outcomes, score, some_of
from gpts.evaluation.stated import Predictive, models_in
from gpts.workflow import checks

if TYPE_CHECKING:
    from gpts.workflow.state import State

Aligned = tuple[Mapping[str, Predictive], Outcomes]
_NAMING = {"id_col": "unique_id", "time_col": "ds", "target_col": "y"}


def evaluate(
    forecast: Any,
    actual: Any = None,
    *,
    train: Any = None,
    level: float | Iterable[float] | None = (80, 95),
    season_length: int | None = None,
    gaussian: bool = False,
    by_series: bool = False,
    id_col: IdColumns = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
) -> Any:
    """[Score forecasts](evaluation.md) against what happened.

    Missing actual values are skipped; anything else that is left out is named in one `GptsWarning`.

    Args:
        forecast: A fitted `Forecaster`, which is scored on its exact distribution and brings its own training
            part and column names. Or a frame with, for each model `M`, a column `M` and any of `M-lo-80`,
            `M-hi-80` and `M-q-0.1`.
        actual: A long frame of what happened. Not needed if `forecast` has the target column.
        train: The long frame that was fitted, whose scales MAE, CRPS, LL and MASE need. Only rows before a
            series' forecast, or up to its `cutoff`, are used.
        level: The intervals whose coverage is wanted, in percent.
        season_length: The lag of MASE. By default a day for sub-daily data, a year for monthly and quarterly
            data, and 1 otherwise.
        gaussian: Take a frame's forecasts as normal distributions, with the spread of their widest interval.
        by_series: Give a row for each model and series.
        id_col: The frames' column, or columns, of ids.
        time_col: Their column of times.
        target_col: Their column of actual values.

    Returns:
        A row for each `model`, with the number of `series` and `points`, `MAE`, `CRPS`, `LL`, `MASE`, `WQL`,
        and a column such as `coverage-80` for each level. A score that the input does not determine is left
        out, or NaN if another model has it.

    Examples:
        >>> train, test = gpts.dataset("m1-quarterly", "train"), gpts.dataset("m1-quarterly", "test")
        >>> gpts.evaluate(gpts.Forecaster("paper").fit(train), test)[["model", "series", "CRPS"]].round(1)
          model  series  CRPS
        0    GP     203   0.4
    """
    levels, notes = checks.levels(level), list[str]()
    if (state := _state_if_model(forecast)) is not None:
        if actual is None or train is not None:
            raise InputError(
                "a Forecaster knows its training part: call evaluate(model, actual), without train"
            )
        kind, layout = kind_of(actual), state.panel.layout
        given = (names_of(id_col), (time_col,), (target_col,))
        fitted = (layout.id_names, (layout.time_col,), (layout.target_col,))
        for option, default, name, own in zip(_NAMING, _NAMING.values(), given, fitted, strict=True):
            if name not in ((default,), own):
                notes.append(f"{option} is not used, since a model brings its own column names")
        if gaussian:
            notes.append("gaussian=True is not used, since a model is scored on its exact distribution")
        models, outcomes = _align_model(state, _as_fitted(actual, state.panel), season_length, notes)
    else:
        kind, frame = kind_of(forecast), to_pandas(forecast)
        layout = Layout(names_of(id_col), time_col, target_col, (), None, "error")
        layout = layout.typed(frame, "the forecast")
        models = models_in(frame, (*layout.columns, "cutoff"), gaussian)
        if season_length is not None and train is None:
            notes.append("season_length is not used, since MASE needs the training part")
        outcomes = _align_frame(frame, actual, train, layout, season_length, notes)
    ids = layout.id_columns(outcomes.ids, np.arange(len(outcomes.ids)))
    table = score(models, outcomes, level=levels, by_series=by_series, ids=ids, notes=notes)
    if train is None and table.columns[-1] == "points" and table["points"].any():
        raise InputError(
            "point forecasts are scored against the scale of the training part: pass it as train"
        )
    return like(table, kind)


def _state_if_model(forecast: Any) -> "State | None":
    """Scoring a frame does not wait for torch, and a model has imported it already."""
    if "gpts.forecaster" not in sys.modules:
        return None
    from gpts.forecaster import Forecaster, state_of

    return state_of(forecast) if isinstance(forecast, Forecaster) else None


def _as_fitted(actual: Any, panel: Panel) -> pd.DataFrame:
    """What happened as a long frame, and aggregated if the model's rows were and these are not yet."""
    frame, layout = as_long(actual, panel.layout, panel), panel.layout
    if not layout.aggregate or frame.empty:
        return frame
    _, series, times = _keys(frame, layout, panel.ids, "actual")
    periods = pd.MultiIndex.from_arrays([series, panel.locate(frame, "actual")[2]])
    if periods.is_unique and np.array_equal(
        periods.get_level_values(1), panel.axis.index(panel.axis.stamps_of(times))
    ):
        return frame
    # Lags come from the fitted rows, so their columns need not be there.
    whole, earlier = panel.extend(
        frame.assign(**{name: np.nan for name, _ in layout.lags if name not in frame})
    )
    series = owners(whole)
    later = (earlier[series] < 0) | (whole.stamps > panel.stamps[panel.offsets[1:] - 1][earlier[series]])
    columns = layout.id_columns(whole.ids, series) | {
        layout.time_col: whole.times(),
        layout.target_col: whole.values,
    }
    for name, cells, labels in zip(layout.regressors, whole.inputs.T, whole.categories, strict=False):
        columns[name] = cells if labels is None else pd.Series(cells).map(dict(enumerate(labels)))
    return pd.DataFrame(columns)[later]


def _values(frame: pd.DataFrame, target_col: str, where: str) -> np.ndarray:
    return numbers(column(frame, target_col, "target_col", where), lambda row: f"row {row} of {where}")


def _keys(
    frame: pd.DataFrame, layout: Layout, known: pd.Index, where: str
) -> tuple[pd.Index, np.ndarray, Any]:
    """The frame's distinct ids, each row's index among them, and its times."""
    if frame.empty:
        raise InputError(f"{where} has no rows")
    heads, sizes, times = layout.keys(frame, known, where)
    ids, codes = sorted_ids(heads)
    return ids, np.repeat(codes, sizes), times


def _refuse_repeats(where: str, ids: pd.Index, series: np.ndarray, *keys: np.ndarray) -> None:
    repeated = pd.MultiIndex.from_arrays([series, *keys]).duplicated()
    if repeated.any():
        raise InputError(f"{where} has the same time twice in {some_of(ids, series[repeated])}: keep one row")


def _align_model(
    state: "State", actual: pd.DataFrame, season_length: int | None, notes: list[str]
) -> Aligned:
    from gpts.workflow import forecasts

    panel = state.panel
    ids, codes, _ = _keys(actual, panel.layout, panel.ids, "actual")
    y = _values(actual, panel.target_col, "actual")
    series, positions, _ = panel.locate(actual)
    known = series >= 0
    _refuse_repeats("actual", panel.ids, series[known], positions[known])
    ahead = positions > panel.positions[panel.offsets[1:] - 1][series]
    if not known.all():
        notes.append(f"actual has {some_of(ids, codes[~known])} that the model was not fitted on")
    if (past := known & ~ahead).any():
        notes.append(
            f"{past.sum()} rows of {some_of(ids, codes[past])} are in the training period and left out"
        )
    if (untested := np.setdiff1d(np.arange(len(panel)), series[ahead])).size:
        notes.append(f"actual has no later rows for {some_of(panel.ids, untested)}")

    rows = ahead & ~np.isnan(y)
    series = series[rows]
    sd, naive_error = training_scales(panel, season_length)
    targets = forecasts.targets_at(state, series, positions[rows], actual)
    models = {"GP": forecasts.distribution(state, targets)} if rows.any() else {}
    return models, Outcomes(panel.ids, series, y[rows], (sd[series], naive_error[series]))


def _align_frame(
    frame: pd.DataFrame, actual: Any, train: Any, layout: Layout, season_length: int | None, notes: list[str]
) -> Outcomes:
    names = {"id_col": layout.id_col, "time_col": layout.time_col, "target_col": layout.target_col}
    panel = None if train is None else build_panel(train, **names)  # type: ignore[arg-type]
    lone = pd.Index([layout.target_col]) if panel is None else panel.ids
    ids, series, times = _keys(frame, layout, lone, "the forecast")
    axis = read_axis(times)[0] if panel is None else panel.axis
    stamps = axis.stamps_of(times)
    if "cutoff" in frame.columns:
        cutoffs = axis.stamps_of(as_times(frame["cutoff"], None))
    else:
        cutoffs = pd.Series(stamps).groupby(series).transform("min").to_numpy() - 1
    _refuse_repeats("the forecast", ids, series, stamps, cutoffs)

    if actual is not None:
        actual = as_long(actual, layout, panel)
        their_ids, theirs, their_times = _keys(actual, layout, ids, "actual")
        their_stamps = axis.stamps_of(their_times)
        _refuse_repeats("actual", their_ids, theirs, their_stamps)
        index = pd.MultiIndex.from_arrays([theirs, their_stamps])
        rows = index.get_indexer(pd.MultiIndex.from_arrays([their_ids.get_indexer(ids)[series], stamps]))
        values = _values(actual, layout.target_col, "actual")
        y = np.where(rows >= 0, values[rows], np.nan)
        if (lost := rows < 0).any():
            notes.append(f"{lost.sum()} forecast rows of {some_of(ids, series[lost])} match no row of actual")
        if (lost := ~np.isin(np.arange(len(values)), rows) & ~np.isnan(values)).any():
            notes.append(f"{lost.sum()} actual rows of {some_of(their_ids, theirs[lost])} have no forecast")
    elif layout.target_col in frame.columns:
        y = _values(frame, layout.target_col, "the forecast")
    else:
        raise InputError(f"the forecast has no column {layout.target_col!r}: pass what happened as actual")
    if panel is None:
        return Outcomes(ids, series, y, None)
    return Outcomes(
        ids, series, y, _scales_up_to(panel, panel.ids.get_indexer(ids)[series], cutoffs, season_length)
    )


def _scales_up_to(
    panel: Panel, series: np.ndarray, cutoffs: np.ndarray, season_length: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the scales of its series (-1 if unknown) from the training rows up to its cutoff."""
    distinct = np.unique(cutoffs)
    # One integer that sorts by series, then by the first cutoff that sees the row.
    keys = owners(panel) * (len(distinct) + 1) + np.searchsorted(distinct, panel.stamps)
    windows, window = np.unique(
        series * (len(distinct) + 1) + np.searchsorted(distinct, cutoffs), return_inverse=True
    )
    owner = windows // (len(distinct) + 1)
    counts = np.searchsorted(keys, windows, side="right") - panel.offsets[owner]
    usable = (owner >= 0) & (counts > 0)
    scales = np.full((2, len(windows)), np.nan)
    if usable.any():
        scales[:, usable] = training_scales(panel.head(owner[usable], counts[usable]), season_length)
    return scales[0, window], scales[1, window]
