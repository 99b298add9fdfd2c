"""Where the time of one call goes, and how far the likelihood is from the processor's limit.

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

import numpy as np

import gpts
from benchmarks import report
from gpts.compiling import compiled
from gpts.engine import prediction
from gpts.inference import factor_table, lbfgs_steps
from gpts.linalg.cpu import lanes
from gpts.linalg.cpu.simd import LANES, fma, splat, store
from gpts.workflow import state

REPEATS = 5
STAGES = {
    "Likelihood and its gradient": [(lanes, "likelihood")],
    "Kernels, priors and chain rule": [
        (factor_table, name) for name in ("_covariance", "_pull_back", "_subtract_prior")
    ],
    "Optimiser": [(lbfgs_steps, "advance")],
    "Rest of the fit": [(state, "fit_collection")],
    "Posterior": [(prediction, "moments_at")],
}
# Levinson's recursion with two right-hand sides takes 3 n^2 multiply-adds, and the four lag sums 2 n^2.
_PER_SQUARE = 5


@compiled()
def _multiply_adds(count: int, out: np.ndarray) -> None:
    """Twelve independent chains, which is enough to keep every multiply-add unit busy."""
    a, b, c, d, e, f = splat(1.0), splat(2.0), splat(3.0), splat(4.0), splat(5.0), splat(6.0)
    g, h, i, j, k, m = splat(7.0), splat(8.0), splat(9.0), splat(10.0), splat(11.0), splat(12.0)
    x = splat(out[0, 0])
    for _ in range(count):
        a, b, c, d, e, f = fma(x, x, a), fma(x, x, b), fma(x, x, c), fma(x, x, d), fma(x, x, e), fma(x, x, f)
        g, h, i, j, k, m = fma(x, x, g), fma(x, x, h), fma(x, x, i), fma(x, x, j), fma(x, x, k), fma(x, x, m)
    store(out, 0, a + b + c + d + e + f + g + h + i + j + k + m)


def peak_rate() -> float:
    """Multiply-adds a second, with all operands in registers."""
    count, seconds = 10_000_000, []
    for _ in range(REPEATS):
        start = time.perf_counter()
        _multiply_adds(count, np.ones((1, LANES)))
        seconds.append(time.perf_counter() - start)
    return 12 * LANES * count / min(seconds)


def one_call(frame: Any, config: str) -> Counter[str]:
    spent: Counter[str] = Counter()

    def timed(function: Callable[..., Any], stage: str) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = function(*args, **options)
            spent[stage] += time.perf_counter() - start
            if function is likelihood:
                spent["evaluations"] += len(args[5])
                spent["multiply-adds"] += _PER_SQUARE * (args[5] @ args[5])
            return result

        return call

    likelihood = lanes.likelihood
    with ExitStack() as stack:
        for stage, places in STAGES.items():
            for module, name in places:
                stack.enter_context(mock.patch.object(module, name, timed(getattr(module, name), stage)))
        timed(gpts.forecast, "All")(frame, 18, [80, 95], config, n_jobs=1, device="cpu")
    spent["Frames and quantiles"] = spent["All"] - spent["Rest of the fit"] - spent["Posterior"]
    spent["Rest of the fit"] -= sum(spent[stage] for stage in list(STAGES)[:3])
    return spent


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--config", nargs="+", default=["paper", "auto"])
    configs, frame = parser.parse_args().config, gpts.dataset("m3-monthly")
    count, rate = frame["unique_id"].nunique(), peak_rate()
    report.print_setup()
    repeats = ([one_call(frame, config) for _ in range(REPEATS)] for config in configs)
    runs = [sorted(calls, key=lambda spent: spent["All"])[REPEATS // 2] for calls in repeats]
    rows = [
        [stage, *(f"{1e6 * run[stage] / count:.0f} ({run[stage] / run['All']:.0%})" for run in runs)]
        for stage in (*STAGES, "Frames and quantiles", "All")
    ]
    rows.append(
        [
            "The likelihood's arithmetic alone",
            *(f"{1e6 * run['multiply-adds'] / rate / count:.0f}" for run in runs),
        ]
    )
    rows.append(["Evaluations a series", *(f"{run['evaluations'] / count:.1f}" for run in runs)])
    report.print_table(["µs a series", *configs], rows)
    print(f"One core does {rate / 1e9:.1f} billion float64 multiply-adds a second.")


if __name__ == "__main__":
    report.run(main)
