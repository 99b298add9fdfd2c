"""Learning the priors: recovery on simulated series, and the paper's calibration series.

python -m benchmarks.learn_priors [--only recovery|calibration] [--output FILE]
"""

import argparse
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import gpts
from benchmarks import paper_model, paper_table, report, sets
from benchmarks.paper_scores import METRICS
from gpts.config import settings_of
from gpts.data import build_panel
from gpts.engine.fitting import fit_collection
from gpts.engine.runner import Runner
from gpts.learning import learn_section
from gpts.workflow.state import collection

LENGTHS = (
    "rbf_lengthscale",
    "periodic_lengthscale",
    "sm1_lengthscale",
    "sm1_tau",
    "sm2_lengthscale",
    "sm2_tau",
)
VARIANCES = tuple(f"{name}_variance" for name in ("bias", "linear", "rbf", "periodic", "sm1", "sm2", "noise"))
# How far the true nu of the variances and of each length lie from the paper's, where the learning starts.
SHIFTS = 0.6 * np.array([[-1, 1, -1, -1, -1, 1, 1], [1, -1, 1, 1, 1, -1, -1]])
SERIES, MONTHS, TOLERANCE = 350, 120, 0.3


def covariance(theta: Mapping[str, float], x: np.ndarray) -> np.ndarray:
    d = np.abs(x[:, None] - x)

    def bell(name: str, distance: np.ndarray) -> np.ndarray:
        return theta[f"{name}_variance"] * np.exp(-0.5 * (distance / theta[f"{name}_lengthscale"]) ** 2)

    waves = sum(bell(name, d) * np.cos(d / theta[f"{name}_tau"]) for name in ("sm1", "sm2"))
    line = theta["bias_variance"] + theta["linear_variance"] * np.outer(x, x)
    return (
        line
        + bell("rbf", d)
        + bell("periodic", np.sin(np.pi * d))
        + waves
        + theta["noise_variance"] * (d == 0)
    )


def simulate(nu: Mapping[str, float], seed: int) -> tuple[pd.DataFrame, float]:
    """Monthly series from LogNormal(nu, 1) priors, and the mean log of their sample variances.

    The draws are plain LogNormal: the softplus term of the fit's objective only changes variables.
    Standardising divides all of a series' variances by its sample variance, which lowers their nu.
    """
    rng, x, rows = np.random.default_rng(seed), paper_model.time_axis(MONTHS, 12), []
    for _ in range(SERIES):
        theta = {name: rng.lognormal(nu.get(name, nu["variance"])) for name in (*VARIANCES, *LENGTHS)}
        rows.append(np.linalg.cholesky(covariance(theta, x)) @ rng.standard_normal(MONTHS))
    ids, times = np.divmod(np.arange(SERIES * MONTHS), MONTHS)
    frame = pd.DataFrame({"unique_id": ids, "ds": times, "y": np.ravel(rows)})
    return frame, float(np.log(np.var(rows, axis=1, ddof=1)).mean())


def by_name(config: gpts.Config) -> pd.DataFrame:
    """The priors of the paper's composition, with one row for the tied variances."""
    table = config.priors()
    table.index = table["term"] + "_" + table["hyperparameter"]
    return table.loc[["noise_variance", *LENGTHS]].rename(index={"noise_variance": "variance"})


def learn_as_drawn(frame: pd.DataFrame, steps: int = 2_000) -> gpts.Config:
    """What `gpts.learn_priors` does, but on values that are not standardised, so that the model is exact."""
    settings, runner = settings_of(gpts.Config.load("paper")), Runner()
    fitted = fit_collection(collection(build_panel(frame, freq="MS"), None), settings, runner)
    fit, section = fitted.fit, settings.sections["model"]
    plain = {
        expert: replace(own, center=0 * own.center, sd=1 / fit.unit) for expert, own in fit.experts.items()
    }
    fitted = replace(fitted, fit=replace(fit, experts=plain))
    priors = learn_section(fitted, np.arange(len(fitted.data)), runner, steps=steps, seed=0)
    return gpts.Config(
        replace(settings, sections={"model": replace(section, model=section.model.with_priors(priors))})
    )


def recovery(standardised: bool) -> None:
    errors, cells, lambdas = [], [], []
    for seed, shift in enumerate(SHIFTS):
        truth = by_name(gpts.Config.load("paper"))["nu"] + shift
        frame, log_variance = simulate(truth.to_dict(), seed)
        truth["variance"] -= log_variance * standardised
        found = by_name(gpts.learn_priors(frame, freq="MS") if standardised else learn_as_drawn(frame))
        errors.append((found["nu"] - truth).abs())
        cells.append([f"{a:.2f} / {b:.2f}" for a, b in zip(truth, found["nu"], strict=True)])
        lambdas.append(" and ".join(f"{value:.2f}" for value in found["lambda"].iloc[:2]))
    worst = pd.concat(errors, axis=1).max(axis=1)
    form = "standardised, which lowers the true ν of the variances" if standardised else "as drawn"
    print(f"True / learned ν on {SERIES} series of {MONTHS} months, {form}.\n")
    header = ["Prior", *(f"Run {k + 1}" for k in range(len(SHIFTS))), "Largest error", f"Within {TOLERANCE}"]
    verdicts = np.where(worst <= TOLERANCE, "yes", "no")
    report.print_table(header, zip(worst.index, *cells, worst.map("{:.2f}".format), verdicts, strict=True))
    print(
        f"Learned λ of the variances and of the lengths, all drawn with 1: {'; '.join(lambdas)}.\n",
        flush=True,
    )


def calibration(output: Path | None) -> None:
    train = sets.load("m3-monthly").train
    train = train[train["unique_id"].isin(sets.calibration_ids())]
    wall, cpu = time.perf_counter(), time.process_time()
    learned = gpts.learn_priors(train)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{train['unique_id'].nunique()} calibration series: {wall:.0f} s, {cpu:.0f} s of CPU.\n")
    if output:
        learned.save(output)
    configs = {"learned": learned, "paper": gpts.Config.load("paper")}
    tables = [by_name(config)[["nu", "lambda", "median", "p95"]] for config in configs.values()]
    header = ["Prior", "ν", "λ", "Median", "95th", "Paper: ν", "λ", "Median", "95th"]
    report.print_table(header, pd.concat(tables, axis=1).map("{:.2f}".format).itertuples())

    rows = []
    for label in paper_table.PAPER:
        data = sets.load(label.partition(",")[0].lower().replace(" ", "-"))
        row = [label]
        for config in configs.values():
            scores = gpts.evaluate(gpts.Forecaster(config).fit(data.train), data.test, by_series=True)
            if label == paper_table.HELD_OUT:
                scores = scores[~scores["unique_id"].isin(sets.calibration_ids())]
            row.append(" / ".join(f"{value:.3f}" for value in scores[METRICS].median()))
        rows.append(row)
    report.print_table(["Set", "Learned: MAE / CRPS / LL", "`paper`: MAE / CRPS / LL"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=["recovery", "calibration"], help="run one of the two parts")
    parser.add_argument("--output", type=Path, help="save the config learned on the calibration series")
    options = parser.parse_args()
    report.print_setup("pyro-ppl")
    if options.only != "calibration":
        recovery(standardised=False)
        recovery(standardised=True)
    if options.only != "recovery":
        calibration(options.output)


if __name__ == "__main__":
    report.run(main)
