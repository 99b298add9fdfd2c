from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from gpts.method.distribution import Distribution
from gpts.method.transforms import KNEE, Power

Q = [0.01, 0.2, 0.5, 0.9, 0.999]


def one_row(powers, weight, loc, spread, df=np.inf, unit=1.0, peak=1e9, floor=-np.inf, zero=0.0):
    matrices = (np.array([values], dtype=float) for values in (weight, loc, spread))
    columns = (np.array([x], dtype=float) for x in (df, unit, peak, floor, zero))
    transforms, knots = tuple(map(Power, powers)), (np.empty((1, 0)),) * len(powers)
    return Distribution(transforms, knots, np.zeros(1, int), *matrices, *columns, np.zeros(1, bool))


def crps_from_cdf(cdf, y, low, high):
    below = integrate.quad(lambda x: cdf(x) ** 2, low, y, limit=200)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, y, high, limit=200)[0]


KNOWN = {
    "normal": (one_row((1.0,), [1], [2], [0.5], unit=4), stats.norm(8, 2)),
    "student": (one_row((1.0,), [1], [8], [2], df=5), stats.t(5, 8, 2)),
    "lognormal": (
        one_row((1.0, 0.0), [0, 1], [np.nan, 1], [np.nan, 0.4], unit=2),
        stats.lognorm(0.4, scale=2 * np.e),
    ),
    "two normals": (one_row((1.0, 1.0), [0.25, 0.75], [4, 8], [1, 3]), stats.norm(7, 2.5)),
    "root": (one_row((1.0, 0.5), [0, 1], [0, 3], [1, 0.3]), stats.ncx2(1, 100, scale=0.09)),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_distributions(name):
    ours, theirs = KNOWN[name]
    assert ours.quantile(Q)[0] == pytest.approx(theirs.ppf(Q), rel=1e-8)
    assert ours.mean()[0] == pytest.approx(theirs.mean(), rel=1e-6)
    for y in (3.0, 7.7, 15.0):
        at = np.array([y])
        assert ours.cdf(at)[0] == pytest.approx(theirs.cdf(y), abs=1e-9)
        assert ours.log_prob(at)[0] == pytest.approx(theirs.logpdf(y), abs=1e-7)
        assert ours.crps(at)[0] == pytest.approx(crps_from_cdf(theirs.cdf, y, -200, 200), rel=1e-3)


def test_blend_of_scales_has_a_density_that_matches_its_quantiles():
    blend = one_row((1.0, 0.5, 0.0), [0.3, 0.3, 0.4], [5, 2.3, 1.5], [1, 0.3, 0.3], df=6, peak=3)
    low, high = blend.quantile([0.05, 0.99])[0]
    grid = np.linspace(low, high, 2001)
    density = np.exp(blend.select(np.zeros(len(grid), int)).log_prob(grid))
    assert integrate.simpson(density, x=grid) == pytest.approx(0.94, abs=1e-5)


def test_floor_puts_the_negative_mass_at_zero():
    floored = one_row((1.0,), [1], [0.5], [1], floor=0)
    assert floored.quantile([0.1, 0.5])[0].tolist() == [0, 0.5]
    assert floored.log_prob(np.zeros(1))[0] == pytest.approx(stats.norm.logcdf(-0.5))
    assert floored.mean()[0] == pytest.approx(0.5 * stats.norm.cdf(0.5) + stats.norm.pdf(0.5), rel=1e-4)


def test_probability_of_zero():
    sizes, hurdle = stats.lognorm(0.5, scale=np.e), one_row((0.0,), [1], [1], [0.5], floor=0, zero=0.7)
    assert hurdle.quantile([0.5, 0.85])[0] == pytest.approx([0, sizes.median()])
    assert hurdle.mean()[0] == pytest.approx(0.3 * sizes.mean())
    assert hurdle.log_prob(np.zeros(1))[0] == pytest.approx(np.log(0.7))
    assert hurdle.log_prob(np.array([2.0]))[0] == pytest.approx(np.log(0.3) + sizes.logpdf(2))
    expected = crps_from_cdf(lambda x: 0.7 + 0.3 * sizes.cdf(x), 2.0, 0, 100)
    assert hurdle.crps(np.array([2.0]))[0] == pytest.approx(expected, rel=2e-3)


def test_the_inverse_of_a_log_is_a_line_above_the_knee():
    wild = one_row((0.0,), [1], [0], [10], peak=1)
    z = stats.norm.ppf(0.999)
    assert wild.quantile([0.999])[0, 0] == pytest.approx(KNEE * (1 + 10 * z - np.log(KNEE)))


@pytest.mark.parametrize("name", KNOWN)
def test_a_row_without_a_forecast_scores_nan(name):
    empty = replace(KNOWN[name][0], weight=KNOWN[name][0].weight * np.nan)
    y = np.ones(1)
    assert np.isnan([empty.quantile([0.5])[0], empty.crps(y), empty.log_prob(y), empty.mean()]).all()
