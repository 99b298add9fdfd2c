"""A series that is mostly missing, through T's block at its k observed points, in O(k^3) time."""

from gpts.compiling import inner
from gpts.linalg.cpu import cholesky
from gpts.linalg.cpu.cholesky import PANEL
from gpts.linalg.cpu.layout import Series
from gpts.linalg.cpu.rows import copy, fill
from gpts.linalg.cpu.simd import Pointer


@inner
def solve(s: Series, rows: Pointer, count: int) -> None:
    """Multiply rows by the block's inverse in place."""
    for first in range(0, count, PANEL):
        own, width = rows + first * s.pitch, min(PANEL, count - first)
        cholesky.solve(s.block, own, s.pitch, width)
        cholesky.scatter(s.block, 0, own, s.pitch, width)


@inner
def clear_gaps(s: Series, x: Pointer) -> None:
    cholesky.gather(s.block, x, s.pitch, 1)
    cholesky.scatter(s.block, 0, x, s.pitch, 1)


@inner
def add_diagonals(s: Series, out: Pointer) -> None:
    """Add the sum of each diagonal of the inverse to ``out``."""
    b, inverse = s.block, cholesky.invert(s.block)
    for i in range(b.size):
        own, from_point = inverse + i * b.pitch, out - b.points[i]
        for j in range(i + 1):
            from_point[b.points[j]] += own[j]


@inner
def inverse_diagonal(s: Series, out: Pointer) -> None:
    fill(out, 0.0, s.n)
    for first in range(0, s.block.size, PANEL):
        width = cholesky.identity(s.block, first)
        found = cholesky.quadratic(s.block, first)
        for k in range(width):
            out[s.block.points[first + k]] = found[k]


@inner
def slide(s: Series, out: Pointer, table: Pointer, count: int) -> None:
    """The inverse's quadratic form of each window of the table."""
    for first in range(0, count, PANEL):
        width = min(PANEL, count - first)
        cholesky.gather(s.block, table + first, 1, width)
        copy(out + first, cholesky.quadratic(s.block, 0), width)
