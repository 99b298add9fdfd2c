"""The Triton kernels of the Toeplitz solver, on contiguous arrays. They keep the rules of `series`."""

import triton
import triton.language as tl

from gpts.linalg.cuda import series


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
    """`Backend.durbin`. ``work`` is (B, 2 width)."""
    member = tl.program_id(0).to(tl.int64)
    row, n = member * width, tl.load(lengths + member).to(tl.int32)
    total = series.durbin(first_row + row, tl.load(first_row + row), predictor + row, work + 2 * row, n, TILE)
    tl.store(log_det + member, total)


@triton.jit(do_not_specialize=range(18))
def condition(
    lengths: tl.tensor,
    gaps: tl.tensor,
    records: tl.tensor,
    width: tl.tensor,
    most: tl.tensor,
    rank: tl.tensor,
    stationary: tl.tensor,
    noise: tl.tensor,
    weights: tl.tensor,
    y: tl.tensor,
    columns: tl.tensor,
    log_det: tl.tensor,
    solved: tl.tensor,
    diagonal: tl.tensor,
    value: tl.tensor,
    by_lags: tl.tensor,
    by_weights: tl.tensor,
    work: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """The records, `Solver.condition`, K^-1's diagonal and `Solver.gradients`. ``work`` is (B, 3 width)."""
    member = tl.program_id(0).to(tl.int64)
    n, gaps, missing, a = series.place(member, lengths, gaps, records, width, most, rank)
    row, count = member * width, missing + rank
    columns, weights, work = columns + row * rank, weights + member * rank, work + 3 * row
    determinant, total = series.factorise(
        stationary + row,
        tl.load(noise + member),
        weights,
        y + row,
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
    tl.store(log_det + member, determinant)
    tl.store(value + member, total)

    solved += row * (1 + rank)
    _copy_observed(series.correction(a, count, n), solved, gaps, missing, n, width, TILE)
    for p in range(rank):
        column = columns + p * width
        slope = series.by_weight(column, tl.load(weights + p), a, missing + p, count, n, TILE)
        tl.store(by_weights + member * rank + p, slope)
        series.solve(column, work + 2 * n, a, count, work, n, TILE)
        _copy_observed(work + 2 * n, solved + (1 + p) * width, gaps, missing, n, width, TILE)

    before = series.exact(0)
    for start in range(0, width, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(by_lags + row + i, series.by_lags(a, start, count, n, TILE), i < width)
        rise, fall = tl.load(a + i, i < n, 0.0), tl.load(a + n - i, (i > 0) & (i < n), 0.0)
        steps = rise * rise - fall * fall
        entries = before + tl.cumsum(steps, 0)
        before += tl.sum(steps, 0)
        for q in range(count):
            own = series.correction(a, q, n)
            entry = tl.load(own + i, i < n, 0.0)
            entries -= tl.load(own + n) * entry * entry
        tl.store(
            diagonal + row + i, tl.where(series.is_observed(i, gaps, missing, n), entries, 0.0), i < width
        )


@triton.jit
def _copy_observed(
    source: tl.tensor,
    target: tl.tensor,
    gaps: tl.tensor,
    missing: tl.tensor,
    n: tl.tensor,
    size: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """``target`` has ``size`` entries, and is zero where nothing was observed."""
    for start in range(0, size, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(target + i, tl.load(source + i, series.is_observed(i, gaps, missing, n), 0.0), i < size)
    tl.debug_barrier()


@triton.jit(do_not_specialize=range(10))
def solve(
    lengths: tl.tensor,
    gaps: tl.tensor,
    records: tl.tensor,
    width: tl.tensor,
    most: tl.tensor,
    rank: tl.tensor,
    rows: tl.tensor,
    each: tl.tensor,
    solved: tl.tensor,
    work: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """`Factorisation.solve`, a program to a row of ``rows`` (B, each, width). ``work`` is thrice that."""
    index = tl.program_id(0).to(tl.int64)
    n, gaps, missing, a = series.place(index // each, lengths, gaps, records, width, most, rank)
    work += 3 * index * width
    own = work + 2 * n
    _copy_observed(rows + index * width, solved + index * width, gaps, missing, n, width, TILE)
    series.solve(solved + index * width, own, a, missing + rank, work, n, TILE)
    _copy_observed(own, solved + index * width, gaps, missing, n, width, TILE)


@triton.jit(do_not_specialize=range(12))
def sliding(
    lengths: tl.tensor,
    gaps: tl.tensor,
    records: tl.tensor,
    width: tl.tensor,
    most: tl.tensor,
    rank: tl.tensor,
    table: tl.tensor,
    windows: tl.tensor,
    rows: tl.tensor,
    each: tl.tensor,
    quadratic: tl.tensor,
    products: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """`GridFactorisation.sliding`. The sums run down from the table's end, beyond which they are zero."""
    member = tl.program_id(0).to(tl.int64)
    n, gaps, missing, a = series.place(member, lengths, gaps, records, width, most, rank)
    table += member * (windows + width - 1)
    end, after = windows + n - 1, series.exact(0)
    tiles = (end + TILE - 1) // TILE
    for tile in range(tiles):
        start = (tiles - 1 - tile) * TILE
        j = start + (TILE - 1 - tl.arange(0, TILE))
        by_a, by_b = tl.full([TILE], 0, tl.float64), tl.full([TILE], 0, tl.float64)
        for m in range(tl.minimum(n + 1, end - start)):
            entry = tl.load(table + m + j, j < end - m, 0.0)
            by_a += tl.load(a + m, m < n, 0.0) * entry
            by_b += tl.load(a + n - m, m > 0, 0.0) * entry
        falls = (by_a - by_b) * (by_a + by_b)
        total = after + tl.cumsum(falls, 0)
        after += tl.sum(falls, 0)
        if start < windows:
            for q in range(missing + rank):
                own = series.correction(a, q, n)
                shared = series.correlate(own, n, table, j, end, TILE)
                total -= tl.load(own + n) * shared * shared
            tl.store(quadratic + member * windows + j, total, j < windows)
            for k in range(each):
                product = series.correlate(rows + (member * each + k) * width, n, table, j, end, TILE)
                tl.store(products + (member * each + k) * windows + j, product, j < windows)
