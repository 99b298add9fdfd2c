"""The compiled solver's entries from Python: loops over the members of a batch.

Each takes the members' ``lengths``, and their `listing` and arrays from `gpts.linalg.cpu.layout`. Its
results go to its last arguments, which start as zeros.
"""

import numpy as np

from gpts.compiling import compiled
from gpts.linalg.cpu import complete, series, windows
from gpts.linalg.cpu.cholesky import PANEL
from gpts.linalg.cpu.layout import place
from gpts.linalg.cpu.rows import add, copy, copy_padded, dot, pitch_of
from gpts.linalg.cpu.simd import aligned, row

Array = np.ndarray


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
    """Factorise K, and solve for y and the columns. Members ``begun`` are complete, with a and log|T|."""
    given, width = columns.shape[1], columns.shape[2]
    for i in range(len(lengths)):
        s = place(i, lengths, listed, row(records, i), scratch, roots, given)
        series.take_data(s, row(y, i), row(columns, i), width)
        copy_padded(s.lags, row(first_row, i), s.n)
        if not begun[i]:
            log_det[i] = series.begin(s)
        log_det[i] += series.finish(s, row(weights, i))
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
        value[i] = series.likelihood(s, series.begin(s), row(weights, i))
        series.differentiate_beginning(s)
        series.differentiate(s, row(by_weights, i))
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
    count, width = quadratic.shape[1], rows.shape[2]
    for i in range(len(lengths)):
        s = place(i, lengths, listed, row(records, i), scratch, roots, given)
        copy(row(work, 0), row(table, i), s.n + count - 1)
        own = windows.prepare(s, row(work, 0), count)
        windows.quadratic(s, own, row(quadratic, i))
        for k in range(rows.shape[1]):
            copy_padded(s.data, row(rows, i) + k * width, s.n)
            windows.correlate(s, own, row(products, i) + k * count, s.data, s.n)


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
