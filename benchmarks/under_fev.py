"""gpts on a benchmark of the fev package, scored by fev and written in its leaderboard's format.

    python -m benchmarks.under_fev TASKS.yaml [--output gpts.csv] [--config auto] [--tasks NAME ...]

Each target is a series of its own, and the covariates that are known ahead are its regressors.
"""

import argparse
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpts
from benchmarks import report
from gpts.errors import require

# The data sets whose training parts `auto` was tuned on, as a pattern for the names of tasks.
TUNED_ON = (
    r"(?<![a-z])(bizitobs|covid_deaths|epf|ercot|ett[hm]?|fred_md|hermes|hierarchical_sales|ili|jena_weather"
    r"|m1|m3|m4_hourly|m4_weekly|nn5|proenfo_gfc12|tourism|bitcoin|covid_mobility|electricity|pedestrian"
    r"|solar|sunspot|traffic|vehicle_trips)(?![a-z])"
)


def _long(frame: pd.DataFrame, window: Any) -> pd.DataFrame:
    """The rows once for each target, with the target's name in ``variable`` and any value in ``y``."""
    names = {window.id_column: "item", window.timestamp_column: "ds"}
    names |= {name: f"known {name}" for name in window.known_dynamic_columns}
    shared = frame[list(names)].rename(columns=names)
    return pd.concat(
        [shared.assign(variable=name, y=frame.get(name, np.nan)) for name in window.target_columns]
    )


def predict(window: Any, levels: list[float], config: str) -> dict[str, list[dict[str, np.ndarray]]]:
    """For each target and each item of a window, the median and the quantiles."""
    frames = require("fev", "benchmarks").convert_input_data(window, adapter="pandas")[:2]
    past, future = (_long(frame, window) for frame in frames)
    model = gpts.Forecaster(config, regressors=list(past.filter(like="known "))).fit(
        past, ["item", "variable"]
    )
    keys = ["item", "variable", "ds"]
    found = future[keys].merge(model.predict(at=future, quantiles=levels), "left", keys)
    columns = {"predictions": "GP"} | {str(level): f"GP-q-{level:.12g}" for level in levels}
    # fev needs a number for a series without any value too. gpts has warned of it.
    values = found[list(columns.values())].fillna(0.0).to_numpy()
    values = values.reshape(len(window.target_columns), -1, window.horizon, len(columns))
    return {
        name: [dict(zip(columns, item.T, strict=True)) for item in items]
        for name, items in zip(window.target_columns, values, strict=True)
    }


def evaluate(task: Any, config: str = "auto", name: str = "gpts", tuned_on: str = TUNED_ON) -> dict[str, Any]:
    """A task's row of the leaderboard. As for fev's own local models, fitting counts as inference."""
    windows, start = list(task.iter_windows()), time.perf_counter()
    predictions = [predict(window, task.quantile_levels, config) for window in windows]
    return task.evaluation_summary(
        predictions,
        model_name=name,
        training_time_s=0.0,
        inference_time_s=time.perf_counter() - start,
        trained_on_this_dataset=bool(re.search(tuned_on, task.task_name, re.IGNORECASE)),
        extra_info={"gpts_version": gpts.__version__, "gpts_config": config},
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("benchmark", help="a YAML file of fev's tasks, or its URL")
    parser.add_argument("--output", type=Path, default=Path("gpts.csv"), help="rewritten after each task")
    parser.add_argument("--config", default="auto")
    parser.add_argument("--tasks", nargs="+", metavar="NAME", help="only these tasks")
    parser.add_argument("--name", default="gpts", help="the model's name on the leaderboard")
    parser.add_argument(
        "--tuned-on", default=TUNED_ON, metavar="REGEX", help="the tasks to mark as trained_on_this_dataset"
    )
    args = parser.parse_args(arguments)
    try:
        tasks = require("fev", "benchmarks").Benchmark.from_yaml(args.benchmark).tasks
    except ValueError as error:
        parser.error(f"{args.benchmark}: {error.__context__ or error}")
    if unknown := set(args.tasks or ()) - {task.task_name for task in tasks}:
        parser.error(f"{args.benchmark} has no task {', '.join(sorted(unknown))}")
    args.output.parent.mkdir(parents=True, exist_ok=True)
    gpts.forecast(np.sin(np.arange(50.0)), 1, config=args.config, freq="MS")  # loads the compiled code

    rows, failed = [], []
    while tasks:
        task = tasks.pop(0)  # a task holds on to its data
        if args.tasks and task.task_name not in args.tasks:
            continue
        try:
            rows.append(evaluate(task, args.config, args.name, args.tuned_on))
        except (AssertionError, RuntimeError, ValueError) as error:  # fev raises each for bad data
            failed.append(task.task_name)
            print(f"{task.task_name}: {error}", file=sys.stderr)
            continue
        pd.DataFrame(rows).to_csv(args.output, index=False)
        print(
            f"{task.task_name}: {rows[-1]['test_error']:.4f} in {rows[-1]['inference_time_s']:.1f} s",
            flush=True,
        )
    if failed:
        sys.exit(f"error: no result for {', '.join(failed)}")


if __name__ == "__main__":
    report.run(main)
