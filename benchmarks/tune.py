"""Produce the priors of `auto`, and show what its parts buy. No test part is read.

python -m benchmarks.tune priors [--bands monthly ...]     rewrites configs/auto.toml
python -m benchmarks.tune carry-over                       tunes without each competition in turn
python -m benchmarks.tune ablation                         takes each addition away in turn
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import report
from benchmarks.tuning import descent
from benchmarks.tuning.windows import SOURCES
from gpts import Config
from gpts.gp.spec import Tails, TermSpec
from gpts.inference.runner import Runner
from gpts.inference.settings import Settings

START = Path(__file__).parent / "tuning" / "start.toml"
SHIPPED = Path(__file__).parents[1] / "configs" / "auto.toml"
HEADER = """\
# The default model, with a section for each range of frequency. docs/auto.md explains it.
# `python -m benchmarks.tune priors` writes this file from benchmarks/tuning/start.toml.
"""
# Windows in each round of tuning, rounds, and windows in the sample that is scored.
EFFORT = {
    "yearly": (3000, 10, 4500),
    "quarterly": (1800, 10, 4500),
    "monthly": (1200, 10, 4500),
    "weekly": (200, 8, 300),
    "daily": (150, 8, 240),
    "subdaily": (100, 8, 200),
}


def priors(bands: list[str], runner: Runner) -> None:
    start = Config.load(START)._settings
    for band in bands:
        model = descent.tune(start, band, SOURCES[band], *EFFORT[band][:2], runner)
        settings = replace(start, models={**Config.load(SHIPPED)._settings.models, band: model})
        SHIPPED.write_text(HEADER + str(Config(settings)))
        table = descent.score(settings, SOURCES[band], EFFORT[band][2], runner)
        report.print_table([band, *table], table.round(3).itertuples())


def carry_over(bands: list[str], runner: Runner) -> None:
    start, shipped, paper = (Config.load(name)._settings for name in (START, SHIPPED, "paper"))
    rows = []
    for band in (band for band in bands if band in ("yearly", "quarterly", "monthly")):
        count, rounds, scored = EFFORT[band]
        for held in SOURCES[band][:3]:
            others = [source for source in SOURCES[band] if source is not held]
            model = descent.tune(start, band, others, count * 2 // 3, rounds, runner)
            variants = (paper, start, replace(start, models={band: model}), shipped)
            scores = [descent.score(settings, [held], scored // 3, runner).iloc[0] for settings in variants]
            rows.append([f"{held.name} {band}", *(f"{s['MASE']:.3f} / {s['pinball']:.3f}" for s in scores)])
    report.print_table(["MASE / pinball", "paper", "Untuned start", "Tuned without it", "Shipped"], rows)


def _terms(change: Callable[[str, TermSpec], TermSpec | None]) -> Callable[[Settings, str], Settings]:
    def apply(settings: Settings, band: str) -> Settings:
        model = settings.models[band]
        kernel = {name: new for name, term in model.kernel.items() if (new := change(name, term))}
        return replace(settings, models={**settings.models, band: replace(model, kernel=kernel)})

    return apply


def _without(*names: str) -> Callable[[Settings, str], Settings]:
    return _terms(lambda name, term: None if name in names else term)


def _fixed_season(name: str, term: TermSpec) -> TermSpec | None:
    if "decay" not in term.priors:
        return term
    priors = {key: prior for key, prior in term.priors.items() if key != "decay"}
    return None if name == "passing_season" else replace(term, type="periodic", priors=priors)


ABLATIONS: dict[str, Callable[[Settings, str], Settings]] = {
    "the rough level": _without("level"),
    "the smooth level": _without("smooth"),
    "short memory": _without("memory"),
    "changing seasons": _terms(_fixed_season),
    "the square root": lambda s, band: replace(s, powers=(1.0, 0.0)),
    "the square root and the log": lambda s, band: replace(s, powers=(1.0,)),
    "outliers and shifts": lambda s, band: replace(s, event_threshold=None),
    "the tails": lambda s, band: replace(s, models={band: replace(s.models[band], tails=Tails())}),
    "tuning": lambda s, band: Config.load(START)._settings,
    "everything (`paper`)": lambda s, band: Config.load("paper")._settings,
}


def ablation(bands: list[str], runner: Runner) -> None:
    shipped = Config.load(SHIPPED)._settings
    rows = {name: [name] for name in ABLATIONS}
    for band in bands:
        sources = SOURCES[band]
        base = descent.score(shipped, sources, EFFORT[band][2], runner)
        for name, change in ABLATIONS.items():
            settings = change(shipped, band)
            table = base if settings == shipped else descent.score(settings, sources, EFFORT[band][2], runner)
            logs = pd.DataFrame(np.log(table / base))[["MASE", "pinball"]]
            change_in = 100 * np.expm1(
                np.average(logs, axis=0, weights=[source.weight for source in sources])
            )
            rows[name].append("" if table is base else " / ".join(f"{x:+.1f}" for x in change_in))
    report.print_table(["Change in MASE / pinball, %, without", *bands], rows.values())


def main() -> None:
    tasks = {"priors": priors, "carry-over": carry_over, "ablation": ablation}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--bands", nargs="+", choices=EFFORT, default=list(EFFORT))
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    tasks[options.task](options.bands, Runner("cpu", options.n_jobs))


if __name__ == "__main__":
    report.run(main)
