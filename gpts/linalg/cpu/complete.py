"""The Toeplitz matrix T of one series, as if it had no gaps: products with T^-1, given its predictor a.

With Z the shift, T^-1 - Z T^-1 Z' = aa' - bb'. Padded to any size from n on, that sums to

    2 T^-1 = C(a) S(a)' - C(b) S(b)'

with C(.) circulant and S(.) skew-circulant, whose FFTs are half as long as those of triangular factors.
"""

import math

from gpts.compiling import inner
from gpts.linalg.cpu import fft
from gpts.linalg.cpu.layout import Series, buffer
from gpts.linalg.cpu.rows import add, dot, fill
from gpts.linalg.cpu.simd import (
    WIDE,
    Pointer,
    conj,
    imag,
    join,
    load,
    load_complex,
    real,
    splat,
    store,
    store_complex,
)


@inner
def _transform(s: Series, out: Pointer, node: int, u: float, x: Pointer, v: float, y: Pointer) -> None:
    fft.pack(out, s.size, u, x, v, y, s.n)
    fft.forward(out, s.size, node, s.roots)


@inner
def prepare_length(s: Series) -> None:
    """The spectra of x^n, which turn the conjugates of a's into b's."""
    for node in range(2):
        fill(buffer(s, 2 + node), 0.0, 2 * s.size)
        power = s.n % s.size
        buffer(s, 2 + node)[2 * power - power % WIDE] = 1.0 if power or not node else -1.0
        fft.forward(buffer(s, 2 + node), s.size, node, s.roots)


@inner
def prepare_spectra(s: Series) -> None:
    for node in range(2):
        _transform(s, buffer(s, node), node, 1.0, s.a, 0.0, s.a)


@inner
def prepare_b(s: Series) -> None:
    fill(s.b, 0.0, s.pitch)
    for j in range(s.n):
        s.b[s.n - j] = s.a[j]


@inner
def inverse_diagonal(s: Series, out: Pointer) -> None:
    """Of T^-1. It prepares b."""
    prepare_b(s)
    running = 0.0
    for j in range(s.n):
        running += s.a[j] ** 2 - s.b[j] ** 2
        out[j] = running


@inner
def _solve_one(s: Series, x: Pointer) -> None:
    """The terms of a and of b share their FFTs, as the parts of a complex row."""
    size, own, i = s.size, buffer(s, 4), join(splat(0.0), splat(1.0))
    _transform(s, own, 1, 1 / (2 * size * size), x, 0.0, x)
    for j in range(0, size, WIDE):
        a = load_complex(buffer(s, 1), j)
        store_complex(own, j, (conj(a) + i * conj(load_complex(buffer(s, 3), j)) * a) * load_complex(own, j))
    fft.backward(own, size, 1, s.roots)
    fft.forward(own, size, 0, s.roots)
    for j in range(0, size, WIDE):
        a = load_complex(buffer(s, 0), j)
        store_complex(own, j, (a + i * load_complex(buffer(s, 2), j) * conj(a)) * load_complex(own, j))
    fft.backward(own, size, 0, s.roots)
    for j in range(0, s.n, WIDE):
        store(x, j, real(load_complex(own, j)))
    store(x, s.n, splat(0.0))


@inner
def _transform_two(s: Series, out: Pointer, node: int, x: Pointer, y: Pointer) -> tuple[float, float]:
    """As the parts of a complex row, at equal norms so that neither drowns in the other's rounding."""
    u, v = math.sqrt(dot(x, x, s.n)), math.sqrt(dot(y, y, s.n))
    _transform(s, out, node, 1 / u if u else 0.0, x, 1 / v if v else 0.0, y)
    return u, v


@inner
def _unpack(s: Series, both: Pointer, u: float, x: Pointer, v: float, y: Pointer) -> None:
    for j in range(0, s.n, WIDE):
        store(x, j, real(load_complex(both, j)) * splat(u))
        store(y, j, imag(load_complex(both, j)) * splat(v))
    store(x, s.n, splat(0.0))
    store(y, s.n, splat(0.0))


@inner
def multiply_two(s: Series, rows: Pointer) -> None:
    """Multiply two rows in place by A + A', for A = (C(a) + S(a)) / 2, the triangular matrix of a."""
    u = v = 0.0
    for node in range(2):
        own = buffer(s, 4 + node)
        u, v = _transform_two(s, own, node, rows, rows + s.pitch)
        for j in range(0, s.size, WIDE):
            store_complex(own, j, real(load_complex(buffer(s, node), j)) * load_complex(own, j))
        fft.backward(own, s.size, node, s.roots)
    add(buffer(s, 4), 1.0, buffer(s, 5), 2 * s.size)
    _unpack(s, buffer(s, 4), u / s.size, rows, v / s.size, rows + s.pitch)


@inner
def solve(s: Series, rows: Pointer, count: int) -> None:
    """Multiply rows by T^-1 in place, two at a time as the parts of a complex one."""
    size, first, second = s.size, buffer(s, 4), buffer(s, 5)
    if count % 2:
        _solve_one(s, rows + (count - 1) * s.pitch)
    for k in range(0, count - 1, 2):
        x, y = rows + k * s.pitch, rows + (k + 1) * s.pitch
        u, v = _transform_two(s, first, 1, x, y)
        for j in range(0, size, WIDE):
            a, z = load_complex(buffer(s, 1), j), load_complex(first, j)
            store_complex(first, j, conj(a) * z)
            store_complex(second, j, conj(load_complex(buffer(s, 3), j)) * a * z)
        for half in range(4, 6):
            fft.backward(buffer(s, half), size, 1, s.roots)
            fft.forward(buffer(s, half), size, 0, s.roots)
        for j in range(0, size, WIDE):
            a = load_complex(buffer(s, 0), j)
            b = load_complex(buffer(s, 2), j) * conj(a)
            store_complex(first, j, a * load_complex(first, j) - b * load_complex(second, j))
        fft.backward(first, size, 0, s.roots)
        _unpack(s, first, u / (2 * size * size), x, v / (2 * size * size), y)


@inner
def sum_diagonals(s: Series, u: Pointer, rows: Pointer, count: int) -> None:
    """Put the sum of each diagonal of ua' + au' - rows' rows in place of the lags."""
    spectrum, power, zero = buffer(s, 4), buffer(s, 5), splat(0.0)
    fill(s.lags, 0.0, s.n)
    # The cyclic and the skew sums wrap around with opposite signs.
    for node in range(2):
        _transform(s, spectrum, node, 2.0, u, 0.0, u)
        for j in range(0, s.size, WIDE):
            cross = conj(load_complex(buffer(s, node), j)) * load_complex(spectrum, j)
            store_complex(power, j, join(real(cross), zero))
        for k in range(0, count, 2):
            x, paired = rows + k * s.pitch, k + 1 < count
            _transform(s, spectrum, node, 1.0, x, 1.0 * paired, x + paired * s.pitch)
            for j in range(0, s.size, WIDE):
                z = load_complex(spectrum, j)
                store(power, 2 * j, load(power, 2 * j) - real(conj(z) * z))
        fft.backward(power, s.size, node, s.roots)
        for j in range(0, s.n, WIDE):
            add(s.lags + j, 0.5 / s.size, power + 2 * j, WIDE)
    store(s.lags, s.n, zero)
