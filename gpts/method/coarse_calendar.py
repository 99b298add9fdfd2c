"""The calendar of weekly and monthly series: which days each step holds, beyond what its season explains."""

import numpy as np

from gpts.method import baseline, dates
from gpts.method.blocks import Block, regress
from gpts.method.calendar_effects import Occasions, Terms
from gpts.method.date_design import DateDesign

Array = np.ndarray

#: The history that is used, and the least in which dates are looked for.
MOST_DAYS, FEWEST_DAYS = 7_400, 1_050
_ROWS = 2.5  # second differences are correlated: about this many tell as much as one independent value
_LEAST_LEFT = 0.1  # of a column that the season nearly explains
_MONTHLY = 20  # steps a year, up to which a step is a month or so
_OF_DATES, _OF_HOLIDAYS = 0.5, 2.0  # a plausible effect on the log of one day
_MOST_ZEROS = 0.3
_PROMISING = 2.5  # a t statistic, from clipped errors, so that one outlier cannot reach it


def _bends(values: Array) -> Array:
    """Second differences along axis 1, which leave nothing of a smooth trend."""
    return values[:, 1:-1] - (values[:, :-2] + values[:, 2:]) / 2


def _logs(values: Array) -> Array:
    shift = np.where(np.fmin.reduce(values, axis=1) > 0, 0.0, 0.3 * np.nanmean(values, axis=1))
    return np.log(values + shift[:, None])


def _suits(stretch: str, rate: float) -> bool:
    """Only what moves between months shows in monthly data, and a leap day shows in no other."""
    if rate < _MONTHLY:
        return stretch == dates.LEAP_DAY or "Easter" in stretch or "lunar" in stretch
    return stretch != dates.LEAP_DAY


def estimate(
    series: Array, values: Array, bounds: Array, rate: float, given: Occasions, relative: Array, search: bool
) -> Terms:
    """The terms of series (B, n) that share their holidays; of the logarithms, where they are ``relative``.

    ``bounds`` (2, B, n) are each step's first day and the day after its last.
    """
    first, count = int(bounds.min()), int(np.ptp(bounds))
    candidates = dates.recurring(first, first + count - 1, True)
    stretches = [k for k in range(7, len(candidates.names)) if _suits(candidates.names[k], rate)]
    chosen = ([list(range(7))] * bool(round(365.25 / rate) % 7) + [[code] for code in stretches]) * search
    design = DateDesign.of(
        given.among(first, np.ones(count, bool)), candidates, chosen, np.log(candidates.rivals) + 1
    )
    if not design.groups:
        return Terms.none()
    sums = np.vstack([np.zeros(len(design.names)), design.indicators(first, count).cumsum(0)])
    shares = _bends((sums[bounds[1] - first] - sums[bounds[0] - first]) / (bounds[1] - bounds[0])[..., None])
    errors = _bends(np.where(relative[:, None], _logs(values), values))
    periods, seen = rate * (np.ptp(bounds, axis=(0, 2)) >= 730), ~np.isnan(errors)
    weights = seen * 1.0
    for cells in (errors[..., None], np.dstack([errors, shares])):
        filtered = baseline.without_season(cells, weights, periods)
        errors, noise = filtered[..., 0], baseline.spread(filtered[..., 0])
        weights = seen * np.maximum(baseline.trust(errors, 2 * noise), 1e-3)

    columns = np.where(seen[..., None], filtered[..., 1:], 0.0)
    lengths = np.sqrt(np.einsum("bnr,bnr->br", columns, columns))
    usable = lengths > _LEAST_LEFT * np.sqrt(seen[:, None] @ shares**2)[:, 0]
    moments = (np.nan_to_num(np.clip(errors / noise, -3, 3))[:, None] @ columns)[:, 0]
    promising = usable & (np.abs(moments) > _PROMISING * np.sqrt(_ROWS) * lengths)
    # Runs of zeros would make the noise look smaller than it is.
    varied = (values == 0).sum(1) <= _MOST_ZEROS * seen.sum(1)
    if not len(own := np.flatnonzero(promising.any(1) & varied)):
        return Terms.none()
    if search:
        # A leap day's effect hides among the weekdays', so it is enough that there have been two.
        promising[:, design.names == dates.LEAP_DAY] = (seen.sum(1) >= 8 * rate)[:, None]
        usable[:, -len(stretches) :] = promising[:, -len(stretches) :]
    columns = columns[own] * usable[own, None]
    # Few steps hold a date, so in a noisy series its estimate could be of any size.
    told = len(design.groups) - len(chosen)
    blocks = [
        Block(columns[..., names], cost, _OF_HOLIDAYS if k < told else _OF_DATES)
        for k, (names, cost) in enumerate(design.groups)
    ]
    return design.terms(series[own], regress(errors[own], blocks, noise[own] / 3, _ROWS), 0.0, 0.0)
