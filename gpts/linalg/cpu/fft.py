"""A complex FFT for convolutions, whose spectra stay in an order of its own.

A row is a polynomial modulo x^size - 1 (node 0: cyclic) or x^size + 1 (node 1: skew-cyclic). Each stage
splits node k, modulo x^2h - w^2, into its remainders modulo x^h - w and x^h + w, the nodes 2k and 2k + 1.
So w depends on k alone, and one table serves every power of two. A size of r times one, for r = 3 or 5, first
splits into r rows. Those are the nodes from 2r on, or from 3r on if skew-cyclic, of a table of their own.
"""

import math
from functools import cache
from typing import TypeAlias

import numpy as np

from gpts.compiling import inlined, inner
from gpts.linalg.cpu.simd import (
    WIDE,
    Pointer,
    Vector,
    conj,
    imag,
    interleave,
    join,
    load,
    load_complex,
    real,
    row,
    separate,
    splat,
    store_complex,
    tile1,
    tile2,
    tile4,
    tile8,
)

Four: TypeAlias = tuple[Vector, Vector, Vector, Vector]
#: The tables for r = 1, 3 and 5.
Roots: TypeAlias = tuple[Pointer, Pointer, Pointer]

# A block of this size is transformed in registers.
_LEAF = 4 * WIDE
_EVEN_POWERS = 0x5555555555555555
_ODD = (1, 3, 5)
_SIN_THIRD = math.sin(math.tau / 3)
_COS_FIFTHS, _SIN_FIFTHS = ((f(math.tau / 5), f(2 * math.tau / 5)) for f in (math.cos, math.sin))


@inner
def size_for(n: int) -> int:
    least = 2 * max(n, _LEAF)
    for odd in _ODD:
        size = odd * _LEAF
        while size < n:
            size *= 2
        least = min(least, size)
    return least


def _fractions(first: np.ndarray, count: int) -> np.ndarray:
    """The f of each node's w = exp(i pi f), given those of the nodes from ``len(first)`` to twice that.

    A node's children have f / 2 and (f + 1) / 2.
    """
    levels = [np.zeros(len(first)), first]
    while 2 * len(levels[-1]) < count:
        levels.append(np.add.outer(levels[-1], [0, 1]).ravel() / 2)
    return np.concatenate(levels)[:count]


@cache
def roots_for(size: int) -> np.ndarray:
    """Each table's w, as pairs of floats."""
    firsts = np.array([0.5]), *(np.add.outer([0, 0.5], np.arange(odd) / odd).ravel() for odd in _ODD[1:])
    return np.exp(1j * np.pi * np.array([_fractions(first, 2 * size) for first in firsts])).view(np.float64)


@inner
def roots_in(tables: np.ndarray) -> Roots:
    return row(tables, 0), row(tables, 1), row(tables, 2)


@inlined
def _split(low: Vector, high: Vector, w: Vector) -> tuple[Vector, Vector]:
    turned = w * high
    return low + turned, low - turned


@inlined
def _merge(low: Vector, high: Vector, w: Vector) -> tuple[Vector, Vector]:
    return low + high, conj(w) * (low - high)


@inlined
def _load_four(data: Pointer, j: int, step: int) -> Four:
    a, b = load_complex(data, j), load_complex(data, j + step)
    return a, b, load_complex(data, j + 2 * step), load_complex(data, j + 3 * step)


@inlined
def _store_four(data: Pointer, j: int, step: int, four: Four) -> None:
    store_complex(data, j, four[0])
    store_complex(data, j + step, four[1])
    store_complex(data, j + 2 * step, four[2])
    store_complex(data, j + 3 * step, four[3])


@inlined
def _split_twice(four: Four, k: int, roots: Pointer) -> Four:
    (a, c), (b, d) = _split(four[0], four[2], tile1(roots, k)), _split(four[1], four[3], tile1(roots, k))
    (a, b), (c, d) = _split(a, b, tile1(roots, 2 * k)), _split(c, d, tile1(roots, 2 * k + 1))
    return a, b, c, d


@inlined
def _merge_twice(four: Four, k: int, roots: Pointer) -> Four:
    a, b = _merge(four[0], four[1], tile1(roots, 2 * k))
    c, d = _merge(four[2], four[3], tile1(roots, 2 * k + 1))
    (a, c), (b, d) = _merge(a, c, tile1(roots, k)), _merge(b, d, tile1(roots, k))
    return a, b, c, d


@inlined
def _either_way(even: Vector, odd: Vector) -> tuple[Vector, Vector]:
    """even + i odd, and even - i odd."""
    turned = join(splat(0.0) - imag(odd), real(odd))
    return even + turned, even - turned


@inner
def _across_rows(data: Pointer, odd: int, span: int, node: int, backwards: bool) -> None:
    """The Fourier transform of three or five rows. A skew-cyclic row's odd parts change their sign."""
    skew, turn = 1.0 - 2 * node, -1.0 if backwards else 1.0
    before, after = splat(1.0 if backwards else skew), splat(skew if backwards else 1.0)
    for j in range(0, span, WIDE):
        x0, x1 = load_complex(data, j), before * load_complex(data, j + span)
        x2 = load_complex(data, j + 2 * span)
        if odd == 3:
            both = x1 + x2
            x1, x2 = _either_way(x0 - splat(0.5) * both, splat(turn * _SIN_THIRD) * (x1 - x2))
        else:
            x3, x4 = before * load_complex(data, j + 3 * span), load_complex(data, j + 4 * span)
            near, far, near_odd, far_odd = x1 + x4, x2 + x3, x1 - x4, x2 - x3
            both, cos1, cos2 = near + far, splat(_COS_FIFTHS[0]), splat(_COS_FIFTHS[1])
            sin1, sin2 = splat(turn * _SIN_FIFTHS[0]), splat(turn * _SIN_FIFTHS[1])
            x1, x4 = _either_way(x0 + cos1 * near + cos2 * far, sin1 * near_odd + sin2 * far_odd)
            x2, x3 = _either_way(x0 + cos2 * near + cos1 * far, sin2 * near_odd - sin1 * far_odd)
            store_complex(data, j + 3 * span, after * x3)
            store_complex(data, j + 4 * span, x4)
        store_complex(data, j, x0 + both)
        store_complex(data, j + span, after * x1)
        store_complex(data, j + 2 * span, x2)


@inlined
def _plan(size: int, node: int, tables: Roots) -> tuple[int, int, Pointer]:
    """r; the number which, times r, is the node of the first of the r rows; and their table."""
    odd = size // (size & -size)
    return odd, node + 2 * (odd > 1), tables[odd // 2]


@inner
def pack(data: Pointer, size: int, u: float, x: Pointer, v: float, y: Pointer, n: int) -> None:
    """data = u x + i v y, and zeros after the last vector of those."""
    for j in range(0, n, WIDE):
        store_complex(data, j, join(splat(u) * load(x, j), splat(v) * load(y, j)))
    for j in range(-(-n // WIDE) * WIDE, size, WIDE):
        store_complex(data, j, join(splat(0.0), splat(0.0)))


@inner
def forward(data: Pointer, size: int, node: int, tables: Roots) -> None:
    blocks, top, roots = _plan(size, node, tables)
    span = size & -size
    if blocks > 1:
        _across_rows(data, blocks, span, node, False)
    if span & _EVEN_POWERS:  # the other stages go in pairs
        span >>= 1
        for block in range(blocks):
            w, own = tile1(roots, top * blocks + block), data + 4 * span * block
            for j in range(0, span, WIDE):
                a, b = _split(load_complex(own, j), load_complex(own, j + span), w)
                store_complex(own, j, a)
                store_complex(own, j + span, b)
        blocks *= 2
    while span > _LEAF:
        span >>= 2
        for block in range(blocks):
            k, own = top * blocks + block, data + 8 * span * block
            for j in range(0, span, WIDE):
                _store_four(own, j, span, _split_twice(_load_four(own, j, span), k, roots))
        blocks *= 4
    for block in range(blocks):
        k = 2 * (top * blocks + block)
        a, b, c, d = _split_twice(_load_four(data, _LEAF * block, WIDE), k >> 1, roots)
        (a, b), (c, d) = interleave(a, b), interleave(c, d)
        (a, b), (c, d) = _split(a, b, tile2(roots, k)), _split(c, d, tile2(roots, k + 1))
        (a, b), (c, d) = interleave(a, b), interleave(c, d)
        (a, b), (c, d) = _split(a, b, tile4(roots, k)), _split(c, d, tile4(roots, k + 1))
        (a, b), (c, d) = interleave(a, b), interleave(c, d)
        (a, b), (c, d) = _split(a, b, tile8(roots, k)), _split(c, d, tile8(roots, k + 1))
        _store_four(data, _LEAF * block, WIDE, (a, b, c, d))


@inner
def backward(data: Pointer, size: int, node: int, tables: Roots) -> None:
    """The inverse of `forward`, times ``size``."""
    odd, top, roots = _plan(size, node, tables)
    span, blocks = _LEAF, size // _LEAF
    for block in range(blocks):
        k = 2 * (top * blocks + block)
        a, b, c, d = _load_four(data, _LEAF * block, WIDE)
        (a, b), (c, d) = _merge(a, b, tile8(roots, k)), _merge(c, d, tile8(roots, k + 1))
        (a, b), (c, d) = separate(a, b), separate(c, d)
        (a, b), (c, d) = _merge(a, b, tile4(roots, k)), _merge(c, d, tile4(roots, k + 1))
        (a, b), (c, d) = separate(a, b), separate(c, d)
        (a, b), (c, d) = _merge(a, b, tile2(roots, k)), _merge(c, d, tile2(roots, k + 1))
        (a, b), (c, d) = separate(a, b), separate(c, d)
        _store_four(data, _LEAF * block, WIDE, _merge_twice((a, b, c, d), k >> 1, roots))
    while blocks >= 4 * odd:
        blocks >>= 2
        for block in range(blocks):
            k, own = top * blocks + block, data + 8 * span * block
            for j in range(0, span, WIDE):
                _store_four(own, j, span, _merge_twice(_load_four(own, j, span), k, roots))
        span *= 4
    for block in range(odd if blocks > odd else 0):  # the stage that had no pair
        w, own = tile1(roots, top * odd + block), data + 4 * span * block
        for j in range(0, span, WIDE):
            a, b = _merge(load_complex(own, j), load_complex(own, j + span), w)
            store_complex(own, j, a)
            store_complex(own, j + span, b)
    if odd > 1:
        _across_rows(data, odd, size & -size, node, True)
