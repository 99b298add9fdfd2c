"""Joint sample paths over the horizon.

Normal scores are drawn with the posterior's correlation, averaged over the full view's transforms, and
each goes through its step's quantile function. So every step has exactly the distribution that `predict`
reports, and with one Gaussian expert the paths are exact posterior draws.
"""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gpts.engine import explaining
from gpts.workflow import checks, forecasts
from gpts.workflow.state import State

Array = np.ndarray

MAX_JOINT_HORIZON = 2_000
_BLOCK_CELLS = 4_000_000


def _normals(seed: int, name: Any, shape: tuple[int, int]) -> Array:
    """Each series has a stream of its own, so its paths do not depend on the other series."""
    key = int.from_bytes(hashlib.blake2b(str(name).encode(errors="replace"), digest_size=8).digest())
    return np.random.default_rng([seed, key]).standard_normal(shape)


def sample(state: State, h: int, n_paths: int, seed: int, X_df: Any) -> pd.DataFrame:
    h = checks.whole(h, "the horizon h of sample paths", 1, MAX_JOINT_HORIZON)
    n_paths, seed = checks.whole(n_paths, "n_paths"), checks.whole(seed, "seed", 0, 2**64)
    checks.cells(
        len(state.panel) * h * n_paths,
        len(state.panel.layout.id_names) + 3,
        f"{n_paths:,} paths of {h} steps for {len(state.panel):,} series",
    )
    targets, times = forecasts.future(state, h, X_df)
    distribution, values = forecasts.distribution(state, targets), np.empty((len(times), n_paths))
    size = h * max(1, _BLOCK_CELLS // (h * max(h, n_paths)))
    for start in range(0, len(times), size):
        rows = slice(start, start + size)
        part = targets.select(rows)
        # The symmetric root, which unlike Cholesky's survives a correlation that rounding made singular.
        eigenvalues, vectors = np.linalg.eigh(
            explaining.correlations(state.fitted, part, h, state.options.runner())
        )
        root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]) @ vectors.swapaxes(1, 2)
        root /= np.linalg.norm(root, axis=2, keepdims=True)
        normals = np.stack(
            [_normals(seed, name, (n_paths, h)).T for name in state.panel.ids[part.series[::h]]]
        )
        values[rows] = distribution.select(rows).at(special.ndtr(root @ normals).reshape(-1, n_paths))
    repeated = np.repeat(np.arange(len(times)), n_paths)
    columns = {"path": np.tile(np.arange(n_paths), len(times)), forecasts.MODEL: values.ravel()}
    return state.table(targets.series[repeated], times[repeated], columns)
