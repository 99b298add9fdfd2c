"""Several searches for each member of a batch: on its values under one transform after another.

The transforms have similar optima, so each search starts where the one before ended.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpts.inference.objective import NegativeLogPosterior, Search, find_mode, in_one_program, runs_whole
from gpts.inference.optimisers import Minimum, Outcome
from gpts.linalg.transfer import HOST, move

Array = np.ndarray


class Chains(NamedTuple):
    """R searches of B members."""

    turns: Array  # (B, E): each member's rows of the others, in order, and then -1
    values: Array  # (R, n), with NaN at the same points in all rows of a member
    starts: Array  # (R, p), as in `Searches`

    def room(self) -> "Modes":
        others = (np.empty(len(self.starts), kind) for kind in (float, int, int, bool))
        return Modes(np.empty(self.starts.shape), *others)


class Modes(NamedTuple):
    """A row for each search. One that is in no turn holds anything."""

    theta: Array
    value: Array
    outcome: Array
    evaluations: Array
    retried: Array

    def put(self, rows: Array, others: Iterable[Array]) -> None:
        for field, values in zip(self, others, strict=True):
            field[rows] = values


#: One turn of some members, from their indices, values, starts and inverse Hessians, which it overwrites.
Turn = Callable[[Array, Array, Array, Tensor], Modes]
#: All turns of some members, from their indices, objective and chains.
Way = Callable[[Array, NegativeLogPosterior, Chains], Modes]


def _modes(best: Minimum, retried: Tensor) -> Modes:
    return Modes(*(own.numpy() for own in move(HOST, *best, retried)))


def _observed(values: Array) -> Tensor:
    return torch.from_numpy(np.where(np.isnan(values), 0.0, values))


def guesses(objective: NegativeLogPosterior) -> Tensor:
    """Of the inverse Hessians, before any search."""
    whole = torch.diag_embed(objective.structure.guess_variances(objective.solver.counts()))
    return move(objective.solver.y.device, whole)[0]


def either_way(objective: NegativeLogPosterior, chains: Chains, among: Array, one: Way, other: Way) -> Modes:
    """The members that are ``among`` some go ``one`` way, and the rest the ``other``."""
    if (among == among[0]).all():
        return (one if among[0] else other)(np.arange(len(among)), objective, chains)
    found = chains.room()
    for members, way in ((np.flatnonzero(among), one), (np.flatnonzero(~among), other)):
        own = objective.select(*move(objective.solver.y.device, torch.from_numpy(members)))
        turns = chains.turns[members]
        modes = way(members, own, chains._replace(turns=turns[:, (turns >= 0).any(0)]))
        found.put(rows := turns[turns >= 0], (field[rows] for field in modes))
    return found


def in_turns(
    objective: NegativeLogPosterior, chains: Chains, inverses: Tensor, keep_curvature: bool, take_turn: Turn
) -> Modes:
    """A call for each column of the turns. With ``keep_curvature``, each overwrites the ``inverses``."""
    found, reached = chains.room(), np.tile(objective.structure.priors.numpy()[0], (len(chains.turns), 1))
    for turn, column in enumerate(chains.turns.T):
        rows = column[members := np.flatnonzero(column >= 0)]
        start = np.where(np.isnan(chains.starts[rows]) & (turn > 0), reached[members], chains.starts[rows])
        (index,) = move(inverses.device, torch.from_numpy(members))
        modes = take_turn(members, chains.values[rows], start, own := inverses.index_select(0, index))
        if keep_curvature:
            inverses.index_copy_(0, index, own)
        found.put(rows, modes)
        good = modes.outcome != Outcome.FAILED.value
        reached[members[good]] = modes.theta[good]
    return found


def find_modes(
    objective: NegativeLogPosterior, search: Search, chains: Chains, inverses: Tensor | None = None
) -> Modes:
    """`find_mode` of each, in one program where that can be. Any ``inverses`` go from turn to turn."""
    if runs_whole(objective, search):
        rows = _observed(chains.values), torch.from_numpy(chains.starts)
        return _modes(*in_one_program(objective, search, chains.turns, *rows, inverses))

    def take_turn(members: Array, values: Array, start: Array, inverses: Tensor) -> Modes:
        everyone = len(members) == len(chains.turns)
        own = objective if everyone else objective.select(*move(inverses.device, torch.from_numpy(members)))
        return _modes(
            *find_mode(own.with_values(_observed(values)), search, torch.from_numpy(start), inverses)
        )

    if inverses is None:
        return in_turns(objective, chains, guesses(objective), search.keep_curvature, take_turn)
    return in_turns(objective, chains, inverses, True, take_turn)
