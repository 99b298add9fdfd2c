"""The Box-Cox scales that a series is fitted on, and the way back."""

import numpy as np

Array = np.ndarray

#: Above this multiple of the largest value seen, the way back from a log or a root continues as a
#: straight line, so that no forecast or bound explodes.
KNEE = 1.3


def can_take(lowest: Array, power: float) -> Array:
    """Whether series with these lowest values can be fitted on the scale."""
    return (lowest > 0) | (power == 1)


def transform(values: Array, power: float) -> Array:
    """log y for power 0 and y^power otherwise; standardising absorbs the rest of Box and Cox's form."""
    return values if power == 1 else np.log(values) if power == 0 else values**power


def invert(transformed: Array, power: float, peak: Array) -> tuple[Array, Array]:
    """The value, and its derivative by ``transformed``, for series whose largest value is ``peak``."""
    if power == 1:
        return transformed, np.ones_like(transformed)
    bent = np.minimum(transformed, transform(KNEE * peak, power))
    if power == 0:
        value = slope = np.exp(bent)
    else:
        value, slope = np.maximum(bent, 0) ** (1 / power), np.maximum(bent, 0) ** (1 / power - 1) / power
    return value + slope * (transformed - bent), slope


def log_jacobian(values: Array, power: float) -> Array:
    """The log derivative of `transform`, summed over each row's observations."""
    if power == 1:
        return np.zeros(len(values))
    return np.nansum((power - 1) * np.log(values) + np.log(power or 1.0), axis=1)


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
