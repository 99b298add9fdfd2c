from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from gpts.gp.spec import KERNEL_TYPES, ModelSpec, PriorSpec, TermSpec, prior_module
from gpts.inference import compiled_search, optimisers
from gpts.inference.factor_table import FactorTable
from gpts.inference.objective import NegativeLogPosterior, Search, find_mode
from gpts.inference.optimisers import OPTIMISERS, Outcome
from gpts.inference.structure import Structure
from gpts.linalg import DenseSolver, ToeplitzSolver, backend_for
from tests.linalg.cases import fenced_memory, make_case, objective_of


@fenced_memory()
@given(
    st.lists(st.sampled_from(sorted(KERNEL_TYPES)), min_size=1, max_size=5),
    st.integers(1, 70),
    st.booleans(),
    st.integers(0, 999),
)
def test_compiled_factors_match_autograd_on_the_dense_solver(types, n, with_priors, seed):
    rng, prior = np.random.default_rng(seed), PriorSpec(-0.5, 1.3) if with_priors else None
    terms = {
        f"k{i}": TermSpec(t, dict.fromkeys(KERNEL_TYPES[t].hyperparameters, prior))
        for i, t in enumerate(types)
    }
    kernels = [term.kernel for term in ModelSpec(terms, prior).terms([1.0])]
    structure = Structure(kernels, prior_module(prior), torch.device("cpu"))
    y = torch.tensor(rng.normal(size=(5, n)))
    y[1:, 1 + n // 2 :] = torch.nan
    columns = structure.columns(torch.tensor(rng.normal(size=(2, 5, n))).unbind())
    fast = ToeplitzSolver(1 / 12, y, columns, backend_for(y.device))
    dense = DenseSolver(fast.times.expand(5, -1), y, columns)
    assert FactorTable.of(structure, fast, n) is not None
    assert FactorTable.of(structure, dense, n) is None
    theta = torch.tensor(rng.normal(-0.5, 1.2, size=(5, len(structure.prior_mean))))
    for ours, theirs in zip(*(NegativeLogPosterior(structure, s)(theta) for s in (fast, dense)), strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-8, atol=1e-8)


class Valleys:
    """Rosenbrock's function moved by each member's ``centre``, NaN beyond a wall."""

    def __init__(self, centre):
        self.centre = centre

    def __call__(self, theta):
        points = (theta - self.centre).numpy()
        value = torch.tensor([optimize.rosen(x) / 20 if x.max() < 1.6 else np.nan for x in points])
        return value.double(), torch.tensor(np.array([optimize.rosen_der(x) / 20 for x in points]))

    def select(self, members):
        return Valleys(self.centre[members])


@pytest.mark.parametrize(("name", "accuracy"), [("lbfgs", 1e-8), ("adam", 2e-3)])
def test_each_member_finds_its_own_minimum_by_its_own_path(name, accuracy):
    centre = torch.linspace(-0.5, 1.5, 24, dtype=torch.float64).view(12, 2)
    centre[3] = -5.0
    start, options = torch.zeros_like(centre), {"tolerance": 1e-9, "limit": 2000}
    minimise = OPTIMISERS[name][0]
    together = minimise(Valleys(centre), start, torch.ones_like(start), **options)
    healthy = torch.arange(12) != 3
    assert together.outcome[3] == Outcome.FAILED
    assert (together.outcome[healthy] == Outcome.CONVERGED).all()
    assert Valleys(centre)(together.theta)[0][healthy].max() < accuracy
    alone = minimise(Valleys(centre[7:8]), start[:1], torch.ones_like(start[:1]), **options)
    assert torch.equal(alone.theta[0], together.theta[7])
    assert alone.evaluations[0] == together.evaluations[7]


@pytest.mark.parametrize("name", OPTIMISERS)
def test_running_out_of_evaluations_is_an_outcome(name):
    start = torch.full((1, 2), -1.0, dtype=torch.float64)
    result = OPTIMISERS[name][0](Valleys(0 * start), start, torch.ones_like(start), tolerance=1e-9, limit=4)
    assert (result.outcome.item(), result.evaluations.item()) == (Outcome.LIMIT, 4)
    assert result.value < optimize.rosen([-1.0, -1.0]) / 20


def test_compiled_lbfgs_follows_the_path_of_the_one_for_other_devices():
    centre = torch.linspace(-0.5, 1.5, 60, dtype=torch.float64).view(20, 3)
    centre[3] = -5.0
    arguments = (Valleys(centre), torch.zeros_like(centre), torch.full_like(centre, 0.7), 1e-5, 200)
    compiled, plain = optimisers._lbfgs_compiled(*arguments), optimisers._lbfgs_in_torch(*arguments)
    torch.testing.assert_close(compiled.theta, plain.theta, rtol=0, atol=1e-7)
    assert torch.equal(compiled.outcome, plain.outcome)
    assert torch.equal(compiled.evaluations, plain.evaluations)


@pytest.mark.parametrize("limit", [4, 200])
@fenced_memory()
def test_the_compiled_search_follows_the_path_of_the_one_on_the_dense_solver(limit):
    case, search = make_case([40, 9, 25, 1, 33], 1, gaps=0.3), Search(max_evaluations=limit)
    start = torch.full((5, 5), -1.0, dtype=torch.float64)
    start[2, 0] = torch.nan
    (ours, retried), (theirs, _) = (
        find_mode(objective_of(solver), search, start) for solver, _ in (case.toeplitz(), case.dense())
    )
    assert retried.tolist() == [False, False, True, False, False]
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-7)


def test_neither_checkpoints_nor_other_members_change_a_compiled_search(monkeypatch):
    case = make_case([70, 9, 25], 1, gaps=0.2)
    objective = objective_of(case.toeplitz()[0])
    whole = find_mode(objective, Search())[0]
    alone = find_mode(objective_of(case.only([2]).toeplitz()[0]), Search())[0]
    assert all(torch.equal(own[0], shared[2]) for own, shared in zip(alone, whole, strict=True))

    monkeypatch.setattr(compiled_search, "STINT", 1)
    objective.checkpoint = Mock()
    assert all(map(torch.equal, find_mode(objective, Search())[0], whole))
    assert objective.checkpoint.call_count == whole.evaluations.sum()
    objective.checkpoint = Mock(side_effect=[None, None, KeyboardInterrupt])
    with pytest.raises(KeyboardInterrupt):
        find_mode(objective, Search())
