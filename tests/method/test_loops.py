"""The compiled loops around a fit, against the formulas that they stand for."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from gpts.method import detection, standardising, tails, views
from gpts.method.events import Kind


@pytest.fixture
def values():
    rng = np.random.default_rng(0)
    found = rng.normal(size=(3, 50)).round()
    found[rng.random(found.shape) < 0.15] = found[1, 31:] = np.nan
    return found


def test_moments_and_changes_skip_what_is_missing(values):
    for own in (values, np.dstack([values, values**2])):
        expected = np.nanmean(own, 1), np.nanstd(own, 1, ddof=1)
        np.testing.assert_allclose(standardising.moments(own), expected, atol=1e-14)
    changes = [np.count_nonzero(np.diff(row[~np.isnan(row)])) for row in values]
    assert detection.count_changes(values).tolist() == changes


def test_volatility_is_an_exponentially_weighted_root_mean_square(values):
    squares = [pd.Series(row).dropna() ** 2 for row in values]
    recent = [own.ewm(halflife=np.log(2) * 1.5 * np.sqrt(len(own))).mean().iloc[-1] for own in squares]
    np.testing.assert_allclose(tails.recent_volatility(values) ** 2, recent / np.nanmean(values**2, 1))


def test_a_block_needs_three_quarters_of_its_steps(values):
    block = np.array([2.0, 4.0, 5.0])
    for row, size, means in zip(values, block, views.block_means(values, block), strict=True):
        groups = pd.Series(row).groupby(np.arange(50) // int(size))
        expected = groups.mean().where(groups.count() >= 0.75 * size)
        np.testing.assert_allclose(means, expected.reindex(range(len(means))))
        assert expected[: 50 // int(size)].isna().sum() <= views.most_gaps(np.isnan(row).sum(), size)


@pytest.mark.parametrize(
    ("kind", "first", "last"), [(Kind.OUTLIER, 12, 12), (Kind.SHIFT, 25, 39), (Kind.SPELL, 14, 19)]
)
def test_the_strongest_event_is_the_best_of_all_intervals(kind, first, last):
    t = np.arange(40)
    seen, covariance = ~np.isin(t, [3, 20]), np.exp(-abs(t - t[:, None]) / 30) + 0.1 * np.eye(40)
    y = (0.1 * np.random.default_rng(0).normal(size=40) + 6.0 * ((t >= first) & (t <= last))) * seen
    inverse = np.zeros((40, 40))
    inverse[np.ix_(seen, seen)] = np.linalg.inv(covariance[np.ix_(seen, seen)])

    def gram(slots):
        steps = t >= slots[..., None]
        return steps @ inverse @ steps.swapaxes(1, 2)

    arrays = (own[None] for own in (y, seen, inverse @ y, np.diagonal(inverse)))
    found = detection.strongest(detection.Residuals(*arrays, gram), spells=True)
    columns = [seen & (t >= a) & (t < b) for a, b in permutations(range(41), 2)]
    gain = max((b @ inverse @ y) ** 2 / (b @ inverse @ b) for b in columns if b.any())
    assert found.statistic[0] == pytest.approx(np.sqrt(gain * 37 / (y @ inverse @ y - gain)))
    assert [own[0] for own in found[1:]] == [kind, first, first if kind == Kind.SHIFT else last]
