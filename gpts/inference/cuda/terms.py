"""A `FactorTable` in a Triton program: the sum of the terms on a tile of lags, and the chain rule."""

import triton
import triton.language as tl

from gpts.gp.kernels import LOWEST_EXPONENT, Shape
from gpts.linalg.cuda.series import exact

_DECAY, _WAVE = tl.constexpr(int(Shape.DECAY)), tl.constexpr(int(Shape.WAVE))
_LOWEST = tl.constexpr(LOWEST_EXPONENT)


@triton.jit
def _term(
    term: tl.tensor,
    factors: tl.tensor,
    bases: tl.tensor,
    pitch: tl.tensor,
    theta: tl.tensor,
    by: tl.tensor,
    lags: tl.tensor,
    n: tl.tensor,
    TILE: tl.constexpr,
) -> tl.tensor:
    """One term, or its derivative by the logarithm of the hyperparameter of its factor ``by``."""
    exponent = tl.full([TILE], 0, tl.float64) + tl.load(theta + tl.load(term))
    product = tl.full([TILE], 1, tl.float64)
    for f in range(tl.load(term + 1).to(tl.int32), tl.load(term + 2).to(tl.int32)):
        shape, power = tl.load(factors + 3 * f), tl.load(factors + 3 * f + 2).to(tl.float64)
        rate = tl.exp(power * tl.load(theta + tl.load(factors + 3 * f + 1)))
        x = rate * tl.load(bases + f * pitch + lags, lags < n, 0.0)
        if shape == _DECAY:
            exponent -= x
            product *= tl.where(f == by, -power * x, 1.0)
        elif shape != _WAVE:
            product *= tl.where(f == by, power * x, 1 + x)
        elif f == by:
            product *= -power * x * tl.sin(x)
        else:
            product *= tl.cos(x)
    return product * tl.exp(tl.where(exponent < exact(_LOWEST), exact(_LOWEST), exponent))


@triton.jit
def add_terms(
    terms: tl.tensor,
    summands: tl.tensor,
    factors: tl.tensor,
    bases: tl.tensor,
    pitch: tl.tensor,
    theta: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """Set the n entries of ``out`` to the sum of the terms. The rows of ``bases`` are ``pitch`` apart."""
    for start in range(0, n, TILE):
        lags, total = start + tl.arange(0, TILE), tl.full([TILE], 0, tl.float64)
        for k in range(summands):
            total += _term(terms + 3 * k, factors, bases, pitch, theta, -1, lags, n, TILE)
        tl.store(out + lags, total, lags < n)
    tl.debug_barrier()


@triton.jit
def pull_back(
    terms: tl.tensor,
    summands: tl.tensor,
    factors: tl.tensor,
    bases: tl.tensor,
    pitch: tl.tensor,
    theta: tl.tensor,
    by_sum: tl.tensor,
    lags: tl.tensor,
    n: tl.tensor,
    gradient: tl.tensor,
    slots: tl.tensor,
    TILE: tl.constexpr,
) -> tl.tensor:
    """The ``gradient`` by theta's ``slots``, plus what follows from the derivatives by a tile of the sum."""
    for k in range(summands):
        term = terms + 3 * k
        first = tl.load(term + 1).to(tl.int32)
        # The place before the first factor stands for the variance, whose derivative is the term itself.
        for by in range(first - 1, tl.load(term + 2).to(tl.int32)):
            slot = tl.where(by < first, tl.load(term), tl.load(factors + 3 * by + 1, by >= first, 0))
            slope = tl.sum(by_sum * _term(term, factors, bases, pitch, theta, by, lags, n, TILE), 0)
            gradient += tl.where(slots == slot, slope, 0.0)
    return gradient


@triton.jit(do_not_specialize=range(11))
def stationary(
    terms: tl.tensor,
    factors: tl.tensor,
    bases: tl.tensor,
    clocks: tl.tensor,
    summands: tl.tensor,
    pitch: tl.tensor,
    per_clock: tl.tensor,
    theta: tl.tensor,
    size: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    """The sum of the terms (B, n) at ``theta`` (B, size)."""
    member = tl.program_id(0).to(tl.int64)
    bases += tl.load(clocks + member) * per_clock
    add_terms(terms, summands, factors, bases, pitch, theta + member * size, out + member * n, n, TILE)
