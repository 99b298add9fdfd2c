"""Where the compiled solver keeps one series.

The layout follows from the series alone, so its results are the same to the last bit in any batch.
"""

from typing import Any, NamedTuple

import numpy as np

from gpts.compiling import inner
from gpts.linalg.cpu.cholesky import Block, matrix_room, panel_room
from gpts.linalg.cpu.fft import Roots, roots_for, roots_in, size_for
from gpts.linalg.cpu.rows import pitch_of
from gpts.linalg.cpu.simd import WIDE, Pointer, aligned, row

Array = np.ndarray

_SPARE_ROWS = 4


class Series(NamedTuple):
    """Rows are ``pitch`` apart, and zero from n to the end of their last vector."""

    n: int
    pitch: int
    size: int  # of the FFTs
    given: int  # low-rank columns
    missing: int
    few: int  # the gaps, if they are taken one by one; else 0 ...
    many: int  # ... and they are taken as one block
    sparse: bool  # whether both are 0, because the block is that of the fewer observed points
    gaps: Pointer  # the few or the many, in descending order
    roots: Roots
    # The record, which is the factorisation:
    a: Pointer  # the last predictor over the root of its variance
    corrections: Pointer  # given + few rows F; K^-1 is F'F less than it would be without them
    solved: Pointer  # the rows after those: K^-1 y, and K^-1 of each column
    block: Block  # see `gpts.linalg.cpu.gaps` and `gpts.linalg.cpu.sparse`; its panel is scratch
    # The scratch:
    b: Pointer  # (0, a[n - 1], ..., a[0])
    lags: Pointer  # T's first row, and later the derivatives by it
    slopes: Pointer  # see `gpts.linalg.cpu.series.differentiate_beginning`
    spare: Pointer  # rows for any step
    data: Pointer  # y, then the columns
    spectra: Pointer  # see `buffer`


@inner
def few_gaps(n: int) -> int:
    """One by one, each gap costs some FFTs. As a block, they cost a few times Durbin's recursion."""
    return 10 + n // 100


@inner
def buffer(s: Series, k: int) -> Pointer:
    """Six complex rows: the cyclic and the skew spectrum of a, the same of x^n, and two for any step."""
    return s.spectra + k * (2 * s.size + WIDE)


@inner
def _is_sparse(n: Any, missing: Any) -> Any:
    return (missing > few_gaps(n)) & (2 * missing > n)


def listing(lengths: Array, gaps: Array) -> Array:
    """For each member, its number of gaps and then the points that the solver works with, descending.

    Those are its ``gaps``, which are padded with -1, or its observed points where these cost less.
    """
    if not gaps.size:
        return np.zeros((len(lengths), 1), np.int64)
    missing = (gaps >= 0).sum(1)
    sparse = _is_sparse(lengths, missing)
    listed = np.column_stack(
        [missing, gaps[:, : np.where(sparse, lengths - missing, missing).max(initial=0)]]
    )
    for i in np.flatnonzero(sparse):
        listed[i, 1 : 1 + lengths[i] - missing[i]] = np.delete(np.arange(lengths[i]), gaps[i, : missing[i]])[
            ::-1
        ]
    return np.ascontiguousarray(listed)


@inner
def place(
    i: int, lengths: Array, listed: Array, record: Pointer, work: Array, roots: Array, given: int
) -> Series:
    """The member i of a batch with this `listing`."""
    n, missing, points, scratch = lengths[i], listed[i, 0], row(listed[i], 1), row(work, 0)
    pitch, size, sparse = pitch_of(n), size_for(n), _is_sparse(n, missing)
    few = missing if missing <= few_gaps(n) else 0
    rows = n - missing if sparse else missing - few
    solved, data = record + (1 + given + few) * pitch, scratch + (3 + _SPARE_ROWS) * pitch
    spectra = data + (1 + given) * pitch
    return Series(
        n,
        pitch,
        size,
        given,
        missing,
        few,
        0 if sparse else rows,
        sparse,
        points,
        roots_in(roots),
        record,
        record + pitch,
        solved,
        Block(rows, pitch_of(rows), points, solved + (1 + given) * pitch, spectra + 6 * (2 * size + WIDE)),
        scratch,
        scratch + pitch,
        scratch + 2 * pitch,
        scratch + 3 * pitch,
        data,
        spectra,
    )


def records_for(count: int, n: int, given: int, points: int) -> Array:
    """Room for the records of ``count`` series that are at most this large, and list so many ``points``."""
    return aligned(count, (2 + 2 * given + min(points, few_gaps(n))) * pitch_of(n) + matrix_room(points))


def scratch_for(n: int, given: int, points: int, *, gradient: bool = False) -> tuple[Array, Array]:
    """The scratch and the FFT's roots for a series that is at most this large."""
    rows, spectra = (4 + _SPARE_ROWS + given) * pitch_of(n), 6 * (2 * size_for(n) + WIDE)
    return aligned(rows + spectra + panel_room(points, gradient)), roots_for(size_for(n))
