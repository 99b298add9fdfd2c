"""Regression on blocks of design columns. A block's coefficients share one variance, which the evidence sets.

A block whose log Bayes factor is below its cost is left out, so what has no effect changes nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Array = np.ndarray

_UPDATES = (0, 4, 2)  # of the variances, in each round of reweighting
_DF = 5.0  # of the errors, which are Student's
_OFF = 1e-14  # the variance of a block that is left out


class Block(NamedTuple):
    columns: Array  # (B, n, r)
    cost: float = 0.0
    largest_sd: float = np.inf  # of its coefficients' prior


class Regression(NamedTuple):
    """Of B series, on all r columns of the blocks."""

    mean: Array  # (B, r), zero for a block that is left out
    covariance: Array  # (B, r, r)
    noise: Array  # (B, 1), the errors' standard deviation
    slices: list[slice]  # each block's columns


class _System(NamedTuple):
    """The normal equations of the blocks that some series still has."""

    gram: Array
    moment: Array
    sizes: Array

    def posterior(self, variance: Array) -> tuple[Array, Array]:
        precision, diagonal = self.gram.copy(), np.arange(self.gram.shape[1])
        precision[:, diagonal, diagonal] += np.repeat(1 / variance, self.sizes, axis=1)
        covariance = np.linalg.inv(precision)
        return (covariance @ self.moment)[..., 0], covariance

    def by_block(self, values: Array) -> Array:
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=1)

    def determined(self, covariance: Array, variance: Array) -> Array:
        """How many of each block's coefficients the data, and not the prior, decide."""
        return self.sizes - self.by_block(np.diagonal(covariance, axis1=1, axis2=2)) / variance

    def updated(self, variance: Array, most: Array) -> Array:
        """A step of MacKay's fixed point iteration towards the variances with the best evidence."""
        mean, covariance = self.posterior(variance)
        update = self.by_block(mean**2) / np.maximum(self.determined(covariance, variance), 1e-12)
        return np.where(variance > _OFF, np.clip(update, 2 * _OFF, most), _OFF)

    def pruned(self, variance: Array, costs: Array) -> Array:
        """Without the blocks whose Bayes factor, the prior density at zero over the posterior, is too low.

        They go one at a time from the last, since each of two blocks may be needless only beside the other.
        """
        (mean, covariance), variance, stops = self.posterior(variance), variance.copy(), np.cumsum(self.sizes)
        for b in reversed(np.flatnonzero(costs > -np.inf).tolist()):
            own, before = slice(stops[b] - self.sizes[b], stops[b]), slice(stops[b] - self.sizes[b])
            inner = covariance[:, own, own]
            solved = np.linalg.solve(inner, np.dstack([covariance[:, own, before], mean[:, own]]))
            log_det = np.linalg.slogdet(inner / variance[:, b, None, None])[1]
            dropped = ~((solved[..., -1] * mean[:, own]).sum(1) + log_det > 2 * costs[b])
            variance[dropped, b], change = _OFF, covariance[:, before, own] @ solved * dropped[:, None, None]
            mean, covariance = (
                mean[:, before] - change[..., -1],
                covariance[:, before, before] - change[..., :-1],
            )
        return variance


def regress(
    values: Array, blocks: Sequence[Block], least_noise: Array, rows_per_observation: Array | float = 1.0
) -> Regression:
    """``values`` (B, n) are NaN where missing. Where errors are correlated, several rows count as one."""
    sizes, seen = np.array([block.columns.shape[2] for block in blocks]), ~np.isnan(values)
    starts, columns = np.cumsum(sizes) - sizes, np.dstack([block.columns for block in blocks])
    values, columns = np.nan_to_num(values), np.where(seen[..., None] & ~np.isnan(columns), columns, 0.0)
    # In these units a block's largest column has the length of the values, so a variance of 1 is vague.
    length = np.sqrt((values**2).sum(1, keepdims=True)) + 1e-150
    units = np.maximum.reduceat(np.sqrt(np.einsum("bnr,bnr->br", columns, columns)), starts, axis=1) / length
    most = np.clip(np.square(units * [min(block.largest_sd, 1e30) for block in blocks]), 2 * _OFF, 100.0)
    units = np.repeat(np.where(units > 1e-9 * units.max(1, keepdims=True), units, np.inf), sizes, axis=1)
    columns /= units[:, None]
    variance, costs = np.minimum(most, 1.0), np.array([block.cost for block in blocks])
    least_noise = noise = np.maximum(least_noise, 1e-5 * length)
    weights, mean, covariance = seen * 1.0, np.zeros(units.shape), np.zeros((*units.shape, units.shape[1]))

    for updates in _UPDATES:
        kept = (variance > _OFF).any(0)
        index = np.flatnonzero(np.repeat(kept, sizes))
        own, variances = columns[..., index], variance[:, kept]
        weighted = (own * (weights / (noise**2 * rows_per_observation))[..., None]).swapaxes(1, 2)
        system = _System(weighted @ own, weighted @ values[..., None], sizes[kept])
        for _ in range(updates):
            variances = system.updated(variances, most[:, kept])
        if updates:
            variance[:, kept] = variances = system.pruned(variances, costs[kept])
        mean[:], covariance[:] = 0.0, 0.0
        if not (variances > _OFF).any():
            break
        found, spread = system.posterior(variances)
        mean[:, index], covariance[:, index[:, None], index] = found, spread
        mean *= np.repeat(variance > _OFF, sizes, axis=1)
        errors, freedom = (
            values - (columns @ mean[..., None])[..., 0],
            system.determined(spread, variances).sum(1),
        )
        left = np.maximum(seen.sum(1) - freedom, 1)[:, None]
        noise = np.maximum(np.sqrt((weights * errors**2).sum(1, keepdims=True) / left), least_noise)
        weights = seen * (_DF + 1) / (_DF + (errors / noise) ** 2)
    slices = [slice(start, start + size) for start, size in zip(starts.tolist(), sizes.tolist(), strict=True)]
    return Regression(mean / units, covariance / units[:, None] / units[..., None], noise, slices)
