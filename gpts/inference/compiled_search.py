"""A batch's whole search in compiled code, one series after another, without the GIL."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpts.compiling import compiled, inner
from gpts.inference import lbfgs_steps
from gpts.inference.factor_table import Terms, add_terms, pull_back, terms_in
from gpts.inference.lbfgs_steps import Outcome
from gpts.inference.searches import Searches
from gpts.inference.structure import JITTER
from gpts.linalg.cpu import series
from gpts.linalg.cpu.backend import as_array, workspace
from gpts.linalg.cpu.layout import Series, place
from gpts.linalg.cpu.rows import copy, copy_padded, fill
from gpts.linalg.cpu.simd import WIDE, Pointer, exp, load, row, splat, store

Array = np.ndarray

#: The compiled code comes back for a checkpoint after about this many of the processor's cycles.
STINT = 100_000_000
_UNDERFLOW = -708.0  # the lowest exponent of a normal float
_RUNNING, _FAILED, _CONVERGED = Outcome.RUNNING.value, Outcome.FAILED.value, Outcome.CONVERGED.value

Room = tuple[Array, ...]


def room_for(objective: Any) -> Room:
    """The arguments of `_search` that depend on neither the values nor the start."""
    structure, solver, table = objective.structure, objective.solver, objective.table
    return (
        *workspace(solver.columns, solver.lengths, solver.gaps, 1),
        *map(as_array, (solver.columns, structure.weight_slots)),
        *table,
        table.work(),
        np.empty((2, solver.columns.shape[1])),
        lbfgs_steps.states_for(1, structure.prior_table(True).shape[1]),
    )


def search(objective: Any, searches: Searches, room: Room) -> list[Tensor]:
    """L-BFGS on a `NegativeLogPosterior` with a table.

    Returns a `Minimum`'s fields, the gradient, and whether each search went on from the second start.
    """
    priors, second = objective.structure.prior_table(searches.with_prior), searches.second_start
    count, width = len(searches.values), priors.shape[1]
    searches.check(objective.solver.y.shape, width)
    theta, gradient, value = as_array(searches.starts).copy(), np.empty((count, width)), np.empty(count)
    outcome, evaluations, retried = np.full(count, _RUNNING), np.zeros(count, np.int64), np.zeros(count, bool)
    arguments = (
        *room,
        *(np.ascontiguousarray(searches.turns, np.int64), as_array(searches.values)),
        *(lbfgs_steps.guesses_of(as_array(searches.guesses)), priors),
        np.empty(0) if second is None else as_array(second),
        *(float(searches.tolerance), int(searches.limit), searches.keep_curvature, STINT),
        *(results := (theta, value, outcome, evaluations, gradient, retried)),
    )
    done = 0
    while done < len(searches.turns):
        objective.checkpoint()
        done = _search(done, *arguments)
    return list(map(torch.from_numpy, results))


@inner
def _factorise(s: Series, t: Terms, p: lbfgs_steps.Progress, slots: Pointer, weights: Pointer) -> float:
    """`series.begin` at the trial point, which the values have no say in."""
    add_terms(t, p.trial, s.lags)
    store(s.lags, s.n, splat(0.0))
    s.lags[0] += math.exp(p.trial[p.width - 1]) + JITTER
    for r in range(s.given):
        weights[r] = math.exp(p.trial[slots[r]])
    return series.begin(s)


@inner
def _differentiate(s: Series, t: Terms, p: lbfgs_steps.Progress, slots: Pointer, weights: Pointer) -> None:
    """Add the derivatives of the last likelihood to the trial point's gradient."""
    gradient, by_weights = p.trial_gradient, weights + s.given
    series.differentiate(s, by_weights)
    pull_back(t, s.lags, gradient)
    gradient[p.width - 1] += s.lags[0] * math.exp(p.trial[p.width - 1])
    for r in range(s.given):
        gradient[slots[r]] += by_weights[r] * weights[r]


@inner
def _prior(p: lbfgs_steps.Progress, priors: Pointer) -> float:
    """Minus `gpts.gp.priors.log_density` at the trial point. Its derivatives start the gradient."""
    value, product = 0.0, 1.0
    sizes, rests = p.spare, p.spare + p.pitch
    for j in range(0, p.width, WIDE):
        size = exp(load(p.trial, j), _UNDERFLOW)
        store(sizes, j, size)
        store(rests, j, exp(splat(-1.0) * size, _UNDERFLOW))
    fill(p.trial_gradient, 0.0, p.width)
    for j in range(p.width):
        if priors[j]:
            loc, scale, constant = priors[p.width + j], priors[2 * p.width + j], priors[3 * p.width + j]
            z, own = (p.trial[j] - loc) / scale, sizes[j]
            jacobian = 1 - rests[j] if own > 0.02 else -math.expm1(-own)  # which is slower
            value, product = value + p.trial[j] + constant + z * z / 2, product * jacobian
            p.trial_gradient[j] = 1 + z / scale - own * (1 - jacobian) / jacobian
            if product < 1e-20:
                value, product = value - math.log(product), 1.0
    fill(p.spare, 0.0, 2 * p.pitch)
    return value - math.log(product)


@inner
def _evaluate(
    s: Series, t: Terms, p: lbfgs_steps.Progress, known: float, pointers: tuple[Pointer, ...], first: bool
) -> tuple[float, float]:
    """The objective at the trial point, and what `_factorise` gives there, which is ``known`` unless NaN."""
    (slots, weights, priors), anew = pointers, math.isnan(known)
    log_det = _factorise(s, t, p, slots, weights) if anew else known
    found = series.likelihood(s, log_det, weights) + _prior(p, priors)
    if first or lbfgs_steps.gains_enough(p, found):  # a refused step needs no gradient
        if anew:
            series.differentiate_beginning(s)
        _differentiate(s, t, p, slots, weights)
    return found, log_det


@inner
def _go_on_from(reached: Pointer, start: Pointer, width: int) -> bool:
    """Fill in what is NaN of the ``start``. Returns whether that was all of it."""
    count = 0
    for j in range(width):
        if math.isnan(start[j]):
            start[j], count = reached[j], count + 1
    return count == width


@compiled()
def _search(
    first: int,
    lengths: Array,
    gaps: Array,
    record: Array,
    scratch: Array,
    roots: Array,
    columns: Array,
    slots: Array,
    terms: Array,
    factors: Array,
    bases: Array,
    clocks: Array,
    work: Array,
    weights: Array,
    state: Array,
    turns: Array,
    y: Array,
    guesses: Array,
    priors: Array,
    second_start: Array,
    tolerance: float,
    limit: int,
    keep_curvature: bool,
    stint: int,
    theta: Array,
    value: Array,
    outcome: Array,
    evaluations: Array,
    gradient: Array,
    retried: Array,
) -> int:
    """Go on for a stint with the member ``first``, whose search is in ``state``. Returns the next one."""
    p, given = lbfgs_steps.progress_in(row(state, 0), theta.shape[1]), columns.shape[1]
    pointers = row(slots, 0), row(weights, 0), row(priors, 0)
    for i in range(first, len(lengths)):
        s = place(i, lengths, gaps, row(record, 0), scratch, roots, given)
        t = terms_in(terms, factors, bases, clocks[i], work, s.n)
        series.take_data(s, row(y, turns[i, 0]), row(columns, i), columns.shape[2])
        reached, known = row(priors, 1), math.nan
        for turn, r in enumerate(turns[i]):
            if r < 0:
                break
            copy_padded(s.data, row(y, r), s.n)
            known = known if turn and _go_on_from(reached, row(theta, r), p.width) else math.nan
            while outcome[r] == _RUNNING:
                if stint <= 0:
                    return i
                if evaluations[r] == 0:
                    lbfgs_steps.begin(p, row(theta, r))
                    if not (turn and keep_curvature):
                        lbfgs_steps.take_guess(p, guesses[i])
                stint, evaluations[r] = stint - series.cycles(s), evaluations[r] + 1
                found, log_det = _evaluate(s, t, p, known, pointers, evaluations[r] == 1)
                outcome[r] = lbfgs_steps.advance(p, found, evaluations[r] == 1, tolerance)
                # A search converges at its last trial, so the next turn finds the factorisation in place.
                known = log_det if outcome[r] == _CONVERGED else math.nan
                if outcome[r] == _FAILED and len(second_start) and not retried[r]:
                    copy(row(theta, r), row(second_start, 0), p.width)
                    outcome[r], evaluations[r], retried[r] = _RUNNING, 0, True
                elif outcome[r] != _RUNNING or evaluations[r] == limit:
                    outcome[r] = Outcome.LIMIT.value if outcome[r] == _RUNNING else outcome[r]
                    value[r] = p.scalars[0]
                    lbfgs_steps.report(p, row(theta, r), guesses[i])
                    copy(row(gradient, r), p.gradient, p.width)
            reached = reached if outcome[r] == _FAILED else row(theta, r)
    return len(lengths)
