"""What a program that runs whole searches is given, on the CPU and on a CUDA device alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor


class Searches(NamedTuple):
    """R searches of B members. A member's follow each other, each on other values at its points."""

    #: (B, E): each member's rows of what follows, in order, and then -1.
    turns: np.ndarray
    #: (R, n), zero where nothing was observed.
    values: Tensor
    #: (R, p). After a member's first turn, NaN stands for where it last ended, or else for the prior median.
    starts: Tensor
    #: Of each member's inverse Hessian: the diagonal (B, p), or all of it, which the last one overwrites.
    guesses: Tensor
    tolerance: float
    limit: int
    #: Whether a later turn takes over the inverse Hessian. With whole ``guesses`` it always does.
    keep_curvature: bool = False
    with_prior: bool = True
    #: (p,), for a search that fails at once.
    second_start: Tensor | None = None

    def check(self, shape: Sequence[int], width: int) -> None:
        """Raise unless all fits a batch of this ``shape``. Compiled code tests no bounds."""
        (members, points), rows = shape, len(self.values)
        for theta, count in ((self.starts, rows), (self.guesses, members)):
            if (len(theta), *theta.shape[1:][-1:]) != (count, width):
                raise ValueError(f"theta must be {count, width}, not {tuple(theta.shape)}")
        if (len(self.turns), self.values.shape[1]) != (members, points) or self.turns.max(initial=-1) >= rows:
            raise ValueError(f"the turns and their values do not fit {members} series of {points} points")


def one_each(count: int) -> np.ndarray:
    """`Searches.turns` for one search of each member."""
    return np.arange(count)[:, None]
