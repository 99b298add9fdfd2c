"""Preconditioned conjugate gradients for several rows at once, each of which stops on its own."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpts.compiling import compiled, inner, plain
from gpts.linalg.cpu.rows import dot
from gpts.linalg.cpu.simd import WIDE, row

Array = np.ndarray
#: A symmetric matrix at some points, times rows with an entry for each.
Product: TypeAlias = Callable[[Array], Array]

_MOST_STEPS = 500
# What a row keeps from step to step: its residual times the preconditioned one, the objective, and what
# the last two steps took from that.
_SLOPE, _VALUE, _GAIN, _EARLIER_GAIN = range(4)


def minimise(
    product: Product,
    inverse: Product,
    b: Array,
    value: Array,
    tolerance: float,
    checkpoint: Callable[[], None],
) -> Array:
    """The x that minimises x'Ax - 2b'x + value, for each row of b. ``inverse`` is nearly A's.

    A row stops once two steps lower its objective by less than the share ``tolerance`` of it.
    """
    (x, direction), rows, residual = np.zeros((2, *b.shape)), np.arange(len(b)), b.copy()
    sums, going = np.full((len(b), 4), np.inf), np.empty(len(b), bool)
    sums[:, _VALUE] = value
    for _ in range(_MOST_STEPS):
        if not (left := _turn(*plain(inverse(residual)), residual, tolerance, sums, direction, going)):
            break
        if left < len(rows):
            rows, residual, direction, sums, going = (
                own[going] for own in (rows, residual, direction, sums, going)
            )
        checkpoint()
        _descend(direction, *plain(product(direction)), rows, sums, residual, x)
    return x


@inner
def _dot(a: Array, b: Array, k: int) -> float:
    """Of the rows k, which have no padding."""
    whole = a.shape[1] // WIDE * WIDE
    found = dot(row(a, k), row(b, k), whole)
    for j in range(whole, a.shape[1]):
        found += a[k, j] * b[k, j]
    return found


@compiled()
def _turn(step: Array, residual: Array, tolerance: float, sums: Array, direction: Array, going: Array) -> int:
    """Make each direction its ``step`` plus a share of the last one. Returns how many rows are going on."""
    left = 0
    for k in range(len(step)):
        own, slope = row(sums, k), _dot(residual, step, k)
        share, own[_SLOPE] = slope / own[_SLOPE], slope
        for j in range(step.shape[1]):
            direction[k, j] = step[k, j] + share * direction[k, j]
        going[k] = slope > 0 and own[_GAIN] + own[_EARLIER_GAIN] > tolerance * abs(own[_VALUE])
        left += going[k]
    return left


@compiled()
def _descend(direction: Array, change: Array, rows: Array, sums: Array, residual: Array, x: Array) -> None:
    """Go to the lowest point along each direction, whose product with A is ``change``."""
    for k in range(len(rows)):
        own, point = row(sums, k), row(x, rows[k])
        length = own[_SLOPE] / _dot(direction, change, k)
        for j in range(x.shape[1]):
            point[j] += length * direction[k, j]
            residual[k, j] -= length * change[k, j]
        own[_GAIN], own[_EARLIER_GAIN] = length * own[_SLOPE], own[_GAIN]
        own[_VALUE] -= own[_GAIN]
