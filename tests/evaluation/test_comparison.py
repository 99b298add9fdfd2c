import baycomp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpts
from gpts.evaluation.comparison import _sample_by_sorting


def table(a, b):
    parts = {"a": a, "b": b}
    return pd.concat(
        pd.DataFrame({"model": name, "unique_id": range(len(x)), "MAE": x, "LL": x})
        for name, x in parts.items()
    )


@pytest.mark.parametrize("count", [30, 150])
def test_matches_baycomp_in_both_directions(count):
    random = np.random.default_rng(1)
    a = random.normal(size=count)
    b = a + random.normal(0.008, 0.04, count)
    a_higher, rope, b_higher = baycomp.two_on_multiple(a, b, rope=0.01, nsamples=1000, random_state=3)
    assert 0.01 < rope < 0.99
    scores = table(a, b)
    assert gpts.compare(scores, "a", "b", samples=1000, seed=3) == pytest.approx((b_higher, rope, a_higher))
    found = gpts.compare(scores, "a", "b", metric="LL", samples=1000, seed=3)
    assert found == pytest.approx((a_higher, rope, b_higher))


@pytest.mark.parametrize("rope", [0, 0.5, 1])
def test_sorting_gives_baycomps_draws_with_ties_on_the_bounds(rope):
    differences = np.random.default_rng(0).integers(-3, 5, 40).astype(float)
    expected = baycomp.SignedRankTest.sample(np.zeros(40), differences, rope, nsamples=50, random_state=0)
    np.testing.assert_allclose(_sample_by_sorting(differences, rope, 50, 0), expected, atol=1e-12)


@pytest.mark.parametrize(("shift", "expected"), [(0.1, (1, 0, 0)), (0.001, (0, 1, 0)), (-0.1, (0, 0, 1))])
def test_clear_cases_on_many_series_in_any_order(shift, expected):
    a = np.random.default_rng(0).normal(size=1400)
    scores = pl.from_pandas(table(a, a + shift).sample(frac=1, random_state=0))
    assert gpts.compare(scores, "a", "b", samples=500) == expected


@pytest.mark.parametrize("count", [20, 200])
def test_is_seeded_and_leaves_the_global_generator_alone(count):
    scores = table(*np.random.default_rng(0).normal(size=(2, count)))
    before = np.random.get_state()
    assert gpts.compare(scores, "a", "b", samples=200) == gpts.compare(scores, "a", "b", samples=200)
    np.testing.assert_equal(np.random.get_state(), before)


def test_unpaired_series_are_reported():
    with pytest.warns(gpts.GptsWarning, match="2 of 30 series"):
        result = gpts.compare(table([np.nan, *np.zeros(29)], np.ones(29)), "a", "b", samples=100)
    assert result.better == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"other": "c"}, "no model 'c'"),
        ({"other": "a"}, "two different"),
        ({"metric": "CRPS"}, "no column 'CRPS'"),
        ({"metric": "coverage-80"}, "choose from"),
        ({"rope": -1}, "rope"),
        ({"samples": 0}, "samples"),
        ({"id_col": "store"}, "by_series=True"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gpts.InputError, match=message):
        gpts.compare(table([1, 2], [2, 3]), **{"model": "a", "other": "b", **options})


def test_series_are_paired_by_several_id_columns():
    scores = table(*np.random.default_rng(0).normal(size=(2, 12)))
    split = scores.assign(store=scores.unique_id // 3, item=scores.unique_id % 3).drop(columns="unique_id")
    found = gpts.compare(
        split.sample(frac=1, random_state=0), "a", "b", samples=200, id_col=["store", "item"]
    )
    assert found == gpts.compare(scores, "a", "b", samples=200)
