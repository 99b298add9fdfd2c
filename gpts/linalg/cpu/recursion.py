"""The predictor a of a Toeplitz matrix T, and log|T|: Durbin's recursion, which a long series takes in leaps.

With d the reverse of a, delayed by one, a step is a <- a + k d and d <- z (d + k a). So a leap of many steps
is a <- p a + r d, for two polynomials as long as the leap. Schur's algorithm finds them from the errors that
a and d make at the leap's lags. Those errors and the new a are convolutions, which take four FFTs in all.
"""

import math

from gpts.compiling import inlined, inner
from gpts.linalg.cpu import fft
from gpts.linalg.cpu.layout import Series, buffer
from gpts.linalg.cpu.rows import fill, scale
from gpts.linalg.cpu.simd import (
    WIDE,
    Pointer,
    Vector,
    delay,
    flip,
    imag,
    load,
    load_complex,
    real,
    splat,
    store,
    store_complex,
    total,
)

_LEAP = 512  # steps, whose rows stay in the first cache
_DIRECT = 1_024  # up to this order a leap's FFTs cost more than they save


@inlined
def _reflect_twice(
    forward: Vector, backward: Vector, last: Vector, first: float, second: float
) -> tuple[Vector, Vector, Vector]:
    """Two steps on vectors of a and d, short of the second delay. Also returns the next vector's ``last``."""
    forward, between = forward + splat(first) * backward, backward + splat(first) * forward
    backward = delay(last, between)
    return forward + splat(second) * backward, backward + splat(second) * forward, between


@inner
def _directly(s: Series, n: int) -> float:
    """`durbin` for the first n lags.

    A pass over the predictor takes two steps, so it needs the errors of the predictor's next two lags. The
    first step changes the second error by the first times the new predictor's coefficient of lag 1.

    Only the first ``half`` entries are kept of the predictor and of its reverse, delayed by one. Between them
    they hold it all. The lags that the reverse does not meet are in ``mirror``, backwards.
    """
    lags, later, half, zero = s.lags, s.spare + 3 * s.pitch, WIDE, splat(0.0)
    scale(later, 1.0, lags + 1, n // 2 + WIDE)
    ahead, behind, mirror = s.spare, s.spare + s.pitch, s.spare + (2 * s.pitch + WIDE)
    fill(mirror - WIDE, 0.0, n + 3 * WIDE)
    for j in range(half + 1, n):
        mirror[n - j] = lags[j]
    store(ahead, 0, zero)
    store(behind, 0, zero)
    ahead[0] = behind[1] = 1.0
    variance, error, next_error = lags[0] if lags[0] > 0 else math.nan, lags[1], lags[2]
    product, log_det, lag_one, second = variance, 0.0, 0.0, 1.0
    for k in range(2, n + 1, 2):  # the order after the pass
        if k == 2 * half:
            store(ahead, half, flip(load(behind, half - WIDE)))
            store(behind, half, flip(load(ahead, half - WIDE)))
            half += WIDE
            store(mirror, n - half, zero)
        first = -error / variance
        # With `first` written out in the second's formula, the two divisions need not wait for each other.
        numerator = error * error * second - variance * (next_error + error * lag_one)
        lag_one, between = lag_one + first * second, variance * (1.0 - first * first)
        second = numerator / ((variance - error) * (variance + error)) if k < n else 0.0
        lag_one, variance = lag_one + second * first, between * (1.0 - second * second)
        if not (between > 0.0 and variance > 0.0):
            variance = product = math.nan
            break
        near = far = last = next_last = zero
        for j in range(0, half, WIDE):
            forward, backward, last = _reflect_twice(load(ahead, j), load(behind, j), last, first, second)
            next_last, delayed = backward, delay(next_last, backward)
            store(ahead, j, forward)
            store(behind, j, delayed)
            near = (near + forward * load(mirror, n - k - 1 + j)) + backward * load(later, j)
            far = (far + forward * load(mirror, n - k - 2 + j)) + delayed * load(later, j)
        error, next_error = total(near), total(far)
        product *= between * variance if k < n else between
        if not 1e-60 < product < 1e60:
            log_det, product = log_det + math.log(product), 1.0
    factor, end = 1 / math.sqrt(variance), n | 1
    fill(s.a, 0.0 * factor, s.pitch)
    for j in range(min(half, n)):
        s.a[j], s.a[end - j] = factor * ahead[j], factor * behind[j]
    return log_det + math.log(product)


@inner
def _two_steps(ahead: Pointer, behind: Pointer, start: int, end: int, first: float, second: float) -> None:
    """Of the recursion, on the entries from ``start`` to ``end`` of two rows."""
    last = next_last = splat(0.0)
    for j in range(start // WIDE * WIDE, end, WIDE):
        forward, backward, last = _reflect_twice(load(ahead, j), load(behind, j), last, first, second)
        next_last, backward = backward, delay(next_last, backward)
        store(ahead, j, forward)
        store(behind, j, backward)


@inner
def _schur(
    of_a: Pointer, of_d: Pointer, p: Pointer, reverse_of_r: Pointer, start: float
) -> tuple[float, float]:
    """From the errors of a and d, of which d's first is ``start``, find a leap's polynomials.

    Returns the share of the variance that the leap leaves, and the sum of its logarithms after each step.
    """
    fill(p, 0.0, _LEAP + WIDE)
    fill(reverse_of_r, 0.0, _LEAP + WIDE)
    p[0], share, product, logarithms = 1.0, 1.0, 1.0, 0.0
    for j in range(0, _LEAP, 2):
        first = -of_a[j] / (start * share)
        between = share * (1.0 - first * first)
        second = -(of_a[j + 1] + first * of_d[j + 1]) / (start * between)
        share = between * (1.0 - second * second)
        if not (between > 0.0 and share > 0.0):
            return math.nan, math.nan
        _two_steps(p, reverse_of_r, 0, j + 3, first, second)
        _two_steps(of_a, of_d, j, _LEAP, first, second)
        product *= between * share
        if product < 1e-60:
            logarithms, product = logarithms + math.log(product), 1.0
    return share, logarithms + math.log(product)


@inner
def _convolve(s: Series, own: Pointer, spectrum: Pointer, size: int) -> None:
    """In place, given the spectra of both."""
    for j in range(0, size, WIDE):
        store_complex(own, j, load_complex(own, j) * load_complex(spectrum, j))
    fft.backward(own, size, 0, s.roots)


@inner
def _leap(s: Series, n: int, size: int, of_lags: Pointer) -> float:
    """Go on from n lags, given the lags' spectrum divided by its ``size``. Returns what log|T| gains."""
    both, own, start = buffer(s, 4), buffer(s, 5), 1 / s.a[0]
    of_a, of_d, p, r = s.spare, s.spare + s.pitch, s.spare + 2 * s.pitch, s.spare + 3 * s.pitch
    store(of_d, n + 1, splat(0.0))
    for j in range(n + 1):
        of_d[j] = s.a[n - j]
    fft.pack(both, size, 1.0, s.a, 1.0, of_d, n + 1)
    fft.forward(both, size, 0, s.roots)
    scale(own, 1.0, both, 2 * size)
    _convolve(s, own, of_lags, size)
    before = n % WIDE
    for j in range(0, before + _LEAP, WIDE):
        store(of_a, j, real(load_complex(own, n - before + j)))
        store(of_d, j, imag(load_complex(own, n - before + j)))
    scale(of_a, 1.0, of_a + before, _LEAP)
    scale(of_d, 1.0, of_d + before, _LEAP)

    share, logarithms = _schur(of_a, of_d, p, r, start)
    for j in range(_LEAP):
        of_d[j] = r[_LEAP - j]
    factor = 1 / (size * math.sqrt(share))
    fft.pack(own, size, factor, p, -factor, of_d, _LEAP)
    fft.forward(own, size, 0, s.roots)
    _convolve(s, own, both, size)
    for j in range(0, n + _LEAP, WIDE):
        store(s.a, j, real(load_complex(own, j)))
    store(s.a, n + _LEAP, splat(0.0))
    return logarithms + 2 * _LEAP * math.log(start)


@inner
def durbin(s: Series) -> float:
    """Find a from the lags. Returns log|T|; both are NaN unless T is positive definite."""
    direct, size = s.n - max(s.n - _DIRECT, 0) // _LEAP * _LEAP, 0
    log_det = _directly(s, direct)
    for n in range(direct, s.n, _LEAP):
        if n + _LEAP > size:
            size = fft.size_for(n + _LEAP)
            fft.pack(buffer(s, 0), size, 1 / size, s.lags, 0.0, s.lags, min(size, s.n))
            fft.forward(buffer(s, 0), size, 0, s.roots)
        log_det += _leap(s, n, size, buffer(s, 0))
    return log_det
