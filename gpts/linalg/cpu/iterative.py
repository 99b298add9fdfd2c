"""Any number of gaps in O(n) memory: their conditional means, and what they take from the other points.

With Q = T^-1, the conditional means are the values at the gaps that minimise x'Qx. Conjugate gradients find
them with a few FFTs a step. Away from the series' ends Q is nearly Toeplitz, with the autocorrelation q of
the predictor as its first row. Blocks of that matrix are the preconditioner: small ones at neighbouring
gaps, one for each long outage, which is Toeplitz itself, and one for the closed phases of a season. A series
that is mostly closed is solved at its observations instead.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gpts.compiling import compiled, inner, plain
from gpts.linalg.cpu import cholesky, periodic
from gpts.linalg.cpu.cholesky import PANEL, Block
from gpts.linalg.cpu.conjugate import Product, minimise
from gpts.linalg.cpu.operators import Inverse, toeplitz_products
from gpts.linalg.cpu.periodic import Phases
from gpts.linalg.cpu.rows import combine, copy, fill, pitch_of
from gpts.linalg.cpu.simd import aligned, row

Array = np.ndarray

# The iteration ends once two steps lower the objective by less than this share of it.
# A solve at the observations needs the smaller share, since T magnifies its errors.
_AT_GAPS, _AT_OBSERVATIONS = 1e-6, 1e-8
_BLOCK = 64  # the most gaps in a block of the preconditioner
_OUTAGE = 200  # so many gaps in a row have a block of their own
# Closed phases have a block if they hold this share of the other gaps. It parts those from their neighbours.
_CLOSED_SHARE = 0.85
_MARGIN = 16  # a point's precision takes account of at least so many gaps on either side
_LOOK_BACK = 32  # stretches, for one with the same gaps


class Guide:
    """All that need only be nearly right, so that one guide can serve a series under several transforms."""

    def __init__(self, inverse: Inverse, observed: Array) -> None:
        self._observed, self.seen = observed, np.flatnonzero(observed)
        self._q, self._diagonal = np.append(inverse.q, np.zeros(2 * _MARGIN)), inverse.diagonal
        self._a = inverse.padded_predictor[: len(observed)]
        self._preconditioner: tuple[Array | None, Product] | None = None
        self._shares: Array | None = None
        #: How far the last conditional means lay from straight lines across the gaps.
        self.bends: Array | float = 0.0

    def preconditioner(self, periods: Sequence[int]) -> tuple[Array | None, Product]:
        """The gaps in its order, or None if it is for the observations."""
        if self._preconditioner is None:
            if phases := periodic.mostly_closed(candidates := periodic.open_phases(self._observed, periods)):
                self._preconditioner = None, phases.inverse_of_t(self._a)
            else:
                self._preconditioner = self._at_gaps(periodic.closed_phases(candidates))
        return self._preconditioner

    def _at_gaps(self, closed: Phases | None) -> tuple[Array, Product]:
        """The gaps in some order, and nearly the inverse of Q's block at them."""
        parts: list[tuple[Array, Product]] = []
        starts, scattered = np.append(0, self.seen + 1), ~self._observed
        sizes = np.append(self.seen, len(scattered)) - starts
        for start, size in zip(starts[sizes >= _OUTAGE], sizes[sizes >= _OUTAGE], strict=True):
            if np.isfinite((block := Inverse(self._q[:size])).log_det):
                parts.append((start + np.arange(size), partial(block.products(), np.arange(size))))
                scattered[start : start + size] = False
        if closed and (own := closed.within & scattered).sum() > _CLOSED_SHARE * scattered.sum():
            parts.append((np.flatnonzero(own), closed.inverse_of_q(self._a, own)))
            scattered &= ~own
        rest = np.flatnonzero(scattered)[::-1].copy()
        bounds = _block_bounds(rest)
        inverses = np.zeros((len(bounds) - 1, _BLOCK, _BLOCK))
        _invert_blocks(self._q, rest, bounds, _room_for(_BLOCK), inverses)
        parts.append((rest, partial(_multiply_blocks, inverses, bounds, aligned(_BLOCK))))
        points, products = zip(*parts, strict=True)
        edges = np.cumsum([len(own) for own in points[:-1]])

        def product(rows: Array) -> Array:
            pieces = plain(*np.hsplit(rows, edges))
            return np.hstack([multiply(own) for multiply, own in zip(products, pieces, strict=True)])

        return np.concatenate(points), product if len(parts) > 1 else products[0]

    def precision_shares(self) -> Array:
        """(n,): the share of Q's diagonal that an observation keeps when the gaps near it are left out."""
        if self._shares is None:
            # To the Toeplitz matrix of q, what lies beyond the ends is missing too.
            gaps = np.flatnonzero(np.pad(~self._observed, _MARGIN, constant_values=True))[::-1] - _MARGIN
            lost = np.zeros(len(self._observed))
            _losses(self._q, gaps, self.seen[::-1].copy(), _room_for(3 * _MARGIN), lost)
            self._shares = np.minimum((self._q[0] - lost) / self._diagonal, 1.0)
        return self._shares


class Gaps:
    """Those of one series, given T's first row and which of its points are ``observed``."""

    def __init__(self, first_row: Array, observed: Array, guide: Guide | None = None) -> None:
        self._first_row, self._inverse, self._steps = first_row, Inverse(first_row), np.arange(len(observed))
        self.guide = guide or Guide(self._inverse, observed)
        self.seen = self.guide.seen
        #: The predictor with its padding, and log|T|.
        self.recursion: tuple[Array, float] = self._inverse.padded_predictor, self._inverse.log_det

    def fill(self, rows: Array, periods: Sequence[int], checkpoint: Callable[[], None]) -> Array:
        """The ``rows`` (k, n) with their conditional means in the gaps, which may recur with a period."""
        if not np.isfinite(self.recursion[1]):  # T is not positive definite, and the posterior will be NaN
            return np.zeros(rows.shape)
        gaps, inverse = self.guide.preconditioner(periods)
        if gaps is None:
            return self._by_observations(rows, inverse, checkpoint)
        return self._by_gaps(rows, gaps, inverse, checkpoint)

    def _by_gaps(self, rows: Array, gaps: Array, inverse: Product, checkpoint: Callable[[], None]) -> Array:
        """Minimise x'Qx, from straight lines across the gaps and the guide's bends."""
        filled = np.array([np.interp(self._steps, self.seen, given[self.seen]) for given in rows])
        lines, product = filled.take(gaps, 1), self._inverse.products()
        filled[:, gaps] = start = lines + self.guide.bends
        slopes = product(self._steps, filled)
        value, at_gaps = np.einsum("ij,ij->i", filled, slopes), partial(product, gaps)
        start -= minimise(at_gaps, inverse, slopes.take(gaps, 1), value, _AT_GAPS, checkpoint)
        filled[:, gaps], self.guide.bends = start, start - lines
        return filled

    def _by_observations(self, rows: Array, inverse: Product, checkpoint: Callable[[], None]) -> Array:
        """Solve with T's block at the observations, and multiply by T."""
        product = toeplitz_products(self._first_row)
        given, value, solved = rows.take(self.seen, 1), np.zeros(len(rows)), np.zeros(rows.shape)
        at_seen = partial(product, self.seen)
        solved[:, self.seen] = minimise(at_seen, inverse, given, value, _AT_OBSERVATIONS, checkpoint)
        return product(self._steps, solved)


@compiled()
def _block_bounds(gaps: Array) -> Array:
    """Neighbours depend on each other most, so a block ends at the widest step in its second half."""
    bounds, count = np.zeros(2 * len(gaps) // _BLOCK + 2, np.int64), 0
    while bounds[count] < len(gaps):
        end = most = min(bounds[count] + _BLOCK, len(gaps))
        for k in range(most - 1, most - _BLOCK // 2 if most < len(gaps) else most, -1):
            if abs(gaps[k] - gaps[k - 1]) > abs(gaps[end] - gaps[end - 1]):
                end = k
        count += 1
        bounds[count] = end
    return bounds[: count + 1]


def _room_for(size: int) -> Array:
    """For a block, and for its panel and inverse."""
    return aligned(2, cholesky.panel_room(size, True))


@inner
def _block_at(q: Array, gaps: Array, first: int, most: int, room: Array) -> Block:
    size = min(most, len(gaps) - first)
    block = Block(size, pitch_of(size), row(gaps, first), row(room, 0), row(room, 1))
    cholesky.factorise_toeplitz(block, row(q, 0))
    return block


@compiled()
def _invert_blocks(q: Array, gaps: Array, bounds: Array, room: Array, inverses: Array) -> None:
    for k in range(len(inverses)):
        block = _block_at(q, gaps, bounds[k], bounds[k + 1] - bounds[k], room)
        inverse, out = cholesky.invert(block), row(inverses, k)
        for i in range(block.size):
            for j in range(i + 1):
                out[i * _BLOCK + j] = out[j * _BLOCK + i] = inverse[i * block.pitch + j]


@compiled()
def _multiply_blocks(inverses: Array, bounds: Array, work: Array, rows: Array) -> Array:
    out, found = np.empty(rows.shape), row(work, 0)
    for k in range(len(inverses)):
        first, size = bounds[k], bounds[k + 1] - bounds[k]
        for r in range(len(rows)):
            fill(found, 0.0, _BLOCK)
            combine(found, 1.0, row(rows, r) + first, row(inverses, k), _BLOCK, size, size)
            copy(row(out, r) + first, found, size)
    return out


@inner
def _twin(gaps: Array, first: int) -> int:
    """How many steps after the stretch from ``first`` lies a finished one with the same gaps, or else 0.

    Regular closures have only a few kinds of stretch. Those at the series' ends serve other points.
    """
    if first + 3 * _MARGIN < len(gaps):
        for other in range(first - _MARGIN, max(first - _LOOK_BACK * _MARGIN - 1, 0), -_MARGIN):
            shift, same = gaps[other] - gaps[first], 1
            while same < 3 * _MARGIN and gaps[other + same] - gaps[first + same] == shift:
                same += 1
            if same == 3 * _MARGIN:
                return shift
    return 0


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
        shift = _twin(gaps, first)
        if shift:
            for j in range(start, end):
                out[seen[j]] = out[seen[j] + shift]
            continue
        block = _block_at(q, gaps, first, 3 * _MARGIN, room)
        for j in range(start, end, PANEL):
            width, points = min(PANEL, end - j), row(seen, j)
            cholesky.clear_panel(block)
            for i in range(block.size):
                own, point = block.panel + i * PANEL, block.points[i]
                for k in range(width):
                    own[k] = lags[abs(point - points[k])]
            lost = cholesky.quadratic(block, 0)
            for k in range(width):
                out[seen[j + k]] = lost[k]
