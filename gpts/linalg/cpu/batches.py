"""The compiled solver's entries from Python: loops over the members of a batch.

Each takes the members' ``lengths``, and their `listing` and arrays from `gpts.linalg.cpu.layout`. Its
results go to its last arguments, which start as zeros.
"""

import numpy as np

from gpts.compiling import compiled, inner
from gpts.linalg.cpu import complete, fft, gaps, series, sparse
from gpts.linalg.cpu.cholesky import PANEL
from gpts.linalg.cpu.layout import Series, place
from gpts.linalg.cpu.rows import STRIP, add, combine, copy, copy_padded, dot, fill, pitch_of
from gpts.linalg.cpu.simd import WIDE, Pointer, aligned, conj, load_complex, row, store_complex

Array = np.ndarray

# Up to this many windows, plain sums are faster than FFTs.
_DIRECT = 2 * STRIP


@compiled()
def condition(
    lengths: Array,
    listed: Array,
    records: Array,
    scratch: Array,
    roots: Array,
    y: Array,
    columns: Array,
    first_row: Array,
    weights: Array,
    begun: Array,
    log_det: Array,
    solved: Array,
) -> None:
    """Factorise K, and solve for y and the columns. Members that are ``begun`` have their a and log|T|."""
    given, width = columns.shape[1], columns.shape[2]
    for i in range(len(lengths)):
        s = place(i, lengths, listed, row(records, i), scratch, roots, given)
        series.take_data(s, row(y, i), row(columns, i), width)
        copy_padded(s.lags, row(first_row, i), s.n)
        own = row(weights, i)
        log_det[i] += series.finish(s, own) if begun[i] else series.factorise(s, own)
        for p in range(1 + given):
            copy(row(solved, i) + p * width, s.solved + p * s.pitch, s.n)


@compiled()
def likelihood(
    lengths: Array,
    listed: Array,
    record: Array,
    scratch: Array,
    roots: Array,
    y: Array,
    columns: Array,
    first_row: Array,
    weights: Array,
    value: Array,
    by_first_row: Array,
    by_weights: Array,
    alpha: Array,
) -> None:
    """The negative log-likelihood and its derivatives. One record serves all members."""
    given, width = columns.shape[1], columns.shape[2]
    for i in range(len(lengths)):
        s = place(i, lengths, listed, row(record, 0), scratch, roots, given)
        series.take_data(s, row(y, i), row(columns, i), width)
        copy_padded(s.lags, row(first_row, i), s.n)
        value[i] = series.likelihood(s, row(weights, i), row(by_weights, i))
        copy(row(by_first_row, i), s.lags, s.n)
        copy(row(alpha, i), s.solved, s.n)


def work_to_solve(n: int, count: int) -> Array:
    return aligned(min(count, PANEL) * pitch_of(n))


@compiled()
def solve(
    lengths: Array,
    listed: Array,
    records: Array,
    scratch: Array,
    roots: Array,
    given: int,
    work: Array,
    rows: Array,
    solved: Array,
) -> None:
    """K^-1 z for each z in ``rows`` (B, k, n)."""
    count, width, own = rows.shape[1], rows.shape[2], row(work, 0)
    for i in range(len(lengths)):
        s = place(i, lengths, listed, row(records, i), scratch, roots, given)
        complete.prepare_length(s)
        complete.prepare_spectra(s)
        for first in range(0, count, PANEL):
            last = min(first + PANEL, count)
            for k in range(first, last):
                copy_padded(own + (k - first) * s.pitch, row(rows, i) + k * width, s.n)
                series.clear_gaps(s, own + (k - first) * s.pitch)
            series.solve_stationary(s, own, last - first)
            for k in range(first, last):
                x, z = own + (k - first) * s.pitch, s.data
                copy_padded(z, row(rows, i) + k * width, s.n)
                series.clear_gaps(s, z)
                for p in range(given + s.few):
                    correction = s.corrections + p * s.pitch
                    add(x, -dot(correction, z, s.n), correction, s.n)
                series.clear_gaps(s, x)
                copy(row(solved, i) + k * width, x, s.n)


def work_to_slide(length: int) -> Array:
    return aligned(4 * pitch_of(length) + 4 * fft.size_for(length) + _DIRECT)


@inner
def _correlate(s: Series, out: Pointer, x: Pointer, n: int, table: Pointer, size: int, count: int) -> None:
    """out[j] = x' table[j : j + n]. With a ``size``, its spectrum stands for the table."""
    if not size:
        fill(s.spare, 0.0, _DIRECT)
        combine(s.spare, 1.0, x, table, 1, n, count)
        copy(out, s.spare, count)
        return
    own = table + 2 * size  # `work_to_slide` leaves room there
    fft.pack(own, size, 1.0, x, 0.0, x, n)
    fft.forward(own, size, 0, s.roots)
    for j in range(0, size, WIDE):
        store_complex(own, j, conj(load_complex(own, j)) * load_complex(table, j))
    fft.backward(own, size, 0, s.roots)
    for j in range(0, count, WIDE):
        copy(out + j, own + 2 * j, min(WIDE, count - j))


@inner
def _reverse(x: Pointer, n: int) -> None:
    for j in range(n // 2):
        x[j], x[n - 1 - j] = x[n - 1 - j], x[j]


@inner
def _slide(s: Series, out: Pointer, work: Pointer, pitch: int, size: int, count: int) -> None:
    """Each window's quadratic form before the corrections, by Trench's recurrence from the last one.

    ``work`` has four rows, the first being the table, and after them what `_correlate` takes for it.
    """
    n, x, by_a, by_b = s.n, work + pitch, work + 2 * pitch, work + 3 * pitch
    complete.prepare_length(s)
    complete.prepare_spectra(s)
    complete.prepare_b(s)
    _correlate(s, by_a, s.a, n, by_b + pitch, size, count)
    _correlate(s, by_b, s.b, n + 1, by_b + pitch, size, count)
    _reverse(by_a, count)
    _reverse(by_b, count)
    # Q z for the last window, placed so that it is found after one step that adds nothing.
    by_a[0] = by_b[0] = 0.0
    copy_padded(s.data, work + (count - 1), n)
    fill(work, 0.0, 2 * pitch)
    copy(x, s.data, n)
    complete.solve(s, x, 1)
    out[0] = dot(x, s.data, n)
    for j in range(1, count):
        out[j] = out[j - 1] + (by_a[j] - by_b[j]) * (by_a[j] + by_b[j])
    if s.many:
        gaps.subtract_sliding(s, out, x + 1, by_a, by_b, count)
    _reverse(out, count)


@compiled()
def sliding(
    lengths: Array,
    listed: Array,
    records: Array,
    scratch: Array,
    roots: Array,
    given: int,
    work: Array,
    table: Array,
    rows: Array,
    quadratic: Array,
    products: Array,
) -> None:
    """`GridFactorisation.sliding`."""
    count, width, pitch = quadratic.shape[1], rows.shape[2], pitch_of(table.shape[1])
    own, source = row(work, 0), row(work, 0) + 4 * pitch
    for i in range(len(lengths)):
        s = place(i, lengths, listed, row(records, i), scratch, roots, given)
        n, out = s.n, row(quadratic, i)
        size = fft.size_for(n + count - 1) if count > _DIRECT else 0
        copy_padded(own, row(table, i), n + count - 1)
        if size:
            fft.pack(source, size, 1 / size, own, 0.0, own, n + count - 1)
            fft.forward(source, size, 0, s.roots)
        else:
            fill(source, 0.0, n + _DIRECT + WIDE)
            copy(source, own, n + count - 1)
        if s.sparse:
            sparse.slide(s, out, own, count)
        else:
            _slide(s, out, own, pitch, size, count)
        for p in range(given + s.few):
            _correlate(s, own, s.corrections + p * s.pitch, n, source, size, count)
            for j in range(count):
                out[j] -= own[j] ** 2
        for k in range(rows.shape[1]):
            copy_padded(s.data, row(rows, i) + k * width, n)
            _correlate(s, row(products, i) + k * count, s.data, n, source, size, count)


@compiled()
def inverse_diagonal(
    lengths: Array,
    listed: Array,
    records: Array,
    scratch: Array,
    roots: Array,
    given: int,
    diagonal: Array,
) -> None:
    """The diagonal of K^-1."""
    for i in range(len(lengths)):
        s = place(i, lengths, listed, row(records, i), scratch, roots, given)
        series.inverse_diagonal(s, s.data)
        copy(row(diagonal, i), s.data, s.n)
