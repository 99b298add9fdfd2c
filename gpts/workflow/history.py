"""Looking back: fitted values, gap filling and leave-one-out residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gpts.data.closures import is_closed
from gpts.engine import prediction
from gpts.method.collection import Targets
from gpts.ragged import ranges
from gpts.workflow import checks, forecasts
from gpts.workflow.forecasts import Outputs
from gpts.workflow.state import State

Array = np.ndarray


def _window_rows(state: State) -> tuple[Array, Array]:
    """The rows from each series' first observation used to its last row, and their series."""
    offsets, window = state.panel.offsets, state.fitted.history
    counts = np.where(window.count > 0, np.diff(offsets) - window.first, 0)
    return ranges(offsets[:-1] + window.first, counts), np.repeat(np.arange(len(counts)), counts)


def observations(state: State) -> tuple[Targets, Array]:
    """The observations of the history in use, as targets and as rows of the panel."""
    rows, series = _window_rows(state)
    seen = ~np.isnan(state.panel.values[rows])
    rows = rows[seen]
    return Targets(series[seen], state.panel.positions[rows], state.panel.regressors[rows]), rows


def step_counts(state: State) -> Array:
    """(S,): the steps of the history in use, closed times included."""
    panel, window = state.panel, state.fitted.history
    spans = panel.positions[panel.offsets[1:] - 1] - window.origin + 1
    counts = np.where(panel.regular, spans, np.diff(panel.offsets) - window.first)
    return np.where(window.count > 0, counts, 0).astype(np.int64)


def _steps(state: State) -> tuple[Targets, pd.Index, Array, Array]:
    """Every step of the history in use: targets, times, values, and whether it lacks a row."""
    panel, window = state.panel, state.fitted.history
    (rows, owners), counts = _window_rows(state), step_counts(state)
    checks.cells(int(counts.sum()), 3, "the history with its gaps")
    series, starts = np.repeat(np.arange(len(panel)), counts), np.cumsum(counts) - counts
    ranks = np.where(
        panel.regular[owners],
        panel.positions[rows] - window.origin[owners],
        rows - (panel.offsets[:-1] + window.first)[owners],
    )
    slots = starts[owners] + ranks.astype(np.int64)

    positions = window.origin[series] + np.arange(len(series)) - starts[series]
    values, stamps = np.full(len(series), np.nan), np.zeros(len(series), np.int64)
    regressors = np.full((len(series), panel.regressors.shape[1]), np.nan)
    positions[slots], values[slots] = panel.positions[rows], panel.values[rows]
    stamps[slots], regressors[slots] = panel.stamps[rows], panel.regressors[rows]
    absent = np.ones(len(series), bool)
    absent[slots] = False
    if absent.any():
        stamps[absent] = panel.stamps_at(series[absent], positions[absent])
        regressors[absent] = panel.with_lags(regressors[absent], series[absent], positions[absent])
    kept = ~is_closed(panel, series, positions) if panel.layout.skip_closed else slice(None)
    targets = Targets(series, positions, regressors).select(kept)
    return targets, panel.axis.index(stamps[kept]), values[kept], absent[kept]


def past(state: State) -> tuple[Targets, pd.Index, Array]:
    """Every step of the history in use, with or without a row: targets, times and values."""
    return _steps(state)[:3]


def fitted_values(state: State, outputs: Outputs) -> pd.DataFrame:
    targets, times, values = past(state)
    return forecasts.frame(state, targets, times, outputs, values)


def fill_gaps(state: State, X_df: Any) -> pd.DataFrame:
    targets, times, values, absent = _steps(state)
    gaps, ahead = np.isnan(values), targets.regressors[:, : len(state.panel.layout.regressors)]
    unknown = absent if X_df is None else gaps & np.isnan(ahead).any(1)
    given = state.panel.future_regressors(X_df, targets.series[unknown], targets.positions[unknown])
    targets.regressors[unknown] = np.where(np.isnan(given), targets.regressors[unknown], given)
    values[gaps] = forecasts.distribution(state, targets.select(gaps)).quantile([0.5])[:, 0]
    return state.table(targets.series, times, {"filled": gaps}, values)


def anomalies(state: State, level: float) -> pd.DataFrame:
    """Each observation against the forecast of it from all the others, at the fitted hyperparameters."""
    panel, (targets, rows) = state.panel, observations(state)
    moments = prediction.left_out(state.fitted, targets, rows, state.options.runner())
    distribution, values = forecasts.distribution(state, targets, moments), panel.values[rows]
    columns = Outputs([level]).columns(distribution)
    median, low, high = columns.values()
    z = special.ndtri(np.clip(distribution.cdf(values), 1e-16, 1 - 1e-16))
    exact = np.abs(values - median) <= 1e-12 * distribution.unit
    flags = {
        "residual": values - median,
        "z": np.where(exact, 0.0, z),
        "anomaly": ~exact & ((values < low) | (values > high)),
    }
    return state.table(targets.series, panel.times()[rows], columns | flags, values)
