"""The Bayesian signed-rank test (Benavoli et al., 2014) between two models' scores on the same series."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from gpts.data.frames import to_pandas
from gpts.data.keys import IdColumns, names_of
from gpts.errors import GptsWarning, InputError, require

_HIGHER_IS_BETTER = {"MAE": False, "CRPS": False, "LL": True, "MASE": False, "WQL": False}
_PRIOR_STRENGTH = 0.5
# baycomp takes time and memory in the square of the number of series: ten minutes for M3 monthly.
_BAYCOMP_MAX_SERIES = 100


class Comparison(NamedTuple):
    """Posterior probabilities that the first model is better, practically equivalent, or worse."""

    better: float
    equivalent: float
    worse: float


def compare(
    scores: Any,
    model: str,
    other: str,
    *,
    metric: str = "MAE",
    rope: float = 0.01,
    samples: int = 10_000,
    seed: int = 0,
    id_col: IdColumns = "unique_id",
) -> Comparison:
    """Test whether one model forecasts better than another, by the Bayesian signed-rank test.

    Needs the `compare` extra.

    Args:
        scores: The result of `evaluate(..., by_series=True)`, or several of them concatenated.
        model: A name in its column `model`.
        other: The name to compare with.
        metric: `"MAE"`, `"CRPS"`, `"MASE"`, `"WQL"` (lower is better) or `"LL"` (higher is better).
        rope: Half-width of the region of practical equivalence, in the metric's units.
        samples: Draws from the posterior.
        seed: Starts a generator of their own for those draws.
        id_col: The column, or columns, of ids.

    Returns:
        A named tuple of the probabilities that `model` is `better`, practically `equivalent`, or `worse`.

    Examples:
        >>> scores = pd.DataFrame({"model": ["new", "old"] * 20, "unique_id": np.arange(40) // 2})
        >>> scores["MAE"] = np.where(scores.model == "new", 0.5, 0.6)
        >>> gpts.compare(scores, "new", "old", samples=1000)
        Comparison(better=1.0, equivalent=0.0, worse=0.0)
    """
    if metric not in _HIGHER_IS_BETTER:
        raise InputError(f"metric={metric!r} cannot be compared; choose from {', '.join(_HIGHER_IS_BETTER)}")
    if not 0 <= rope < np.inf:
        raise InputError(f"rope must be zero or a positive number, not {rope!r}")
    if not isinstance(samples, int | np.integer) or samples < 1:
        raise InputError(f"samples must be a positive integer, not {samples!r}")
    baycomp = require("baycomp", "compare")
    first, second = _paired(scores, model, other, metric, list(names_of(id_col)))
    advantage = first - second if _HIGHER_IS_BETTER[metric] else second - first

    if len(advantage) <= _BAYCOMP_MAX_SERIES:
        draws = baycomp.SignedRankTest.sample(
            np.zeros_like(advantage),
            advantage,
            rope,
            prior=_PRIOR_STRENGTH,
            nsamples=samples,
            random_state=seed,
        )
    else:
        draws = _sample_by_sorting(advantage, rope, samples, seed)
    worse, equivalent, better = np.bincount(draws.argmax(axis=1), minlength=3) / samples
    return Comparison(float(better), float(equivalent), float(worse))


def _paired(
    scores: Any, model: str, other: str, metric: str, ids: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Both models' scores on the series where both have one."""
    table = to_pandas(scores)
    for column in ("model", *ids, metric):
        if column not in table.columns:
            raise InputError(f"the scores have no column {column!r}; pass evaluate(..., by_series=True)")
    if model == other:
        raise InputError(f"both models are {model!r}; name two different ones")
    for name in (model, other):
        if not (table["model"] == name).any():
            raise InputError(f"the scores have no model {name!r}, only {table['model'].unique().tolist()}")
    table = table[table["model"].isin([model, other])]
    if table.duplicated(["model", *ids]).any():
        raise InputError("a model has several scores for one series; give each model its own name")
    pairs = table.pivot(index=ids, columns="model", values=metric)[[model, other]].to_numpy(float)
    usable = np.isfinite(pairs).all(axis=1)
    if not usable.any():
        raise InputError(f"no series has a finite {metric} for both {model!r} and {other!r}")
    if not usable.all():
        message = (
            f"{(~usable).sum()} of {len(pairs)} series lack a finite {metric} for one model and are left out"
        )
        warnings.warn(message, GptsWarning, stacklevel=3)
    return pairs[usable, 0], pairs[usable, 1]


def _sample_by_sorting(differences: np.ndarray, rope: float, samples: int, seed: int) -> np.ndarray:
    """baycomp's draws of the mass (below, inside, above) the rope, each in linear time.

    A draw weighs every pair of differences by w_i w_j and adds up the pairs whose mean lies past a bound.
    Once the differences are sorted, the partners of each are a range, so cumulative sums do it.
    """
    z = np.concatenate([[0.0], differences])  # The prior is a pseudo-observation at zero.
    concentration = np.concatenate([[_PRIOR_STRENGTH], np.ones(len(differences))])
    order = np.argsort(z)
    z = z[order]
    # A pair exactly on a bound counts half, hence both sides.
    ranges = [
        [np.searchsorted(z, 2 * bound - z, side) for side in ("left", "right")] for bound in (-rope, rope)
    ]  # type: ignore[call-overload]
    generator = np.random.RandomState(seed)
    block = max(1, 2**18 // len(z))
    draws = np.empty((samples, 3))
    for start in range(0, samples, block):
        weights = generator.dirichlet(concentration, min(block, samples - start))[:, order]
        cumulative = np.pad(weights.cumsum(axis=1), ((0, 0), (1, 0)))
        low, high = ((weights * (cumulative[:, a] + cumulative[:, b])).sum(axis=1) / 2 for a, b in ranges)
        draws[start : start + block] = np.column_stack([low, high - low, 1 - high])
    return draws
