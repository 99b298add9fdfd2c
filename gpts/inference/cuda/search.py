"""A series' whole searches as one Triton program: `compiled_search` and `lbfgs_steps` for a CUDA device.

It keeps the rules of `gpts.linalg.cuda.series`, and one more. Threads may round a sum differently, so
nothing branches on one: the steps select their results, and the outcome goes through memory.
"""

import triton
import triton.language as tl

from gpts.inference import lbfgs_steps, structure
from gpts.inference.cuda.terms import add_terms, pull_back
from gpts.linalg.cuda import series
from gpts.linalg.cuda.series import exact

_SLOTS, _JITTER = tl.constexpr(lbfgs_steps.DEVICE_WIDTH), tl.constexpr(structure.JITTER)
_MAX_STEP, _SMALLEST_STEP = tl.constexpr(lbfgs_steps.MAX_STEP), tl.constexpr(lbfgs_steps.SMALLEST_STEP)
_ARMIJO, _FLAT = tl.constexpr(lbfgs_steps.ARMIJO), tl.constexpr(lbfgs_steps.FLAT)
_GROWTH = tl.constexpr(lbfgs_steps.GROWTH)
_CONVERGED, _LIMIT, _STALLED, _FAILED, _RUNNING = (tl.constexpr(int(own)) for own in lbfgs_steps.Outcome)


@triton.jit
def _prior(theta: tl.tensor, priors: tl.tensor, size: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Minus `gpts.gp.priors.log_density`, summed, and its gradient."""
    j = tl.arange(0, _SLOTS)
    has, scale = tl.load(priors + j, j < size, 0.0) != 0, tl.load(priors + 2 * size + j, j < size, 1.0)
    z, value = (theta - tl.load(priors + size + j, j < size, 0.0)) / scale, tl.exp(theta)
    # 1 - exp(-value) by Kahan's formula, in which the rounding of the exponential cancels.
    rest = tl.exp(-value)
    ratio = tl.where(value < 1, value / -tl.log(rest), 1.0)
    jacobian = tl.where(rest == 1, value, (1 - rest) * ratio)
    terms = theta + tl.load(priors + 3 * size + j, j < size, 0.0) + 0.5 * z * z - tl.log(jacobian)
    return tl.sum(tl.where(has, terms, 0.0), 0), tl.where(has, 1 + z / scale - value * rest / jacobian, 0.0)


@triton.jit
def _learn(
    inverse: tl.tensor,
    size: tl.tensor,
    step: tl.tensor,
    difference: tl.tensor,
    curvature: tl.tensor,
    learn: tl.tensor,
    gradient: tl.tensor,
) -> tl.tensor:
    """The BFGS update of the inverse Hessian, if it is to ``learn``. Returns it times the gradient."""
    j = tl.arange(0, _SLOTS)
    cells, inside = inverse + j[:, None] * size + j[None, :], (j[:, None] < size) & (j[None, :] < size)
    matrix = tl.load(cells, inside, 0.0)
    tl.debug_barrier()
    # The matrix is symmetric, and a thread holds a column, so sums down the columns need no exchange.
    image = tl.sum(matrix * difference[:, None], 0)
    share = 0.5 + 0.5 * tl.sum(image * difference, 0) / curvature
    u = (share * step - image) / curvature
    matrix += tl.where(learn, u[:, None] * step[None, :] + step[:, None] * u[None, :], 0.0)
    tl.store(cells, matrix, inside)
    return tl.sum(matrix * gradient[:, None], 0)


@triton.jit(do_not_specialize=range(35))
def search(
    lengths: tl.tensor,
    gaps: tl.tensor,
    records: tl.tensor,
    width: tl.tensor,
    most: tl.tensor,
    rank: tl.tensor,
    terms: tl.tensor,
    factors: tl.tensor,
    bases: tl.tensor,
    clocks: tl.tensor,
    summands: tl.tensor,
    pitch: tl.tensor,
    per_clock: tl.tensor,
    columns: tl.tensor,
    weight_slots: tl.tensor,
    size: tl.tensor,
    turns: tl.tensor,
    depth: tl.tensor,
    ys: tl.tensor,
    starts: tl.tensor,
    variances: tl.tensor,
    guessed: tl.tensor,
    priors: tl.tensor,
    tolerance: tl.tensor,
    second_start: tl.tensor,
    retries: tl.tensor,
    limit: tl.tensor,
    thetas: tl.tensor,
    values: tl.tensor,
    outcomes: tl.tensor,
    evaluations: tl.tensor,
    gradients: tl.tensor,
    retried: tl.tensor,
    inverses: tl.tensor,
    work: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """L-BFGS for some `Searches`. Where one fails at once and ``retries`` is 1, from ``second_start``.

    ``turns`` is (B, depth). The first so many as are ``guessed`` set ``inverses`` (B, size, size) to the
    diagonal ``variances``. ``work`` is (B, 4 width + rank).
    """
    member, j = tl.program_id(0).to(tl.int64), tl.arange(0, _SLOTS)
    n, gaps, missing, a = series.place(member, lengths, gaps, records, width, most, rank)
    columns, count, inside = columns + member * width * rank, missing + rank, j < size
    bases += tl.load(clocks + member) * per_clock
    work += member * (4 * width + rank)
    lags, weights, inverse = work + 3 * width, work + 4 * width, inverses + member * size * size

    reached, turn, row = tl.load(priors + size + j, inside, 0.0), 0, tl.load(turns + member * depth)
    while row >= 0:
        y, point, own = ys + row * width, thetas + row * size, row * size + j
        if turn < guessed:
            guess = tl.load(variances + member * size + j, inside, 0.0)
            for k in range(size):
                tl.store(inverse + k * size + j, tl.where(j == k, guess, 0.0), inside)
        trial = tl.load(starts + own, inside, 0.0)
        trial = tl.where((turn > 0) & (trial != trial), reached, trial)
        theta, gradient = tl.full([_SLOTS], 0, tl.float64), tl.full([_SLOTS], 0, tl.float64)
        value, length, promise = exact(0), exact(1), exact(0)
        outcome, spent, restarts = tl.full([], _RUNNING, tl.int64), 0, 0
        while outcome == _RUNNING:
            tl.store(point + j, trial, inside)
            tl.debug_barrier()
            for p in range(rank):
                tl.store(weights + p, tl.exp(tl.load(point + tl.load(weight_slots + p))))
            add_terms(terms, summands, factors, bases, pitch, point, lags, n, TILE)
            noise = tl.exp(tl.load(point + size - 1))
            _, found = series.factorise(
                lags,
                noise + exact(_JITTER),
                weights,
                y,
                columns,
                gaps,
                a,
                work,
                n,
                missing,
                width,
                rank,
                TILE,
            )
            penalty, slopes = _prior(trial, priors, size)
            found += penalty
            for start in range(0, n, TILE):
                tile, by_sum = start + tl.arange(0, TILE), series.by_lags(a, start, count, n, TILE)
                slopes = pull_back(
                    terms, summands, factors, bases, pitch, point, by_sum, tile, n, slopes, j, TILE
                )
                slopes += tl.where(j == size - 1, noise * tl.sum(tl.where(tile == 0, by_sum, 0.0), 0), 0.0)
            for p in range(rank):
                weight = tl.load(weights + p)
                by_weight = series.by_weight(columns + p * width, weight, a, missing + p, count, n, TILE)
                slopes += tl.where(j == tl.load(weight_slots + p), weight * by_weight, 0.0)

            first, change, step, difference = spent == 0, found - value, trial - theta, slopes - gradient
            curvature = tl.sum(step * difference, 0)
            accept = (spent > 0) & (change <= exact(_ARMIJO) * promise) & (tl.abs(curvature) < float("inf"))
            failed = first & ~(tl.abs(found + tl.sum(slopes, 0)) < float("inf"))
            taken, learn = accept | first, accept & (curvature > exact(_FLAT))
            value = tl.where(taken, found, value)
            theta, gradient = tl.where(taken, trial, theta), tl.where(taken, slopes, gradient)
            image = _learn(inverse, size, step, difference, curvature, learn, gradient)
            slope = -tl.sum(image * gradient, 0)
            shrink = 0.5 * promise / (promise - change)
            shrink = tl.where(shrink > exact(0.1), tl.where(shrink < 0.5, shrink, 0.5), exact(0.1))
            length = tl.where(first | learn, 1.0, length * tl.where(accept, exact(_GROWTH), shrink))

            spent += 1
            verdict = tl.where(
                length < exact(_SMALLEST_STEP), _STALLED, tl.where(spent < limit, _RUNNING, _LIMIT)
            )
            converged = accept & (change > -tl.load(tolerance)) & (slope > -tl.load(tolerance))
            tl.store(outcomes + row, tl.where(failed, _FAILED, tl.where(converged, _CONVERGED, verdict)))
            tl.debug_barrier()
            outcome = tl.load(outcomes + row)
            length = tl.minimum(length, exact(_MAX_STEP) / tl.max(tl.abs(image), 0))
            promise, trial = length * slope, theta - length * image
            if (outcome == _FAILED) & (restarts < retries):
                trial, outcome = tl.load(second_start + j, inside, 0.0), tl.full([], _RUNNING, tl.int64)
                spent, restarts = 0, restarts + 1
        tl.store(point + j, theta, inside)
        tl.store(gradients + own, gradient, inside)
        tl.store(values + row, value)
        tl.store(evaluations + row, spent)
        tl.store(retried + row, restarts > 0)
        reached, turn = tl.where(outcome == _FAILED, reached, theta), turn + 1
        row = tl.load(turns + member * depth + turn, turn < depth, -1)
