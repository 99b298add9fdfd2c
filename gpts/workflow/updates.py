"""Taking in new rows: which series keep their hyperparameters, start from them, or start afresh."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from gpts.data import Panel, revising
from gpts.data.notes import listed, warn
from gpts.engine.inheriting import Earlier
from gpts.workflow.state import State, fit_panel

Array = np.ndarray

log = logging.getLogger("gpts")


def _report(panel: Panel, corrected: Array, rule: str) -> None:
    if len(rows := np.flatnonzero(corrected)):
        series = np.searchsorted(panel.offsets, rows, "right") - 1
        tell: Any = log.info if rule == "last" else warn
        tell(
            f"the new rows change {len(rows):,} earlier value{'s' * (len(rows) > 1)} of series "
            f"{listed(panel.ids[np.unique(series)])}, the first at {panel.axis.show(panel.stamps[rows[0]])}"
        )


def update(state: State, data: Any, refit: bool, duplicates: str | None = None) -> tuple[State, Array]:
    """The state with more rows, and which series they changed. If they hold nothing new, it is ``state``."""
    old = state.panel
    panel, index = old.extend(data, duplicates)
    touched, corrected = revising.changes(old.rows, index, panel.rows)
    if not touched.any():
        log.info("the rows change no series%s", ", so none is fitted again" * refit)
        waiting = old.source and panel.source and not revising.same(old.source, panel.source)
        return replace(state, panel=panel) if waiting else state, touched
    # Positions count from a series' first row, so they move when earlier rows arrive.
    firsts = state.table(np.arange(len(old)), old.axis.index(old.stamps[old.offsets[:-1]]), {})
    moved = panel.locate(firsts)[1][index]
    # An irregular series' positions are rounded anew then, and would no longer match its events'.
    same_clock = (panel.regular & old.regular[index]) | (moved == 0)
    same_clock &= np.isclose(panel.steps_per_year, old.steps_per_year[index], rtol=1e-12, equal_nan=True)
    earlier = Earlier(state.fitted, np.where(same_clock, index, -1), moved, ~touched | (not refit), touched)
    updated = fit_panel(panel, state.options, earlier)
    _report(panel, corrected, duplicates or panel.layout.duplicates)
    return updated, touched
