"""Numba kernels for series of any length, vectorised along each series."""

import math

import numpy as np

from gpts.compiling import compiled
from gpts.linalg.cpu.simd import WIDE, aligned, fma, load_wide, splat_wide, store_wide, total
from gpts.linalg.solver import LOG_2PI

Array = np.ndarray
# Zeros after each working array, which the vector loops may read.
_SLACK = 5 * WIDE


@compiled()
def _stride(n: int) -> int:
    """Room for one working array. An odd number of cache lines keeps the arrays out of each other's sets."""
    return ((n + _SLACK) // WIDE + 1 | 1) * WIDE


@compiled()
def _levinson(work: Array, stride: int, n: int, count: int, gains: Array) -> tuple[float, float]:
    """Durbin's recursion, and T x = z for ``count`` right-hand sides. Returns log|T| and the last variance.

    ``work`` holds arrays ``stride`` apart, zero but for what is given: the lags (given), the predictor, its
    reverse, and then each z (given) followed by its x, which starts one entry late. The reverse grows towards
    the start of its array, so that no step has to move it.
    """
    a, reverse, first_z = stride, 2 * stride + n - 1, 3 * stride
    work[a] = work[reverse] = 1.0
    variance, error, log_det, product = work[0], work[1], 0.0, work[0]
    for side in range(count):
        gains[side] = work[first_z + 2 * side * stride] / variance
    for k in range(1, n):
        reflection, b = -error / variance, reverse - k
        variance *= 1.0 - reflection * reflection
        if not variance > 0.0:
            return math.nan, math.nan
        rho, errors = splat_wide(reflection), splat_wide(0.0)
        # Each x takes in the last step's reversed predictor, and each z meets this step's.
        for side in range(count):
            z, gain, dots = first_z + 2 * side * stride, splat_wide(gains[side]), splat_wide(0.0)
            if side < count - 1:
                for j in range(0, k + 1, WIDE):
                    behind = load_wide(work, b + j)
                    store_wide(work, z + stride + j, fma(gain, behind, load_wide(work, z + stride + j)))
                    dots = fma(fma(rho, load_wide(work, a + j), behind), load_wide(work, z + j), dots)
            else:
                for j in range(0, k + 1, WIDE):
                    ahead, behind = load_wide(work, a + j), load_wide(work, b + j)
                    store_wide(work, z + stride + j, fma(gain, behind, load_wide(work, z + stride + j)))
                    store_wide(work, a + j, fma(rho, behind, ahead))
                    behind = fma(rho, ahead, behind)
                    store_wide(work, b + j, behind)
                    errors, dots = (
                        fma(behind, load_wide(work, j + 1), errors),
                        fma(behind, load_wide(work, z + j), dots),
                    )
            gains[side] = total(dots) / variance
        for j in range(0, 0 if count else k + 1, WIDE):
            ahead, behind = load_wide(work, a + j), load_wide(work, b + j)
            store_wide(work, a + j, fma(rho, behind, ahead))
            behind = fma(rho, ahead, behind)
            store_wide(work, b + j, behind)
            errors = fma(behind, load_wide(work, j + 1), errors)
        error, product = total(errors), product * variance
        # Eight variances multiply without overflow, which saves seven logarithms in eight.
        if k % 8 == 7:
            log_det, product = log_det + math.log(product), 1.0
    for side in range(count):
        for j in range(n):
            work[first_z + (2 * side + 1) * stride + 1 + j] += gains[side] * work[2 * stride + j]
    return log_det + math.log(product), variance if work[0] > 0 else math.nan


@compiled()
def durbin(first_row: Array, lengths: Array) -> tuple[Array, Array]:
    """The last predictor over the root of its variance, and log|T|."""
    predictor, log_det = np.zeros(first_row.shape), np.empty(len(first_row))
    work = aligned(3 * _stride(first_row.shape[1]))
    for i in range(len(first_row)):
        n, stride = lengths[i], _stride(lengths[i])
        work[:] = 0.0
        for j in range(n):
            work[j] = first_row[i, j]
        log_det[i], variance = _levinson(work, stride, n, 0, log_det)
        for j in range(n):
            predictor[i, j] = work[stride + j] / math.sqrt(variance)
    return predictor, log_det


@compiled()
def _add_lag_sums(work: Array, out: int, left: int, right: int, n: int) -> None:
    """work[out + k] += sum_j work[left + j] work[right + j + k], four vectors of lags at a time."""
    for k in range(0, n, 4 * WIDE):
        s0, s1 = load_wide(work, out + k), load_wide(work, out + k + WIDE)
        s2, s3 = load_wide(work, out + k + 2 * WIDE), load_wide(work, out + k + 3 * WIDE)
        # Taking j in steps of a vector lets each one loaded serve four sums in turn.
        for first in range(WIDE):
            at = right + k + first
            v0, v1, v2 = load_wide(work, at), load_wide(work, at + WIDE), load_wide(work, at + 2 * WIDE)
            for j in range(first, n - k, WIDE):
                x, v3 = splat_wide(work[np.uintp(left + j)]), load_wide(work, right + k + j + 3 * WIDE)
                s0, s1, s2, s3 = fma(x, v0, s0), fma(x, v1, s1), fma(x, v2, s2), fma(x, v3, s3)
                v0, v1, v2 = v1, v2, v3
        for block, sums in enumerate((s0, s1, s2, s3)):
            store_wide(work, out + k + block * WIDE, sums)


@compiled()
def _differentiate(work: Array, stride: int, n: int, variance: float, weights: Array, gram: Array) -> float:
    """Add the low-rank columns one by one (Sherman-Morrison), and sum the diagonals of K^-1 - alpha alpha'.

    Afterwards ``gram`` is Z K^-1 Z', the last x is alpha, and the sums stand in place of the lags. Returns
    what log|K| gains. A weight of -1 stands for an infinite one, the free coefficient of a missing point.
    """
    a, left, first_z, first_x, count, log_det = (
        stride,
        2 * stride,
        3 * stride,
        4 * stride + 1,
        len(weights) + 1,
        0.0,
    )
    for p in range(count):
        for q in range(count):
            dots = splat_wide(0.0)
            for j in range(0, n, WIDE):
                dots = fma(
                    load_wide(work, first_z + 2 * p * stride + j),
                    load_wide(work, first_x + 2 * q * stride + j),
                    dots,
                )
            gram[p, q] = total(dots)

    # The k-th diagonal of T^-1 sums to sum_j (n - k - 2j) a[j] a[j+k] / v.
    for j in range(n):
        work[j], work[left + j] = 0.0, work[a + j] / variance
    _add_lag_sums(work, 0, left, a, n)
    for j in range(n):
        work[j] *= n - j
        work[left + j] *= -2.0 * j
    _add_lag_sums(work, 0, left, a, n)

    for p in range(count):
        x, gain = first_x + 2 * p * stride, -1.0
        if p < count - 1:
            factor = gram[p, p] if weights[p] < 0 else 1 + weights[p] * gram[p, p]
            gain, log_det, row = -abs(weights[p]) / factor, log_det + math.log(factor), gram[p].copy()
            for q in range(count):
                for s in range(count):
                    gram[q, s] += gain * row[q] * row[s]
                for j in range(n if q > p else 0):
                    work[first_x + 2 * q * stride + j] += gain * row[q] * work[x + j]
        for j in range(n):
            work[left + j] = gain * work[x + j]
        _add_lag_sums(work, 0, left, x, n)
    return log_det


@compiled()
def likelihood(
    stationary: Array, noise: Array, weights: Array, y: Array, columns: Array, lengths: Array, gaps: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The negative log-likelihood and its derivatives by the first four arguments."""
    batch, given = weights.shape
    value, by_noise, by_weights = np.empty(batch), np.empty(batch), np.empty((batch, given))
    by_stationary, alpha = np.zeros(y.shape), np.zeros(y.shape)
    work = aligned((5 + 2 * (given + gaps.shape[1])) * _stride(y.shape[1]))
    for i in range(batch):
        n, stride, missing = lengths[i], _stride(lengths[i]), (gaps[i] >= 0).sum()
        rank, own = given + missing, np.full(given + missing, -1.0)
        last_z, gram = (3 + 2 * rank) * stride, np.empty((rank + 1, rank + 1))
        work[: last_z + 2 * stride] = 0.0
        for j in range(n):
            work[j], work[last_z + j] = stationary[i, j], y[i, j]
        work[0] += noise[i]
        for p in range(given):
            own[p] = weights[i, p]
            for j in range(n):
                work[(3 + 2 * p) * stride + j] = columns[i, p, j]
        for p in range(missing):
            work[(3 + 2 * (given + p)) * stride + gaps[i, p]] = 1.0
        log_det, variance = _levinson(work, stride, n, rank + 1, np.empty(rank + 1))
        log_det += _differentiate(work, stride, n, variance, own, gram)
        value[i] = (gram[rank, rank] + log_det + (n - missing) * LOG_2PI) / 2
        for p in range(given):
            by_weights[i, p] = (gram[p, p] - gram[p, rank] ** 2) / 2
        for j in range(n):
            by_stationary[i, j], alpha[i, j] = work[j], work[last_z + stride + 1 + j]
        by_stationary[i, 0] /= 2
        by_noise[i] = by_stationary[i, 0]
    return value, by_stationary, by_noise, by_weights, alpha


@compiled(fastmath={"contract"})
def _add_row(diagonals: Array, a: Array, b: Array, first: float, second: float) -> None:
    for j in range(len(diagonals)):
        diagonals[j] += first * a[j] - second * b[j]


@compiled()
def inverse_rows(a: Array, b: Array, rows: Array) -> Array:
    """Rows of Q = T^-1 by Trench's recurrence, Q[i, j] = Q[i-1, j-1] + a[i] a[j] - b[i] b[j].

    ``rows`` (B, m) is in descending order, padded with -1.
    """
    n = a.shape[1]
    result = np.zeros((len(a), rows.shape[1], n))
    for i in range(len(a)):
        diagonals = np.zeros(2 * n)
        done = 0
        for slot in range(rows.shape[1] - 1, -1, -1):
            row = rows[i, slot]
            if row >= 0:
                for k in range(done, row + 1):
                    _add_row(diagonals[n - k : 2 * n - k], a[i], b[i], a[i, k], b[i, k])
                done = row + 1
                for j in range(n):
                    result[i, slot, j] = diagonals[n - row + j]
    return result
