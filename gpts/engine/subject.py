"""A batch's values as its experts see them, and the posteriors of those experts."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch

from gpts.engine.batch import Design
from gpts.engine.fitted import Fit
from gpts.engine.runner import Runner
from gpts.inference.filled import posterior_within
from gpts.inference.posterior import Posterior
from gpts.linalg.transfer import move
from gpts.method import views
from gpts.method.settings import Expert

Array = np.ndarray


class Points(NamedTuple):
    """What an expert sees, before it is standardised."""

    steps: Array  # the transformed values
    means: Array  # their means over the view's blocks


class Stack(NamedTuple):
    """The posteriors of several experts as one batch, with a row for each expert and member."""

    parts: dict[Expert, slice]  # each expert's rows
    members: Array  # each row's
    points: Points
    center: Array  # (rows, 1)
    sd: Array
    posterior: Posterior


def stacked(chosen: Mapping[Expert, Array]) -> tuple[dict[Expert, slice], Array]:
    """With a row for each expert and ``chosen`` member: each expert's rows, and each row's member."""
    bounds = [0, *accumulate(map(len, chosen.values()))]
    parts = dict(zip(chosen, map(slice, bounds, bounds[1:]), strict=True))
    return parts, np.concatenate(list(chosen.values()))


@dataclass(frozen=True)
class Subject:
    """A design with its values in units, (B, steps)."""

    design: Design
    values: Array

    def points(self, chosen: Mapping[Expert, Array], knots: Mapping[Expert, Array], members: Array) -> Points:
        """The `stacked` rows, with their ``members``. An expert's ``knots`` are of those ``chosen``."""
        steps = np.concatenate(
            [expert.transform.forward(self.values[own], knots[expert]) for expert, own in chosen.items()]
        )
        return Points(steps, views.block_means(steps, self.design.view.block[members]))

    def stack(
        self,
        chosen: Mapping[Expert, Array],
        fit: Fit,
        rows: Array,
        runner: Runner,
        gap_budget: int | None = None,
    ) -> Stack:
        """The posteriors of each expert's ``chosen`` members. The batch has these ``rows`` of the fit."""
        design, width, (parts, members) = self.design, self.design.model.width, stacked(chosen)
        theta, (center, sd), knots = np.empty((len(members), width)), np.empty((2, len(members), 1)), {}
        for expert, part in parts.items():
            own, index = fit.experts[expert], rows[chosen[expert]]
            theta[part], knots[expert] = own.theta[index, :width], own.knots[index]
            center[part, 0], sd[part, 0] = own.center[index], own.sd[index]
        points = self.points(chosen, knots, members)
        solver = design.solver((points.means - center) / sd, members)
        (moved,) = move(design.model.device, torch.from_numpy(theta))
        posterior = posterior_within(
            gap_budget, design.structure(members), solver, moved, runner.checkpoint, members
        )
        return Stack(parts, members, points, center, sd, posterior)
