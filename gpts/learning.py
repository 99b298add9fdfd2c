"""Learning a config's priors from a collection of series."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from gpts.config import Config, settings_of
from gpts.data.keys import IdColumns
from gpts.data.notes import listed
from gpts.engine.fitted import Fitted
from gpts.engine.posteriors import Conditioned, visit
from gpts.engine.runner import Runner
from gpts.errors import GptsWarning, InputError, require
from gpts.gp.spec import PriorSpec
from gpts.inference.objective import NegativeLogPosterior
from gpts.method.collection import Collection
from gpts.method.settings import Section, Settings
from gpts.method.simple import FEW, Method
from gpts.method.windows import choose_windows, limits
from gpts.workflow import checks, state

Array = np.ndarray

#: A section's sample ends at this many series, or, after the first `_ALWAYS`, at this much work.
MAX_SERIES, MAX_WORK, _ALWAYS = 1_000, 200_000, 30
#: The latest steps of a regular series, and observations of an irregular one, that are used.
WINDOW, DENSE_WINDOW = 2_000, 200
_START = PriorSpec(0.0, 1.0)  # for a hyperparameter that has no prior yet


def _sample(data: Collection, settings: Settings, seed: int) -> tuple[Array, Array]:
    """The series to fit, and which of all series are worth considering."""
    window = choose_windows(data, settings.window, settings.dense_window)
    sections, seen = settings.section_names(data.steps_per_year), limits(data, window)
    usable = (seen.highest > seen.lowest) & (seen.count > FEW)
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


def learn_section(
    fitted: Fitted,
    series: Array,
    runner: Runner,
    *,
    steps: int,
    seed: int,
    progress: Callable[[int], object] = lambda count: None,
) -> dict[tuple[str, str], PriorSpec]:
    """The priors of the section that some fitted series share. Each enters under its best transform."""
    from gpts.hierarchical import model

    def part(own: Conditioned) -> model.Part:
        columns = tuple((slot.source, name) for slot, name in own.design.model.hyperparameters())
        return model.Part(
            columns, NegativeLogPosterior(own.posterior.structure, own.posterior.solver), own.posterior.theta
        )

    best, parts = fitted.fit.weight.argmax(1)[series], []
    for m, expert in enumerate(fitted.settings.full_experts):
        parts += visit(fitted, [expert], series[best == m], runner, part)
    priors = fitted.settings.section(fitted.data.steps_per_year[series[0]]).model.priors()
    stated = {key: prior for key, prior in priors.items() if prior}
    return model.learn(parts, stated, runner.run, steps=steps, seed=seed, progress=progress)


def _with_priors(section: Section, priors: dict[tuple[str, str], PriorSpec]) -> Section:
    return replace(section, model=section.model.with_priors(priors))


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
    aggregate: str | None = None,
    id_col: IdColumns = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
) -> Config:
    """[Learn a config's priors](priors.md) from a collection of series. Needs the `priors` extra.

    Args:
        df: The series, as in `Forecaster.fit`.
        config: The kernel, and the priors to start from.
        freq: A pandas alias. This and the other options that `Forecaster` has mean the same here.
        season_length: The seasons' periods in steps.
        device: Where to compute.
        n_jobs: CPU threads.
        steps: Passes over each section's series: ADVI, then a Markov chain that removes its bias. More of
            them reduce the Monte Carlo error.
        seed: Decides the sample of series and every random draw.
        progress: Show a progress bar.
        duplicates: The rule for a time that a series has twice.
        aggregate: `"sum"` or `"mean"`, to gather rows into the periods of `freq`.
        id_col: The column, or columns, of ids.
        time_col: The column of times.
        target_col: The column of values.

    Returns:
        The same config with new priors. One warning says [what was left out](priors.md#what-is-used).

    Examples:
        >>> df = gpts.dataset("m1-yearly").groupby("unique_id").head(9).head(108)
        >>> config = gpts.learn_priors(df, steps=20)  # far too few for real use
        >>> config.priors().equals(gpts.Config.load("paper").priors())
        False
    """
    steps, seed = checks.whole(steps, "steps", 1, 1_000_000), checks.whole(seed, "seed", 0, 2**63 - 1)
    original, seasons = settings_of(Config.load(config)), checks.season_lengths(season_length)
    require("pyro", "priors")
    from gpts.hierarchical.model import MIN_SERIES as needed

    complete = {
        name: _with_priors(own, {key: prior or _START for key, prior in own.model.priors().items()})
        for name, own in original.sections.items()
    }
    settings = replace(
        original,
        sections={name: replace(own, views={}, search_window=None) for name, own in complete.items()},
        window=min(original.window, WINDOW),
        dense_window=min(original.dense_window, DENSE_WINDOW),
    )
    reading = {"freq": freq, "duplicates": duplicates, "aggregate": aggregate}
    options = state.Options(settings, seasons, device, n_jobs, False, progress, reading)
    runner, panel = options.runner(), options.panel(df, id_col, time_col, target_col)
    chosen, usable = _sample(state.collection(panel, seasons), settings, seed)
    if len(chosen) < needed:
        raise _too_few(len(chosen), needed)
    fitted = state.fit_panel(panel.head(chosen, np.diff(panel.offsets)[chosen]), options).fitted
    good, sections = fitted.fit.method == Method.GP, settings.section_names(fitted.data.steps_per_year)
    usable[chosen[~good]] = False
    members = {name: np.flatnonzero(good & (sections == name)) for name in settings.sections}
    enough = {name: series for name, series in members.items() if len(series) >= needed}
    if not enough:
        raise _too_few(max(map(len, members.values())), needed)

    total = steps * len(enough)
    with tqdm(total=total, desc="learning", file=sys.stderr, leave=False, disable=not progress) as bar:
        learned = {
            name: _with_priors(
                complete[name],
                learn_section(fitted, series, runner, steps=steps, seed=seed, progress=bar.update),
            )
            for name, series in enough.items()
        }

    notes = [
        f"[{name}] keeps its priors, having {len(series)} series where {needed} are needed"
        for name, series in members.items()
        if 0 < len(series) < needed
    ]
    if skipped := panel.ids[~usable].astype(str).tolist():
        notes.append(f"series {listed(skipped)} were skipped: too short, constant, a line, or no GP fits")
    if good.sum() < usable.sum():
        notes.append(f"the priors are from a random sample of {good.sum():,} of {usable.sum():,} series")
    if notes:
        warnings.warn("; ".join(notes), GptsWarning, stacklevel=2)
    return Config(replace(original, sections={**original.sections, **learned}))


def prior_table(config: str | os.PathLike[str] | Config) -> pd.DataFrame:
    """`Config.priors` of a preset, a file or a config."""
    return Config.load(config).priors()
