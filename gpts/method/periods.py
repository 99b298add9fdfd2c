"""Finding cycles that the calendar does not give, as lines in a series' periodogram.

A line must stand far above the median of its neighbourhood, which rules out noise of any colour, and be
nearly alone there, which rules out the harmonics and sidebands of a season. Frequencies are in Fourier bins.
"""

import math

import numpy as np
from scipy import fft

from gpts.compiling import compiled

Array = np.ndarray

MAX_FOUND = 2
#: The latest steps that are looked at, and the fewest observations among them.
SPAN, MIN_COUNT = 4_096, 24
_OVERSAMPLING = 4
_MIN_CYCLES = 3.5
_LOBE, _CENTRE = 2.2, 0.8  # the half width of a line under the taper, and how far its top may stray
_NEIGHBOURHOOD, _FEWEST_NEIGHBOURS = 0.36, 10  # as a share of the frequency, and in bins on each side
_DOMINANCE = 4.0
_OWN_HARMONICS = 6  # a season's kernel has this many at least
_SIDEBAND, _SHORT_SEASON = 0.04, 100  # as a share of the season's frequency; in steps
_MIN_SHARE = 0.02  # of the variance at frequencies above a tenth of the line's own


@compiled()
def _prewhiten(values: Array, out: Array) -> float:
    """Take out the line and an AR(1), and taper; returns the AR coefficient. Gaps become zeros."""
    steps = np.flatnonzero(~np.isnan(values))
    x, y = steps - steps.mean(), values[steps] - values[steps[0]]
    y = y / np.abs(y).max()
    rest = np.full(len(values), np.nan)
    y = y - y.mean() - x * (x * y).sum() / (x * x).sum()
    for j in range(len(steps)):
        rest[steps[j]] = y[j]
    if not np.abs(y).max() > 1e-9:
        return 0.0
    phi = min(max(np.nanmean(rest[1:] * rest[:-1]) / (y * y).mean(), 0.0), 1.0)
    phi = 0.0 if math.isnan(phi) else phi
    for t in range(1, len(values)):
        innovation, edge = rest[t] - phi * rest[t - 1], min(t, len(values) - t) / (0.25 * len(values))
        if not math.isnan(innovation):
            out[t] = innovation * (1.0 if edge >= 1 else edge * edge * (3 - 2 * edge))
    return phi


@compiled()
def _at(power: Array, place: float) -> float:
    """The periodogram between its entries, by a parabola."""
    i = min(max(round(place), 1), len(power) - 2)
    low, middle, high, d = power[i - 1], power[i], power[i + 1], place - i
    return middle + d * (high - low) / 2 + d * d * (high + low - 2 * middle) / 2


@compiled()
def _is_top(power: Array, i: int, distance: int) -> bool:
    """The periodogram mirrors itself at its last entry."""
    return power[i - distance] <= power[i] > power[min(i + distance, 2 * (len(power) - 1) - i - distance)]


@compiled()
def _height(power: Array, frequency: float, per_bin: float) -> tuple[float, int]:
    """The periodogram over the mean that its neighbours' median implies, and the number of neighbours."""
    reach = min(max(_NEIGHBOURHOOD * frequency, _FEWEST_NEIGHBOURS), 60)
    bins = np.arange(max(frequency - reach, 1.0), min(frequency + reach, (len(power) - 1) / per_bin))
    around = np.array([power[round(b * per_bin)] for b in bins if abs(b - frequency) > 1.5])
    if len(around) < 4:
        return 0.0, 1
    return _at(power, frequency * per_bin) * math.log(2) / np.median(around), len(around)


@compiled()
def _harmonic(frequency: float, seasons: Array, width: float) -> int:
    """The lowest order at which a season, given in bins, has a harmonic within ``width``; 0 for none."""
    lowest = 0
    for season in seasons:
        order = round(frequency / season) if season > 0 else 0
        resolved = order <= _OWN_HARMONICS or season > 2 * _LOBE
        if order and resolved and abs(frequency - order * season) <= width:
            lowest = min(lowest, order) if lowest else order
    return lowest


@compiled()
def _belongs_to_season(frequency: float, seasons: Array, n: int) -> bool:
    """Whether a season's kernel covers a line: a low harmonic or its sideband, or any of a short season."""
    for season in seasons:
        order = round(frequency / season) if season > 0 else 0
        distance = abs(frequency - order * season)
        if 0 < order <= _OWN_HARMONICS and distance <= max(_CENTRE, _SIDEBAND * season):
            return True
        if (
            order
            and n / season <= _SHORT_SEASON
            and season > _MIN_CYCLES
            and distance <= max(1.0, _SIDEBAND * season / 2)
        ):
            return True
    return False


@compiled()
def _stands_alone(power: Array, i: int, per_bin: float, seasons: Array) -> bool:
    """Whether at most one other line rivals that at entry i. On a season's harmonic, none may."""
    frequency, level = i / per_bin, power[i] / _DOMINANCE
    if power[round((frequency - _LOBE) * per_bin)] > level and not _harmonic(
        frequency - _LOBE, seasons, _LOBE
    ):
        return False
    on_season, rivals = _harmonic(frequency, seasons, 1.0) > 0, 0
    reach = round(max(_NEIGHBOURHOOD * frequency, 2 * _LOBE) * per_bin)
    for j in range(max(i - reach, 1), min(i + reach, len(power) - 1)):
        is_line = power[j] > level and power[j - 1] <= power[j] > power[j + 1] and j != i
        if is_line and (on_season or not _harmonic(j / per_bin, seasons, _LOBE)):
            rivals += 1 + on_season
        # Beside a far stronger line, it is that one's side lobe.
        if rivals > 1 or (abs(j - i) < 2 * _LOBE * per_bin and power[j] > _DOMINANCE * power[i]):
            return False
    return True


@compiled()
def _refine(power: Array, frequency: float, per_bin: float) -> tuple[float, int]:
    """The frequency at which the harmonics are highest together, and the highest order that counts."""
    top = min(int((len(power) - 2) / per_bin / (frequency + 0.5)), 24)
    orders = [k for k in range(1, max(top, 1) + 1) if k == 1 or _height(power, k * frequency, per_bin)[0] > 6]
    best, most = frequency, -1.0
    for trial in np.linspace(frequency - 0.25, frequency + 0.25, 101):
        total = 0.0
        for order in orders:
            total += _at(power, order * trial * per_bin)
        if total > most:
            best, most = trial, total
    return best, orders[-1]


@compiled()
def _strongest_period(power: Array, cosines: Array, phi: float, n: int, periods: Array) -> float:
    """The period of the strongest line that is no part of ``periods``, or NaN."""
    per_bin, seasons = 2 * (len(power) - 1) / n, n / periods
    raw = power / (1.001 + phi * phi - 2 * phi * cosines)
    above, best, most = np.cumsum(raw[::-1])[::-1], 0.0, 0.0
    for i in range(round(_MIN_CYCLES * per_bin), len(power)):
        share = 1.5 * per_bin * raw[i] / above[round(0.1 * i)]
        if not (_is_top(power, i, 1) and raw[i] > most and share > _MIN_SHARE):
            continue
        if _belongs_to_season(i / per_bin, seasons, n) or not _stands_alone(power, i, per_bin, seasons):
            continue
        # Under noise a height is exponential, and its tail is heavier the fewer neighbours set the level.
        height, neighbours = _height(power, i / per_bin, per_bin)
        if 0.3 * neighbours * math.log1p(height / (0.3 * neighbours)) > math.log(n) + 3.5:
            best, most = i / per_bin, raw[i]
    if not best:
        return math.nan
    if best > n / 2 - _CENTRE / 2:
        return 2.0
    best = _refine(power, best, per_bin)[0]
    for order in (4, 3, 2):
        lower = best / order
        if lower < _MIN_CYCLES or _belongs_to_season(lower, seasons, n):
            continue
        if _is_top(power, round(lower * per_bin), round(per_bin)) and _height(power, lower, per_bin)[0] > 15:
            best = lower
            break
    best, order = _refine(power, best, per_bin)
    whole = max(round(n / best), 2)
    return float(whole) if abs(n / whole - best) < max(0.12 / order, 0.03) or n / best < 2 else n / best


@compiled()
def _prewhiten_all(values: Array, spans: Array, size: int) -> tuple[Array, Array]:
    out, phi = np.zeros((len(values), size)), np.empty(len(values))
    for i in range(len(values)):
        phi[i] = _prewhiten(values[i, : spans[i]], out[i])
    return out, phi


@compiled()
def _search_all(power: Array, phi: Array, spans: Array, seasons: Array) -> Array:
    known = np.hstack((seasons, np.full((len(power), MAX_FOUND), np.nan)))
    cosines = np.cos(np.linspace(0, math.pi, power.shape[1]))
    for i in range(len(power)):
        for k in range(seasons.shape[1], known.shape[1]):
            known[i, k] = _strongest_period(power[i], cosines, phi[i], spans[i], known[i])
            if math.isnan(known[i, k]):
                break
    return known[:, seasons.shape[1] :]


def find_periods(values: Array, spans: Array, seasons: Array) -> Array:
    """(B, MAX_FOUND) periods in steps, NaN for none, of ``values`` (B, n) on a grid, beside ``seasons``."""
    found, spans = np.full((len(values), MAX_FOUND), np.nan), spans.astype(np.int64)
    # A series' size of transform follows its own length, so that its result depends on no other series.
    sizes = 2 ** np.ceil(np.log2(_OVERSAMPLING * spans)).astype(np.int64)
    for size in np.unique(sizes).tolist():
        rows = np.flatnonzero(sizes == size)
        whitened, phi = _prewhiten_all(values[rows], spans[rows], size)
        spectrum = fft.rfft(whitened, overwrite_x=True)
        found[rows] = _search_all(spectrum.real**2 + spectrum.imag**2, phi, spans[rows], seasons[rows])
    return found
