"""Which seasons a model has, and what they are called."""

import math

import numpy as np

Array = np.ndarray

# A season this short stays in the model whatever the length, as in the paper.
_ALWAYS_SEASONAL = 12
_CYCLES_A_YEAR = {"year": 1.0, "week": 365.25 / 7, "day": 365.25}


def choose_seasons(periods: Array, span: Array, min_cycles: float) -> Array:
    """The ``periods`` (S, K) that ``span`` steps are long enough for; 0 for the others."""
    return np.where((span[:, None] >= min_cycles * periods) | (periods <= _ALWAYS_SEASONAL), periods, 0.0)


def main_cycles(periods: Array, given: int, span: Array, min_cycles: float) -> Array:
    """(S, 2): the main cycle and the next longer season, if ``span`` steps hold enough of them, or 0.

    The main cycle is the shortest of the first ``given`` periods, or else the longest of the found ones.
    """
    usable = np.where((periods > 0) & (min_cycles * periods <= span[:, None]), periods, np.nan)
    main: Array = np.fmin.reduce(usable[:, :given], axis=1, initial=np.nan)
    main = np.where(np.isnan(main), np.fmax.reduce(usable[:, given:], axis=1, initial=np.nan), main)
    second = np.fmin.reduce(np.where(usable > main[:, None], usable, np.nan), axis=1)
    return np.fmax(np.column_stack([main, second]), 0.0)


def label(period: float, steps_per_year: float, found_rank: int = 0) -> str:
    """A season's name in columns. Found periods differ from series to series, so they go by their rank."""
    if found_rank:
        return "found" if found_rank == 1 else f"found{found_rank}"
    matches = (
        name for name, cycles in _CYCLES_A_YEAR.items() if math.isclose(period * cycles, steps_per_year)
    )
    return next(matches, f"{period:g}")
