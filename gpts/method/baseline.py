"""What a value would have been, judged by its neighbours and by the same phase of nearby cycles.

The filter is linear once its weights are set. So regressing a series' residuals on those of some columns
estimates the columns' effects whatever the trend and the season are: Robinson's partially linear model.
"""

import math

import numpy as np

from gpts.compiling import compiled

Array = np.ndarray

_CYCLES, _NEIGHBOURS, _SAMPLES = 4, 7, 15
_OUTLYING = 3.0  # a residual of this many standard deviations has a quarter of the weight


@compiled(fastmath={"contract"})
def _around(values: Array, weights: Array, stride: float, count: int) -> Array:
    """Each row's mean (n, C) over ``count`` rows on either side, ``stride`` apart; NaN if there are none.

    Nearer ones count more. ``values`` are zero where ``weights`` (n, C) are.
    """
    total, mass, flat, width = np.zeros(values.size), np.zeros(values.size), weights.ravel(), values.shape[1]
    weighted = values.ravel() * flat
    for k in range(1, count + 1):
        lag, share = round(k * stride) * width, count + 1.0 - k
        for source, target in ((weighted, total), (flat, mass)):
            earlier, later, of_earlier, of_later = source[:-lag], source[lag:], target[:-lag], target[lag:]
            for t in range(len(later)):
                of_earlier[t] += share * later[t]
            for t in range(len(later)):
                of_later[t] += share * earlier[t]
    return (total / mass).reshape(values.shape)


@compiled()
def _known(values: Array, otherwise: Array) -> Array:
    for t in range(values.shape[0]):
        for c in range(values.shape[1]):
            if math.isnan(values[t, c]):
                values[t, c] = otherwise[t, c]
    return values


@compiled()
def _filter(values: Array, weights: Array, period: float, own: int, nearest: bool) -> Array:
    """The first ``own`` columns decide how much of a residual the neighbours' residuals explain, if any."""
    zeros = np.zeros_like(values)
    values = _known(values.copy(), zeros)
    mean = zeros + (values * weights).sum(0) / weights.sum(0)
    seasonal = _known(_around(values, weights, period, _CYCLES), mean) if period else mean
    rest = _known(values - seasonal, zeros)
    if not own:
        return rest
    stride, count = (1.0, _NEIGHBOURS) if nearest else (max(period // _SAMPLES, 1.0), _SAMPLES)
    wide = _known(_around(rest, weights, stride, count), zeros)
    near = _known(_around(rest, weights, 1.0, 1), wide) - wide if nearest else zeros
    ww = wn = nn = wr = nr = 0.0
    for t in range(len(values)):
        for c in range(own):
            w, n, r = wide[t, c], near[t, c], rest[t, c]
            ww, wn, nn = ww + weights[t, c] * w * w, wn + weights[t, c] * w * n, nn + weights[t, c] * n * n
            wr, nr = wr + weights[t, c] * w * r, nr + weights[t, c] * n * r
    ww, nn = ww + 1e-30, nn + 1e-9 * ww + 1e-30
    of_near = min(max((ww * nr - wn * wr) / (ww * nn - wn * wn), 0.0), 1.0)
    return rest - min(max((wr - of_near * wn) / ww, 0.0), 1.0) * wide - of_near * near


@compiled()
def _each(values: Array, weights: Array, periods: Array, own: int, nearest: bool) -> Array:
    result = np.empty_like(values)
    for i in range(len(values)):
        result[i] = _filter(values[i], weights[i], periods[i], own, nearest)
    return result


def residuals(values: Array, weights: Array, periods: Array, own: int, nearest: bool = True) -> Array:
    """``values`` (B, n, C) less their baseline, which rows enter by their ``weights`` (B, n).

    The first ``own`` columns are the series' values, and the others columns that are filtered alike. A period
    of 0 is no season. Without ``nearest`` a cycle's mean stands in for the neighbours, so slow waves remain.
    """
    missing = np.isnan(values)
    weights = np.where(missing, 0.0, weights[..., None])
    found = _each(np.ascontiguousarray(values), weights, np.array(periods, float), own, nearest)
    found[missing] = np.nan
    return found


def without_season(values: Array, weights: Array, periods: Array) -> Array:
    """`residuals` from the same phase alone."""
    return residuals(values, weights, periods, 0)


def level(values: Array, width: int) -> Array:
    """A moving mean of ``values`` (n,) over ``width`` rows on either side."""
    seen = np.isfinite(values)[:, None]
    return _around(np.where(seen, values[:, None], 0.0), seen * 1.0, 1.0, width)[:, 0]


@compiled(fastmath={"reassoc"})
def _spread(errors: Array) -> Array:
    found = np.full((len(errors), 1), np.inf)
    for i in range(len(errors)):
        count, largest = 0, 1e-30
        for error in errors[i]:
            if not math.isnan(error):
                count, largest = count + 1, max(largest, abs(error))
        for _ in range(4):
            total, most = 0.0, 2 * found[i, 0]
            for t in range(errors.shape[1]):
                total += 0.0 if math.isnan(errors[i, t]) else min(abs(errors[i, t]), most)
            found[i, 0] = 1.28 * total / max(count, 1)
        found[i, 0] = max(found[i, 0], 1e-3 * largest)
    return found


def spread(errors: Array) -> Array:
    """(B, 1): a standard deviation along axis 1 that survives a few large errors, and many of zero."""
    return _spread(np.ascontiguousarray(errors))


def trust(errors: Array, sd: Array) -> Array:
    """Weights near 1 for ordinary errors and near 0 for outlying or missing ones."""
    return np.fmax(1 / (1 + (errors / (_OUTLYING * sd)) ** 2) ** 2, 0.0)
