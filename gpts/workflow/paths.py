"""Joint sample paths over the horizon.

Normal scores are drawn with the posterior's correlation, averaged over the scales, and each goes
through its step's quantile function. So every step has exactly the distribution that `predict` reports,
and with one Gaussian scale the paths are exact posterior draws.
"""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gpts.inference import prediction
from gpts.inference.fitted import Method
from gpts.inference.prediction import Layout, Targets, View
from gpts.workflow import checks, forecasts
from gpts.workflow.state import State

Array = np.ndarray

MAX_JOINT_HORIZON = 2_000
_BLOCK_CELLS = 4_000_000


def _correlations(state: State, targets: Targets, h: int) -> Array:
    """(B, h, h) for the B series of the targets, which are in order."""
    problem, series = state.problem, targets.series[::h]
    # The simple forecasts are random walks.
    ahead = targets.positions.reshape(-1, h) - problem.window.end[series, None]
    walk = np.sqrt(
        np.minimum(ahead[:, :, None], ahead[:, None]) / np.maximum(ahead[:, :, None], ahead[:, None])
    )
    result = walk * (problem.fit.method[series] != Method.GP)[:, None, None]
    layout = Layout(targets, len(state.panel))

    def action(view: View) -> None:
        covariance = view.posterior.joint(*layout(view)[1:]).cpu().numpy()
        sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300))
        weight = problem.fit.weight[view.series, view.scale, None, None]
        result[np.searchsorted(series, view.series)] += weight * covariance / sd[:, :, None] / sd[:, None]

    prediction.visit(problem, series, state.options.runner(), action)
    # Without any noise, rounding can leave a covariance that has no correlation to give.
    valid = np.isfinite(result).all((1, 2)) & np.isclose(np.diagonal(result, axis1=1, axis2=2), 1).all(1)
    return np.where(valid[:, None, None], result, walk)


def _normals(seed: int, name: Any, shape: tuple[int, int]) -> Array:
    """Each series has a stream of its own, so its paths do not depend on the other series."""
    key = int.from_bytes(hashlib.blake2b(str(name).encode(errors="replace"), digest_size=8).digest())
    return np.random.default_rng([seed, key]).standard_normal(shape)


def sample(state: State, h: int, n_paths: int, seed: int, X_df: Any) -> pd.DataFrame:
    h = checks.whole(h, "the horizon h of sample paths", 1, MAX_JOINT_HORIZON)
    n_paths, seed = checks.whole(n_paths, "n_paths"), checks.whole(seed, "seed", 0, 2**64)
    checks.rows(
        len(state.panel) * h * n_paths, f"{n_paths:,} paths of {h} steps for {len(state.panel):,} series"
    )
    targets, times = forecasts.future(state, h, X_df)
    distribution, values = forecasts.distribution(state, targets), np.empty((len(times), n_paths))
    size = h * max(1, _BLOCK_CELLS // (h * max(h, n_paths)))
    for start in range(0, len(times), size):
        rows = slice(start, start + size)
        part = targets.select(rows)
        # The symmetric root, which unlike Cholesky's survives a correlation that rounding made singular.
        eigenvalues, vectors = np.linalg.eigh(_correlations(state, part, h))
        root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]) @ vectors.swapaxes(1, 2)
        root /= np.linalg.norm(root, axis=2, keepdims=True)
        normals = np.stack(
            [_normals(seed, name, (n_paths, h)).T for name in state.panel.ids[part.series[::h]]]
        )
        values[rows] = distribution.select(rows).at(special.ndtr(root @ normals).reshape(-1, n_paths))
    repeated = np.repeat(np.arange(len(times)), n_paths)
    columns = {"path": np.tile(np.arange(n_paths), len(times)), forecasts.MODEL: values.ravel()}
    return state.table(targets.series[repeated], times[repeated], columns)
