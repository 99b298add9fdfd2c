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


def label(period: float, steps_per_year: float, found_rank: int = 0) -> str:
    """A season's name in columns. Found periods differ from series to series, so they go by their rank."""
    if found_rank:
        return "found" if found_rank == 1 else f"found{found_rank}"
    matches = (
        name for name, cycles in _CYCLES_A_YEAR.items() if math.isclose(period * cycles, steps_per_year)
    )
    return next(matches, f"{period:g}")
