"""The paper's table and box plots on M1 and M3: the GP, the GP without priors, ets and auto.arima.

    python -m benchmarks.paper_table [--config FILE] [--no-peers] [--cached-only] [--plot FILE]

The first run computes the peers' forecasts, which takes about two hours; later runs read them from the cache.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks import paper_scores, peers, report, sets
from benchmarks.paper_scores import METRICS, Figures

PEERS = ("ets", "auto.arima")
PLOT = Path(__file__).parents[1] / "docs" / "img" / "paper_table.png"
HELD_OUT = "M3 monthly, no calibration series"
# MAE, CRPS and LL as Corani, Benavoli and Zaffalon (2021) print them.
PAPER: dict[str, dict[str, Figures]] = {
    "M1 monthly": {
        "GP": (0.58, 0.41, -1.13),
        "GP0": (0.72, 0.53, -1.67),
        "ets": (0.59, 0.45, -1.27),
        "auto.arima": (0.62, 0.45, -1.28),
    },
    "M1 quarterly": {
        "GP": (0.57, 0.39, -1.07),
        "GP0": (0.75, 0.59, -2.66),
        "ets": (0.63, 0.47, -1.41),
        "auto.arima": (0.62, 0.44, -1.44),
    },
    HELD_OUT: {
        "GP": (0.48, 0.35, -1.01),
        "GP0": (0.59, 0.42, -1.23),
        "ets": (0.51, 0.38, -1.05),
        "auto.arima": (0.51, 0.37, -1.06),
    },
    "M3 quarterly": {
        "GP": (0.42, 0.30, -0.85),
        "GP0": (0.54, 0.40, -1.61),
        "ets": (0.41, 0.31, -0.90),
        "auto.arima": (0.41, 0.31, -0.94),
    },
}


def score_sets(config: str, peer_names: tuple[str, ...], cached_only: bool) -> dict[str, pd.DataFrame]:
    results = {}
    for label in ("M1 monthly", "M1 quarterly", "M3 monthly", "M3 quarterly"):
        data = sets.load(label.lower().replace(" ", "-"))
        scores = paper_scores.by_series(
            data, {"GP": config, "GP0": "no-priors"}, peer_names, [data.mase_period], cached_only
        )
        results[label] = scores
        if label == "M3 monthly":
            results[HELD_OUT] = scores[~scores["unique_id"].isin(sets.calibration_ids())]
    return results


def print_verdict(results: Mapping[str, pd.DataFrame]) -> None:
    print("GP minus the paper's GP. To pass: MAE and CRPS at most 0.01 above, LL at most 0.02 below.\n")
    rows = []
    for label, printed in PAPER.items():
        scores = results[label]
        mae, crps, ll = scores.loc[scores["model"] == "GP", METRICS].median() - printed["GP"]
        passes = mae <= 0.01 and crps <= 0.01 and ll >= -0.02
        rows.append([label, f"{mae:+.3f}", f"{crps:+.3f}", f"{ll:+.3f}", "yes" if passes else "NO"])
    report.print_table(["Set", *METRICS, "Passes"], rows)


def draw(results: Mapping[str, pd.DataFrame], path: Path) -> None:
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    grid = figure.subplots(len(METRICS), len(PAPER), sharex="col")
    for metric, row in zip(METRICS, grid, strict=True):
        row[0].set_ylabel(f"{metric} ({'higher' if metric == 'LL' else 'lower'} is better)")
        for label, axes in zip(PAPER, row, strict=True):
            groups = {
                model: part.dropna() for model, part in results[label].groupby("model", sort=False)[metric]
            }
            parts = axes.boxplot(
                list(groups.values()),
                showfliers=False,
                patch_artist=True,
                widths=0.6,
                medianprops={"color": "k"},
            )
            for model, box in zip(groups, parts["boxes"], strict=True):
                box.set_facecolor("#6baed6" if model == "GP" else "#e0e0e0")
            axes.set_xticks(range(1, len(groups) + 1), list(groups))
            axes.grid(axis="y", alpha=0.3)
            if metric == METRICS[0]:
                axes.set_title(label, fontsize=11)
    figure.suptitle("Scores by series (points beyond the whiskers are not drawn)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--config", default="paper", help="the preset or TOML file to score as GP")
    parser.add_argument("--no-peers", action="store_true", help="leave out ets and auto.arima")
    parser.add_argument("--plot", type=Path, help="where to draw; the full default run draws into docs/img")
    parser.add_argument("--cached-only", action="store_true", help="use a peer only where it is computed")
    options = parser.parse_args()
    peer_names = () if options.no_peers else PEERS
    results = score_sets(options.config, peer_names, options.cached_only)

    report.print_setup(others=map(peers.implementation, peer_names))
    print(f"GP is `{options.config}`, GP0 is `no-priors`. {paper_scores.legend('GP')}")
    rows = [paper_scores.rows(label, scores, "GP", PAPER.get(label, {})) for label, scores in results.items()]
    header = ["Set (series)", "Model", *METRICS, "Paper: MAE / CRPS / LL"]
    report.print_table(header, (line for lines in rows for line in lines))
    print_verdict(results)
    if options.plot or (options.config == "paper" and peer_names):
        draw(results, options.plot or PLOT)


if __name__ == "__main__":
    report.run(main)
