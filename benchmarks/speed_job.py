"""Timed forecasts, frame in to frame out, each method in a process of its own.

A fresh process gives each method its own peak memory and keeps one library's thread pools out of another's
way. The time excludes imports and a first small call that compiles whatever needs compiling. Methods that
are measured together take turns, so that a change in the machine's speed meets them all.
"""

import importlib
import json
import os
import resource
import select
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

STATSFORECAST = ("AutoETS", "AutoTheta", "AutoARIMA")
YARDSTICKS = {"GPy": "benchmarks.paper_on_gpy", "GPyTorch": "benchmarks.paper_on_gpytorch"}
_MAX_REPEATS = 12
_REPEAT_SECONDS = 4.0

Forecast = Callable[[pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True)
class Job:
    """``method`` is a config of gpts, or one of ``STATSFORECAST`` or ``YARDSTICKS``.

    gpts finds the calendar itself; the last three fields tell it to the other methods. A slow method
    may take its series in ``slices``, one in each turn.
    """

    method: str
    horizon: int
    cores: int = 1
    device: str = "cpu"
    slices: int = 1
    freq: str = "MS"
    steps_per_year: float = 12
    periods: tuple[float, ...] = (1.0,)  # in years


@dataclass(frozen=True)
class Timing:
    series: int
    seconds: float  # for all series, at the median pace of the runs
    runs: int
    peak_mb: float  # resident memory of the process, imports included
    point: pd.Series  # the point forecasts by id and step

    @property
    def ms_per_series(self) -> float:
        return 1000 * self.seconds / self.series


def _gpts(job: Job) -> Forecast:
    import gpts

    options = {"config": job.method, "n_jobs": job.cores, "device": job.device}
    return lambda frame: gpts.forecast(frame, h=job.horizon, level=[80, 95], **options)


def _statsforecast(job: Job) -> Forecast:
    from statsforecast import StatsForecast, models

    model = getattr(models, job.method)(season_length=round(job.steps_per_year * job.periods[0]), alias="GP")
    engine = StatsForecast([model], freq=job.freq, n_jobs=job.cores)
    return lambda frame: engine.forecast(df=frame, h=job.horizon, level=[80, 95])


def _yardstick(job: Job) -> Forecast:
    module = importlib.import_module(YARDSTICKS[job.method])

    def forecast(frame: pd.DataFrame) -> pd.DataFrame:
        series = {name: y.to_numpy() for name, y in frame.groupby("unique_id", observed=True)["y"]}
        parts = []
        for n in {len(y) for y in series.values()}:  # A stock batch holds series of one length.
            names = [name for name, y in series.items() if len(y) == n]
            batch = np.stack([series[name] for name in names])
            centre, scale = batch.mean(axis=1, keepdims=True), batch.std(axis=1, ddof=1, keepdims=True)
            standard = (batch - centre) / scale
            mean, _ = module.forecast(standard, job.horizon, job.steps_per_year, job.periods, job.device)
            point = (centre + scale * mean).ravel()
            parts.append(pd.DataFrame({"unique_id": np.repeat(names, job.horizon), "GP": point}))
        return pd.concat(parts)

    return forecast


def _peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _work(folder: Path) -> None:
    """Answer once when warm, and then each line of the input with a run's seconds for one series."""
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # for whatever a method prints
    job = Job(**json.loads((folder / "job.json").read_text()))
    frame = pd.read_parquet(folder / "input.parquet")
    build = (
        _statsforecast if job.method in STATSFORECAST else _yardstick if job.method in YARDSTICKS else _gpts
    )
    forecast = build(job)
    if build is not _yardstick:  # These two compile nothing.
        first = frame[frame["unique_id"].isin(frame["unique_id"].unique()[: 64 if build is _gpts else 1])]
        forecast(first.groupby("unique_id", observed=True).tail(200 if build is _gpts else 36))
    ids = frame.groupby("unique_id", observed=True).size().sort_values(kind="stable").index
    slices = [ids[k :: job.slices] for k in range(min(job.slices, len(ids)))]
    parts, results = (
        [frame[frame["unique_id"].isin(own)] for own in slices] if job.slices > 1 else [frame],
        {},
    )
    print(0, file=answers)
    for turn, _ in enumerate(sys.stdin):
        k, start = turn % len(parts), time.perf_counter()
        results[k] = forecast(parts[k])
        print((time.perf_counter() - start) / len(slices[k]), file=answers)
    (folder / "peak_mb").write_text(str(_peak_mb()))
    pd.concat(results.values())[["unique_id", "GP"]].to_parquet(folder / "output.parquet")


class _Worker:
    """A job's process, which has ``timeout`` seconds in all. The ``stack`` ends it."""

    def __init__(self, job: Job, frame: pd.DataFrame, timeout: float, stack: ExitStack) -> None:
        self.job, self.series, self.paces, self._left = (
            job,
            frame["unique_id"].nunique(),
            list[float](),
            timeout,
        )
        pools = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
        threads = 1 if job.method in STATSFORECAST else job.cores  # statsforecast spreads over processes.
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (self._folder / "job.json").write_text(json.dumps(asdict(job)))
        frame.to_parquet(self._folder / "input.parquet")
        self._child = stack.enter_context(
            subprocess.Popen(
                [sys.executable, "-m", "benchmarks.speed_job", self._folder],
                env=os.environ | dict.fromkeys(pools, str(threads)),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
                cwd=Path(__file__).parents[1],
            )
        )
        stack.callback(self._kill)
        self.in_time = self._answer() is not None

    def _kill(self) -> None:
        if self._child.poll() is None:
            for process in [*psutil.Process(self._child.pid).children(recursive=True), self._child]:
                process.kill()

    def _answer(self) -> float | None:
        assert self._child.stdout
        start = time.perf_counter()
        if not select.select([self._child.stdout], [], [], max(self._left, 0))[0]:
            self._kill()
            return None
        self._left -= time.perf_counter() - start
        if not (line := self._child.stdout.readline()):
            raise RuntimeError(f"{self.job.method} stopped with status {self._child.wait()}")
        return float(line)

    def take_turn(self) -> None:
        assert self._child.stdin
        self._child.stdin.write(b"\n")
        if (pace := self._answer()) is None:
            self.in_time = False
        else:
            self.paces.append(pace)

    def timing(self) -> Timing:
        self._child.communicate()
        output = pd.read_parquet(self._folder / "output.parquet").astype({"unique_id": str})
        point = output.set_index(["unique_id", output.groupby("unique_id").cumcount()])["GP"]
        seconds, peak = statistics.median(self.paces) * self.series, (self._folder / "peak_mb").read_text()
        return Timing(self.series, seconds, len(self.paces), float(peak), point)


def measure(cases: Sequence[tuple[Job, pd.DataFrame]], timeout: float) -> list[Timing | None]:
    """Run each job on its frame, in turns. None for one that takes more than ``timeout`` seconds."""
    with ExitStack() as stack:
        workers = [_Worker(job, frame, timeout, stack) for job, frame in cases]
        least, start = max(job.slices for job, _ in cases), time.perf_counter()
        for turn in range(max(least, _MAX_REPEATS)):
            if turn >= least and time.perf_counter() - start > _REPEAT_SECONDS:
                break
            for worker in workers:
                if worker.in_time:
                    worker.take_turn()
        return [worker.timing() if worker.in_time else None for worker in workers]


if __name__ == "__main__":
    _work(Path(sys.argv[1]))
