"""Any number of gaps in O(n) memory: their conditional means, and what they take from the other points.

With Q = T^-1, the conditional means are the values at the gaps that minimise x'Qx. Conjugate gradients find
them with a few FFTs a step. Away from the series' ends Q is nearly Toeplitz, with the autocorrelation q of
the predictor as its first row. Small blocks of that matrix, at neighbouring gaps, are the preconditioner.
"""

import math
from collections.abc import Callable

import numpy as np

from gpts.compiling import compiled, inner
from gpts.linalg.cpu import cholesky, complete
from gpts.linalg.cpu.cholesky import Block
from gpts.linalg.cpu.layout import listing, place, records_for, scratch_for
from gpts.linalg.cpu.rows import PANEL, add, combine, copy, copy_padded, dot, fill, pitch_of, scale
from gpts.linalg.cpu.simd import Pointer, aligned, row

Array = np.ndarray

#: The iteration ends once two steps lower x'Qx by less than this share of it, or after so many steps.
TOLERANCE, MAX_STEPS = 1e-6, 500
_BLOCK = 2 * PANEL  # the gaps in a block of the preconditioner
_MARGIN = PANEL  # a point's precision takes account of at least so many gaps on either side


class Gaps:
    """Those of one series, given T's first row and which of its points are ``observed``."""

    def __init__(self, first_row: Array, observed: Array) -> None:
        n = len(observed)
        self.seen, self._gaps = np.flatnonzero(observed), np.flatnonzero(~observed)[::-1].copy()
        self._series = (
            np.array([n]),
            listing(np.array([n]), np.empty((1, 0), np.int64)),
            records_for(1, n, 0, 0),
        )
        self._q = np.append(first_row, np.zeros(2 * _MARGIN))
        _predictor(*self._series, *scratch_for(n, 0, 0), self._q)

    def fill(self, rows: Array, checkpoint: Callable[[], None]) -> Array:
        """The ``rows`` (k, n) with their conditional means in the gaps."""
        n, blocks = rows.shape[1], -(-len(self._gaps) // _BLOCK)
        inverses, work = np.zeros((blocks, _BLOCK, _BLOCK)), aligned(2, 3, blocks * _BLOCK)
        _invert_blocks(self._q, self._gaps, _room_for(_BLOCK), inverses)
        filled, space = np.zeros((len(rows), pitch_of(n))), (*self._series, *scratch_for(n, 0, 0))
        for own, given in zip(filled, rows, strict=True):
            own[:n] = np.interp(np.arange(n), self.seen, given[self.seen])
        for first in range(0, len(rows), 2):
            checkpoint()
            _minimise(*space, self._gaps, inverses, work, TOLERANCE, MAX_STEPS, filled[first : first + 2])
        return filled[:, :n]

    def precision_shares(self) -> Array:
        """(n,): the share of Q's diagonal that an observation keeps when the gaps near it are left out."""
        n, margin = len(self.seen) + len(self._gaps), np.arange(_MARGIN)[::-1]
        # To the Toeplitz matrix of q, what lies beyond the ends is missing too.
        gaps, lost = np.concatenate([n + margin, self._gaps, margin - _MARGIN]), np.zeros(n)
        _losses(self._q, gaps, self.seen[::-1].copy(), _room_for(3 * _MARGIN), lost)
        a = self._series[2][0, :n]
        return np.minimum((self._q[0] - lost) / np.cumsum(a**2 - np.append(0.0, a[:0:-1]) ** 2), 1.0)


def _room_for(size: int) -> Array:
    """For a block, and for its panel and inverse."""
    return aligned(2, size * (PANEL + pitch_of(size)))


@inner
def _block_at(q: Array, gaps: Array, first: int, most: int, room: Array) -> Block:
    size = min(most, len(gaps) - first)
    block = Block(size, pitch_of(size), row(gaps, first), row(room, 0), row(room, 1))
    cholesky.factorise_toeplitz(block, row(q, 0))
    return block


@compiled()
def _predictor(
    lengths: Array, listed: Array, record: Array, scratch: Array, roots: Array, lags: Array
) -> None:
    """Put the predictor in the record, and its autocorrelation in place of the lags."""
    s = place(0, lengths, listed, row(record, 0), scratch, roots, 0)
    copy_padded(s.lags, row(lags, 0), s.n)
    complete.durbin(s)
    complete.prepare_spectra(s)
    scale(s.spare, 0.5, s.a, s.n)
    complete.sum_diagonals(s, s.spare, s.spare, 0)
    copy(row(lags, 0), s.lags, s.n)


@compiled()
def _invert_blocks(q: Array, gaps: Array, room: Array, inverses: Array) -> None:
    for k in range(len(inverses)):
        block = _block_at(q, gaps, k * _BLOCK, _BLOCK, room)
        inverse, out = cholesky.invert(block), row(inverses, k)
        for i in range(block.size):
            for j in range(i + 1):
                out[i * _BLOCK + j] = out[j * _BLOCK + i] = inverse[i * block.pitch + j]


@inner
def _turn(gaps: Array, inverses: Array, work: Pointer, last: float, out: Pointer) -> float:
    """Put the next direction in ``out``. Returns the slope along it, of which ``last`` is the one before."""
    m = len(inverses) * _BLOCK
    gradient, direction, step = work, work + m, work + 2 * m
    fill(step, 0.0, m)
    for k in range(len(inverses)):
        combine(step + k * _BLOCK, 1.0, gradient + k * _BLOCK, row(inverses, k), _BLOCK, _BLOCK, _BLOCK)
    slope = dot(gradient, step, m)
    scale(direction, slope / last, direction, m)
    add(direction, 1.0, step, m)
    for i in range(len(gaps)):
        out[gaps[i]] = direction[i]
    return slope


@inner
def _descend(gaps: Array, work: Pointer, m: int, product: Pointer, slope: float, x: Pointer) -> float:
    """Move x to the minimum along the direction, given its ``product`` with Q. Returns the fall of x'Qx."""
    gradient, direction, change = work, work + m, work + 2 * m
    for i in range(len(gaps)):
        change[i] = product[gaps[i]]
    length = slope / dot(direction, change, m)
    add(gradient, -length, change, m)
    for i in range(len(gaps)):
        x[gaps[i]] -= length * direction[i]
    return length * slope


@compiled()
def _minimise(
    lengths: Array,
    listed: Array,
    record: Array,
    scratch: Array,
    roots: Array,
    gaps: Array,
    inverses: Array,
    work: Array,
    tolerance: float,
    limit: int,
    rows: Array,
) -> None:
    """Conjugate gradients for one or two rows, which share their FFTs and nothing else."""
    s, count, m = place(0, lengths, listed, row(record, 0), scratch, roots, 0), len(rows), work.shape[2]
    products, values, slopes, gains = s.spare, s.data, s.data + 2, s.data + 4
    complete.prepare_length(s)
    complete.prepare_spectra(s)
    copy(products, row(rows, 0), count * s.pitch)
    complete.solve(s, products, count)
    for k in range(count):
        gradient, product = row(work, k), products + k * s.pitch
        values[k], slopes[k], gains[k] = dot(product, row(rows, k), s.n), 1.0, math.inf
        fill(gradient, 0.0, 3 * m)
        for i in range(len(gaps)):
            gradient[i] = product[gaps[i]]
    for _ in range(limit):
        fill(products, 0.0, count * s.pitch)
        for k in range(count):
            if slopes[k] > 0:  # a row that is done has a slope of zero
                slopes[k] = _turn(gaps, inverses, row(work, k), slopes[k], products + k * s.pitch)
        if not (slopes[0] > 0 or slopes[count - 1] > 0):
            return
        complete.solve(s, products, count)
        for k in range(count):
            if slopes[k] > 0:
                gain = _descend(gaps, row(work, k), m, products + k * s.pitch, slopes[k], row(rows, k))
                values[k] -= gain
                slopes[k], gains[k] = slopes[k] * (gain + gains[k] > tolerance * values[k]), gain


@compiled()
def _losses(q: Array, gaps: Array, seen: Array, room: Array, out: Array) -> None:
    """What leaving out the nearest gaps takes from the diagonal of q's matrix. All points descend."""
    end, lags = 0, row(q, 0)
    for first in range(0, len(gaps), _MARGIN):
        start, lowest = end, gaps[first + 2 * _MARGIN] if first + 3 * _MARGIN < len(gaps) else -1
        while end < len(seen) and seen[end] > lowest:
            end += 1
        if start == end:
            continue
        block = _block_at(q, gaps, first, 3 * _MARGIN, room)
        for j in range(start, end, PANEL):
            width, points = min(PANEL, end - j), row(seen, j)
            fill(block.panel, 0.0, block.size * PANEL)
            for i in range(block.size):
                own, point = block.panel + i * PANEL, block.points[i]
                for k in range(width):
                    own[k] = lags[abs(point - points[k])]
            lost = cholesky.quadratic(block, 0)
            for k in range(width):
                out[seen[j + k]] = lost[k]
