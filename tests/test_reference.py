"""The paper's model against its authors' GPy program, and against its table."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import gpts
from benchmarks.paper_table import HELD_OUT, PAPER
from gpts.inference import predict
from gpts.inference.binding import Binding

TERMS = ("linear", "rbf", "periodic", "sm1", "sm2")


@pytest.fixture(scope="module")
def references(shared):
    """GPy's fits, each with its series' training part."""
    fits = [json.loads(line) for line in (shared / "reference/gpy_fits.jsonl").read_text().splitlines()]
    names = [
        f"{fit['competition'].lower()}-{'monthly' if fit['steps_per_year'] == 12 else 'quarterly'}"
        for fit in fits
    ]
    sets = {name: gpts.dataset(name).groupby("unique_id") for name in set(names)}
    assert len(fits) == 100
    return [
        fit | {"frame": sets[name].get_group(fit["series"])} for fit, name in zip(fits, names, strict=True)
    ]


def test_same_values_at_gpys_hyperparameters(references):
    config = gpts.Config.load("paper")
    for reference in references:
        y, given = torch.tensor(reference["frame"]["y"].to_numpy()), reference["hyperparameters"]
        model = config.build((y - y.mean()) / y.std(), steps_per_year=reference["steps_per_year"])
        model.likelihood.noise = torch.tensor(given["noise_variance"], dtype=torch.float64)
        for term, kernel in zip(TERMS, model.covar_module.kernels, strict=True):
            for name in kernel.hyperparameter_names:
                setattr(kernel, name, given["bias_variance" if name == "bias" else f"{term}_{name}"])

        binding = Binding(model)
        structure, solver, theta = (
            binding.structure,
            binding.solver,
            binding.theta(binding.parameters).detach(),
        )
        mean, variance = predict(model, model.future_inputs(len(reference["forecast_mean"])))
        found = {
            "log_marginal_likelihood": solver.log_likelihood(structure.covariance(theta, solver.distance)),
            "log_prior": structure.log_prior(theta),
            "forecast_mean": mean,
            "forecast_variance": variance,
        }
        for key, value in found.items():
            np.testing.assert_allclose(value, reference[key], rtol=0, atol=1e-5, err_msg=reference["series"])


def test_own_fit_is_as_good_as_gpys(references):
    frame = pd.concat(reference["frame"].assign(unique_id=k) for k, reference in enumerate(references))
    ours = gpts.Forecaster("paper").fit(frame).summary()["log_posterior"]
    theirs = [reference["log_marginal_likelihood"] + reference["log_prior"] for reference in references]
    assert (ours - theirs >= -0.01).sum() >= 95


@pytest.mark.parametrize("label", PAPER)
def test_the_papers_table(label, request):
    name = label.partition(",")[0].lower().replace(" ", "-")
    parts = gpts.dataset(name, "train"), gpts.dataset(name, "test")
    if label == HELD_OUT:
        ids = (request.getfixturevalue("shared") / "data/m3_monthly_calibration_ids.txt").read_text().split()
        parts = [part[~part["unique_id"].isin(ids)] for part in parts]
    scores = gpts.evaluate(gpts.Forecaster("paper").fit(parts[0]), parts[1], by_series=True)
    mae, crps, ll = scores[["MAE", "CRPS", "LL"]].median() - PAPER[label]["GP"]
    assert mae <= 0.01 and crps <= 0.01 and ll >= -0.02
