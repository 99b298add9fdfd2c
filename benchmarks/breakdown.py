"""Where the time of one call goes.

    python -m benchmarks.breakdown [--config paper auto]

M3 monthly from frame to frame, warm, on one core. Run it on an idle machine.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import gpts
from benchmarks import report
from gpts.engine import estimating, fitting, prediction
from gpts.workflow import state

REPEATS = 5
# The first three are parts of the fourth.
STAGES = {
    "The calendar": (fitting, "estimate_inputs"),
    "Screening and periods": (fitting, "make_plan"),
    "The search for hyperparameters": (estimating, "_search"),
    "Rest of the fit": (state, "fit_collection"),
    "Posterior": (prediction, "moments_at"),
}
_REST = "Frames, the rule and quantiles"


def one_call(frame: Any, config: str) -> Counter[str]:
    spent: Counter[str] = Counter()

    def timed(function: Callable[..., Any], stage: str) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = function(*args, **options)
            spent[stage] += time.perf_counter() - start
            return result

        return call

    with ExitStack() as stack:
        for stage, (module, name) in STAGES.items():
            stack.enter_context(mock.patch.object(module, name, timed(getattr(module, name), stage)))
        timed(gpts.forecast, "All")(frame, 18, [80, 95], config, n_jobs=1, device="cpu")
    spent[_REST] = spent["All"] - spent["Rest of the fit"] - spent["Posterior"]
    spent["Rest of the fit"] -= sum(spent[stage] for stage in list(STAGES)[:3])
    return spent


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--config", nargs="+", default=["paper", "auto"])
    configs, frame = parser.parse_args().config, gpts.dataset("m3-monthly")
    count = frame["unique_id"].nunique()
    report.print_setup()
    repeats = ([one_call(frame, config) for _ in range(REPEATS)] for config in configs)
    runs = [sorted(calls, key=lambda spent: spent["All"])[REPEATS // 2] for calls in repeats]
    rows = [
        [stage, *(f"{1e6 * run[stage] / count:.0f} ({run[stage] / run['All']:.0%})" for run in runs)]
        for stage in (*STAGES, _REST, "All")
    ]
    report.print_table(["µs a series", *configs], rows)


if __name__ == "__main__":
    report.run(main)
