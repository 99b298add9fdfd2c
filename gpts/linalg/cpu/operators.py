"""A Toeplitz matrix T and its inverse Q, prepared for many products with their blocks."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from gpts.compiling import compiled
from gpts.linalg.cpu import complete, recursion
from gpts.linalg.cpu.layout import listing, place, records_for, scratch_for
from gpts.linalg.cpu.rows import copy, copy_padded, fill, pitch_of, scale
from gpts.linalg.cpu.simd import row

Array = np.ndarray
#: A function of some points and rows, which multiplies the rows by a matrix's block at those points.
BlockProduct: TypeAlias = Callable[[Array, Array], Array]


def _series_of(n: int) -> tuple[Array, Array, Array]:
    lengths = np.array([n])
    return lengths, listing(lengths, np.empty((1, 0), np.int64)), records_for(1, n, 0, 0)


def _products(series: tuple[Array, Array, Array], of_inverse: bool) -> BlockProduct:
    space = *series, *scratch_for(int(series[0][0]), 0, 0)
    _prepare(*space, of_inverse)
    return partial(_multiply, *space, of_inverse)


def toeplitz_products(first_row: Array) -> BlockProduct:
    """With T."""
    series = _series_of(len(first_row))
    series[2][0] = 0.0
    series[2][0, : len(first_row)] = first_row  # in the predictor's place
    series[2][0, 0] /= 2
    return _products(series, False)


class Inverse:
    """Q, given T's first row. Its ``q`` is the autocorrelation of the predictor."""

    def __init__(self, first_row: Array) -> None:
        n = len(first_row)
        self._series, self.q, self.diagonal = _series_of(n), first_row.copy(), np.empty(n)
        self.log_det = _predictor(*self._series, *scratch_for(n, 0, 0), self.q, self.diagonal)
        self.padded_predictor = self._series[2][0, : pitch_of(n)]

    def products(self) -> BlockProduct:
        return _products(self._series, True)


@compiled()
def _predictor(
    lengths: Array, listed: Array, record: Array, scratch: Array, roots: Array, lags: Array, diagonal: Array
) -> float:
    """Put the predictor in the record, q in place of the lags, and Q's diagonal. Returns log|T|."""
    s = place(0, lengths, listed, row(record, 0), scratch, roots, 0)
    copy_padded(s.lags, row(lags, 0), s.n)
    log_det = recursion.durbin(s)
    complete.inverse_diagonal(s, row(diagonal, 0))
    complete.prepare_spectra(s)
    scale(s.spare, 0.5, s.a, s.n)
    complete.sum_diagonals(s, s.spare, s.spare, 0)
    copy(row(lags, 0), s.lags, s.n)
    return log_det


@compiled()
def _prepare(
    lengths: Array, listed: Array, record: Array, scratch: Array, roots: Array, of_inverse: bool
) -> None:
    s = place(0, lengths, listed, row(record, 0), scratch, roots, 0)
    if of_inverse:
        complete.prepare_length(s)
    complete.prepare_spectra(s)


@compiled()
def _multiply(
    lengths: Array,
    listed: Array,
    record: Array,
    scratch: Array,
    roots: Array,
    of_inverse: bool,
    points: Array,
    rows: Array,
) -> Array:
    """A `BlockProduct`, with a scratch that `_prepare` has seen."""
    s, out = place(0, lengths, listed, row(record, 0), scratch, roots, 0), np.empty(rows.shape)
    for first in range(0, len(rows), 2):
        count = min(2, len(rows) - first)
        fill(s.spare, 0.0, 2 * s.pitch)
        for k in range(count):
            for i in range(len(points)):
                s.spare[k * s.pitch + points[i]] = rows[first + k, i]
        if of_inverse:
            complete.solve(s, s.spare, count)
        else:
            complete.multiply_two(s, s.spare)
        for k in range(count):
            for i in range(len(points)):
                out[first + k, i] = s.spare[k * s.pitch + points[i]]
    return out
