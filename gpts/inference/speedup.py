"""``python -m gpts.inference.speedup`` checks a GPU's results against the CPU's, and prints the speed-up."""

import argparse
import sys
from collections.abc import Sequence

import torch

from gpts.inference.compare import checked_backend, differences, made_up, trial
from gpts.inference.objective import Search
from gpts.linalg import backend_for
from gpts.linalg.transfer import HOST

# Rounding can change when a series' search stops, so most series must agree, not all. The values have a
# standard deviation near 1.
_CLOSE, _SHARE = 1e-4, 0.99


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m gpts.inference.speedup", description="Check a GPU's fits against the CPU's, and time both."
    )
    parser.add_argument("--index", type=int, default=0, help="of the CUDA device (default: 0)")
    parser.add_argument("--series", type=int, default=20_000, help="how many to fit (default: 20000)")
    parser.add_argument("--length", type=int, default=120, help="of the longest (default: 120)")
    options = parser.parse_args(arguments)
    if options.series < 1 or options.length < 4:
        parser.error("--series must be at least 1, and --length at least 4")
    if not 0 <= options.index < torch.cuda.device_count():
        parser.error(f"cuda:{options.index} is absent: torch sees {torch.cuda.device_count()} CUDA devices")
    device = torch.device("cuda", options.index)
    if not checked_backend(device).launches:
        print(f"FAILED: the Triton kernels are not usable on {device}")
        return 1

    y, trials = made_up(options.series, options.length), []
    for place in (device, HOST):
        trial(y[:2], backend_for(place), place, Search())  # loads the compiled code
        trials.append(trial(y, backend_for(place), place, Search()))
    apart, (ours, theirs) = differences(*trials), trials
    close = int((apart < _CLOSE).sum())
    print(f"{len(y):,} series of up to {options.length} points on {torch.cuda.get_device_name(device)}")
    print(
        f"{close:,} are within {_CLOSE:g} of the CPU's results; the largest difference is {apart.max():.1e}"
    )
    print(f"GPU {ours.seconds:.3f} s, one CPU core {theirs.seconds:.3f} s")
    print(f"Speed-up of the fit and the posterior: {theirs.seconds / ours.seconds:.1f}")
    passed = close >= _SHARE * len(y) and bool(ours.results.isfinite().all())
    print("PASSED" if passed else "FAILED: the results differ")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
