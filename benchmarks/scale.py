"""Peak memory and time per series of a streamed forecast, and the share of a run outside the engine.

    python -m benchmarks.scale [--series 10000 1000000] [--in-memory 100000]

Run it on an idle machine. The series are simulated: monthly, 80 to 120 points, in a temporary folder that
needs about 4 GB for a million of them. Each run is the real command in a fresh process.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import report
from gpts.io import read, write

HORIZON = 18
_SERIES_AT_ONCE = 5_000


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float


def simulate(path: Path, count: int) -> None:
    """Series of trend, season, a wandering level and noise, in differing proportions."""
    random, steps = np.random.default_rng(0), np.arange(120)
    months = (np.datetime64("2010-01") + steps).astype("M8[ms]")
    schema = pa.schema([("unique_id", pa.string()), ("ds", pa.timestamp("ms")), ("y", pa.float64())])
    with pq.ParquetWriter(path, schema) as out:
        for start in range(0, count, _SERIES_AT_ONCE):
            size = min(_SERIES_AT_ONCE, count - start)
            trend, season, phase, wander = random.normal(size=(4, size, 1))
            y = 100 + 0.1 * trend * steps + 4 * season * np.sin(np.pi * steps / 6 + 3 * phase)
            y += 0.5 * wander * random.normal(size=y.shape).cumsum(1) + 2 * random.normal(size=y.shape)
            series, step = np.nonzero(steps >= random.integers(0, 41, (size, 1)))
            ids = pa.array([f"item-{number}" for number in range(start, start + size)])
            out.write_table(pa.table([ids.take(series), months[step], y[series, step]], schema=schema))


def _arguments(data: Path, config: str, *flags: str) -> list[str]:
    request = f"--horizon {HORIZON} --level 80 95 --config {config} --quiet".split()
    return ["forecast", str(data), *request, "--output", str(data.with_stem("forecast")), *flags]


def streamed(folder: Path, count: int) -> Run:
    simulate(data := folder / "series.parquet", count)
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "gpts", *_arguments(data, "paper", "--stream")])
    _, status, usage = os.wait4(process.pid, 0)
    seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
    if process.returncode or pq.read_metadata(folder / "forecast.parquet").num_rows != count * HORIZON:
        sys.exit(f"error: the command failed on {count:,} series")
    peak_mb = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Run(seconds, usage.ru_utime + usage.ru_stime, peak_mb)


def _time_the_engine(data: Path, config: str) -> dict[str, float]:
    """The seconds of the command in this process, warm, and of the engine's calls within it."""
    from gpts.cli import main
    from gpts.engine import prediction
    from gpts.workflow import state

    spent: dict[str, float] = {}

    def timed(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = function(*args, **options)
            spent[name] = spent.get(name, 0) + time.perf_counter() - start
            return result

        return call

    state.fit_collection = timed(state.fit_collection, "fit")
    prediction.moments_at = timed(prediction.moments_at, "predict")
    simulate(small := data.with_name("small.parquet"), 2)
    for path in (small, data):
        spent.clear()
        if timed(main, "all")(_arguments(path, config, "--no-stream")):
            sys.exit(1)
    return spent


def in_memory(data: Path, config: str) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.scale", "--time-the-engine", str(data), config]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def _print_streams(folder: Path, counts: list[int]) -> None:
    streamed(folder, 2)  # compiles the kernels if they are not cached
    start_up = min(streamed(folder, 2).seconds for _ in range(2))
    runs = [streamed(folder, count) for count in counts]
    print(f"Streamed. Start-up, the command on two series, takes {start_up:.1f} s.\n")
    rows, first = [], None
    for count, run in zip(counts, runs, strict=True):
        each = 1000 * np.array([run.seconds, run.seconds - start_up]) / count
        first = each if first is None else first
        compared = [f"{ms:.3f} ({ms / base - 1:+.0%})" for ms, base in zip(each, first, strict=True)]
        rows.append([f"{count:,}", *(f"{value:.1f}" for value in run), *compared])
    report.print_table(
        ["Series", "Seconds", "CPU seconds", "Peak MB", "ms a series", "Without start-up"], rows
    )
    print("Targets: under 2,000 MB, and a time a series within 20% of that for 10,000.\n")


def _print_share(folder: Path, count: int) -> None:
    simulate(parquet := folder / "series.parquet", count)
    write(read(parquet), csv := parquet.with_suffix(".csv"))
    rows = []
    for config, data in (("auto", csv), ("paper", csv), ("paper", parquet)):
        spent = in_memory(data, config)
        outside = spent["all"] - spent["fit"] - spent["predict"]
        seconds = [f"{value:.1f}" for value in (spent["all"], spent["fit"], spent["predict"], outside)]
        rows.append([config, data.suffix[1:], *seconds, f"{outside / spent['all']:.0%}"])
    print(f"{count:,} series in memory, from file to file, without start-up.\n")
    report.print_table(["Config", "Files", "Seconds", "Fit", "Posterior", "The rest", "Its share"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--series", type=int, nargs="*", default=[10_000, 1_000_000], help="sizes to stream")
    parser.add_argument("--in-memory", type=int, default=100_000, help="the size held in memory; 0 for none")
    parser.add_argument("--time-the-engine", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.time_the_engine:
        print(json.dumps(_time_the_engine(Path(args.time_the_engine[0]), args.time_the_engine[1])))
        return
    report.print_setup("pyarrow")
    with tempfile.TemporaryDirectory(prefix="gpts-scale-") as folder:
        if args.series:
            _print_streams(Path(folder), args.series)
        if args.in_memory:
            _print_share(Path(folder), args.in_memory)


if __name__ == "__main__":
    report.run(main)
