"""Taking in new rows: which series keep their hyperparameters, start from them, or start afresh."""

import numpy as np
import pandas as pd

from gpts.engine.inheriting import Earlier
from gpts.workflow.state import State, fit_panel

Array = np.ndarray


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
    earlier = Earlier(state.fitted, np.where(same_clock, index, -1), moved, ~touched | (not refit), touched)
    return fit_panel(panel, state.options, earlier), touched
