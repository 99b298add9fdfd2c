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
from gpts.inference.structure import JITTER
from gpts.linalg.cpu import series
from gpts.linalg.cpu.backend import as_array, workspace
from gpts.linalg.cpu.layout import Series, place
from gpts.linalg.cpu.rows import copy, fill
from gpts.linalg.cpu.simd import Pointer, row, splat, store

Array = np.ndarray

#: The compiled code comes back for a checkpoint after about this many of the processor's cycles.
STINT = 100_000_000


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


def search(
    objective: Any,
    start: Tensor,
    variances: Tensor,
    tolerance: float,
    limit: int,
    with_prior: bool = True,
    *,
    room: Room | None = None,
) -> list[Tensor]:
    """L-BFGS on a `NegativeLogPosterior` with a table. Returns a `Minimum`'s fields, and the gradient."""
    structure, y = objective.structure, as_array(objective.solver.y)
    guesses = lbfgs_steps.guesses_of(as_array(variances))
    count, width = len(y), structure.check_shapes(len(y), start, guesses[:, 0])
    theta, gradient, value = as_array(start).copy(), np.empty((count, width)), np.empty(count)
    outcome, evaluations = np.empty(count, np.int64), np.zeros(count, np.int64)
    arguments = (
        *(room or room_for(objective)),
        *(y, guesses, structure.prior_table(with_prior)),
        *(float(tolerance), int(limit), STINT, theta, value, outcome, evaluations, gradient),
    )
    done = 0
    while done < count:
        objective.checkpoint()
        done = _search(done, *arguments)
    return [torch.from_numpy(result) for result in (theta, value, outcome, evaluations, gradient)]


@inner
def _likelihood(s: Series, t: Terms, p: lbfgs_steps.Progress, slots: Pointer, weights: Pointer) -> float:
    """The negative log-likelihood at the trial point."""
    add_terms(t, p.trial, s.lags)
    store(s.lags, s.n, splat(0.0))
    s.lags[0] += math.exp(p.trial[p.width - 1]) + JITTER
    for r in range(s.given):
        weights[r] = math.exp(p.trial[slots[r]])
    return series.likelihood(s, weights)


@inner
def _differentiate(s: Series, t: Terms, p: lbfgs_steps.Progress, slots: Pointer, weights: Pointer) -> None:
    """Add the derivatives of the last `_likelihood` to the trial point's gradient."""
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
    fill(p.trial_gradient, 0.0, p.width)
    for j in range(p.width):
        if priors[j]:
            loc, scale, constant = priors[p.width + j], priors[2 * p.width + j], priors[3 * p.width + j]
            z, size = (p.trial[j] - loc) / scale, math.exp(p.trial[j])
            jacobian = 1 - math.exp(-size) if size > 0.02 else -math.expm1(-size)  # which is slower
            value, product = value + p.trial[j] + constant + z * z / 2, product * jacobian
            p.trial_gradient[j] = 1 + z / scale - size * (1 - jacobian) / jacobian
            if product < 1e-20:
                value, product = value - math.log(product), 1.0
    return value - math.log(product)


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
    y: Array,
    guesses: Array,
    priors: Array,
    tolerance: float,
    limit: int,
    stint: int,
    theta: Array,
    value: Array,
    outcome: Array,
    evaluations: Array,
    gradient: Array,
) -> int:
    """Go on for a stint with the member ``first``, whose search is in ``state``. Returns the next one."""
    p, given = lbfgs_steps.progress_in(row(state, 0), theta.shape[1]), columns.shape[1]
    for i in range(first, len(lengths)):
        s = place(i, lengths, gaps, row(record, 0), scratch, roots, given)
        t, ended = terms_in(terms, factors, bases, clocks[i], work, s.n), Outcome.RUNNING.value
        series.take_data(s, row(y, i), row(columns, i), columns.shape[2])
        if evaluations[i] == 0:
            lbfgs_steps.begin(p, row(theta, i), guesses[i])
        while ended == Outcome.RUNNING.value and evaluations[i] < limit:
            if stint <= 0:
                return i
            stint -= series.cycles(s)
            evaluations[i] += 1
            found = _likelihood(s, t, p, row(slots, 0), row(weights, 0)) + _prior(p, row(priors, 0))
            if evaluations[i] == 1 or lbfgs_steps.gains_enough(p, found):  # a refused step needs no gradient
                _differentiate(s, t, p, row(slots, 0), row(weights, 0))
            ended = lbfgs_steps.advance(p, found, evaluations[i] == 1, tolerance)
        value[i], outcome[i] = p.scalars[0], Outcome.LIMIT.value if ended == Outcome.RUNNING.value else ended
        lbfgs_steps.report(p, row(theta, i), guesses[i])
        copy(row(gradient, i), p.gradient, p.width)
    return len(lengths)
