"""Series that are closed at some phases of a season, such as nights and weekends.

At the open phases, a circulant matrix has a block for each pair of cycles, which depends only on their
distance. An FFT along the cycles leaves one small block for each frequency, to invert.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import fft, linalg

Array = np.ndarray
#: A symmetric matrix at some points, times rows with an entry for each.
Product: TypeAlias = Callable[[Array], Array]

# Beyond these, preparing the inverse takes longer than the steps of conjugate gradients that it saves.
_MOST_WORK = 20_000_000  # cycles times cubed open phases
_MOST_GAPS = 600  # at open times
_PADDING = 1.12  # keeps a series' ends apart on the circle


class OpenTimes:
    """The steps whose phase is ever observed, in order."""

    def __init__(self, observed: Array, period: int) -> None:
        self._n, self._period, seen = len(observed), period, np.flatnonzero(observed)
        is_open = np.bincount(seen % period, minlength=period) > 0
        self._phases = np.flatnonzero(is_open)
        known = observed[is_open[np.arange(self._n) % period]]
        self._seen, self.gaps = np.flatnonzero(known), np.flatnonzero(~known)

    @classmethod
    def of(cls, observed: Array, periods: Sequence[int]) -> "OpenTimes | None":
        """By the period that leaves the fewest gaps, if there is one that has closed phases and pays."""
        found = [cls(observed, period) for period in sorted(periods) if 1 < period <= len(observed) / 2]
        return min(filter(cls._pays, found), key=lambda own: len(own.gaps), default=None)

    def _pays(self) -> bool:
        work = self._n / self._period * len(self._phases) ** 3
        return len(self._phases) < self._period and work <= _MOST_WORK and len(self.gaps) <= _MOST_GAPS

    def near_inverse(self, predictor: Array) -> Product:
        """The inverse, at the observations, of the circulant matrix with the predictor's spectrum."""
        cycles, gaps = fft.next_fast_len(math.ceil(_PADDING * self._n / self._period), real=True), self.gaps
        size = cycles * self._period
        blocks = np.linalg.inv(self._blocks(fft.irfft(np.abs(fft.rfft(predictor, size)) ** -2, size)))
        if len(gaps):
            cycle, phase = np.divmod(gaps, len(self._phases))
            at_gaps = fft.irfft(blocks, cycles, axis=0)[cycle - cycle[:, None], phase[:, None], phase]
            factor = linalg.lu_factor(at_gaps, check_finite=False)

        def product(rows: Array) -> Array:
            found = _multiply(blocks, cycles, self._seen, rows)
            if len(gaps):  # each gets a free coefficient
                free = linalg.lu_solve(factor, found.take(gaps, 1).T, check_finite=False)
                found -= _multiply(blocks, cycles, gaps, free.T)
            return found.take(self._seen, 1)

        return product

    def _blocks(self, lags: Array) -> Array:
        """Of the circulant matrix with this first row, for each frequency. They go to the right of rows."""
        period, phases = self._period, self._phases
        by_distance = lags[np.arange(0, len(lags), period)[:, None] + np.arange(1 - period, period)]
        return fft.rfft(by_distance, axis=0).take(phases - phases[:, None] + period - 1, axis=1)


def _multiply(blocks: Array, cycles: int, points: Array, rows: Array) -> Array:
    """Rows with entries at some of the open times, by the matrix of these blocks. It gives all open times."""
    table = np.zeros((len(rows), cycles, blocks.shape[1]))
    for own, given in zip(table, rows, strict=True):
        own.put(points, given)
    spectra = np.ascontiguousarray(fft.rfft(table, axis=1).swapaxes(0, 1)) @ blocks
    return fft.irfft(spectra.swapaxes(0, 1), cycles, axis=1).reshape(len(rows), -1)
