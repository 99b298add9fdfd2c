"""The location and size that are taken out of values and regressors before a GP sees them."""

import numpy as np

Array = np.ndarray

_MOST_SDS, _UNPROVEN = 3.0, 4.0


def moments(values: Array) -> tuple[Array, Array]:
    """The mean and the sample standard deviation along axis 1, skipping NaN."""
    seen = ~np.isnan(values)
    count = seen.sum(1)
    # Differences from one of the values are exact even for small changes on a large level.
    anchor = np.fmax.reduce(values, axis=1)
    deviations = np.where(seen, values - anchor[:, None], 0.0)
    mean = deviations.sum(1) / count
    deviations = np.where(seen, deviations - mean[:, None], 0.0)
    return anchor + mean, np.sqrt((deviations * deviations).sum(1) / np.maximum(count - 1, 1))


def unit_of(values: Array) -> Array:
    """(B,), a power of two near each row's largest size. Dividing by it is exact, and averts overflow."""
    largest = np.fmax.reduce(np.abs(values), axis=1)
    return np.where(largest > 0, np.ldexp(0.5, np.frexp(largest)[1]), 1.0)


def of_values(values: Array, before_shift: Array | None) -> tuple[Array, Array]:
    """Mean and standard deviation. The latter leaves out a level shift, which has a column of its own."""
    center, sd = moments(values)
    if before_shift is None:
        return center, sd
    sides = (np.where(side, values, np.nan) for side in (before_shift, ~before_shift))
    within = moments(np.where(before_shift, *(side - moments(side)[0][:, None] for side in sides)))[1]
    return center, np.maximum(within, 1e-3 * sd)


def of_regressors(regressors: Array, matters: Array | None = None) -> tuple[Array, Array]:
    """(B, R) each. One that never varied says nothing about its effect, and an infinite sd leaves it out.

    Given which of them ``matters``, no value is more than a few sd from the mean, so that a small coefficient
    means a small effect; and one that does not matter is made smaller still.
    """
    size = np.fmax.reduce(np.abs(regressors), axis=1)
    size[size == 0] = 1.0
    center, sd = moments(regressors / size[:, None])
    if matters is not None:
        sd = np.maximum(
            sd, np.fmax.reduce(np.abs(regressors / size[:, None] - center[:, None]), axis=1) / _MOST_SDS
        )
        sd *= np.where(matters, 1.0, _UNPROVEN)
    return center * size, np.where(sd > 1e-14, sd * size, np.inf)
