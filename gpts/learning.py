"""Learning a config's priors from a collection of series."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from gpts.config import Config
from gpts.data import build_panel
from gpts.errors import GptsWarning, InputError, require
from gpts.gp.spec import PriorSpec
from gpts.inference.fitted import Method
from gpts.inference.plan import Collection, choose_windows
from gpts.inference.settings import Settings
from gpts.inference.simple import FEW
from gpts.workflow import checks, state
from gpts.workflow.summary import named

Array = np.ndarray

#: A section's sample ends at this many series, or, after the first `_ALWAYS`, at this much work.
MAX_SERIES, MAX_WORK, _ALWAYS = 1_000, 200_000, 30
#: The latest steps of a regular series, and observations of an irregular one, that are used.
WINDOW, DENSE_WINDOW = 2_000, 200
_START = PriorSpec(0.0, 1.0)  # for a hyperparameter that has no prior yet


def _sections(data: Collection, settings: Settings) -> Array:
    rates, which = np.unique(data.steps_per_year, return_inverse=True)
    return np.array([settings.model_key(rate) for rate in rates])[which]


def _sample(data: Collection, settings: Settings, seed: int) -> tuple[Array, Array]:
    """The series to fit, and which of all series are worth considering."""
    window, sections, starts = choose_windows(data, settings), _sections(data, settings), data.offsets[:-1]
    varies = np.fmax.reduceat(data.values, starts) > np.fmin.reduceat(data.values, starts)
    usable = varies & (window.count > FEW)
    work = np.where(window.dense, window.count**2, window.span * (1 + (window.span - window.count) / 8))
    order, chosen = np.random.default_rng(seed).permutation(len(data)), np.zeros(len(data), bool)
    for name in np.unique(sections):
        drawn = order[(usable & (sections == name))[order]][:MAX_SERIES]
        chosen[drawn[: max(_ALWAYS, int((work[drawn].cumsum() <= MAX_WORK).sum()))]] = True
    return np.flatnonzero(chosen), usable


def _too_few(count: int, needed: int) -> InputError:
    return InputError(
        f"learning priors needs at least {needed} series for one section of the config, each with more "
        f"than {FEW} values that are neither constant nor a line, and there are {count}: give more series"
    )


def learn_priors(
    df: Any,
    config: str | os.PathLike[str] | Config = "paper",
    *,
    freq: str | int | None = None,
    season_length: float | Sequence[float] | None = None,
    device: str | torch.device = "auto",
    n_jobs: int = -1,
    steps: int = 2_000,
    seed: int = 0,
    progress: bool = False,
    duplicates: str = "error",
    id_col: str = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
) -> Config:
    """``config`` with its priors learned from the series of a long frame. Needs the "priors" extra.

    Each section of the config learns from the series that it serves, or from a sample of at most 1,000
    of them; one with fewer than 10 stays as it is. One warning says what was left out.

    Args:
        steps: The passes over each section's series: ADVI, then a Markov chain that removes its bias.
        seed: Decides the sample and every random draw.

    The other options are those of `Forecaster` and its ``fit``.
    """
    steps, seed = checks.whole(steps, "steps", 1, 1_000_000), checks.whole(seed, "seed", 0, 2**63 - 1)
    original, seasons = Config.load(config)._settings, checks.season_lengths(season_length)
    require("pyro", "priors")
    from gpts.inference import hierarchy

    needed = hierarchy.MIN_SERIES
    settings = replace(
        original,
        models={
            name: hierarchy.with_priors(spec, {key: p or _START for key, p in spec.priors().items()})
            for name, spec in original.models.items()
        },
        window=min(original.window, WINDOW),
        dense_window=min(original.dense_window, DENSE_WINDOW),
    )
    options = state.Options(settings, seasons, device, n_jobs, False, progress)
    runner = options.runner()
    panel = build_panel(
        df, id_col=id_col, time_col=time_col, target_col=target_col, freq=freq, duplicates=duplicates
    )
    chosen, usable = _sample(state.collection(panel, seasons), settings, seed)
    if len(chosen) < needed:
        raise _too_few(len(chosen), needed)
    problem = state.fit_panel(panel.head(chosen, np.diff(panel.offsets)[chosen]), options).problem
    good, sections = problem.fit.method == Method.GP, _sections(problem.data, settings)
    usable[chosen[~good]] = False
    members = {name: np.flatnonzero(good & (sections == name)) for name in settings.models}
    enough = {name: series for name, series in members.items() if len(series) >= needed}
    if not enough:
        raise _too_few(max(map(len, members.values())), needed)

    total = steps * len(enough)
    with tqdm(total=total, desc="learning", file=sys.stderr, leave=False, disable=not progress) as bar:
        learned = {
            name: hierarchy.learn(problem, series, runner, steps=steps, seed=seed, progress=bar.update)
            for name, series in enough.items()
        }

    notes = [
        f"[{name}] keeps its priors, having {len(series)} series where {needed} are needed"
        for name, series in members.items()
        if 0 < len(series) < needed
    ]
    if skipped := panel.ids[~usable].astype(str).tolist():
        notes.append(f"series {named(skipped)} were skipped: too short, constant, a line, or no GP fits")
    if good.sum() < usable.sum():
        notes.append(f"the priors are from a random sample of {good.sum():,} of {usable.sum():,} series")
    if notes:
        warnings.warn("; ".join(notes), GptsWarning, stacklevel=2)
    return Config(replace(original, models={**original.models, **learned}))


def prior_table(config: str | os.PathLike[str] | Config) -> pd.DataFrame:
    """`Config.priors` of a preset, a file or a config."""
    return Config.load(config).priors()
