"""The covariance K of one series, with its gaps and its low-rank columns: factorisation and likelihood."""

import math

from gpts.compiling import inner
from gpts.linalg.cpu import cholesky, complete, gaps, recursion, sparse
from gpts.linalg.cpu.layout import Series
from gpts.linalg.cpu.rows import add, add_squares, copy_padded, dot, fill, scale
from gpts.linalg.cpu.simd import Pointer
from gpts.linalg.solver import LOG_2PI


@inner
def take_data(s: Series, y: Pointer, columns: Pointer, width: int) -> None:
    """Once for any number of factorisations. The columns are ``width`` apart."""
    for p in range(1 + s.given):
        copy_padded(s.data + p * s.pitch, columns + (p - 1) * width if p else y, s.n)
    complete.prepare_length(s)


@inner
def solve_stationary(s: Series, rows: Pointer, count: int) -> None:
    """Multiply rows in place by what K^-1 would be without the corrections."""
    if s.sparse:
        sparse.solve(s, rows, count)
    else:
        complete.solve(s, rows, count)
    if s.many:
        gaps.correct(s, rows, count)


@inner
def clear_gaps(s: Series, x: Pointer) -> None:
    if s.sparse:
        sparse.clear_gaps(s, x)
    for i in range(s.few + s.many):
        x[s.gaps[i]] = 0.0


@inner
def _drop(s: Series, rows: Pointer, point: int, count: int) -> float:
    """Sherman and Morrison's formula for a point left out, which is a unit column of infinite weight.

    The ``rows`` are products with the inverse, the first being that of the unit column. It becomes the
    correction, and the others take that in. Returns what the log determinant gains.
    """
    pivot = rows[point]
    for q in range(1, count):
        add(rows + q * s.pitch, -rows[q * s.pitch + point] / pivot, rows, s.n)
    scale(rows, 1 / math.sqrt(pivot), rows, s.n)
    return math.log(pivot)


@inner
def begin(s: Series) -> float:
    """The part of the record that follows from the lags alone, and its log determinant.

    It outlasts `finish` and `differentiate`, and so can serve other values.
    """
    if s.sparse:
        fill(s.a, 0.0, s.pitch)  # so that every term of T^-1 vanishes
        return cholesky.factorise_toeplitz(s.block, s.lags)
    log_det = recursion.durbin(s)
    return log_det + gaps.factorise(s) if s.many else log_det


@inner
def finish(s: Series, weights: Pointer) -> float:
    """Fill the rest of the record. Returns what the log determinant gains."""
    n, pitch, units, count = s.n, s.pitch, s.corrections + s.given * s.pitch, s.few + 1 + s.given
    complete.prepare_spectra(s)
    log_det = 0.0
    fill(units, 0.0, s.few * pitch)
    for p in range(s.few):
        units[p * pitch + s.gaps[p]] = 1.0
    for p in range(1 + s.given):
        scale(s.solved + p * pitch, 1.0, s.data + p * pitch, n)
    solve_stationary(s, units, count)
    for p in range(s.few):
        log_det += _drop(s, units + p * pitch, s.gaps[p], count - p)
    for p in range(1, 1 + s.given):
        own, correction = s.solved + p * pitch, s.corrections + (p - 1) * pitch
        pivot = 1 + weights[p - 1] * dot(own, s.data + p * pitch, n)
        scale(correction, math.sqrt(weights[p - 1] / pivot), own, n)
        scale(own, 1 / pivot, own, n)
        for q in range(1 + s.given):
            if q != p:
                add(s.solved + q * pitch, -dot(correction, s.data + q * pitch, n), correction, n)
        log_det += math.log(pivot)
    for p in range(1 + s.given):
        clear_gaps(s, s.solved + p * pitch)
    return log_det


@inner
def likelihood(s: Series, log_det: float, weights: Pointer) -> float:
    """The negative log-likelihood, given what `begin` returned."""
    log_det += finish(s, weights)
    return (log_det + dot(s.data, s.solved, s.n) + (s.n - s.missing) * LOG_2PI) / 2


@inner
def differentiate_beginning(s: Series) -> None:
    """What `differentiate` needs of the part that `begin` made, once a `likelihood` has followed."""
    fill(s.slopes, 0.0, s.pitch)
    # The k-th diagonal of T^-1 sums to sum_j (n - k - 2j) a[j] a[j+k], and
    # n - k - 2j = (n/2 - j) + (n/2 - (j + k)).
    for j in range(s.n):
        s.slopes[j] = (s.n / 2 - j) * s.a[j]
    if s.many:
        gaps.differentiate(s, s.slopes)
    if s.sparse:
        sparse.add_diagonals(s, s.slopes)


@inner
def differentiate(s: Series, by_weights: Pointer) -> None:
    """The last `likelihood`. Its derivatives by the lags take their place."""
    for p in range(1, 1 + s.given):
        column = s.data + p * s.pitch
        by_weights[p - 1] = (dot(column, s.solved + p * s.pitch, s.n) - dot(column, s.solved, s.n) ** 2) / 2
    complete.sum_diagonals(s, s.slopes, s.corrections, s.given + s.few + 1)
    if s.sparse:
        add(s.lags, 1.0, s.slopes, s.n)
    s.lags[0] /= 2


@inner
def inverse_diagonal(s: Series, out: Pointer) -> None:
    """Of K^-1."""
    if s.sparse:
        sparse.inverse_diagonal(s, out)
    else:
        complete.inverse_diagonal(s, out)
    if s.many:
        clear_gaps(s, out)
        # From zeros, Trench's recurrence runs through the rows of T^-1.
        fill(s.spare, 0.0, 2 * s.pitch)
        gaps.subtract_sliding(s, out, s.spare + s.pitch, s.a, s.b, s.n)
    add_squares(out, -1.0, s.corrections, s.pitch, s.given + s.few, s.n)
    clear_gaps(s, out)


@inner
def cycles(s: Series) -> int:
    """Roughly what `likelihood` and `differentiate` cost."""
    return 2_000 + s.n * (s.n // (1 if s.many else 6) + 50 * (3 + s.given + s.few)) + s.block.size**3 // 12
