"""Series that are closed at some phases of a season, such as nights and weekends.

At the open phases, or at the closed ones, a circulant matrix has a block for each pair of cycles, which
depends only on their distance. An FFT along the cycles leaves one small block for each frequency, to invert.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from gpts.linalg.cpu.conjugate import Product

Array = np.ndarray

# Beyond these, preparing the inverse takes longer than the steps of conjugate gradients that it saves.
_MOST_WORK_OPEN, _MOST_WORK_CLOSED = 20_000_000, 1_000_000  # cycles times cubed phases
_MOST_GAPS = 600  # at open times
_PADDING = 1.12  # keeps a series' ends apart on the circle


class Phases:
    """The steps whose phase is ever ``chosen``, in order. Those among them that are not chosen are gaps."""

    def __init__(self, chosen: Array, period: int) -> None:
        self._chosen, self._n, self.period = chosen, len(chosen), period
        cycles = np.append(chosen, np.zeros(-self._n % period, bool)).reshape(-1, period)
        has_phase = cycles.any(0)
        self._phases, self.within = np.flatnonzero(has_phase), np.tile(has_phase, len(cycles))[: self._n]
        self.share, self.work = len(self._phases) / period, self._n / period * len(self._phases) ** 3

    @cached_property
    def gaps(self) -> Array:
        return np.flatnonzero(~self._chosen[self.within])

    def _inverse(self, predictor: Array, power: int) -> tuple[Array, int]:
        """At the phases, of the circulant matrix with this power of the predictor's gain as its spectrum."""
        cycles = fft.next_fast_len(math.ceil(_PADDING * self._n / self.period), real=True)
        spectrum = np.abs(fft.rfft(predictor, size := cycles * self.period)) ** power
        return np.linalg.inv(self._blocks(fft.irfft(spectrum, size))), cycles

    def inverse_of_q(self, predictor: Array, among: Array) -> Product:
        """Nearly that of T^-1 at the phases, for the steps ``among`` (n,) them."""
        (blocks, cycles), points = self._inverse(predictor, 2), np.flatnonzero(among[self.within])
        return lambda rows: _multiply(blocks, cycles, points, rows).take(points, 1)

    def inverse_of_t(self, predictor: Array) -> Product:
        """Nearly that of T at the chosen steps."""
        (blocks, cycles), gaps = self._inverse(predictor, -2), self.gaps
        seen = np.flatnonzero(self._chosen[self.within])
        if len(gaps):
            cycle, phase = np.divmod(gaps, len(self._phases))
            at_gaps = fft.irfft(blocks, cycles, axis=0)[cycle - cycle[:, None], phase[:, None], phase]
            factor = linalg.lu_factor(at_gaps, check_finite=False)

        def product(rows: Array) -> Array:
            found = _multiply(blocks, cycles, seen, rows)
            if len(gaps):  # each gets a free coefficient
                free = linalg.lu_solve(factor, found.take(gaps, 1).T, check_finite=False)
                found -= _multiply(blocks, cycles, gaps, free.T)
            return found.take(seen, 1)

        return product

    def _blocks(self, lags: Array) -> Array:
        """Of the circulant matrix with this first row, for each frequency. They go to the right of rows."""
        period, phases = self.period, self._phases
        by_distance = lags[np.arange(0, len(lags), period)[:, None] + np.arange(1 - period, period)]
        return fft.rfft(by_distance, axis=0).take(phases - phases[:, None] + period - 1, axis=1)


def open_phases(observed: Array, periods: Sequence[int]) -> list[Phases]:
    """The observations under each period that the series holds twice."""
    return [Phases(observed, period) for period in sorted(set(periods)) if 1 < period <= len(observed) / 2]


def mostly_closed(candidates: Sequence[Phases]) -> Phases | None:
    """Of the `open_phases` that are the fewer and that pay, those with the fewest gaps."""
    fewer = (own for own in candidates if own.share < 0.5 and own.work <= _MOST_WORK_OPEN)
    found = (own for own in fewer if len(own.gaps) <= _MOST_GAPS)
    return min(found, key=lambda own: len(own.gaps), default=None)


def closed_phases(candidates: Sequence[Phases]) -> Phases | None:
    """Of the phases that some `open_phases` leave and that pay, those with the most steps."""
    found = [Phases(~own.within, own.period) for own in candidates if own.share < 1]
    return max(
        (own for own in found if own.work <= _MOST_WORK_CLOSED), key=lambda own: own.share, default=None
    )


def _multiply(blocks: Array, cycles: int, points: Array, rows: Array) -> Array:
    """Rows with entries at some of the phases' steps, by the matrix of these blocks. It gives them all."""
    table = np.zeros((len(rows), cycles, blocks.shape[1]))
    for own, given in zip(table, rows, strict=True):
        own.put(points, given)
    spectra = np.ascontiguousarray(fft.rfft(table, axis=1).swapaxes(0, 1)) @ blocks
    return fft.irfft(spectra.swapaxes(0, 1), cycles, axis=1).reshape(len(rows), -1)
