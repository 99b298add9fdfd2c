"""A complex FFT for convolutions, whose spectra stay in an order of its own.

A row is a polynomial modulo x^size - 1 (node 0: cyclic) or x^size + 1 (node 1: skew-cyclic). Each stage
splits node k, modulo x^2h - w^2, into its remainders modulo x^h - w and x^h + w, the nodes 2k and 2k + 1.
So w depends on k alone, and one table serves every size.
"""

from functools import cache

import numpy as np

from gpts.compiling import inlined, inner
from gpts.linalg.cpu.simd import (
    WIDE,
    Pointer,
    Vector,
    conj,
    interleave,
    join,
    load,
    load_complex,
    separate,
    splat,
    store_complex,
    tile1,
    tile2,
    tile4,
    tile8,
)

# A block of this size is transformed in registers.
_LEAF = 2 * WIDE
_ODD_POWERS = 0x2AAAAAAAAAAAAAAA


@inner
def size_above(n: int) -> int:
    size = _LEAF
    while size <= n:
        size *= 2
    return size


@cache
def roots_for(size: int) -> np.ndarray:
    """Each node's w, as pairs of floats: exp(i pi f), where the binary fraction f is k's bits in reverse."""
    fractions = np.zeros(1)
    while len(fractions) < size:
        fractions = np.concatenate([fractions, fractions + 0.5 / len(fractions)])
    return np.exp(1j * np.pi * fractions).view(np.float64)


@inlined
def _split(low: Vector, high: Vector, w: Vector) -> tuple[Vector, Vector]:
    turned = w * high
    return low + turned, low - turned


@inlined
def _merge(low: Vector, high: Vector, w: Vector) -> tuple[Vector, Vector]:
    return low + high, conj(w) * (low - high)


@inner
def pack(data: Pointer, size: int, u: float, x: Pointer, v: float, y: Pointer, n: int) -> None:
    """data = u x + i v y, and zeros after the last vector of those."""
    for j in range(0, n, WIDE):
        store_complex(data, j, join(splat(u) * load(x, j), splat(v) * load(y, j)))
    for j in range(-(-n // WIDE) * WIDE, size, WIDE):
        store_complex(data, j, join(splat(0.0), splat(0.0)))


@inner
def forward(data: Pointer, size: int, node: int, roots: Pointer) -> None:
    span, blocks = size, 1
    while span >= 4 * _LEAF:
        span >>= 2
        for block in range(blocks):
            k, own = node * blocks + block, data + 8 * span * block
            w, even, odd = tile1(roots, k), tile1(roots, 2 * k), tile1(roots, 2 * k + 1)
            for j in range(0, span, WIDE):
                a, c = _split(load_complex(own, j), load_complex(own, j + 2 * span), w)
                b, d = _split(load_complex(own, j + span), load_complex(own, j + 3 * span), w)
                (a, b), (c, d) = _split(a, b, even), _split(c, d, odd)
                store_complex(own, j, a)
                store_complex(own, j + span, b)
                store_complex(own, j + 2 * span, c)
                store_complex(own, j + 3 * span, d)
        blocks *= 4
    if span > _LEAF:
        _halve(data, blocks, node, roots, True)
        blocks *= 2
    for block in range(blocks):
        k, j = node * blocks + block, _LEAF * block
        a, b = _split(load_complex(data, j), load_complex(data, j + WIDE), tile1(roots, k))
        a, b = _split(*interleave(a, b), tile2(roots, k))
        a, b = _split(*interleave(a, b), tile4(roots, k))
        a, b = _split(*interleave(a, b), tile8(roots, k))
        store_complex(data, j, a)
        store_complex(data, j + WIDE, b)


@inner
def _halve(data: Pointer, blocks: int, node: int, roots: Pointer, splits: bool) -> None:
    """The stage just above the leaves, or its inverse, where the others do not pair up."""
    for block in range(blocks):
        w, own = tile1(roots, node * blocks + block), data + 4 * _LEAF * block
        for j in range(0, _LEAF, WIDE):
            a, b = load_complex(own, j), load_complex(own, j + _LEAF)
            a, b = _split(a, b, w) if splits else _merge(a, b, w)
            store_complex(own, j, a)
            store_complex(own, j + _LEAF, b)


@inner
def backward(data: Pointer, size: int, node: int, roots: Pointer) -> None:
    """The inverse of `forward`, times ``size``."""
    span, blocks = _LEAF, size // _LEAF
    for block in range(blocks):
        k, j = node * blocks + block, _LEAF * block
        a, b = _merge(load_complex(data, j), load_complex(data, j + WIDE), tile8(roots, k))
        a, b = _merge(*separate(a, b), tile4(roots, k))
        a, b = _merge(*separate(a, b), tile2(roots, k))
        a, b = _merge(*separate(a, b), tile1(roots, k))
        store_complex(data, j, a)
        store_complex(data, j + WIDE, b)
    if size & _ODD_POWERS:
        span, blocks = 2 * span, blocks >> 1
        _halve(data, blocks, node, roots, False)
    while span < size:
        blocks >>= 2
        for block in range(blocks):
            k, own = node * blocks + block, data + 8 * span * block
            w, even, odd = tile1(roots, k), tile1(roots, 2 * k), tile1(roots, 2 * k + 1)
            for j in range(0, span, WIDE):
                a, b = _merge(load_complex(own, j), load_complex(own, j + span), even)
                c, d = _merge(load_complex(own, j + 2 * span), load_complex(own, j + 3 * span), odd)
                (a, c), (b, d) = _merge(a, c, w), _merge(b, d, w)
                store_complex(own, j, a)
                store_complex(own, j + span, b)
                store_complex(own, j + 2 * span, c)
                store_complex(own, j + 3 * span, d)
        span *= 4
