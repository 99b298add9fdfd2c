"""Backtest windows. Each is a series of its own that ends at its cutoff, so nothing later can reach it."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpts.data import Panel
from gpts.data.ragged import ranges
from gpts.errors import GptsWarning, InputError
from gpts.inference.fitting import Earlier
from gpts.inference.prediction import Targets
from gpts.workflow import checks, forecasts, summary
from gpts.workflow.state import Options, State, fit_panel

Array = np.ndarray


@dataclass(frozen=True)
class Windows:
    """Some windows, fitted together."""

    state: State  # a series for each window
    targets: Targets  # the rows after each cutoff
    rows: Array  # the same, as rows of the whole panel
    cutoffs: Array  # for each target, the last training row in the whole panel


def _bounds(panel: Panel, h: int, n_windows: int, step_size: int) -> tuple[Array, Array]:
    """Where each window's training rows and test rows end, (S, n_windows), as rows of the panel."""
    owner = np.repeat(np.arange(len(panel)), np.diff(panel.offsets))
    # Windows count steps, so missing rows keep their place; irregular series count rows.
    steps = np.where(panel.regular[owner], panel.positions, np.arange(len(owner)) - panel.offsets[owner])
    last = steps[panel.offsets[1:] - 1]
    base = np.cumsum(last + 2) - last - 1
    cutoffs = last[:, None] - h - step_size * np.arange(n_windows - 1, -1, -1)
    line = steps + base[owner]
    train, test = (
        np.searchsorted(line, base[:, None] + np.maximum(c, -1), "right") for c in (cutoffs, cutoffs + h)
    )
    return train, test


def fit_windows(
    panel: Panel, options: Options, h: int, n_windows: int, step_size: int, refit: bool | int
) -> Iterator[Windows]:
    """The windows that are fitted, then those that keep the hyperparameters of an earlier one."""
    h, n_windows, step_size = (
        checks.horizon(h),
        checks.whole(n_windows, "n_windows"),
        checks.whole(step_size, "step_size"),
    )
    every = (1 if refit else n_windows) if isinstance(refit, bool) else checks.whole(refit, "refit")
    checks.rows(n_windows * len(panel.values), f"copying the data for {n_windows:,} windows")
    train, test = _bounds(panel, h, n_windows, step_size)
    seen = np.concatenate([[0], np.cumsum(~np.isnan(panel.values))])
    trained = seen[train] > seen[panel.offsets[:-1], None]
    usable = trained & (test > train)
    if not usable.any():
        raise InputError(
            f"no series is long enough for a backtest with h={h}: each needs more than {h} steps"
        )
    if len(lacking := panel.ids[~trained.all(1)].astype(str).tolist()):
        message = (
            f"series {summary.named(lacking)}: windows with no observation before their cutoff are left out"
        )
        warnings.warn(message, GptsWarning, stacklevel=3)

    rank = usable.cumsum(1) - 1
    fresh = usable & (rank % every == 0)
    source = fresh.cumsum().reshape(fresh.shape) - 1
    states: list[State] = []
    for chosen in (fresh, usable & ~fresh):
        if chosen.any():
            series = np.nonzero(chosen)[0]
            earlier = Earlier(states[0].problem.fit, source[chosen], keep=True) if states else None
            states.append(
                fit_panel(panel.head(series, train[chosen] - panel.offsets[series]), options, earlier)
            )
            counts = (test - train)[chosen]
            rows, window = ranges(train[chosen], counts), np.repeat(np.arange(len(series)), counts)
            # A row without a value may lack its regressors too, and cannot be scored anyway.
            known = np.isfinite(panel.regressors[rows]).all(1)
            rows, window = rows[known], window[known]
            targets = Targets(window, panel.positions[rows], panel.regressors[rows])
            yield Windows(states[-1], targets, rows, train[chosen][window] - 1)
    summary.report(summary.merged(map(summary.troubles, states)), options.strict)


def cross_validation(panel: Panel, parts: Iterator[Windows], outputs: forecasts.Outputs) -> pd.DataFrame:
    frames, order, times = [], [], panel.times()
    for part in parts:
        columns = part.state.keys(part.targets.series, times[part.rows])
        columns |= {"cutoff": times[part.cutoffs], panel.target_col: panel.values[part.rows]}
        frames.append(
            pd.DataFrame(columns | outputs.columns(forecasts.distribution(part.state, part.targets)))
        )
        order.append(part.cutoffs)
    joined = pd.concat(frames, ignore_index=True)
    return joined.take(np.argsort(np.concatenate(order), kind="stable")).reset_index(drop=True)
