"""The script for fev on local files, and our own scorer against fev's."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import broad, tasks, under_fev
from tests.oracle import series

HORIZON, WINDOWS = 6, 3


@pytest.fixture
def fev(tmp_path, monkeypatch):
    package = pytest.importorskip("fev", reason="fev comes with the benchmarks extra")
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    return package


@pytest.fixture
def table():
    """Two shops with a price, and two variables of which one is far below 1. Some values are missing."""
    rng = np.random.default_rng(0)
    df = pd.concat([series(70, "b"), series(55, "a", seed=1)], ignore_index=True)
    df["price"] = rng.normal(size=len(df))
    df = df.assign(sales=df.y - 4 * df.price, share=rng.permutation(df.y) / 500).drop(columns="y")
    df.loc[[20, 67], "sales"] = np.nan
    return df


def task_of(table, folder, name, target):
    table.to_parquet(folder / f"{name}.parquet")
    return {
        "dataset_path": str(folder / f"{name}.parquet"),
        "task_name": name,
        "horizon": HORIZON,
        "num_windows": WINDOWS,
        "seasonality": 12,
        "id_column": "unique_id",
        "timestamp_column": "ds",
        "target": target,
        "known_dynamic_columns": ["price"],
        "quantile_levels": tasks.LEVELS.tolist(),
        "eval_metric": "SQL",
        "extra_metrics": ["MASE", {"name": "WQL", "epsilon": 1.0}],
    }


def run(folder, definitions, *arguments):
    (folder / "tasks.yaml").write_text(json.dumps({"tasks": definitions}))
    under_fev.main([str(folder / "tasks.yaml"), "--output", str(folder / "gpts.csv"), *arguments])
    return pd.read_csv(folder / "gpts.csv")


@pytest.mark.parametrize("targets", [["sales"], ["share", "sales"]], ids=["one", "two"])
def test_our_scorer_agrees_with_fevs(fev, table, tmp_path, monkeypatch, targets):
    theirs = run(tmp_path, [task_of(table, tmp_path, "shops", targets if targets[1:] else targets[0])])

    long = table.melt(["unique_id", "ds", "price"], targets, value_name="y")
    (tmp_path / "benchmark/data").mkdir(parents=True)
    long.assign(unique_id=long.unique_id + "/" + long.variable).to_parquet(tmp_path / "benchmark/data/long")
    monkeypatch.setenv("GPTS_SHARED", str(tmp_path))
    task = tasks.Task("shops", "shops", "fev", "long", "MS", HORIZON, WINDOWS, 12, "suffix", ("price",))
    windows = list(task.test_windows())
    ours = tasks.scores(task, windows, broad.forecast_windows("auto", task, windows)[0])
    np.testing.assert_allclose(
        theirs.loc[0, ["MASE", "WQL"]].tolist(), [ours["mase"], ours["wql"]], rtol=1e-6
    )


def test_fev_ranks_the_results(fev, table, tmp_path):
    definitions = [task_of(table, tmp_path, name, "sales") for name in ("ETT_1D", "lettuce", "other")]
    results = [
        run(tmp_path, definitions, "--config", name, "--name", name, "--tasks", "ETT_1D", "lettuce")
        for name in ("paper", "auto")
    ]
    assert results[0].set_index("task_name").trained_on_this_dataset.to_dict() == {
        "ETT_1D": True,
        "lettuce": False,
    }
    board = fev.leaderboard(results, baseline_model="auto")
    assert board.skill_score["paper"] == pytest.approx(1 - results[0].SQL[0] / results[1].SQL[0])


def test_an_empty_series_or_a_failed_task_costs_the_others_nothing(fev, table, tmp_path):
    table.loc[table.unique_id == "a", "sales"] = np.nan
    good = task_of(table, tmp_path, "good", "sales")
    with pytest.raises(SystemExit, match="no result for bad"), pytest.warns(UserWarning, match="'a/sales'"):
        run(tmp_path, [good | {"task_name": "bad", "target": "absent"}, good])
    found = pd.read_csv(tmp_path / "gpts.csv")
    alone = run(tmp_path, [task_of(table[table.unique_id == "b"], tmp_path, "alone", "sales")])
    assert found.MASE.tolist() == pytest.approx(alone.MASE.tolist())
