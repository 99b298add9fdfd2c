"""Each preset's forecasts are pinned, so that no change moves them unnoticed."""

from pathlib import Path

import pandas as pd
import pytest

from tests.fixtures.make_golden import HERE, forecast

PRESETS = sorted(path.stem for path in Path(__file__).parents[1].glob("configs/*.toml"))


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_gives_its_golden_forecasts(preset):
    expected, found = pd.read_csv(HERE / f"golden-{preset}.csv", parse_dates=["ds"]), forecast(preset)
    # Without priors the optimum is flat, and rounding decides where the search ends.
    tolerance = 2e-2 if preset == "no-priors" else 1e-5
    pd.testing.assert_frame_equal(found, expected, rtol=tolerance, atol=tolerance, check_dtype=False)
