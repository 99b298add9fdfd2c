import numpy as np
import pandas as pd
import pytest

import gpts
from gpts.evaluation.backtest import backtest


@pytest.mark.parametrize(("season_length", "lag"), [(None, 12), (6, 6)])
def test_seasonal_naive_by_hand(season_length, lag):
    y = pd.Series(np.random.default_rng(0).normal(size=60).cumsum()).drop([53, 54])  # a gap at a cutoff
    frame = pd.DataFrame({"ds": pd.date_range("2010", periods=60, freq="MS")[y.index], "y": y})
    model = gpts.Forecaster("paper", season_length=season_length)
    scores, windows = backtest(model, frame, 3, n_windows=2, step_size=2, refit=False)

    errors = []
    for cutoff in (54, 56):
        train = y.reindex(range(cutoff + 1))
        for step in range(cutoff + 1, cutoff + 4):
            guess = train.iloc[step % lag :: lag].dropna().iloc[-1]
            errors.append(abs(y[step] - guess) / train.diff(lag).abs().mean())
    assert scores.model.tolist() == ["GP", "SeasonalNaive"]
    assert scores.points.tolist() == [len(windows)] * 2 == [6, 6]
    assert scores.MASE[1] == pytest.approx(np.mean(errors))


def test_one_window_scores_as_the_fitted_model():
    frame = gpts.dataset("m1-quarterly")
    frame = frame[frame.unique_id.isin(frame.unique_id.unique()[:4])]
    test = frame.groupby("unique_id").tail(4)
    exact = gpts.evaluate(gpts.Forecaster().fit(frame.drop(test.index)), test)
    pd.testing.assert_frame_equal(backtest(gpts.Forecaster(), frame, 4)[0][:1], exact)
