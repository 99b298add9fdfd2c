import numpy as np
import pandas as pd
import pytest
from statsforecast.models import AutoETS

import gpts
from benchmarks import electricity, peers, sets


def test_the_full_uci_file_becomes_six_hour_means(tmp_path):
    times = pd.date_range("2011-01-01 00:15", periods=24 * 1050, freq="15min")
    load = np.arange(len(times)) + 0.5
    columns = {"MT_001": load, "MT_002": load * (load > 48), "MT_003": load * (load > 24 * 500)}
    pd.DataFrame(columns, times).to_csv(tmp_path / "LD.txt", sep=";", decimal=",")
    data = electricity.read_full(tmp_path / "LD.txt")
    assert data.train.groupby("unique_id").size().to_dict() == {"MT_001": 1000, "MT_002": 1000}
    np.testing.assert_allclose(data.train["y"], 12 + 24 * np.r_[0:1000, 2:1002])
    np.testing.assert_allclose(data.test["y"], 12 + 24 * np.r_[1000:1042, 1002:1044])


def test_peers_fall_back_on_statsforecast_and_are_cached_by_value(tmp_path, monkeypatch):
    monkeypatch.setattr(peers, "CACHE", tmp_path)
    monkeypatch.setattr(peers, "_r_version", lambda: None)
    y = 50 + np.random.default_rng(0).normal(size=20).cumsum()
    train = pd.DataFrame({"unique_id": "a", "ds": range(20), "y": y})
    test = pd.DataFrame({"unique_id": "a", "ds": range(20, 23)})
    first = peers.forecast("ets", train, test, [4])
    np.testing.assert_allclose(first["ets-hi-95"], AutoETS(4).forecast(y, 3, level=[95])["hi-95"])
    monkeypatch.setattr(peers, "_run", None)
    again = peers.forecast("ets", train.assign(unique_id="b"), test.assign(unique_id="b"), [4])
    pd.testing.assert_frame_equal(again, first.assign(unique_id="b"))


def test_an_absent_data_folder_is_explained(monkeypatch):
    monkeypatch.delenv("GPTS_SHARED", raising=False)
    with pytest.raises(gpts.InputError, match="set GPTS_SHARED"):
        sets.load("m4-hourly")
