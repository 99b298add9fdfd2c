"""Numba kernels for short series, vectorised across them: each lane of a register is one series."""

import math
from typing import Any

import numba
import numpy as np

from gpts.compiling import compiled
from gpts.linalg.cpu.simd import LANES, aligned, fma, if_positive, load, splat, store
from gpts.linalg.solver import LOG_2PI

Array = np.ndarray
# Zero rows after each working array, which the unrolled loops may read.
_SLACK = 8


@compiled()
def _add_lag_sums(work: Array, out: int, left: int, right: int, n: int) -> None:
    """work[out + k] += sum_j work[left + j] work[right + j + k], eight lags at a time."""
    for k in range(0, n, 8):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0.0)
        for j in range(n - k):
            x, at = load(work, left + j), right + j + k
            s0 = fma(x, load(work, at), s0)
            s1 = fma(x, load(work, at + 1), s1)
            s2 = fma(x, load(work, at + 2), s2)
            s3 = fma(x, load(work, at + 3), s3)
            s4 = fma(x, load(work, at + 4), s4)
            s5 = fma(x, load(work, at + 5), s5)
            s6 = fma(x, load(work, at + 6), s6)
            s7 = fma(x, load(work, at + 7), s7)
        for lag, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            store(work, out + k + lag, load(work, out + k + lag) + total)


@compiled(inline="always")
def _dots_back(work: Array, last: int, a: int, x: int, w: int, count: int) -> Any:
    """sum_j work[last - j] work[v + j] for v in a, x, w, which must be zero after ``count`` rows."""
    a0 = a1 = x0 = x1 = w0 = w1 = splat(0.0)
    for j in range(0, count, 2):
        even, odd = load(work, last - j), load(work, last - j - 1)
        a0, a1 = fma(even, load(work, a + j), a0), fma(odd, load(work, a + j + 1), a1)
        x0, x1 = fma(even, load(work, x + j), x0), fma(odd, load(work, x + j + 1), x1)
        w0, w1 = fma(even, load(work, w + j), w0), fma(odd, load(work, w + j + 1), w1)
    return a0 + a1, x0 + x1, w0 + w1


@compiled(inline="always")
def _add_reversed(work: Array, x: int, j: int, k: int, gain: Any, low: Any, high: Any) -> None:
    """Add ``gain`` times a reversed vector, whose entries j and k - j are ``low`` and ``high``."""
    first, second = load(work, x + j), load(work, x + k - j)
    store(work, x + j, fma(gain, high, first))
    store(work, x + k - j, fma(gain, low, second))


@compiled()
def _levinson(work: Array, stride: int, count: int, n: int, scalars: Array) -> None:
    """Solve T x = z for ``count`` right-hand sides, two at a time; lanes past their length stand still.

    ``work`` holds arrays ``stride`` rows apart: the lags, the predictor, two for scratch, then each
    z followed by its x. ``scalars`` holds rows: length (given), log|T|, last variance, scratch.
    """
    lags, a, first_x = _SLACK, _SLACK + stride, _SLACK + 5 * stride
    zero, one, nan = splat(0.0), splat(1.0), splat(math.nan)
    store(work, a, one)
    variance, product = load(work, lags), one
    for k in range(n):
        inside, reflection = load(scalars, 0) - splat(k), zero
        for side in range(0, count, 2):
            x, w = first_x + 2 * side * stride, first_x + 2 * (side + 1) * stride
            error, x_error, w_error = _dots_back(work, lags + k, a, x, w, k)
            # The predictor advances with the first pair, and stays as it is for the others.
            reflection = if_positive(inside, zero - error / variance, zero) if side == 0 else zero
            variance = variance * (one - reflection * reflection)
            variance = if_positive(variance, variance, nan)
            precision = if_positive(inside, one / variance, zero)
            x_gain = (load(work, x - stride + k) - x_error) * precision
            w_gain = (load(work, w - stride + k) - w_error) * precision
            for j in range(k // 2 + 1):
                low, high = load(work, a + j), load(work, a + k - j)
                low, high = fma(reflection, high, low), fma(reflection, low, high)
                store(work, a + j, low)
                store(work, a + k - j, high)
                _add_reversed(work, x, j, k, x_gain, low, high)
                _add_reversed(work, w, j, k, w_gain, low, high)
        # Eight variances multiply without overflow, which saves seven logarithms in eight.
        product = product * if_positive(inside, variance, one)
        if k % 8 == 7 or k == n - 1:
            store(scalars, 3, product)
            product = one
            for lane in range(LANES):
                scalars[1, lane] += math.log(scalars[3, lane])
    store(scalars, 2, variance)


@compiled()
def _differentiate(work: Array, stride: int, rank: int, n: int, scalars: Array, gram: Array) -> None:
    """Add the low-rank columns one by one (Sherman-Morrison), and sum the diagonals of K^-1 - aa'.

    Afterwards ``gram`` is Z K^-1 Z', the last x is alpha, the first scratch array holds the sums, and
    each weight in ``scalars[4:]`` has become its factor of the determinant. A weight of -1 stands for
    an infinite one, the free coefficient of a missing point.
    """
    a, out, left, first_z = _SLACK + stride, _SLACK + 2 * stride, _SLACK + 3 * stride, _SLACK + 4 * stride
    first_x, count, zero = first_z + stride, rank + 1, splat(0.0)
    for p in range(count):
        for q in range(count):
            total = zero
            for j in range(n):
                total = fma(
                    load(work, first_z + 2 * p * stride + j), load(work, first_x + 2 * q * stride + j), total
                )
            store(gram, p * count + q, total)

    # The k-th diagonal of T^-1 sums to sum_j (n - k - 2j) a[j] a[j+k] / v.
    precision = splat(1.0) / load(scalars, 2)
    for j in range(n):
        store(work, left + j, load(work, a + j) * precision)
    _add_lag_sums(work, out, left, a, n)
    for j in range(n):
        store(work, out + j, load(work, out + j) * (load(scalars, 0) - splat(j)))
        store(work, left + j, load(work, left + j) * splat(-2.0 * j))
    _add_lag_sums(work, out, left, a, n)

    for p in range(count):
        x, gain = first_x + 2 * p * stride, splat(-1.0)
        if p < rank:
            weight, one = load(scalars, 4 + p), splat(1.0)
            base, weight = if_positive(zero - weight, zero, one), if_positive(zero - weight, one, weight)
            factor = fma(weight, load(gram, p * count + p), base)
            store(scalars, 4 + p, factor)
            gain = zero - weight / factor
            for q in range(count):
                store(gram, count * count + q, load(gram, p * count + q))
            for q in range(count):
                pull, other = gain * load(gram, count * count + q), first_x + 2 * q * stride
                for s in range(count):
                    at = q * count + s
                    store(gram, at, fma(pull, load(gram, count * count + s), load(gram, at)))
                if q > p:
                    for j in range(n):
                        store(work, other + j, fma(pull, load(work, x + j), load(work, other + j)))
        for j in range(n):
            store(work, left + j, gain * load(work, x + j))
        _add_lag_sums(work, out, left, x, n)


@compiled()
def _workspace(rows: int) -> Array:
    """An array (rows, LANES) that starts on a cache line."""
    return aligned(rows * LANES).reshape(rows, LANES)


@compiled(inline="always")
def _clear(work: Array, start: int, count: int) -> None:
    for row in range(start, start + count):
        store(work, row, splat(0.0))


@compiled(inline="always")
def _into_lane(work: Array, start: int, lane: int, values: Array, count: int) -> None:
    # Unsigned indices spare Numba's test for negative ones.
    for j in range(count):
        work[numba.uintp(start + j), numba.uintp(lane)] = values[numba.uintp(j)]


@compiled(inline="always")
def _from_lane(work: Array, start: int, lane: int, values: Array, count: int) -> None:
    for j in range(count):
        values[numba.uintp(j)] = work[numba.uintp(start + j), numba.uintp(lane)]


@compiled()
def inverse_products(a: Array, b: Array, rows: Array, lengths: Array, solve: bool) -> Array:
    """For each z in ``rows`` (B, k, n): T^-1 z if ``solve``, else z' T^-1 z as (B, k, 1)."""
    stride = rows.shape[2] + _SLACK
    result, work = np.zeros((len(rows), rows.shape[1], rows.shape[2] if solve else 1)), _workspace(6 * stride)
    z, half, backward, out = 2 * stride, 3 * stride, 4 * stride, 5 * stride
    for first in range(0, len(a), LANES):
        lanes = min(LANES, len(a) - first)
        n = lengths[first : first + lanes].max()
        _clear(work, 0, 6 * stride)
        for lane in range(lanes):
            _into_lane(work, 0, lane, a[first + lane], lengths[first + lane])
            _into_lane(work, stride, lane, b[first + lane], lengths[first + lane])
        for row in range(rows.shape[1]):
            for lane in range(lanes):
                _into_lane(work, z, lane, rows[first + lane, row], lengths[first + lane])
            _clear(work, out, n)
            total = splat(0.0)
            for factor, sign in ((0 * stride, 1.0), (stride, -1.0)):
                _clear(work, half, n + _SLACK)
                _add_lag_sums(work, half, factor, z, n)
                for j in range(n):
                    signed = load(work, half + j) * splat(sign)
                    store(work, backward + n - 1 - j, signed)
                    total = fma(signed, load(work, half + j), total)
                if solve:  # a convolution is a lag sum with the sequence and the result reversed
                    _add_lag_sums(work, out, factor, backward, n)
            for j in range(n if solve else 1):
                store(work, half + j, load(work, out + n - 1 - j) if solve else total)
            for lane in range(lanes):
                _from_lane(work, half, lane, result[first + lane, row], lengths[first + lane] if solve else 1)
    return result


@compiled()
def likelihood(
    stationary: Array, noise: Array, weights: Array, y: Array, columns: Array, lengths: Array, gaps: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The negative log-likelihood and its derivatives by the first four arguments, LANES series at once."""
    batch, given = weights.shape
    rank = given + gaps.shape[1]
    value, by_noise, by_weights = np.empty(batch), np.empty(batch), np.empty((batch, given))
    by_stationary, alpha = np.zeros(y.shape), np.zeros(y.shape)
    count = rank + 1
    arrays = 4 + 2 * (count + count % 2)
    work = _workspace(_SLACK + arrays * (y.shape[1] + _SLACK))
    scalars, gram = np.empty((4 + rank, LANES)), np.empty((count * count + count, LANES))
    for first in range(0, batch, LANES):
        lanes = min(LANES, batch - first)
        n = lengths[first : first + lanes].max()
        stride = n + _SLACK
        first_z = _SLACK + 4 * stride
        last_z = first_z + 2 * rank * stride
        _clear(work, 0, _SLACK + arrays * stride)
        for lane in range(LANES):
            i = first + min(lane, lanes - 1)
            scalars[0, lane], scalars[1, lane] = lengths[i], 0.0
            _into_lane(work, _SLACK, lane, stationary[i], lengths[i])
            _into_lane(work, last_z, lane, y[i], lengths[i])
            work[_SLACK, lane] += noise[i]
            for p in range(given):
                scalars[4 + p, lane] = weights[i, p]
                _into_lane(work, first_z + 2 * p * stride, lane, columns[i, p], lengths[i])
            for p in range(given, rank):
                gap = gaps[i, p - given]
                scalars[4 + p, lane] = -1.0 if gap >= 0 else 0.0
                work[first_z + 2 * p * stride + max(gap, 0), lane] = gap >= 0
        _levinson(work, stride, count, n, scalars)
        _differentiate(work, stride, rank, n, scalars, gram)
        for lane in range(lanes):
            i = first + lane
            total = gram[count * count - 1, lane] + scalars[1, lane] + lengths[i] * LOG_2PI
            for p in range(rank):
                total += math.log(scalars[4 + p, lane])
                if p < given:
                    by_weights[i, p] = (gram[p * count + p, lane] - gram[p * count + rank, lane] ** 2) / 2
                elif gaps[i, p - given] >= 0:
                    total -= LOG_2PI
            value[i] = total / 2
            _from_lane(work, _SLACK + 2 * stride, lane, by_stationary[i], lengths[i])
            _from_lane(work, last_z + stride, lane, alpha[i], lengths[i])
            by_stationary[i, 0] /= 2
            by_noise[i] = by_stationary[i, 0]
    return value, by_stationary, by_noise, by_weights, alpha
