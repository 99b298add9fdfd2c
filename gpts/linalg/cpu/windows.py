"""Products of one series' K^-1, and of any row, with every window z = table[j : j + n] of a table."""

from typing import NamedTuple

import numpy as np

from gpts.compiling import inner
from gpts.linalg.cpu import complete, fft, gaps, sparse
from gpts.linalg.cpu.layout import Series
from gpts.linalg.cpu.rows import STRIP, combine, copy, copy_padded, dot, fill, pitch_of
from gpts.linalg.cpu.simd import WIDE, Pointer, aligned, conj, load_complex, splat, store, store_complex

# Up to this many windows, plain sums are faster than FFTs.
_DIRECT = 2 * STRIP


class Windows(NamedTuple):
    number: int
    size: int  # of the FFTs, or 0 for plain sums
    pitch: int
    work: Pointer  # four rows; the first is the table until `quadratic` uses it up
    source: Pointer  # the table's spectrum and room for another, or else the table


def work_for(length: int) -> np.ndarray:
    """For a table that is at most this long."""
    return aligned(4 * pitch_of(length) + 4 * fft.size_for(length) + _DIRECT + WIDE)


@inner
def prepare(s: Series, work: Pointer, number: int) -> Windows:
    """So many windows of the table that ``work`` starts with."""
    length = s.n + number - 1
    size, pitch = fft.size_for(length) if number > _DIRECT else 0, pitch_of(length)
    source = work + 4 * pitch
    store(work, length, splat(0.0))
    if size:
        fft.pack(source, size, 1 / size, work, 0.0, work, length)
        fft.forward(source, size, 0, s.roots)
    else:
        fill(source, 0.0, s.n + _DIRECT + WIDE)
        copy(source, work, length)
    return Windows(number, size, pitch, work, source)


@inner
def correlate(s: Series, w: Windows, out: Pointer, x: Pointer, n: int) -> None:
    """out[j] = x' table[j : j + n]."""
    if not w.size:
        fill(s.spare, 0.0, _DIRECT)
        combine(s.spare, 1.0, x, w.source, 1, n, w.number)
        copy(out, s.spare, w.number)
        return
    own = w.source + 2 * w.size
    fft.pack(own, w.size, 1.0, x, 0.0, x, n)
    fft.forward(own, w.size, 0, s.roots)
    for j in range(0, w.size, WIDE):
        store_complex(own, j, conj(load_complex(own, j)) * load_complex(w.source, j))
    fft.backward(own, w.size, 0, s.roots)
    for j in range(0, w.number, WIDE):
        copy(out + j, own + 2 * j, min(WIDE, w.number - j))


@inner
def _reverse(x: Pointer, n: int) -> None:
    for j in range(n // 2):
        x[j], x[n - 1 - j] = x[n - 1 - j], x[j]


@inner
def _slide(s: Series, w: Windows, out: Pointer) -> None:
    """Each window's quadratic form before the corrections, by Trench's recurrence from the last one."""
    n, count, x, by_a, by_b = s.n, w.number, w.work + w.pitch, w.work + 2 * w.pitch, w.work + 3 * w.pitch
    complete.prepare_length(s)
    complete.prepare_spectra(s)
    complete.prepare_b(s)
    correlate(s, w, by_a, s.a, n)
    correlate(s, w, by_b, s.b, n + 1)
    _reverse(by_a, count)
    _reverse(by_b, count)
    # Q z for the last window, placed so that it is found after one step that adds nothing.
    by_a[0] = by_b[0] = 0.0
    copy_padded(s.data, w.work + (count - 1), n)
    fill(w.work, 0.0, 2 * w.pitch)
    copy(x, s.data, n)
    complete.solve(s, x, 1)
    out[0] = dot(x, s.data, n)
    for j in range(1, count):
        out[j] = out[j - 1] + (by_a[j] - by_b[j]) * (by_a[j] + by_b[j])
    if s.many:
        gaps.subtract_sliding(s, out, x + 1, by_a, by_b, count)
    _reverse(out, count)


@inner
def quadratic(s: Series, w: Windows, out: Pointer) -> None:
    """out[j] = z' K^-1 z for the window j."""
    if s.sparse:
        sparse.slide(s, out, w.work, w.number)
    else:
        _slide(s, w, out)
    for p in range(s.given + s.few):
        correlate(s, w, w.work, s.corrections + p * s.pitch, s.n)
        for j in range(w.number):
            out[j] -= w.work[j] ** 2
