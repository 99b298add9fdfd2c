"""The paper's electricity experiment: 6-hourly loads with two seasons, against TBATS and Prophet.

    python -m benchmarks.electricity [--full LD2011_2014.txt] [--no-peers] [--cached-only]

By default it runs on 12 of the paper's 370 UCI clients and on the 20 zones of GEFCom 2012. The full file is
UCI's ElectricityLoadDiagrams20112014 (Trindade 2015, CC BY 4.0).
"""

import argparse
from pathlib import Path

import pandas as pd

import gpts
from benchmarks import paper_scores, peers, report, sets
from benchmarks.paper_scores import METRICS

PEERS = ("tbats", "prophet")
POINTS = 1042
# MAE, CRPS and LL on 370 clients, as Corani, Benavoli and Zaffalon (2021) print them.
PAPER = {"paper": (0.26, 0.19, -0.37), "tbats": (0.30, 0.23, -0.60), "prophet": (0.29, 0.21, -0.49)}
SUBSET_NOTE = (
    "The UCI clients are a subset, 12 of the paper's 370 and not a random sample, so the figures are not "
    "comparable with the paper's. The paper does not use GEFCom, of whose zones 2, 3 and 7 nearly coincide.\n"
)
FULL_NOTE = "Each client's series starts with its first 6 hours of load; the paper's own window may differ.\n"


def read_full(path: Path) -> sets.Collection:
    """UCI's quarter-hourly file as 6-hour means. The zeros before a client was connected are dropped."""
    try:
        table = pd.read_csv(path, sep=";", decimal=",", index_col=0, parse_dates=True)
    except (OSError, ValueError) as error:
        raise gpts.InputError(f"cannot read {path}: {error}") from error
    if (
        not isinstance(table.index, pd.DatetimeIndex)
        or table.empty
        or len(table.select_dtypes(object).columns)
    ):
        raise gpts.InputError(
            f"{path} is not like LD2011_2014.txt: times, then a client a column, split by ';'"
        )
    # A stamp marks the end of its quarter of an hour.
    means = table.resample("6h", closed="right", label="right").mean()
    connected = means.gt(0).cummax()
    enough = connected.sum() >= POINTS
    if not enough.any():
        raise gpts.InputError(f"no client in {path} has {POINTS} six-hour steps")
    if not enough.all():
        print(f"Left out, with fewer than {POINTS} steps: {', '.join(enough.index[~enough])}.\n")
    return sets.electricity(
        "uci-full", {name: means.loc[connected[name], name] for name in enough.index[enough]}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--full", type=Path, metavar="FILE", help="run on LD2011_2014.txt instead")
    parser.add_argument("--no-peers", action="store_true", help="leave out TBATS and Prophet")
    parser.add_argument("--cached-only", action="store_true", help="use a peer only where it is computed")
    options = parser.parse_args()
    peer_names = () if options.no_peers else PEERS
    if options.full:
        collections = {"UCI": read_full(options.full)}
    else:
        collections = {"UCI": sets.load("uci-6h"), "GEFCom": sets.load("gefcom-6h")}

    rows = []
    for label, data in collections.items():
        scores = paper_scores.by_series(
            data, {"paper": "paper", "auto": "auto"}, peer_names, [4, 28], options.cached_only
        )
        rows += paper_scores.rows(label, scores, "paper", PAPER if label == "UCI" else {})
    report.print_setup(others=map(peers.implementation, peer_names))
    print(f"1000 points to train, 42 to test. {paper_scores.legend('`paper`')}")
    report.print_table(["Set (series)", "Model", *METRICS, "Paper, 370 clients: MAE / CRPS / LL"], rows)
    print(FULL_NOTE if options.full else SUBSET_NOTE)


if __name__ == "__main__":
    report.run(main)
