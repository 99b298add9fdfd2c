"""Time and memory of gpts beside other forecasters, and beside the same model on GPy and stock GPyTorch.

    python -m benchmarks.speed [--sections headline peers ...] [--device cuda]

Run it on an idle machine. Every figure comes from a fresh process, warm, from frame to frame. A quick run is
repeated and its median taken. Slow methods run on a sample, whose size the tables state.
"""

import argparse
import importlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import gpts
from benchmarks import report, sets
from benchmarks.speed_job import YARDSTICKS, Job, Timing, measure

PRESETS = ("paper", "auto")
SIX_HOURLY = {"freq": "6h", "steps_per_year": 1461, "periods": (1 / 52.18, 1 / 365.25)}
COLUMNS = ["Series", "Runs", "Seconds", "ms a series", "Peak MB"]


@dataclass(frozen=True)
class Bench:
    """The command's options, and the measurements that they govern."""

    cores: int
    device: str
    scale: float
    timeout: float

    def size(self, count: int) -> int:
        return max(1, round(count * self.scale))

    def sample(self, frame: pd.DataFrame, count: int) -> pd.DataFrame:
        """Series evenly spaced in order of length, since length decides the cost."""
        ids = frame.groupby("unique_id", observed=True).size().sort_values(kind="stable").index
        count = min(self.size(count), len(ids))
        chosen = ids[((np.arange(count) + 0.5) * len(ids) / count).astype(int)]
        return frame[frame["unique_id"].isin(chosen)]

    def in_turns(self, *cases: tuple[Job, pd.DataFrame]) -> list[Timing | None]:
        return measure([(replace(job, device=self.device), frame) for job, frame in cases], self.timeout)

    def time(self, job: Job, frame: pd.DataFrame) -> Timing | None:
        return self.in_turns((job, frame))[0]

    def cells(self, timing: Timing | None) -> list[str]:
        if timing is None:
            return ["", "", f"over {self.timeout:g}", "", ""]
        figures = f"{timing.seconds:.3f}", f"{timing.ms_per_series:.2f}", f"{timing.peak_mb:.0f}"
        return [str(timing.series), str(timing.runs), *figures]


def _ratio(slow: Timing | None, fast: Timing | None) -> str:
    return f"{slow.ms_per_series / fast.ms_per_series:.2f}" if slow and fast else ""


def _distance(one: Timing | None, other: Timing | None, train: pd.DataFrame) -> str:
    """Median over series of the largest gap between two forecasts, in training standard deviations."""
    if not (one and other):
        return ""
    gaps = (one.point - other.point).dropna().abs().groupby(level=0).max()
    return f"{(gaps / train.astype({'unique_id': str}).groupby('unique_id')['y'].std()).median():.1e}"


def _simulated(count: int, length: int) -> pd.DataFrame:
    """Monthly series with a trend, a season, a wandering level and noise."""
    random, t = np.random.default_rng(0), np.arange(length)
    slope, amplitude, phase = random.normal(size=(3, count, 1))
    level, noise = random.normal(size=(2, count, length))
    y = (
        100
        + 3 * slope * t / length
        + amplitude * np.sin(np.pi * t / 6 + phase)
        + 0.2 * level.cumsum(1)
        + noise / 2
    )
    dates = np.tile(pd.date_range(end="2020-01-01", periods=length, freq="MS"), count)
    return pd.DataFrame({"unique_id": np.repeat(np.arange(count), length), "ds": dates, "y": y.ravel()})


def headline(bench: Bench) -> None:
    """M3 monthly against AutoETS on the same cores"""
    train = sets.load("m3-monthly").train
    # statsforecast's own n_jobs can be slower than one process, which would flatter us. So AutoETS runs
    # on one core, and is credited with perfect scaling to more.
    jobs = [Job(preset, 18, cores) for preset in PRESETS for cores in sorted({1, bench.cores})]
    ets, *timings = bench.in_turns(
        (Job("AutoETS", 18, slices=12), bench.sample(train, 204)),
        *((job, bench.sample(train, 1428)) for job in jobs),
    )
    rows = [["AutoETS", 1, *bench.cells(ets), ""]]
    for job, timing in zip(jobs, timings, strict=True):
        ideal = ets and replace(ets, seconds=ets.seconds / job.cores)
        rows.append([f"gpts {job.method}", job.cores, *bench.cells(timing), _ratio(ideal, timing)])
    report.print_table(["Method", "Cores", *COLUMNS, "Times AutoETS"], rows)


def _print_same_model_check(bench: Bench) -> None:
    """Both yardsticks against the log posteriors that the authors' program reports."""
    lines = sets.shared_file("reference/gpy_fits.jsonl").read_text().splitlines()
    fits = [
        fit for fit in map(json.loads, lines) if (fit["competition"], fit["steps_per_year"]) == ("M3", 12)
    ]
    fits = fits[: bench.size(10)]
    series = sets.load("m3-monthly").train.groupby("unique_id", observed=True)["y"]
    for name, module in YARDSTICKS.items():
        log_posterior, errors = importlib.import_module(module).log_posterior, []
        for fit in fits:
            y = series.get_group(fit["series"]).to_numpy()
            ours = log_posterior((y - y.mean()) / y.std(ddof=1), 12, fit["hyperparameters"])
            errors.append(abs(ours - fit["log_marginal_likelihood"] - fit["log_prior"]))
        if not np.max(errors) < 1e-4:
            raise RuntimeError(
                f"{name} is not the paper's model: its log posterior is off by {np.max(errors):.1e}"
            )
        print(f"{name} gives the authors' log posterior to {max(errors):.0e} on {len(fits)} series.\n")


def peers(bench: Bench) -> None:
    """M3 monthly against the slower methods, on one core"""
    _print_same_model_check(bench)
    train = sets.load("m3-monthly").train
    lengths = train.groupby("unique_id", observed=True)["y"].transform("size")
    common = int(lengths.mode().iloc[0])
    groups = [
        ("all", train, {"AutoTheta": 100, "AutoARIMA": 12, "GPy": 24}),
        (str(common), train[lengths == common], {"GPyTorch": 16}),  # A stock batch needs equal lengths.
    ]
    rows = []
    for label, frame, samples in groups:
        paper = bench.time(Job("paper", 18), bench.sample(frame, 1428))
        rows.append(["gpts paper", label, *bench.cells(paper), "", ""])
        for method, count in samples.items():
            timing = bench.time(Job(method, 18), bench.sample(frame, count))
            distance = _distance(timing, paper, frame) if method in YARDSTICKS else ""
            rows.append([method, label, *bench.cells(timing), _ratio(timing, paper), distance])
    report.print_table(["Method", "Lengths", *COLUMNS, "Times slower", "Gap to gpts's forecast, in sd"], rows)


def thousand(bench: Bench) -> None:
    """1000 points with two seasons (UCI electricity), on one core"""
    train = sets.load("uci-6h").train
    paper = bench.time(Job("paper", 42), train)
    gpy = bench.time(Job("GPy", 42, **SIX_HOURLY), bench.sample(train, 1))
    rows = [
        ["gpts paper", *bench.cells(paper), "", ""],
        ["GPy", *bench.cells(gpy), _ratio(gpy, paper), _distance(gpy, paper, train)],
    ]
    report.print_table(["Method", *COLUMNS, "Times slower", "Gap to gpts's forecast, in sd"], rows)


def _print_scaling(bench: Bench, cases: list[tuple[str, int, int]]) -> None:
    rows = []
    for method, count, length in cases:
        timing = bench.time(Job(method, 18), _simulated(bench.size(count), length))
        rows.append([f"gpts {method}" if method in PRESETS else method, length, *bench.cells(timing)])
    report.print_table(["Method", "Points", *COLUMNS], rows)


def count(bench: Bench) -> None:
    """Against the number of series (simulated, monthly), on one core"""
    counts = {"paper": (100, 1000, 10_000), "auto": (100, 1000), "AutoETS": (4, 16), "GPyTorch": (2, 8)}
    _print_scaling(bench, [(method, size, 100) for method, sizes in counts.items() for size in sizes])


def length(bench: Bench) -> None:
    """Against the length of the series, past the 100 points above (simulated, monthly), on one core"""
    cases = [(preset, 16, n) for preset in PRESETS for n in (400, 1600)]
    cases += [("AutoETS", 2, 400), ("AutoETS", 2, 1600), ("GPy", 1, 400), ("GPyTorch", 1, 400)]
    _print_scaling(bench, cases)


def steps(bench: Bench) -> None:
    """150 series of 100 points with one step, and with a step of their own each, on one core"""
    frame, rows = _simulated(bench.size(150), 100), []
    rank = frame.groupby("unique_id").cumcount()
    for preset in PRESETS:
        times = (
            pd.Timestamp("2020") + pd.to_timedelta(rank * step, "min")
            for step in (200, 125 + frame["unique_id"])
        )
        same, own = bench.in_turns(*((Job(preset, 18), frame.assign(ds=ds)) for ds in times))
        rows.append(
            [f"gpts {preset}", *(bench.cells(timing)[3] for timing in (same, own)), _ratio(own, same)]
        )
    report.print_table(["ms a series", "One step", "A step each", "Times slower"], rows)


def gaps(bench: Bench) -> None:
    """NN5 daily with its missing values against a filled copy"""
    job = Job("paper", 56, bench.cores)
    names = "nn5-daily", "nn5-daily-filled"
    gappy, filled = bench.in_turns(*((job, bench.sample(sets.load(name).train, 111)) for name in names))
    rows = [["filled", *bench.cells(filled), ""], ["with gaps", *bench.cells(gappy), _ratio(gappy, filled)]]
    report.print_table(["gpts paper", *COLUMNS, "Times slower"], rows)


def elecdemand(bench: Bench) -> None:
    """One long half-hourly series (elecdemand)"""
    frame = gpts.read(sets.shared_file("data/elecdemand.tsf"))
    frame = frame.tail(max(500, bench.size(len(frame))))
    rows = [
        [f"gpts {p}", len(frame), *bench.cells(bench.time(Job(p, 48, bench.cores), frame))] for p in PRESETS
    ]
    report.print_table(["Method", "Points given", *COLUMNS], rows)


SECTIONS: dict[str, Callable[[Bench], None]] = {
    section.__name__: section
    for section in (headline, peers, thousand, count, length, steps, gaps, elecdemand)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--device", default="cpu", help="for gpts and GPyTorch; the others run on the CPU")
    parser.add_argument("--cores", type=int, default=report.cores(), help="where a section uses several")
    parser.add_argument(
        "--scale", type=float, default=1, help="multiplies samples; 2 gives AutoETS all of M3"
    )
    parser.add_argument("--timeout", type=float, default=150, help="seconds allowed to one measurement")
    options = parser.parse_args()
    devices = []
    if options.device != "cpu":
        import torch

        if not torch.cuda.is_available():
            raise gpts.InputError(f"--device {options.device} needs a CUDA device, and torch finds none")
        devices.append(f"on {torch.cuda.get_device_name(options.device)} (memory figures are the host's)")
    report.print_setup("statsforecast", "GPy", others=devices)
    for name in options.sections:
        print(f"### {SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name](Bench(options.cores, options.device, options.scale, options.timeout))


if __name__ == "__main__":
    report.run(main)
