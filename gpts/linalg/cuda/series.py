"""The covariance K of one series in a Triton program, all in float64: factorisation and likelihood.

A program walks along its series in tiles, so lengths and the number of columns are run-time values
and only the tile size causes a compilation. Three rules keep the kernels right on a device:

- The threads of a program share their work through global memory. A barrier stands between a write
  and any read of the same address, and between a read and the next write.
- Triton makes float32 of a float argument and of a float variable, so no argument is a float, every
  accumulator is created as float64, and a literal that float32 would round goes through `exact`.
- The offset of a series is int64. Offsets within a series are int32.

A series' *record* is its factorisation: the predictor a, then rows of n entries, each followed by its gain.
K^-1 is T^-1 less gain * row row' for each gap and each column. The row after those is K^-1 y, with gain 1.
"""

import triton
import triton.language as tl

from gpts.linalg import solver

_LOG_2PI = tl.constexpr(solver.LOG_2PI)


@triton.jit
def exact(value: tl.constexpr) -> tl.tensor:
    return tl.full([], value, tl.float64)


@triton.jit
def correction(record: tl.tensor, q: tl.tensor, n: tl.tensor) -> tl.tensor:
    return record + (n + q * (n + 1))


@triton.jit
def place(
    member: tl.tensor,
    lengths: tl.tensor,
    gaps: tl.tensor,
    records: tl.tensor,
    width: tl.tensor,
    most: tl.tensor,
    rank: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """A member's length, gaps, number of gaps and record. ``gaps`` is (B, most), padded with -1."""
    own, missing = gaps + member * most, 0
    for k in range(most):
        missing += (tl.load(own + k) >= 0).to(tl.int32)
    record = records + member * (2 + most + rank) * (width + 1)
    return tl.load(lengths + member).to(tl.int32), own, missing, record


@triton.jit
def is_observed(i: tl.tensor, gaps: tl.tensor, missing: tl.tensor, n: tl.tensor) -> tl.tensor:
    seen = i < n
    for k in range(missing):
        seen &= i != tl.load(gaps + k)
    return seen


@triton.jit
def dot(x: tl.tensor, y: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    total = tl.full([TILE], 0, tl.float64)
    for start in range(0, n, TILE):
        i = start + tl.arange(0, TILE)
        total += tl.load(x + i, i < n, 0.0) * tl.load(y + i, i < n, 0.0)
    return tl.sum(total, 0)


@triton.jit
def durbin(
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
def solve(
    z: tl.tensor,
    x: tl.tensor,
    a: tl.tensor,
    count: tl.tensor,
    work: tl.tensor,
    n: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """x = (T^-1 - the first ``count`` corrections of the record ``a``) z. ``work`` is (2n).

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
            row = correction(a, q, n)
            total -= tl.load(row + n) * dot(row, z, n, TILE) * tl.load(row + i, i < n, 0.0)
        tl.store(x + i, total, i < n)
    tl.debug_barrier()


@triton.jit
def factorise(
    lags: tl.tensor,
    noise: tl.tensor,
    weights: tl.tensor,
    y: tl.tensor,
    columns: tl.tensor,
    gaps: tl.tensor,
    a: tl.tensor,
    work: tl.tensor,
    n: tl.tensor,
    missing: tl.tensor,
    width: tl.tensor,
    rank: tl.tensor,
    TILE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Fill the record ``a``, and return log|K| and the negative log-likelihood. ``work`` is (3n).

    The corrections join one by one (Sherman-Morrison). A gap is a unit column of infinite weight.
    """
    log_det, own = durbin(lags, tl.load(lags) + noise, a, work, n, TILE), exact(0)
    z, count = work + 2 * n, missing + rank
    for q in range(count + 1):
        is_gap, is_column, row = q < missing, (q >= missing) & (q < count), correction(a, q, n)
        gap = tl.load(gaps + q, is_gap, -1)
        for start in range(0, n, TILE):
            i = start + tl.arange(0, TILE)
            entry = tl.load(columns + (q - missing) * width + i, is_column & (i < n), 0.0)
            entry += tl.load(y + i, (q == count) & (i < n), 0.0)
            tl.store(z + i, tl.where(i == gap, 1.0, entry), i < n)
        tl.debug_barrier()
        solve(z, row, a, q, work, n, TILE)
        own, weight = dot(z, row, n, TILE), tl.load(weights + (q - missing), is_column, 1.0)
        pivot = tl.where(is_column, 1 + weight * own, tl.where(is_gap, own, 1.0))
        pivot = tl.where(pivot > 0, pivot, float("nan"))
        log_det += tl.log(pivot)
        tl.store(row + n, weight / pivot)
        tl.debug_barrier()
    return log_det, 0.5 * (own + log_det + (n - missing).to(tl.float64) * exact(_LOG_2PI))


@triton.jit
def by_weight(
    column: tl.tensor,
    weight: tl.tensor,
    a: tl.tensor,
    own: tl.tensor,
    count: tl.tensor,
    n: tl.tensor,
    TILE: tl.constexpr,
) -> tl.tensor:
    """The derivative by the weight of the column that made the correction ``own``, of ``count``."""
    total = dot(column, correction(a, own, n), n, TILE)
    total /= 1 + weight * total
    for q in range(own + 1, count + 1):
        row = correction(a, q, n)
        shared = dot(column, row, n, TILE)
        total -= tl.load(row + n) * shared * shared
    return 0.5 * total


@triton.jit
def by_lags(a: tl.tensor, start: tl.tensor, count: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    """The derivatives by a tile of lags, which are zero from n on."""
    k = start + tl.arange(0, TILE)
    # The k-th diagonal of T^-1 sums to sum_j (n - k - 2j) a[j] a[j+k].
    total, ramp = tl.full([TILE], 0, tl.float64), (n - k).to(tl.float64)
    for j in range(n - start):
        total += ramp * tl.load(a + j) * tl.load(a + j + k, k < n - j, 0.0)
        ramp -= 2
    for q in range(count + 1):
        row = correction(a, q, n)
        total -= tl.load(row + n) * correlate(row, n - start, row, k, n, TILE)
    return tl.where(k == 0, 0.5 * total, total)


@triton.jit
def correlate(
    x: tl.tensor, terms: tl.tensor, z: tl.tensor, k: tl.tensor, end: tl.tensor, TILE: tl.constexpr
) -> tl.tensor:
    """sum_j x[j] z[j + k] for a tile of lags k, with z taken as zero from ``end`` on."""
    total = tl.full([TILE], 0, tl.float64)
    for j in range(terms):
        total += tl.load(x + j) * tl.load(z + j + k, k < end - j, 0.0)
    return total
