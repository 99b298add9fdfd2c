"""A member's searches in one program, against the same searches one by one on the dense solver."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch

from gpts.inference import compiled_search
from gpts.inference.chains import find_modes
from gpts.inference.objective import Search, find_mode
from gpts.inference.optimisers import Outcome
from tests.linalg.cases import chains_of, fenced_memory, make_case, objective_of

# No gaps, a few, a block of them, and a block of observations.
every_solver = pytest.mark.parametrize("gaps", [0.0, 0.05, 0.35, 0.7])


@every_solver
@fenced_memory()
def test_each_search_starts_where_the_last_good_one_ended(gaps):
    case, search = make_case([90, 60, 75], 1, gaps), Search()
    chains = chains_of(case, [3, 1, 3])
    chains.values[chains.turns[2, 1]] *= 1e200
    chains.starts[chains.turns[0, 2], :2] = 0.5
    found = find_modes(objective_of(case.toeplitz()[0]), search, chains)
    assert np.flatnonzero(found.outcome == Outcome.FAILED).tolist() == [chains.turns[2, 1]]
    for member, rows in enumerate(chains.turns):
        own, reached = case.only([member]), np.nan
        for row in rows[rows >= 0]:
            own.y = torch.from_numpy(chains.values[[row]])
            start = np.where(np.isnan(chains.starts[[row]]), reached, chains.starts[[row]])
            best, retried = find_mode(objective_of(own.dense()[0]), search, torch.from_numpy(start))
            assert (found.outcome[row], found.retried[row]) == (best.outcome.item(), retried.item())
            if best.outcome != Outcome.FAILED:
                reached = best.theta[0].numpy()
                assert found.evaluations[row] == best.evaluations.item()
                np.testing.assert_allclose(found.theta[row], reached, rtol=0, atol=1e-7)
                np.testing.assert_allclose(found.value[row], best.value.item(), rtol=1e-9)


@every_solver
def test_kept_curvature_finds_the_same_modes_sooner_on_either_solver(gaps):
    case = make_case([90, 60, 75], 1, gaps)
    chains, keeping = chains_of(case, [3, 1, 2]), Search(tolerance=1e-7, keep_curvature=True)
    usual = find_modes(objective_of(case.toeplitz()[0]), Search(tolerance=1e-7), chains)
    ours, dense = (find_modes(objective_of(s), keeping, chains) for s, _ in (case.toeplitz(), case.dense()))
    assert ours.evaluations.sum() < usual.evaluations.sum()
    assert (ours.evaluations == dense.evaluations).all()
    np.testing.assert_allclose(ours.theta, dense.theta, rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours.value, usual.value, rtol=0, atol=1e-5)


@every_solver
def test_a_factorisation_at_hand_gives_the_same_bits_as_one_made_after_a_checkpoint(gaps, monkeypatch):
    case, search = make_case([90, 60], 1, gaps), Search(keep_curvature=True)
    objective, chains = objective_of(case.toeplitz()[0]), chains_of(case, [3, 2])
    whole = find_modes(objective, search, chains)
    monkeypatch.setattr(compiled_search, "STINT", 1)
    objective.checkpoint = Mock()
    assert all(map(np.array_equal, find_modes(objective, search, chains), whole))
    assert objective.checkpoint.call_count == whole.evaluations.sum()


def test_turns_that_do_not_fit_the_batch_are_refused():
    case = make_case([9, 6], 1)
    objective, chains = objective_of(case.toeplitz()[0]), chains_of(case, [2, 1])
    for wrong in ({"turns": chains.turns + 1}, {"turns": chains.turns[:1]}, {"values": chains.values[:, 1:]}):
        with pytest.raises(ValueError, match="do not fit 2 series of 9 points"):
            find_modes(objective, Search(), chains._replace(**wrong))
