"""The folds of a backtest, which its arguments call windows.

Each is a series of its own that ends at its cutoff, so nothing later can reach it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpts.data import Panel
from gpts.data.closures import is_closed, open_steps
from gpts.data.notes import listed
from gpts.engine.inheriting import Earlier
from gpts.errors import InputError
from gpts.method.collection import Targets
from gpts.ragged import ranges
from gpts.workflow import checks, forecasts, summary
from gpts.workflow.state import Options, State, fit_panel

Array = np.ndarray

_MEDIAN = forecasts.Outputs()


@dataclass(frozen=True)
class Folds:
    """Some folds, fitted together."""

    state: State  # a series for each fold
    targets: Targets  # the rows after each cutoff
    rows: Array  # the same, as rows of the whole panel
    cutoffs: Array  # for each target, the last training row in the whole panel
    stamps: Array  # for each target, the time of the cutoff, which is later if rows are missing there


def _bounds(panel: Panel, h: int, n_windows: int, step_size: int) -> tuple[Array, Array, Array]:
    """Each window's cutoff in steps, and the rows at which its training and its test end: (S, windows)."""
    owner = np.repeat(np.arange(len(panel)), np.diff(panel.offsets))
    # Windows count steps, so missing rows keep their place; irregular series count rows.
    steps = np.where(panel.regular[owner], panel.positions, np.arange(len(owner)) - panel.offsets[owner])
    # Where closed times are skipped, they count open steps.
    opened = {i: open_steps(panel, i) for i in panel.closures.series} if panel.layout.skip_closed else {}
    for i, positions in opened.items():
        own = slice(*panel.offsets[i : i + 2])
        steps[own] = np.maximum(np.searchsorted(positions, steps[own], "right") - 1, 0)
    last = steps[panel.offsets[1:] - 1]
    base = np.cumsum(last + 2) - last - 1
    cutoffs = last[:, None] - h - step_size * np.arange(n_windows - 1, -1, -1)
    line = steps + base[owner]
    train, test = (
        np.searchsorted(line, base[:, None] + np.maximum(c, -1), "right") for c in (cutoffs, cutoffs + h)
    )
    for i, positions in opened.items():
        cutoffs[i] = positions[np.maximum(cutoffs[i], 0).astype(np.int64)]
        # A closed time may have a row without a value.
        own = slice(*panel.offsets[i : i + 2])
        train[i] = np.minimum(
            train[i], own.start + np.searchsorted(panel.positions[own], cutoffs[i], "right")
        )
    return cutoffs, train, test


def fit_folds(
    panel: Panel,
    options: Options,
    h: int,
    n_windows: int,
    step_size: int,
    refit: bool | int,
    outputs: forecasts.Outputs = _MEDIAN,
) -> Iterator[Folds]:
    """The windows that are fitted, then those that keep the hyperparameters of an earlier one."""
    h, n_windows = checks.horizon(h), checks.whole(n_windows, "n_windows")
    step_size = checks.whole(step_size, "step_size")
    every = (
        (1 if refit else n_windows) if isinstance(refit, bool | np.bool_) else checks.whole(refit, "refit")
    )
    checks.cells(n_windows * len(panel.values), 3, f"copying the data for {n_windows:,} windows")
    cutoffs, train, test = _bounds(panel, h, n_windows, step_size)
    seen = np.concatenate([[0], np.cumsum(~np.isnan(panel.values))])
    trained = seen[train] > seen[panel.offsets[:-1], None]
    usable = trained & (test > train)
    if not usable.any():
        raise InputError(
            f"no series is long enough for a backtest: none has a value before its last {h} steps"
        )
    outputs.check_size(panel, int((test - train)[usable].sum()), f"a backtest of {n_windows:,} windows", 2)
    if len(lacking := panel.ids[~trained.all(1)].astype(str).tolist()):
        checks.warn(f"series {listed(lacking)}: windows with no observation before their cutoff are left out")

    rank = usable.cumsum(1) - 1
    fresh = usable & (rank % every == 0)
    source = fresh.cumsum().reshape(fresh.shape) - 1
    states: list[State] = []
    notes: list[str] = []
    for chosen in (fresh, usable & ~fresh):
        if chosen.any():
            series = np.nonzero(chosen)[0]
            earlier = Earlier(states[0].fitted, source[chosen], keep=True) if states else None
            states.append(
                fit_panel(panel.head(series, train[chosen] - panel.offsets[series]), options, earlier)
            )
            counts = (test - train)[chosen]
            rows, fold = ranges(train[chosen], counts), np.repeat(np.arange(len(series)), counts)
            if panel.layout.skip_closed:
                is_open = ~is_closed(panel, series[fold], panel.positions[rows])
                rows, fold = rows[is_open], fold[is_open]
            own, positions = states[-1].panel, panel.positions[rows]
            # The lags come from the fold's own rows, which end at its cutoff.
            targets = Targets(fold, positions, own.with_lags(panel.regressors[rows], fold, positions))
            notes += forecasts.shortfalls(own, targets)
            stamps, regular = panel.stamps[train[chosen] - 1], panel.regular[series]
            stamps[regular] = panel.stamps_at(series[regular], cutoffs[chosen][regular])
            yield Folds(states[-1], targets, rows, train[chosen][fold] - 1, stamps[fold])
    for message in dict.fromkeys(notes):
        checks.warn(message)
    summary.report(summary.merged(map(summary.troubles, states)), options.strict)


def cross_validation(panel: Panel, parts: Iterator[Folds], outputs: forecasts.Outputs) -> pd.DataFrame:
    frames, stamps, rows, times = [], [], [], panel.times()
    for part in parts:
        columns = {"cutoff": panel.axis.index(part.stamps.copy())}
        columns |= outputs.columns(forecasts.distribution(part.state, part.targets))
        frames.append(
            part.state.table(part.targets.series, times[part.rows], columns, panel.values[part.rows])
        )
        stamps.append(part.stamps)
        rows.append(part.cutoffs)
    order = np.lexsort((np.concatenate(stamps), np.concatenate(rows)))
    joined = pd.concat(frames, ignore_index=True).take(order).reset_index(drop=True)
    # statsforecast has the cutoff before the value.
    value = len(panel.layout.id_names) + 1
    return joined.iloc[:, [*range(value), value + 1, value, *range(value + 2, joined.shape[1])]]
