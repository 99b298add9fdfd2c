"""Finding the dates on which a series departs from its baseline again and again, by much the same amount."""

import numpy as np

from gpts.method.dates import Dates

Array = np.ndarray

MOST_DATES = 40
_DF, _UPPER_DECILE = 4.0, 1.28
VARIES = 0.2  # an effect differs by about this share from one time to the next
_ODDS = 1.5  # a date's log Bayes factor must pass the log of its rivals by this much


def _log_density(z: Array) -> Array:
    return -(_DF + 1) / 2 * np.log1p(z * z / _DF)


def _evidence(z: Array, codes: Array, size: int) -> tuple[Array, Array]:
    """Each date's effect, and its log Bayes factor. Under Student's errors one burst proves nothing."""
    count = np.bincount(codes, minlength=size)
    effect = np.bincount(codes, z, size) / np.maximum(count, 1)
    for _ in range(2):
        weights = 1 / (_DF * (1 + (VARIES * effect[codes]) ** 2) + (z - effect[codes]) ** 2)
        effect = np.bincount(codes, weights * z, size) / np.maximum(np.bincount(codes, weights, size), 1e-300)
    variance = 1 + (VARIES * effect) ** 2
    gains = _log_density((z - effect[codes]) / np.sqrt(variance)[codes]) - _log_density(z)
    # The largest gain counts no more than the others together, so a date must have recurred.
    largest, total = np.zeros(size), np.bincount(codes, gains, size)
    np.maximum.at(largest, codes, gains)
    occam = np.log1p(count * (1 + effect**2) / variance)
    return effect, np.minimum(total, 2 * (total - largest)) - (count * np.log(variance) + occam) / 2


def find_dates(z: Array, first: int, candidates: Dates) -> list[int]:
    """The codes of the dates that recur in ``z``: standardised residuals of the days from ``first`` on.

    The strongest is taken out before the next is judged, since a day belongs to several dates.
    """
    slots, codes, found = candidates.days - first, candidates.codes, list[int]()
    middle, high = np.quantile(z[~np.isnan(z)], [0.5, 0.9])
    # Counts are skewed, so an upper side that is wider than the normal's is narrowed to it.
    z = (z - middle) / np.where(z > middle, max((high - middle) / _UPPER_DECILE, 1.0), 1.0)
    kept, cost = ~np.isnan(z[slots]), np.log(candidates.rivals) + _ODDS
    while len(found) < MOST_DATES and len(slots := slots[kept]):
        codes = codes[kept]
        effect, evidence = _evidence(z[slots], codes, len(cost))
        if (evidence - cost).max() <= 0:
            break
        found.append(best := int((evidence - cost).argmax()))
        own = slots[codes == best]
        z[own] = (z[own] - effect[best]) / np.hypot(1, VARIES * effect[best])
        kept = (evidence > cost / 2)[codes] & (codes != best)
    return found
