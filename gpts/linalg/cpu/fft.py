"""A complex FFT for convolutions, whose spectra stay in an order of its own.

A row is a polynomial modulo x^size - 1 (node 0: cyclic) or x^size + 1 (node 1: skew-cyclic). Each stage
splits node k, modulo x^2h - w^2, into its remainders modulo x^h - w and x^h + w, the nodes 2k and 2k + 1.
So w depends on k alone, and one table serves every size.
"""

from functools import cache
from typing import TypeAlias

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

Four: TypeAlias = tuple[Vector, Vector, Vector, Vector]

# A block of this size is transformed in registers.
_LEAF = 4 * WIDE
_EVEN_POWERS = 0x5555555555555555


@inner
def size_for(n: int) -> int:
    size = _LEAF
    while size < n:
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
    if size & _EVEN_POWERS:  # the other stages go in pairs
        span, blocks = size >> 1, 2
        for j in range(0, span, WIDE):
            a, b = _split(load_complex(data, j), load_complex(data, j + span), tile1(roots, node))
            store_complex(data, j, a)
            store_complex(data, j + span, b)
    while span > _LEAF:
        span >>= 2
        for block in range(blocks):
            k, own = node * blocks + block, data + 8 * span * block
            for j in range(0, span, WIDE):
                _store_four(own, j, span, _split_twice(_load_four(own, j, span), k, roots))
        blocks *= 4
    for block in range(blocks):
        k = 2 * (node * blocks + block)
        a, b, c, d = _split_twice(_load_four(data, _LEAF * block, WIDE), k >> 1, roots)
        (a, b), (c, d) = interleave(a, b), interleave(c, d)
        (a, b), (c, d) = _split(a, b, tile2(roots, k)), _split(c, d, tile2(roots, k + 1))
        (a, b), (c, d) = interleave(a, b), interleave(c, d)
        (a, b), (c, d) = _split(a, b, tile4(roots, k)), _split(c, d, tile4(roots, k + 1))
        (a, b), (c, d) = interleave(a, b), interleave(c, d)
        (a, b), (c, d) = _split(a, b, tile8(roots, k)), _split(c, d, tile8(roots, k + 1))
        _store_four(data, _LEAF * block, WIDE, (a, b, c, d))


@inner
def backward(data: Pointer, size: int, node: int, roots: Pointer) -> None:
    """The inverse of `forward`, times ``size``."""
    span, blocks = _LEAF, size // _LEAF
    for block in range(blocks):
        k = 2 * (node * blocks + block)
        a, b, c, d = _load_four(data, _LEAF * block, WIDE)
        (a, b), (c, d) = _merge(a, b, tile8(roots, k)), _merge(c, d, tile8(roots, k + 1))
        (a, b), (c, d) = separate(a, b), separate(c, d)
        (a, b), (c, d) = _merge(a, b, tile4(roots, k)), _merge(c, d, tile4(roots, k + 1))
        (a, b), (c, d) = separate(a, b), separate(c, d)
        (a, b), (c, d) = _merge(a, b, tile2(roots, k)), _merge(c, d, tile2(roots, k + 1))
        (a, b), (c, d) = separate(a, b), separate(c, d)
        _store_four(data, _LEAF * block, WIDE, _merge_twice((a, b, c, d), k >> 1, roots))
    while blocks >= 4:
        blocks >>= 2
        for block in range(blocks):
            k, own = node * blocks + block, data + 8 * span * block
            for j in range(0, span, WIDE):
                _store_four(own, j, span, _merge_twice(_load_four(own, j, span), k, roots))
        span *= 4
    for j in range(0, size - span, WIDE):
        a, b = _merge(load_complex(data, j), load_complex(data, j + span), tile1(roots, node))
        store_complex(data, j, a)
        store_complex(data, j + span, b)
