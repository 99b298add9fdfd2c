"""What a call for each series costs under statsforecast, and what one batched call gains.

    python -m benchmarks.adapter_cost [--config paper auto] [--series 300]

M3 monthly with 80% and 95% intervals, warm, on one core. Run it on an idle machine.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import gpts
from benchmarks import report, sets
from gpts.adapters.statsforecast import GP

REPEATS = 3
LEVELS = [80, 95]


def milliseconds(call: Callable[[], object]) -> float:
    """The least CPU time of several calls, after one that warms up."""
    times = []
    for _ in range(1 + REPEATS):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return 1e3 * min(times[1:])


def main() -> None:
    from statsforecast import StatsForecast

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--config", nargs="+", default=["paper", "auto"])
    parser.add_argument("--series", type=int, default=300, help="how many, spread over the collection")
    args = parser.parse_args()
    m3 = sets.load("m3-monthly")
    ids = m3.train["unique_id"].drop_duplicates()
    ids = ids.sample(min(args.series, len(ids)), random_state=0)
    # Numbered times, so that both ways give the same forecasts.
    df = m3.train[m3.train["unique_id"].isin(ids)]
    df = df.assign(
        unique_id=df["unique_id"].astype(str), ds=df.groupby("unique_id", observed=True).cumcount()
    )

    report.print_setup("statsforecast")
    rows = []
    for config in args.config:
        host = StatsForecast([GP("MS", config=config)], freq=1)
        calls = (
            partial(host.forecast, m3.horizon, df, level=LEVELS),
            partial(gpts.forecast, df, m3.horizon, LEVELS, config, freq="MS", n_jobs=1, device="cpu"),
        )
        single, batched = (milliseconds(call) / len(ids) for call in calls)
        rows.append(
            [config, f"{single:.1f}", f"{batched:.2f}", f"{single - batched:.1f}", f"{single / batched:.0f}"]
        )
    header = [
        "Under statsforecast, ms a series",
        "Batched, ms a series",
        "Fixed cost of a call, ms",
        "Gain of batching",
    ]
    report.print_table(["Config", *header], rows)


if __name__ == "__main__":
    report.run(main)
