"""Taking in new rows: which series keep their hyperparameters, start from them, or start afresh."""

import numpy as np
import pandas as pd

from gpts.data import Panel
from gpts.inference import simple
from gpts.inference.fitting import Earlier
from gpts.inference.plan import choose_periods, choose_windows
from gpts.workflow.state import State, collection, fit_panel

Array = np.ndarray

# Hyperparameters and a standardisation are not kept once length or range has grown by this factor.
_MAX_GROWTH = 2


def _half_range(column: Array, offsets: Array) -> Array:
    """Half, because a whole range may overflow."""
    return np.fmax.reduceat(column, offsets[:-1]) / 2 - np.fmin.reduceat(column, offsets[:-1]) / 2


def _outgrown(state: State, panel: Panel, index: Array) -> Array:
    """Which series now show something that their earlier fit, row ``index`` of the state, could not see."""
    old, data = state.problem, collection(panel, state.options.seasons)
    window, span = choose_windows(data, old.settings), old.fit.span[index]
    before, now = (_half_range(part.values, part.offsets) for part in (old.data, data))
    return (
        (old.window.count[index] <= simple.FEW)
        | (window.span > _MAX_GROWTH * span)
        | (window.count > _MAX_GROWTH * old.window.count[index])
        | (now / _MAX_GROWTH > before[index])
        | ((span < data.seasons[:, 0]) & (window.span >= data.seasons[:, 0]))
        | (choose_periods(data, window, old.settings) != old.fit.periods[index]).any(1)
        | (np.isinf(old.fit.regressor_scale[index]) & (_half_range(data.regressors, data.offsets) > 0)).any(1)
    )


def update(state: State, frame: pd.DataFrame, refit: bool) -> tuple[State, Array]:
    """The state with more rows, and which series got some. The others stay as they are."""
    old = state.panel
    panel, index = old.extend(frame)
    touched = np.isin(np.arange(len(panel)), panel.locate(frame)[0])
    # Positions count from a series' first row, so they move when earlier rows arrive.
    firsts = state.table(np.arange(len(old)), old.axis.index(old.stamps[old.offsets[:-1]]), {})
    moved = panel.locate(firsts)[1][index]
    # An irregular series' positions are rounded anew then, and would no longer match its events'.
    same_clock = (panel.regular & old.regular[index]) | (moved == 0)
    same_clock &= np.isclose(panel.steps_per_year, old.steps_per_year[index], rtol=1e-12, equal_nan=True)
    index = np.where(same_clock & ~(touched & _outgrown(state, panel, index)), index, -1)
    earlier = Earlier(state.problem.fit, index, moved, ~touched | (not refit))
    return fit_panel(panel, state.options, earlier), touched
