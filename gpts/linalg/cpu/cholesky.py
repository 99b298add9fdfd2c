"""Cholesky's factorisation of a small dense matrix, and solves for a panel of columns at a time."""

import math
from typing import NamedTuple

from gpts.compiling import inner
from gpts.linalg.cpu.rows import PANEL, add_squares, combine, copy, fill, multiply, scale
from gpts.linalg.cpu.simd import Pointer

# This many rows of the panel stay in the processor's first cache while the others take them in.
_CACHED_ROWS = 48


class Block(NamedTuple):
    """A symmetric matrix with a row for each of some points of a series."""

    size: int
    pitch: int
    points: Pointer  # in descending order
    matrix: Pointer  # its upper half; then the factor, its transpose, and between them 1 over the pivots
    panel: Pointer  # (size, PANEL): the columns to solve for. `invert` needs a matrix's room after it


@inner
def _eliminate(b: Block, i: int, first: int, last: int) -> Pointer:
    """Take the panel's rows from ``first`` to before ``last`` out of its row i, and return that."""
    own, factors = b.panel + i * PANEL, b.matrix + (i * b.pitch + first)
    combine(own, -1.0, factors, b.panel + first * PANEL, PANEL, last - first, PANEL)
    return own


@inner
def substitute(b: Block, first: int, last: int, back: bool) -> None:
    """Solve for some of the panel's rows: with the factor, or ``back`` with its transpose."""
    for start in range(0, last - first, _CACHED_ROWS):
        for k in range(start, last - first):
            end, i = min(k, start + _CACHED_ROWS), last - 1 - k if back else first + k
            taken = (last - end, last - start) if back else (first + start, first + end)
            own = _eliminate(b, i, *taken)
            if k < start + _CACHED_ROWS:
                scale(own, b.matrix[i * (b.pitch + 1)], own, PANEL)


@inner
def factorise(b: Block) -> float:
    """Returns the log determinant. It is NaN, like the factor, unless the matrix is positive definite."""
    log_det, pitch = 0.0, b.pitch
    for first in range(0, b.size, PANEL):
        last = min(first + PANEL, b.size)
        for i in range(last):
            copy(b.panel + i * PANEL, b.matrix + (i * pitch + first), PANEL)
        substitute(b, 0, first, False)
        for i in range(last):
            own = b.panel + i * PANEL
            if i >= first:
                _eliminate(b, i, 0, i)
                pivot = own[i - first] if own[i - first] > 0 else math.nan
                b.matrix[i * pitch + i], log_det = 1 / math.sqrt(pivot), log_det + math.log(pivot)
                scale(own, b.matrix[i * pitch + i], own, PANEL)
            for j in range(max(first, i + 1), last):
                b.matrix[i * pitch + j] = b.matrix[j * pitch + i] = own[j - first]
    return log_det


@inner
def factorise_toeplitz(b: Block, lags: Pointer) -> float:
    """`factorise` the block of the Toeplitz matrix with this first row."""
    fill(b.matrix, 0.0, b.size * b.pitch)
    for i in range(b.size):
        for j in range(i, b.size):
            b.matrix[i * b.pitch + j] = lags[b.points[i] - b.points[j]]
    return factorise(b)


@inner
def identity(b: Block, first: int) -> int:
    """Put the identity's columns from ``first`` on in the panel. Returns how many there are."""
    width = min(PANEL, b.size - first)
    fill(b.panel, 0.0, b.size * PANEL)
    for k in range(width):
        b.panel[(first + k) * PANEL + k] = 1.0
    return width


@inner
def invert(b: Block) -> Pointer:
    """The lower half of the inverse."""
    inverse = b.panel + b.size * PANEL
    for first in range(0, b.size, PANEL):
        identity(b, first)
        substitute(b, first, b.size, False)
        substitute(b, first, b.size, True)
        for i in range(first, b.size):
            copy(inverse + (i * b.pitch + first), b.panel + i * PANEL, PANEL)
    return inverse


@inner
def gather(b: Block, rows: Pointer, step: int, count: int) -> None:
    """Put the points' entries of some rows, which are ``step`` apart, in the panel."""
    fill(b.panel, 0.0, b.size * PANEL)
    for i in range(b.size):
        for k in range(count):
            b.panel[i * PANEL + k] = rows[k * step + b.points[i]]


@inner
def solve(b: Block, rows: Pointer, step: int, count: int) -> None:
    """`gather`, and multiply the panel by the inverse."""
    gather(b, rows, step, count)
    substitute(b, 0, b.size, False)
    substitute(b, 0, b.size, True)


@inner
def scatter(b: Block, column: int, rows: Pointer, step: int, count: int) -> None:
    """The way back from `gather`, from the panel's ``column`` on. The rows are zero elsewhere."""
    fill(rows, 0.0, count * step)
    for k in range(count):
        for i in range(b.size):
            rows[k * step + b.points[i]] = b.panel[i * PANEL + column + k]


@inner
def quadratic(b: Block, first: int) -> Pointer:
    """x' inverse x for each of the panel's columns x, which are zero before the row ``first``."""
    substitute(b, first, b.size, False)
    sums = b.panel + first * PANEL
    multiply(sums, sums, sums, PANEL)
    add_squares(sums, 1.0, sums + PANEL, PANEL, b.size - first - 1, PANEL)
    return sums
