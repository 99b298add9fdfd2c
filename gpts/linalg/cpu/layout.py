"""Where the compiled solver keeps one series.

The layout follows from the series alone, so its results are the same to the last bit in any batch.
"""

from typing import NamedTuple

import numpy as np

from gpts.compiling import inner
from gpts.linalg.cpu.fft import roots_for, size_above
from gpts.linalg.cpu.rows import PANEL, pitch_of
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
    gaps: Pointer  # in descending order
    roots: Pointer
    # The record, which is the factorisation:
    a: Pointer  # the last predictor over the root of its variance
    corrections: Pointer  # given + few rows F; K^-1 is F'F less than it would be without them
    solved: Pointer  # the rows after those: K^-1 y, and K^-1 of each column
    block: Pointer  # see `gpts.linalg.cpu.gaps`
    # The scratch:
    b: Pointer  # (0, a[n - 1], ..., a[0])
    lags: Pointer  # T's first row, and later the derivatives by it
    spare: Pointer  # rows for any step
    data: Pointer  # y, then the columns
    spectra: Pointer  # see `buffer`
    panel: Pointer  # (many, PANEL), and after it a matrix like the block


@inner
def few_gaps(n: int) -> int:
    """One by one, each gap costs some FFTs. As a block, they cost a few times Durbin's recursion."""
    return 10 + n // 100


@inner
def buffer(s: Series, k: int) -> Pointer:
    """Six complex rows: the cyclic and the skew spectrum of a, the same of x^n, and two for any step."""
    return s.spectra + k * (2 * s.size + WIDE)


@inner
def place(
    i: int, lengths: Array, gaps: Array, record: Pointer, work: Array, roots: Array, given: int
) -> Series:
    """The member i of a batch whose ``gaps`` are padded with -1."""
    n, own, missing, scratch = lengths[i], row(gaps, i), 0, row(work, 0)
    pitch, size = pitch_of(n), size_above(n)
    while missing < gaps.shape[1] and own[missing] >= 0:
        missing += 1
    few = missing if missing <= few_gaps(n) else 0
    solved, data = record + (1 + given + few) * pitch, scratch + (2 + _SPARE_ROWS) * pitch
    spectra = data + (1 + given) * pitch
    return Series(
        n,
        pitch,
        size,
        given,
        missing,
        few,
        missing - few,
        own,
        row(roots, 0),
        record,
        record + pitch,
        solved,
        solved + (1 + given) * pitch,
        scratch,
        scratch + pitch,
        scratch + 2 * pitch,
        data,
        spectra,
        spectra + 6 * (2 * size + WIDE),
    )


def records_for(count: int, n: int, given: int, missing: int) -> Array:
    """Room for the records of ``count`` series that are at most this large."""
    block = missing * pitch_of(missing) * (missing > few_gaps(0))
    return aligned(count, (2 + 2 * given + min(missing, few_gaps(n))) * pitch_of(n) + block)


def scratch_for(n: int, given: int, missing: int) -> tuple[Array, Array]:
    """The scratch and the FFT's roots for a series that is at most this large."""
    rows, spectra = (3 + _SPARE_ROWS + given) * pitch_of(n), 6 * (2 * size_above(n) + WIDE)
    return aligned(rows + spectra + missing * (PANEL + pitch_of(missing))), roots_for(size_above(n))
