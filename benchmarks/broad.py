"""A config's scores on 57 tasks of GIFT-Eval, fev-bench and the Chronos benchmark, beside published ones.

python -m benchmarks.broad [--config auto] [--tasks NAME ...] [--worst FOLDER]
python -m benchmarks.broad --held-out      also the rule that never saw each family; run benchmarks.tune first
python -m benchmarks.broad --covariates    every task that has covariates, with them and without
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpts
from benchmarks import report, tasks
from benchmarks.tasks import LEVELS, Task, Window
from gpts.config import settings_of
from gpts.forecaster import holding, state_of

Array = np.ndarray

HELD_OUT = Path(__file__).parent / ".cache" / "held-out"
PEERS = ("timesfm-2.5", "chronos-2", "tirex", "chronos-bolt", "auto_theta", "seasonal_naive")
_ROWS = 2_000_000  # fitted at a time


def _batches(task: Task, windows: list[Window], longest: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Histories and futures, with each window as a series of its own."""
    size = max(1, _ROWS // min(max(window.cut for window in windows), longest))
    for start in range(0, len(windows), size):
        own = dict(enumerate(windows[start : start + size], start))
        past = {k: w.series.iloc[max(w.cut - longest, 0) : w.cut] for k, w in own.items()}
        future = {k: w.series.iloc[w.cut : w.cut + task.horizon].drop(columns="y") for k, w in own.items()}
        yield (
            pd.concat(past, names=["unique_id"]).reset_index(0),
            pd.concat(future, names=["unique_id"]).reset_index(0),
        )


def _quantiles(model: gpts.Forecaster, future: pd.DataFrame) -> Array:
    found = model.predict(at=future, quantiles=LEVELS).set_index(["unique_id", "ds"]).filter(like="-q-")
    return found.reindex(pd.MultiIndex.from_frame(future[["unique_id", "ds"]])).to_numpy()


def _with_rule_of(model: gpts.Forecaster, config: Path) -> gpts.Forecaster:
    state = state_of(model)
    settings = replace(state.fitted.settings, rule=settings_of(gpts.Config.load(config)).rule)
    return holding(replace(state, fitted=replace(state.fitted, settings=settings)))


def forecast_windows(
    config: str, task: Task, windows: list[Window], other_rule: Path | None = None, **options: Any
) -> tuple[Array, float, Array]:
    """The quantiles (windows, horizon, LEVELS), the CPU seconds that they took, and any other rule's."""
    found, others, seconds = [], [], 0.0
    warnings.simplefilter("ignore", gpts.GptsWarning)
    for past, future in _batches(task, windows, settings_of(gpts.Config.load(config)).longest + 1_000):
        start = time.process_time()
        model = gpts.Forecaster(config, n_jobs=1, device="cpu", regressors=task.covariates, **options).fit(
            past
        )
        found.append(_quantiles(model, future))
        seconds += time.process_time() - start
        others.append(_quantiles(_with_rule_of(model, other_rule), future) if other_rule else found[-1])
    own, other = (np.concatenate(parts).reshape(len(windows), task.horizon, -1) for parts in (found, others))
    return own, seconds, other


def run_task(config: str, held_out: bool, worst: Path | None, task: Task) -> dict[str, float]:
    """The task's scores, and the CPU seconds of fitting and predicting."""
    windows, rule = list(task.test_windows()), HELD_OUT / f"{task.family}.toml" if held_out else None
    gpts.forecast(gpts.dataset("m1-monthly")[:200], 2, config=config)  # loads the compiled code
    quantiles, seconds, other = forecast_windows(config, task, windows, rule)
    result = {"seconds": seconds} | tasks.scores(task, windows, quantiles)
    if held_out:
        result |= {f"held_out_{name}": score for name, score in tasks.scores(task, windows, other).items()}
    if worst:
        histories = [w.series["y"].to_numpy()[: w.cut + task.horizon] for w in windows]
        report.draw_worst(histories, quantiles[..., [0, 4, 8]], task.seasonality, worst / f"{task.name}.png")
    return result


def print_covariates(config: str, chosen: list[Task]) -> None:
    """Each task's MASE with its covariates and without them."""
    both = [own for task in chosen for own in (task, replace(task, covariates=()))]
    scores = np.reshape(
        [own["mase"] for own in report.in_processes(partial(run_task, config, False, None), both)], (-1, 2)
    )
    peer = tasks.published().set_index(["model", "name"])["mase"]["chronos-2"]
    rows = [
        [
            task.name,
            f"{given:.3f}",
            f"{plain:.3f}",
            f"{given / plain:.3f}",
            f"{given / peer[task.name]:.3f}" if task.name in peer else "",
        ]
        for task, (given, plain) in zip(chosen, scores, strict=True)
    ]
    report.print_table(["MASE", "With covariates", "Without", "Ratio", "Over Chronos-2's"], rows)


def print_results(ours: pd.DataFrame, families: pd.Series) -> None:
    peers = tasks.published().set_index(["model", "name"])[["mase", "wql"]]
    models = {"gpts": ours[["mase", "wql"]]}
    if "held_out_mase" in ours:
        models["gpts, family left out"] = ours[["held_out_mase", "held_out_wql"]].set_axis(
            ["mase", "wql"], axis=1
        )
    own = list(models)
    models |= {name: peers.loc[name].reindex(ours.index) for name in PEERS}
    ratios = {name: scores / peers.loc["tirex"].reindex(ours.index) for name, scores in models.items()}

    def pair(values: pd.Series) -> str:
        return f"{values['mase']:.2f} / {values['wql']:.2f}"

    rows = [
        [
            name,
            *(pair(ratios[model].loc[name]) for model in own),
            f"{100 * row.coverage:.0f}",
            f"{row.seconds:.0f}",
        ]
        for name, row in ours.iterrows()
    ]
    report.print_table(["MASE / WQL over TiRex's", *own, "80% interval covers", "CPU seconds"], rows)
    means = {name: table.apply(tasks.by_family, families=families) for name, table in ratios.items()}
    rows = [
        [family, count, *(pair(means[model].loc[family]) for model in own)]
        for family, count in families.value_counts().items()
    ]
    report.print_table(["Family", "Tasks", *own], rows)
    rows = []
    for name, table in ratios.items():
        coverage = ours[("coverage", "held_out_coverage")[own.index(name)]] if name in own else None
        miss = (
            "" if coverage is None else f"{(100 * coverage - 80).abs().groupby(families).mean().mean():.1f}"
        )
        headlines = (f"{tasks.headline(table[score], families):.3f}" for score in ("mase", "wql"))
        rows.append([name, table["mase"].count(), *headlines, (table["mase"] > 1.25).sum(), miss])
    report.print_table(["Over TiRex's", "Tasks", "MASE", "WQL", "Tasks over 1.25", "Miss in coverage"], rows)
    misses = (100 * ours["coverage"] - 80).abs()
    print(f"{ours['seconds'].sum() / 60:.1f} CPU minutes. Mean miss by task: {misses.mean():.1f} points.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--config", default="auto")
    parser.add_argument("--tasks", nargs="+", metavar="NAME")
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--worst", type=Path, metavar="FOLDER", help="draw each task's worst forecasts")
    parser.add_argument("--output", type=Path, metavar="CSV", help="write each task's own scores")
    parser.add_argument("--covariates", action="store_true")
    options = parser.parse_args()
    if options.covariates:
        return print_covariates(options.config, [task for task in tasks.load() if task.covariates])
    chosen = [t for t in tasks.load() if t.benchmark != "none" and t.name in (options.tasks or [t.name])]
    if not chosen:
        raise gpts.InputError("no task with published scores has such a name")
    if options.held_out and not HELD_OUT.is_dir():
        raise gpts.InputError("run python -m benchmarks.tune first, which writes the held-out rules")
    report.print_setup()
    results = report.in_processes(partial(run_task, options.config, options.held_out, options.worst), chosen)
    ours = pd.DataFrame(results, index=[task.name for task in chosen])
    if options.output:
        ours.to_csv(options.output)
    print_results(ours, pd.Series([task.family for task in chosen], ours.index))


if __name__ == "__main__":
    report.run(main)
