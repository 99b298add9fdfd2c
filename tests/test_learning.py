import sys

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import special

import gpts
from gpts import Config, GptsWarning, InputError, learning
from gpts.hierarchical.gibbs import Walkers, draw_priors

ROUGH = {
    "noise": {"loc": -1.0},
    "kernel": {"level": {"type": "matern12", "variance": {"loc": 0.0}, "lengthscale": {"loc": 0.0}}},
}
CONFIG = Config.from_dict({"model": ROUGH})


def walks(count, n=30, freq="MS", prefix="s"):
    y = np.random.default_rng(count).normal(size=(count, n)).cumsum(1) + 50
    ids = np.repeat([f"{prefix}{k:02}" for k in range(count)], n)
    return pd.DataFrame(
        {"unique_id": ids, "ds": np.tile(pd.date_range("2000", periods=n, freq=freq), count), "y": y.ravel()}
    )


def learn(frame, config=CONFIG, **options):
    return gpts.learn_priors(frame, config, **{"steps": 30, "n_jobs": 1} | options)


def test_recovers_known_priors():
    rng, count, n = np.random.default_rng(0), 60, 100
    logs = rng.normal([0.0, -1.0, -2.0], 0.4, (count, 3))
    distance = np.abs(np.arange(n)[:, None] - np.arange(n)) / 12
    kernels = [v * np.exp(-distance / length) + noise * np.eye(n) for v, length, noise in np.exp(logs)]
    y = np.array([np.linalg.cholesky(k) @ rng.standard_normal(n) for k in kernels])
    # Standardising divides both variances by the sample's.
    logs[:, ::2] -= np.log(y.var(1, ddof=1, keepdims=True))
    table = learning.prior_table(learn(walks(count, n).assign(y=y.ravel()), steps=500))
    np.testing.assert_allclose(table["nu"], logs.mean(0), atol=0.3)
    assert table["lambda"][1] == pytest.approx(0.4, abs=0.2)


def test_walkers_sample_a_known_posterior():
    # One observation of 2 with variance 1/4 on each coordinate, under a standard normal prior.
    def evaluate(theta):
        return np.column_stack([-2 * ((theta - 2) ** 2).sum(1), -4 * (theta - 2)])

    lower = np.tile([[1.0, 0.0], [0.7, 0.5]], (4_000, 1, 1))
    walkers = Walkers(evaluate, np.zeros((4_000, 2)), lower, np.array([1]), np.random.default_rng(0))
    for _ in range(80):
        walkers.glide(np.zeros(2), np.ones(2), adapt=False)
        walkers.jump(np.zeros(2), np.ones(2))
    np.testing.assert_allclose(walkers.theta.mean(0), 1.6, atol=0.03)
    np.testing.assert_allclose(np.cov(walkers.theta.T), np.eye(2) / 5, atol=0.02)


def test_nu_and_lambda_have_the_posterior_means_of_quadrature():
    rng, values = np.random.default_rng(0), np.array([-1.0, 0.5, 2.0, 4.0, 4.5])
    nu, lam = np.meshgrid(np.linspace(-10, 14, 300), np.linspace(0.05, 12, 300))
    terms = -((values[:, None, None] - nu) ** 2) / (2 * lam**2) - np.log(lam)
    mass = special.softmax(terms.sum(0) - lam - (nu + 3) ** 2 / 50)
    draws, index = [(np.zeros(1), np.ones(1))], np.zeros(1, int)
    for _ in range(4_000):
        draws.append(draw_priors([(values[:, None], index, index)], np.array([-3.0]), draws[-1][1], rng))
    np.testing.assert_allclose(
        np.mean(draws, axis=(0, 2)), [(mass * nu).sum(), (mass * lam).sum()], atol=0.07
    )


@pytest.mark.parametrize("preset", ["paper", "no-priors"])
def test_equal_variances_stay_tied_and_the_result_is_a_usable_file(preset, tmp_path):
    config = learn(walks(10), preset)
    table = config.priors()
    variances = table["hyperparameter"].isin(["variance", "bias"])
    assert table[variances][["nu", "lambda"]].nunique().tolist() == [1, 1]
    assert table[~variances][["nu", "lambda"]].nunique().tolist() == [6, 1]
    config.save(tmp_path / "my.toml")
    assert Config.load(tmp_path / "my.toml") == config
    assert np.isfinite(gpts.forecast(walks(2), 3, config=tmp_path / "my.toml")["GP"]).all()


def test_a_prior_that_no_series_uses_is_kept():
    before, after = Config.load("paper").priors(), learn(walks(10, freq="YS"), "paper").priors()
    kept = before[before["nu"] == after["nu"]]
    assert kept[["term", "hyperparameter"]].values.tolist() == [["periodic", "lengthscale"]]


def test_only_sections_with_enough_series_change():
    config = Config.from_dict(dict.fromkeys(["model", "quarterly", "daily"], ROUGH))
    frame = pd.concat([walks(10, freq="QS"), walks(3, freq="D", prefix="d")])
    with pytest.warns(GptsWarning, match=r"\[daily\] keeps its priors, having 3 series where 10"):
        before, after = config.to_dict(), learn(frame, config).to_dict()
    assert [key for key in before if before[key] != after[key]] == ["quarterly"]


def test_ragged_gappy_mixed_series_with_events_and_two_scales():
    rng = np.random.default_rng(0)
    irregular = walks(2, freq="D", prefix="i")
    irregular["ds"] += pd.to_timedelta(rng.integers(0, 80_000, len(irregular)), unit="s")
    shifted = walks(1, 60, prefix="x")
    shifted.loc[30:, "y"] += 200
    gappy = walks(4, 50, prefix="g").sample(frac=0.9, random_state=0)
    frame = pd.concat([walks(4), walks(3, 21, "QS", "q"), gappy, irregular, shifted])
    table = Config.load("paper").to_dict()
    table["fit"] |= {"powers": [1, 0], "event_threshold": 5}
    before, after = Config.from_dict(table), learn(frame, Config.from_dict(table), steps=40)
    assert ((after.priors()["nu"] - before.priors()["nu"]).abs().between(1e-4, 4)).all()
    assert after.to_dict()["fit"] == table["fit"]


def test_bad_series_are_named_and_change_nothing():
    values = {"empty": np.nan, "flat": 3.0, "line": np.arange(30.0)}
    bad = [walks(1).assign(unique_id=name, y=y) for name, y in values.items()]
    with pytest.warns(GptsWarning, match="series 'empty', 'flat', 'line', 'tiny00' were skipped"):
        config = learn(pd.concat([walks(10), *bad, walks(1, 4, prefix="tiny")]))
    assert config == learn(walks(10))


def test_a_large_collection_is_sampled(monkeypatch):
    monkeypatch.setattr(learning, "MAX_SERIES", 11)
    with pytest.warns(GptsWarning, match="a random sample of 11 of 40 series"):
        assert learn(walks(40)) == learn(walks(40))


def test_is_seeded_and_leaves_global_state_alone(capsys):
    frame, state, threads = walks(10), torch.get_rng_state(), torch.get_num_threads()
    first = learn(frame)
    with torch.inference_mode():
        assert learn(frame.sample(frac=1, random_state=0), n_jobs=2) == first
    assert learn(frame, seed=1) != first
    assert torch.equal(torch.get_rng_state(), state)
    assert (torch.get_num_threads(), torch.get_default_dtype()) == (threads, torch.float32)
    assert not pyro.get_param_store().keys()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("count", "options", "words"),
    [
        (9, {}, "at least 10 series .* there are 9"),
        (10, {"steps": 0}, "steps must be a whole number"),
        (10, {"seed": -1}, "seed must be a whole number"),
        (10, {"target_col": "sales"}, "sales"),
    ],
)
def test_refusals(count, options, words):
    with pytest.raises(InputError, match=words):
        learn(walks(count), **options)


def test_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro", None)
    with pytest.raises(ImportError, match="'priors' extra"):
        learn(walks(10))


def test_every_shape_of_input_gives_the_same_priors():
    frame = walks(10, 14)
    wide, options = frame.pivot(index="ds", columns="unique_id", values="y"), {"steps": 3, "freq": "MS"}
    expected = learn(frame, **options).priors()
    for data, more in [
        (wide, {}),
        (wide.to_numpy().T, {}),
        (frame.set_index(["unique_id", "ds"]).y, {}),
        (frame.assign(store=1), {"id_col": ["store", "unique_id"]}),
        (pd.concat([frame, frame]), {"aggregate": "mean"}),
    ]:
        pd.testing.assert_frame_equal(learn(data, **options, **more).priors(), expected)
