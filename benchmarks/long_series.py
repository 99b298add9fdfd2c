"""The time of `auto` on 5,000 hourly points: beside flaircast, with gaps, and of its other operations.

    python -m benchmarks.long_series

On the eight zones of ERCOT's load, on one core. Run it on an idle machine. A time is the median of several
runs, which take turns, so that a change in the machine's speed meets them all.
"""

import tracemalloc
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import torch

import gpts
from benchmarks import report, sets

POINTS, HORIZON, RUNS = 5_000, 48, 9
Call = Callable[[], object]


def _milliseconds(calls: Mapping[str, Call]) -> dict[str, float]:
    medians = np.median(report.seconds_in_turns(calls.values(), RUNS), axis=0)
    return dict(zip(calls, (1e3 * medians).tolist(), strict=True))


def _peak_mb(call: Call) -> float:
    """Of NumPy's arrays, among which are the solver's."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def _forecast(frame: pd.DataFrame) -> Call:
    return partial(gpts.forecast, frame, HORIZON, [80, 95], n_jobs=1, device="cpu")


def against_flaircast(frame: pd.DataFrame) -> None:
    import flaircast

    each = [own for _, own in frame.groupby("unique_id")]
    times = _milliseconds(
        {
            "flaircast": lambda: [
                flaircast.forecast(own["y"].to_numpy(), HORIZON, "H", seed=0) for own in each
            ],
            "gpts, in one call": _forecast(frame),
            "gpts, a call for each series": lambda: [_forecast(own)() for own in each],
        }
    )
    rows = [[name, f"{ms / len(each):.0f}", f"{ms / times['flaircast']:.1f}"] for name, ms in times.items()]
    report.print_table(["Method", "ms a series", "Times flaircast"], rows)


def _share_used(frame: pd.DataFrame) -> float:
    return float(gpts.Forecaster(n_jobs=1, device="cpu").fit(frame).summary()["n"].sum() / len(frame))


def gap_patterns(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """What each pattern of gaps leaves of some series of `POINTS` hours each."""
    rng, times, hour = np.random.default_rng(0), frame["ds"], np.arange(len(frame)) % POINTS
    return {
        **{
            f"{share:.0%} missing at random": frame[rng.random(len(frame)) > share]
            for share in (0.05, 0.3, 0.45, 0.6, 0.85)
        },
        "nights missing": frame[times.dt.hour.between(6, 21)],
        "weekends missing": frame[times.dt.weekday < 5],
        "only 9:00 to 17:00 on weekdays": frame[(times.dt.weekday < 5) & times.dt.hour.between(9, 17)],
        "1,600 hours missing in a row": frame[(hour < 2_000) | (hour >= 3_600)],
        "250 hours in a row of every 1,000 missing": frame[(hour % 1_000 < 600) | (hour % 1_000 >= 850)],
    }


def with_gaps(frame: pd.DataFrame) -> None:
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-2, 3, len(frame)), "s")
    frames = {
        "complete": frame,
        **gap_patterns(frame),
        "times off by up to 2 s": frame.assign(ds=frame["ds"] + jitter),
    }
    calls = {name: _forecast(own) for name, own in frames.items()}
    spent, peaks = _milliseconds(calls), {name: _peak_mb(call) for name, call in calls.items()}
    used = {name: _share_used(own) for name, own in frames.items()}
    rows = [
        [
            name,
            f"{used[name]:.0%}",
            f"{spent[name] / spent['complete']:.1f}",
            f"{peaks[name] / peaks['complete']:.1f}",
        ]
        for name in frames
    ]
    report.print_table(
        ["Series", "Observations used", "Time over the complete one's", "The same of memory"], rows
    )


def operations(frame: pd.DataFrame) -> None:
    one, model = frame[:POINTS], gpts.Forecaster(n_jobs=1, device="cpu")
    calls = {
        "fit": partial(model.fit, one),
        "components": partial(model.components, HORIZON),
        "fitted_values": partial(model.fitted_values, 95),
        **{f"sample, {h} steps": partial(model.sample, h, 100) for h in (100, 1_000)},
    }
    times = _milliseconds(calls)
    rows = [[name, f"{ms:.0f}", f"{ms / times['fit']:.1f}"] for name, ms in times.items()]
    report.print_table(["One series", "ms", "Times the fit"], rows)


def main() -> None:
    warnings.simplefilter("ignore", gpts.GptsWarning)
    torch.set_num_threads(1)
    frame = (
        pd.read_parquet(sets.shared_file("benchmark/data/ercot_1h.parquet")).groupby("unique_id").tail(POINTS)
    )
    report.print_setup("flaircast")
    for section in (against_flaircast, with_gaps, operations):
        section(frame)


if __name__ == "__main__":
    report.run(main)
