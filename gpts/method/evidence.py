"""Weighing fits of the same values under different powers by their posterior densities."""

import numpy as np

from gpts.method.transforms import Power

Array = np.ndarray


def evidence(transform: Power, values: Array, log_posterior: Array, sd: Array) -> Array:
    """(B,): a fit's log posterior as a density of the ``values`` (B, n) themselves, over sqrt(n)."""
    count = (~np.isnan(values)).sum(1)
    return (log_posterior + transform.log_jacobian(values) - count * np.log(sd)) / np.sqrt(count)


def weights(evidences: Array, transforms: tuple[Power, ...], temper: float, log_odds: float) -> Array:
    """(B, transforms), from evidences that are NaN where there is no fit."""
    logits = temper * evidences + log_odds * np.array([transform.concavity for transform in transforms])
    odds = np.fmax(np.exp(logits - np.fmax.reduce(logits, axis=1)[:, None]), 0.0)
    return np.fmax(odds / odds.sum(1, keepdims=True), 0.0)
