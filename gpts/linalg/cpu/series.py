"""The covariance K of one series, with its gaps and its low-rank columns: factorisation and likelihood."""

import math

from gpts.compiling import inner
from gpts.linalg.cpu import complete, gaps
from gpts.linalg.cpu.layout import Series
from gpts.linalg.cpu.rows import add, copy_padded, dot, fill, scale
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
    complete.solve(s, rows, count)
    if s.many:
        gaps.correct(s, rows, count)


@inner
def clear_gaps(s: Series, x: Pointer) -> None:
    for i in range(s.missing):
        x[s.gaps[i]] = 0.0


@inner
def factorise(s: Series, weights: Pointer) -> float:
    """Fill the record from the lags and the columns' weights. Returns log|K|."""
    n, pitch, units, count = s.n, s.pitch, s.corrections + s.given * s.pitch, s.few + 1 + s.given
    log_det = complete.durbin(s)
    complete.prepare_spectra(s)
    if s.many:
        log_det += gaps.factorise(s)
    fill(units, 0.0, s.few * pitch)
    for p in range(s.few):
        units[p * pitch + s.gaps[p]] = 1.0
    for p in range(1 + s.given):
        scale(s.solved + p * pitch, 1.0, s.data + p * pitch, n)
    solve_stationary(s, units, count)
    # Sherman and Morrison's formula, first for each gap, which is a unit column of infinite weight.
    for p in range(s.few):
        own, pivot = units + p * pitch, units[p * pitch + s.gaps[p]]
        for q in range(p + 1, count):
            add(units + q * pitch, -units[q * pitch + s.gaps[p]] / pivot, own, n)
        scale(own, 1 / math.sqrt(pivot), own, n)
        log_det += math.log(pivot)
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
def likelihood(s: Series, weights: Pointer, by_weights: Pointer) -> float:
    """The negative log-likelihood. Its derivatives by the lags take their place."""
    value = factorise(s, weights) + dot(s.data, s.solved, s.n) + (s.n - s.missing) * LOG_2PI
    for p in range(1, 1 + s.given):
        column = s.data + p * s.pitch
        by_weights[p - 1] = (dot(column, s.solved + p * s.pitch, s.n) - dot(column, s.solved, s.n) ** 2) / 2
    # The k-th diagonal of T^-1 sums to sum_j (n - k - 2j) a[j] a[j+k], and
    # n - k - 2j = (n/2 - j) + (n/2 - (j + k)).
    ramp = s.lags
    for j in range(s.n):
        ramp[j] = (s.n / 2 - j) * s.a[j]
    if s.many:
        gaps.differentiate(s, ramp)
    scale(s.spare, 1.0, ramp, s.n)
    complete.sum_diagonals(s, s.spare, s.corrections, s.given + s.few + 1)
    s.lags[0] /= 2
    return value / 2


@inner
def cycles(s: Series) -> int:
    """Roughly what `likelihood` costs."""
    return 2_000 + s.n * (s.n // (1 if s.many else 6) + 50 * (3 + s.given + s.few)) + s.many**3 // 8
