"""Regression on blocks of design columns. A block's coefficients share one variance, which the evidence sets.

A block whose log Bayes factor is below its cost is left out, so what has no effect changes nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Array = np.ndarray

_ROUNDS, _UPDATES = 3, 4
_DF = 5.0  # of the errors, which are Student's
_OFF = 1e-14  # the variance of a block that is left out


class Block(NamedTuple):
    columns: Array  # (B, n, r)
    cost: float = 0.0


class Regression(NamedTuple):
    """Of B series, on all r columns of the blocks."""

    mean: Array  # (B, r), zero for a block that is left out
    covariance: Array  # (B, r, r)
    noise: Array  # (B, 1), the errors' standard deviation
    slices: list[slice]  # each block's columns


def _pruned(
    mean: Array, covariance: Array, variance: Array, blocks: Sequence[Block], slices: list[slice]
) -> Array:
    """The variances without the blocks whose Bayes factor, the prior density at zero over the posterior, is
    too low. They go one at a time from the last, since each of two may be needless only beside the other."""
    variance = variance.copy()
    for b in reversed(np.flatnonzero((variance > _OFF).any(0)).tolist()):
        own, inner = slices[b], covariance[:, slices[b], slices[b]]
        solved = np.linalg.solve(inner, np.dstack([covariance[:, own], mean[:, own]]))
        evidence = (solved[..., -1] * mean[:, own]).sum(1) + np.linalg.slogdet(
            inner / variance[:, b, None, None]
        )[1]
        dropped = evidence / 2 < blocks[b].cost
        variance[dropped, b], change = _OFF, covariance[..., own] @ solved * dropped[:, None, None]
        mean, covariance = mean - change[..., -1], covariance - change[..., :-1]
    return variance


def regress(
    values: Array, blocks: Sequence[Block], least_noise: Array, rows_per_observation: Array | float = 1.0
) -> Regression:
    """``values`` (B, n) are NaN where missing. Where errors are correlated, several rows count as one."""
    sizes, seen = np.array([block.columns.shape[2] for block in blocks]), ~np.isnan(values)
    starts, columns = np.cumsum(sizes) - sizes, np.concatenate([block.columns for block in blocks], axis=2)
    slices = [slice(start, start + size) for start, size in zip(starts.tolist(), sizes.tolist(), strict=True)]
    values, columns = np.nan_to_num(values), np.where(seen[..., None], np.nan_to_num(columns), 0.0)
    # In these units a block's largest column has the length of the values, so a variance of 1 is vague.
    length = np.sqrt((values**2).sum(1, keepdims=True)) + 1e-150
    units = np.maximum.reduceat(np.sqrt(np.einsum("bnr,bnr->br", columns, columns)), starts, axis=1) / length
    units = np.repeat(np.where(units > 1e-9 * units.max(1, keepdims=True), units, np.inf), sizes, axis=1)
    variance, diagonal = np.ones((len(values), len(blocks))), np.arange(columns.shape[2])
    weights, errors, freedom = seen.astype(float), values, 0.0

    def posterior() -> tuple[Array, Array]:
        precision = gram.copy()
        precision[:, diagonal, diagonal] += np.repeat(1 / variance, sizes, axis=1)
        covariance = np.linalg.inv(precision)
        return (covariance @ moment)[..., 0], covariance

    for round_ in range(_ROUNDS):
        left = np.maximum(seen.sum(1, keepdims=True) - freedom * rows_per_observation, 1)
        noise = np.sqrt((weights * errors**2).sum(1, keepdims=True) / left) if round_ else least_noise
        noise = np.maximum(noise, np.maximum(least_noise, 1e-5 * length))
        weighted = (columns * (weights / (noise**2 * rows_per_observation))[..., None]).swapaxes(1, 2)
        gram = weighted @ columns / units[:, None] / units[..., None]
        moment = weighted @ values[..., None] / units[..., None]
        for _ in range(_UPDATES):  # MacKay's fixed point
            mean, covariance = posterior()
            determined = np.add.reduceat(
                1 - covariance[:, diagonal, diagonal] / np.repeat(variance, sizes, 1), starts, 1
            )
            update = np.add.reduceat(mean**2, starts, axis=1) / np.maximum(determined, 1e-12)
            variance = np.where(variance > _OFF, np.clip(update, 2 * _OFF, 100.0), _OFF)
        mean, covariance = posterior()
        if round_:
            variance = _pruned(mean, covariance, variance, blocks, slices)
            mean, covariance = posterior()
        mean = mean * np.repeat(variance > _OFF, sizes, axis=1) / units
        errors, freedom = values - (columns @ mean[..., None])[..., 0], determined.sum(1, keepdims=True)
        if round_:
            weights = seen * (_DF + 1) / (_DF + (errors / noise) ** 2)
    return Regression(mean, covariance / units[:, None] / units[..., None], noise, slices)
