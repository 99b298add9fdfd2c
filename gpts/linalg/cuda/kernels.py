"""Triton kernels of the Toeplitz solver: one program to a series, all in float64.

A program walks along its series in tiles, so lengths and the number of columns are run-time values
and only the tile size causes a compilation. Three rules keep the kernels right on a device:

- The threads of a program share their work through global memory. A barrier stands between a write
  and any read of the same address, and between a read and the next write.
- Triton makes float32 of a float argument and of a float variable, so no argument is a float, every
  accumulator is created as float64, and every bare literal is exact in float32.
- The offset of a series is int64. Offsets within a series are int32.
"""

import triton
import triton.language as tl

from gpts.linalg import solver

_LOG_2PI = tl.constexpr(solver.LOG_2PI)


@triton.jit
def _dot(x: tl.tensor, y: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    total = tl.full([TILE], 0, tl.float64)
    for start in range(0, n, TILE):
        i = start + tl.arange(0, TILE)
        total += tl.load(x + i, i < n, 0.0) * tl.load(y + i, i < n, 0.0)
    return tl.sum(total, 0)


@triton.jit
def _durbin(
    lags: tl.tensor, variance: tl.tensor, a: tl.tensor, work: tl.tensor, n: tl.tensor, TILE: tl.constexpr
) -> tl.tensor:
    """Write the last predictor over the root of its variance to ``a``, and return log|T|.

    ``variance`` stands for lag 0. Each step reads one half of ``work`` (2n) and writes the other.
    """
    tl.store(work, 1.0)
    tl.debug_barrier()
    variance = tl.where(variance > 0, variance, float("nan"))
    log_det = tl.log(variance)
    error = tl.load(lags + 1, n > 1, 0.0)
    for k in range(1, n):
        old, new = work + (k - 1) % 2 * n, work + k % 2 * n
        reflection = -error / variance
        errors = tl.full([TILE], 0, tl.float64)
        for start in range(0, k + 1, TILE):
            j = start + tl.arange(0, TILE)
            entry = tl.load(old + j, j < k, 0.0) + reflection * tl.load(old + k - j, (j > 0) & (j <= k), 0.0)
            tl.store(new + j, entry, j <= k)
            errors += entry * tl.load(lags + k + 1 - j, (j <= k) & (k + 1 - j < n), 0.0)
        tl.debug_barrier()
        error = tl.sum(errors, 0)
        variance *= 1 - reflection * reflection
        variance = tl.where(variance > 0, variance, float("nan"))
        log_det += tl.log(variance)
    last, scale = work + (n - 1) % 2 * n, 1 / tl.sqrt(variance)
    for start in range(0, n, TILE):
        j = start + tl.arange(0, TILE)
        tl.store(a + j, scale * tl.load(last + j, j < n, 0.0), j < n)
    tl.debug_barrier()
    return log_det


@triton.jit
def _solve(
    z: tl.tensor,
    x: tl.tensor,
    a: tl.tensor,
    solved: tl.tensor,
    gains: tl.tensor,
    count: tl.tensor,
    work: tl.tensor,
    n: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """x = (T^-1 - sum_q gains[q] solved[q] solved[q]') z, over the first ``count`` rows of ``solved``.

    T^-1 = L(a) L(a)' - L(b) L(b)' with b[m] = a[n - m] (Gohberg-Semencul). Unlike Levinson's solve,
    these sums need no barrier and no reduction between their terms.
    """
    for start in range(0, n, TILE):
        i = start + tl.arange(0, TILE)
        first, second = tl.full([TILE], 0, tl.float64), tl.full([TILE], 0, tl.float64)
        for m in range(n - start):
            ahead = tl.load(z + m + i, i < n - m, 0.0)
            first += tl.load(a + m) * ahead
            second += tl.load(a + n - m, m > 0, 0.0) * ahead
        tl.store(work + i, first, i < n)
        tl.store(work + n + i, second, i < n)
    tl.debug_barrier()
    for start in range(0, n, TILE):
        i = start + tl.arange(0, TILE)
        total = tl.full([TILE], 0, tl.float64)
        for m in range(tl.minimum(start + TILE, n)):
            behind, inside = work + (i - m), (i >= m) & (i < n)
            total += tl.load(a + m) * tl.load(behind, inside, 0.0)
            total -= tl.load(a + n - m, m > 0, 0.0) * tl.load(behind + n, inside, 0.0)
        for q in range(count):
            row = solved + q * n
            total -= tl.load(gains + q) * _dot(row, z, n, TILE) * tl.load(row + i, i < n, 0.0)
        tl.store(x + i, total, i < n)
    tl.debug_barrier()


@triton.jit
def _lag_sums(x: tl.tensor, k: tl.tensor, terms: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    """sum_j x[j] x[j + k] for a tile of lags k."""
    total = tl.full([TILE], 0, tl.float64)
    for j in range(terms):
        total += tl.load(x + j) * tl.load(x + j + k, k < n - j, 0.0)
    return total


@triton.jit(do_not_specialize=range(6))
def durbin(
    first_row: tl.tensor,
    lengths: tl.tensor,
    predictor: tl.tensor,
    log_det: tl.tensor,
    work: tl.tensor,
    width: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """`Backend.durbin` on contiguous (B, width) arrays. ``work`` is (B, 2 width)."""
    series = tl.program_id(0).to(tl.int64)
    row, n = series * width, tl.load(lengths + series).to(tl.int32)
    total = _durbin(first_row + row, tl.load(first_row + row), predictor + row, work + 2 * row, n, TILE)
    tl.store(log_det + series, total)


@triton.jit(do_not_specialize=range(14))
def likelihood(
    stationary: tl.tensor,
    noise: tl.tensor,
    weights: tl.tensor,
    y: tl.tensor,
    columns: tl.tensor,
    lengths: tl.tensor,
    value: tl.tensor,
    by_stationary: tl.tensor,
    by_noise: tl.tensor,
    by_weights: tl.tensor,
    alpha: tl.tensor,
    work: tl.tensor,
    width: tl.tensor,
    rank: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """`Backend.fused` on contiguous arrays. ``work`` is (B, (3 + rank) width + rank)."""
    series = tl.program_id(0).to(tl.int64)
    row, n = series * width, tl.load(lengths + series).to(tl.int32)
    lags, y, alpha, by_stationary = stationary + row, y + row, alpha + row, by_stationary + row
    columns, weights, by_weights = columns + row * rank, weights + series * rank, by_weights + series * rank
    work += row * (3 + rank) + series * rank
    a, solved, gains = work + 2 * n, work + 3 * n, work + (3 + rank) * n

    log_det = _durbin(lags, tl.load(lags) + tl.load(noise + series), a, work, n, TILE)
    # The columns join one by one (Sherman-Morrison); each is solved against those before it.
    for p in range(rank):
        z, x, weight = columns + p * width, solved + p * n, tl.load(weights + p)
        _solve(z, x, a, solved, gains, p, work, n, TILE)
        factor = 1 + weight * _dot(z, x, n, TILE)
        factor = tl.where(factor > 0, factor, float("nan"))
        log_det += tl.log(factor)
        tl.store(gains + p, weight / factor)
        tl.debug_barrier()
    _solve(y, alpha, a, solved, gains, rank, work, n, TILE)
    constant = n.to(tl.float64) * tl.full([], _LOG_2PI, tl.float64)
    tl.store(value + series, 0.5 * (_dot(y, alpha, n, TILE) + log_det + constant))

    for p in range(rank):
        z = columns + p * width
        own = _dot(z, solved + p * n, n, TILE)
        quadratic = own / (1 + tl.load(weights + p) * own)
        for q in range(p + 1, rank):
            shared = _dot(z, solved + q * n, n, TILE)
            quadratic -= tl.load(gains + q) * shared * shared
        explained = _dot(z, alpha, n, TILE)
        tl.store(by_weights + p, 0.5 * (quadratic - explained * explained))

    for start in range(0, n, TILE):
        k = start + tl.arange(0, TILE)
        total = -_lag_sums(alpha, k, n - start, n, TILE)
        for q in range(rank):
            total -= tl.load(gains + q) * _lag_sums(solved + q * n, k, n - start, n, TILE)
        # The k-th diagonal of T^-1 sums to sum_j (n - k - 2j) a[j] a[j+k].
        ramp = (n - k).to(tl.float64)
        for j in range(n - start):
            total += ramp * tl.load(a + j) * tl.load(a + j + k, k < n - j, 0.0)
            ramp -= 2
        total = tl.where(k == 0, 0.5 * total, total)
        tl.store(by_stationary + k, total, k < n)
        tl.store(by_noise + series + k, total, k == 0)
