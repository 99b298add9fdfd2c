"""Posteriors within a budget for gaps, against the dense solver's."""

import numpy as np
import pandas as pd
import pytest
import torch

import gpts
from gpts.gp.kernels import LinearKernel, PeriodicKernel, RBFKernel
from gpts.inference import filled
from gpts.inference.chains import Chains
from gpts.inference.hurried import _later_half, find_modes_within
from gpts.inference.objective import Search
from gpts.inference.posterior import Posterior
from gpts.inference.structure import Structure
from gpts.linalg import DenseSolver, ToeplitzSolver, backend_for
from gpts.linalg.cpu.conjugate import minimise
from gpts.linalg.cpu.iterative import Gaps, _block_bounds
from gpts.linalg.cpu.operators import Inverse, toeplitz_products
from tests.linalg import cases
from tests.oracle import numbers, series

N, BUDGET, STEP = 700, 96, 0.25
STEPS = np.arange(N)
PATTERNS = {
    "scattered": np.random.default_rng(0).random(N) < 0.3,
    "most": np.random.default_rng(1).random(N) < 0.7,
    "closed": STEPS % 12 > 7,
    "closed and scattered": (STEPS % 12 > 3) | (np.random.default_rng(3).random(N) < 0.1),
    "outage": (STEPS > 300) & (STEPS < 520),
}
every_pattern = pytest.mark.parametrize("missing", PATTERNS.values(), ids=PATTERNS)


@pytest.fixture(autouse=True)
def short_series_are_filled(monkeypatch):
    monkeypatch.setattr(filled, "_LEAST_WORK", 0)


def columns_at(steps):
    steps = torch.as_tensor(steps, dtype=torch.float64)
    return torch.stack([steps / N, (1.7 * steps).sin()]).expand(2, -1, -1)


def posteriors(missing):
    """Within the budget, and exact. The second member is shorter, and has too few gaps to be filled."""
    kernels = [LinearKernel(offset=False, active_dims=[0, 1]), RBFKernel(), PeriodicKernel(period=12 * STEP)]
    structure = Structure(kernels, None, torch.device("cpu"), seasons={2: 0})
    structure = structure.with_periods(torch.tensor([[12 * STEP]], dtype=torch.float64))
    rng = np.random.default_rng(2)
    y = np.sin(STEPS * np.pi / 6) + np.sin(STEPS / 9) + STEPS / N + rng.normal(0, 0.3, (2, N))
    y[0, missing & (STEPS < N - 1)] = y[1, [5, 50]] = y[1, 600:] = np.nan
    y, theta = torch.from_numpy(y), torch.tensor([1, 0.5, 1.2, 1, 1, 0.1]).double().log().expand(2, -1)
    grid = ToeplitzSolver(STEP, y, columns_at(STEPS), backend_for(y.device))
    dense = DenseSolver(grid.times.expand(2, -1), y, columns_at(STEPS))
    with cases.fenced_memory():
        ours = filled.posterior_within(BUDGET, structure, grid, theta, lambda: None)
    assert type(ours) is not Posterior
    return ours, Posterior(structure, dense, theta)


def targets(steps):
    return torch.as_tensor(STEP * steps).expand(2, -1), columns_at(steps)


@every_pattern
def test_means_and_spreads_are_near_the_exact_ones(missing):
    ours, exact = posteriors(missing)
    for steps, only in [
        (np.arange(N + 30), None),
        (np.arange(N + 30), [2]),
        (np.arange(0.5, N + 30, 9), None),
    ]:
        (mean, variance), expected = (own.marginal(*targets(steps), only) for own in (ours, exact))
        sd = expected[1].sqrt()
        assert ((mean - expected[0]) / sd).abs().max() < 0.05
        ratio = variance[0].sqrt() / sd[0]
        assert (ratio - 1).abs().max() < (0.5 if only else 0.05)
        cases.close(variance[1], expected[1][1])
    ahead = targets(np.arange(N, N + 20))
    joint, expected = ours.joint(*ahead), exact.joint(*ahead)
    cases.close(joint.diagonal(dim1=1, dim2=2), ours.marginal(*ahead)[1])
    assert (joint - expected).abs().max() < 0.05 * expected.max()
    cases.close(ours.log_likelihood(), exact.log_likelihood())
    cases.close(ours.coefficients()[0], exact.coefficients()[0], 0.01)


@every_pattern
def test_a_guide_from_another_transform_leads_to_the_same_conditional_means(missing):
    rows = np.sin(STEPS * np.pi / 6) + np.sin(STEPS / 9) + np.random.default_rng(2).normal(0, 0.3, (1, N))
    first_rows = [np.exp(-STEPS / scale) + np.cos(STEPS * np.pi / 6) + (STEPS == 0) / 9 for scale in (20, 40)]
    first = Gaps(first_rows[0], ~missing)
    first.fill(rows, [12], lambda: None)
    values, matrix = np.exp(rows / 4), first_rows[1][np.abs(STEPS[:, None] - STEPS)]
    found = Gaps(first_rows[1], ~missing, first.guide).fill(values, [12], lambda: None)
    exact = matrix[:, ~missing] @ np.linalg.solve(matrix[~missing][:, ~missing], values[0, ~missing])
    np.testing.assert_allclose(found[0], exact, rtol=0, atol=3e-3)


@every_pattern
def test_left_out_residuals_are_near_the_exact_ones(missing):
    with cases.fenced_memory():
        ours, exact = (own.residuals() for own in posteriors(missing))
    torch.testing.assert_close(ours[0], exact[0], rtol=0.15, atol=0.02, equal_nan=True)
    torch.testing.assert_close(ours[1], exact[1], equal_nan=True)


@pytest.mark.parametrize("scattered", [0.0, 0.2])
@pytest.mark.parametrize(
    "missing",
    [
        (STEPS % 10 >= 4) | (STEPS % 70 >= 50),
        STEPS % 10 >= 6,
        (STEPS > 180) & (STEPS < 520),
        (STEPS % 10 >= 6) | ((STEPS > 180) & (STEPS < 420)),
    ],
    ids=["mostly closed", "closed", "outage", "closed with an outage"],
)
def test_closed_times_and_outages_are_filled_in_a_few_steps(missing, scattered):
    rng, steps = np.random.default_rng(0), []
    observed = ~missing & (rng.random(N) >= scattered)
    first_row = np.exp(-STEPS / 20) + np.exp(-STEPS / 2e3 - 40 * np.sin(STEPS * np.pi / 70) ** 2)
    first_row[0] += 0.01
    matrix, rows = first_row[abs(STEPS[:, None] - STEPS)], np.stack([np.sin(STEPS / 9), STEPS / N, 0 * STEPS])
    expected = np.linalg.solve(matrix[observed][:, observed], rows[:, observed].T).T @ matrix[observed]
    found = Gaps(first_row, observed).fill(
        np.where(observed, rows, np.nan), [0, 10, 70], lambda: steps.append(1)
    )
    np.testing.assert_allclose(found, expected, atol=0.005)
    assert len(steps) <= 12


@pytest.mark.parametrize("closed", [4, 7, 8])
@pytest.mark.parametrize("strays", [[], [3, 301, 302, 555]])
def test_an_observation_loses_the_precision_of_its_48_gaps_whether_or_not_they_recur(closed, strays):
    observed, first_row = (closed <= STEPS % 17) & ~np.isin(STEPS, strays), np.exp(-STEPS / 20 - STEPS % 2)
    first_row[0] += 0.1
    q, diagonal = np.append((own := Inverse(first_row)).q, np.zeros(32)), own.diagonal
    gaps = np.flatnonzero(~np.pad(observed, 16))[::-1] - 16
    with cases.fenced_memory():
        shares = Gaps(first_row, observed).guide.precision_shares()
    for step in np.flatnonzero(observed):
        first = min(max((gaps > step).sum() - 17, 0) // 16, (len(gaps) - 33) // 16) * 16
        near = gaps[first : first + 48]
        lost = q[abs(near - step)] @ np.linalg.solve(q[abs(near - near[:, None])], q[abs(near - step)])
        assert shares[step] == pytest.approx(min((q[0] - lost) / diagonal[step], 1.0), rel=1e-10)


@pytest.mark.parametrize("n", [5, 16, 43])
def test_conjugate_gradients_drop_each_row_once_it_is_solved(n):
    matrix, widths = np.exp(-abs(STEPS[:n, None] - STEPS[:n]) / 3), []
    b = np.stack([np.zeros(n), np.linalg.eigh(matrix)[1][:, -1], np.random.default_rng(0).normal(size=n)])

    def product(rows):
        widths.append(len(rows))
        return rows @ matrix

    found = minimise(product, lambda rows: 2 * rows, b, np.zeros(3), 1e-18, lambda: None)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, b.T).T, atol=1e-7)
    assert widths[0] == 2 and widths[-1] == 1


def test_no_block_of_the_preconditioner_cuts_a_weekend():
    weekends = np.flatnonzero(STEPS % 168 >= 120)[::-1]
    assert _block_bounds(weekends).tolist() == [0, 48, 96, 144, 192]
    assert _block_bounds(STEPS[:130]).tolist() == [0, 64, 128, 130]
    assert _block_bounds(STEPS[:0]).tolist() == [0]


@pytest.mark.parametrize("n", [64, 100])
def test_products_with_blocks_of_t_and_of_its_inverse(n):
    rng, first_row = np.random.default_rng(0), np.exp(-STEPS[:n] / 9) + (STEPS[:n] == 0)
    matrix, points = first_row[abs(STEPS[:n, None] - STEPS[:n])], rng.permutation(n)[:40]
    rows, inverse = rng.normal(size=(3, 40)), np.linalg.inv(matrix)
    with cases.fenced_memory():
        for product, whole in (
            (toeplitz_products(first_row), matrix),
            (Inverse(first_row).products(), inverse),
        ):
            np.testing.assert_allclose(product(points, rows), rows @ whole[points][:, points], atol=1e-12)


@every_pattern
def test_a_matrix_that_is_not_positive_definite_has_no_finite_determinant_and_raises_nothing(missing):
    gaps = Gaps(np.append(1.0, np.full(N - 1, 2.0)), ~missing)
    assert gaps.fill(np.ones((2, N)), [12], lambda: None).shape == (2, N)
    assert np.isnan(gaps.recursion[1])


def search_within(budget, objective, search, chains, ends=None):
    return find_modes_within(
        budget, objective, search, chains, chains.turns[:, 0], {} if ends is None else ends
    )


def test_a_budget_shortens_only_the_searches_that_gaps_make_costly():
    case = cases.make_case([400, 400, 400], 1)
    case.y[:] = torch.from_numpy(np.sin(STEPS[:400] / 9)) + case.y / 10
    case.y[0, 5:9] = case.y[1, 1:-1:3] = case.y[2, 1:300:2] = torch.nan
    objective, search = cases.objective_of(case.toeplitz()[0]), Search(tolerance=0.03)
    start = objective.structure.prior_mean.repeat(3, 1).numpy()
    chains = Chains(np.arange(3)[:, None], case.y.numpy(), start)
    usual, ours = (search_within(budget, objective, search, chains) for budget in (None, BUDGET))
    assert (ours.theta[0] == usual.theta[0]).all()
    assert (ours.evaluations[1:] < usual.evaluations[1:]).all()
    assert (ours.value - usual.value).max() < 2
    third = chains._replace(turns=np.array([[2]]))
    alone = search_within(BUDGET, objective.select(torch.tensor([2])), search, third)
    assert (alone.theta[2] == ours.theta[2]).all()


def test_a_search_from_where_another_ended_takes_over_its_curvature():
    case = cases.make_case([400], 1)
    case.y[:] = torch.from_numpy(np.sin(STEPS[:400] / 9)) + case.y / 10
    case.y[0, 1:-1:3] = torch.nan
    objective, search = cases.objective_of(case.toeplitz()[0]), Search(tolerance=1e-6)
    values, starts = case.y.numpy() * [[1.0], [1.3]], objective.structure.prior_mean.numpy() * [[1], [np.nan]]
    ours = search_within(BUDGET, objective, search, Chains(np.array([[0, 1]]), values, starts))
    usual = search_within(BUDGET, objective, search, Chains(np.array([[0]]), values[1:], ours.theta[:1]))
    assert ours.evaluations[1] < usual.evaluations[0]
    np.testing.assert_allclose(ours.value[1], usual.value[0], rtol=1e-5)


def test_a_hurried_search_starts_from_the_end_of_its_own_series_and_kernels():
    case, ends = cases.make_case([400, 400], 1), {}
    case.y[:] = torch.from_numpy(np.sin(STEPS[:400] / 9)) + case.y / 10
    case.y[:, 1:-1:3] = torch.nan
    objective, search = cases.objective_of(case.toeplitz()[0]), Search(tolerance=1e-4)
    chains = Chains(np.array([[0], [1]]), case.y.numpy(), objective.structure.prior_mean.repeat(2, 1).numpy())
    cold = search_within(BUDGET, objective, search, chains, ends)
    other_kernels = search_within(BUDGET, cases.objective_of(objective.solver), search, chains, dict(ends))
    del ends[1, tuple(objective.structure.kernels)]
    warm = search_within(BUDGET, objective, search, chains, ends)
    assert warm.evaluations[0] < cold.evaluations[0] and cold.value[0] - 0.01 < warm.value[0] <= cold.value[0]
    assert (warm.theta[1] == cold.theta[1]).all() and (other_kernels.theta == cold.theta).all()


def test_the_later_half_of_each_member_keeps_its_values_columns_and_spacing():
    nan = torch.nan
    y = torch.tensor([[1, nan, 2, nan, 3, 4, nan, 5], [6, nan, nan, 7, 8, nan, nan, nan]]).double()
    half = _later_half(ToeplitzSolver(STEP, y, 10 * y[:, None], backend_for(y.device)))
    assert half.y.tolist() == [[3, 4, 0, 5, 0, 0, 0, 0], [7, 8, 0, 0, 0, 0, 0, 0]]
    assert half.observed.equal(half.y > 0) and half.columns[:, 0].equal(10 * half.y)


@every_pattern
def test_stretches_keep_to_the_budget_and_cover_what_they_serve(missing):
    seen, latest = np.flatnonzero(~missing), np.flatnonzero(~missing)[-1] + 1
    for stretch, earliest in filled._stretches(seen, BUDGET):
        assert min(missing[stretch].sum(), (~missing[stretch]).sum()) <= BUDGET
        assert stretch.start <= max(earliest, 0) < latest <= stretch.stop
        latest = earliest
    assert latest == -np.inf


@pytest.mark.filterwarnings("ignore::gpts.GptsWarning")
def test_auto_uses_every_observation_and_fills_the_gaps_well():
    whole = [series(1_500, name, "h", period=24, seed=k) for k, name in enumerate("ab")]
    kept = [np.random.default_rng(0).random(1_500) < 0.35, whole[1].ds.dt.hour < 10]
    parts = [own.assign(y=own.y.where(seen)) for own, seen in zip(whole, kept, strict=True)]
    model = gpts.Forecaster().fit(pd.concat(parts))
    summary = model.summary()
    assert summary.n.tolist() == [seen.sum() for seen in kept]
    assert set(summary.solver) == {"toeplitz"}
    both = model.fill_gaps().query("unique_id == 'a' and filled").merge(whole[0], on="ds")
    assert (both.y_x - both.y_y).std() < 1.3 * whole[0].y.diff(24).std() / np.sqrt(2)
    np.testing.assert_allclose(
        numbers(model.predict(5, 90))[:5], numbers(gpts.forecast(parts[0], 5, 90)), rtol=1e-5
    )


def test_a_search_goes_beyond_the_budget_to_find_changes():
    df = series(1_000, freq="h", period=24)
    df.loc[400:, "y"] = 50.0
    model = gpts.Forecaster().fit(df[np.random.default_rng(0).random(1_000) < 0.5])
    assert model.summary().status.item() == "ok"
