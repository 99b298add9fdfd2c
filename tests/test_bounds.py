import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import gpts
from gpts.forecaster import state_of
from gpts.workflow import forecasts
from tests.oracle import numbers, series

pytestmark = pytest.mark.filterwarnings("error")


def share(sign=1):
    y = 100 / (1 + np.exp(3.2 - np.arange(42) / 7)) + np.random.default_rng(0).normal(0, 0.8, 42)
    return series(42).assign(y=sign * y)


@pytest.mark.parametrize("config", ["auto", "paper"])
@pytest.mark.parametrize(("sign", "bounds"), [(1, (0, 100)), (-1, (-100, None))])
def test_forecasts_approach_a_bound_and_nothing_crosses_it(config, sign, bounds):
    model = gpts.Forecaster(config, bounds=bounds).fit(share(sign))
    result = model.predict(18, [80, 99.99], mean=True)
    assert (sign * numbers(result)).max() < 100 and (sign * model.sample(18, 200).GP).max() < 100
    assert (sign * numbers(gpts.forecast(share(sign), 18, 80, config))).max() > 105
    assert (result["GP-lo-80"] < result.GP).all() and (result["GP-hi-80"] > result.GP).all()
    assert sign * result.GP[0] > 92


def test_a_bound_far_from_the_forecast_changes_nothing():
    df = series(60).assign(
        y=lambda d: d.y - np.linspace(0, 12, 60) + 30 * (d.index % 12 == 6) - 30 * (d.index % 12 == 7)
    )
    pd.testing.assert_frame_equal(gpts.forecast(df, 3, 80, bounds=(0, 100)), gpts.forecast(df, 3, 80))


@pytest.mark.parametrize("capacity", [100, 88])
def test_the_bounded_distribution_agrees_with_its_own_quantiles(capacity):
    state = state_of(
        gpts.Forecaster(bounds=(0, capacity)).fit(share().assign(y=lambda d: d.y.clip(0, capacity)))
    )
    found = forecasts.distribution(state, forecasts.future(state, 3, None)[0]).select(slice(2, 3))
    low, high = found.quantile([0.05, 0.2])[0]
    assert found.cdf(np.array([high])) == pytest.approx(0.2)
    grid = np.linspace(low, high, 60)
    density = np.exp(found.select(np.zeros(60, int)).log_prob(grid))
    assert integrate.simpson(density, x=grid) == pytest.approx(0.15, rel=1e-3)
    quantiles = found.quantile((np.arange(20_000) + 0.5) / 20_000)[0]
    assert found.mean() == pytest.approx(quantiles.mean(), rel=1e-4)
    if capacity == 88:  # it has been full, so being full has a probability
        assert np.exp(found.log_prob(np.array([88.0]))) == pytest.approx((quantiles == 88).mean(), abs=1e-3)


def test_values_outside_the_bounds_are_reported_and_bounds_are_saved(tmp_path):
    df = pd.concat(
        [
            share(),
            series(30, "line").assign(y=np.arange(30.0) * 3),
            series(30, "low").assign(y=np.arange(30) % 2 * 9),
        ]
    )
    with pytest.warns(
        gpts.GptsWarning, match="series 'a', 'line', 'low': some values lie outside the bounds"
    ):
        model = gpts.Forecaster(bounds=(5, 90)).fit(df)
    model.save(tmp_path / "m")
    result = numbers(gpts.Forecaster.load(tmp_path / "m").predict(9, 99, mean=True))
    assert result.min() == 5 and result.max() == 90
