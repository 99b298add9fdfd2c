"""Learning the rule: gradient steps on the pinball loss, in which every family of sources counts alike."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.tuning.rows import LEVELS, Rows
from benchmarks.tuning.windows import Source
from gpts.method.features import OF_EXPERT, OF_ROW
from gpts.method.rule import CALIBRATED, Coefficients

# The median counts most, since MASE sees nothing else.
_LEVEL_WEIGHTS = torch.tensor([1.0, 1.5, 1.0, 3.0, 1.0, 1.5, 1.0]) / 10
_STEPS, _BATCH, _RATE = 400, 2_048, 0.03
#: Ridge penalties, the standard deviation of the noise that is added to the features, and how much wide
#: forecasts count. Weaker penalties do worse on families that were left out.
PENALTIES = {"by_row": 2e-3, "by_pair": 3e-3, "main": 1e-4, "stretch": 1e-2, "noise": 0.5, "wide": 1.0}
#: The features of a row that may modify the effect of an expert's own.
_CONTEXT = (
    "constant",
    "seasonality",
    "roughness",
    "momentum",
    "cycles",
    "monotony",
    "wander",
    "skew",
    "kurtosis",
    "calm",
)


def untrained(experts: int) -> Coefficients:
    shapes = (len(OF_ROW), experts), (len(OF_ROW), len(OF_EXPERT)), (len(OF_ROW) + experts, len(CALIBRATED))
    return Coefficients(*map(torch.zeros, shapes))


def pinball(rows: Rows, quantiles: Tensor) -> Tensor:
    error = rows.actual[:, None] - quantiles
    return 2 * error * (torch.from_numpy(LEVELS).float() - (error < 0).float())


def importance(rows: Rows) -> Tensor:
    """Each row's weight within its source: mostly as in MASE, partly as in WQL.

    A few wide forecasts would decide every step, so they count less. Going by the width and not by the outcome
    keeps the loss a proper score.
    """
    quantiles, window = rows.quantiles(untrained(rows.share.shape[1])), rows.window.long()
    loss, total = pinball(rows, quantiles) @ _LEVEL_WEIGHTS, torch.zeros(len(window))
    width = (torch.bincount(window, quantiles[:, -1] - quantiles[:, 0]) / torch.bincount(window))[window]
    for factor, share in ((torch.ones_like(loss), 0.8), (rows.scale / rows.scale.mean(), 0.2)):
        weight = factor / (factor * width + PENALTIES["wide"] * (factor * width).mean())
        total += share * weight / (weight * loss).sum()
    return total


def learn(sources: Mapping[Source, Rows]) -> Coefficients:
    """Adam on minibatches, averaged over its second half. The result depends on nothing but the rows."""
    families = pd.Series([source.family for source in sources]).value_counts()
    rows = Rows(*map(torch.cat, zip(*sources.values(), strict=True)))
    weight = torch.cat([importance(own) for own in sources.values()])
    # A source of a few windows is mostly noise.
    worth = [
        min(len(own.window.unique()) * families[s.family] / 150, 1) / families[s.family]
        for s, own in sources.items()
    ]
    sizes = torch.tensor([len(own.actual) for own in sources.values()])
    chance = (torch.tensor(worth) / sizes).repeat_interleave(sizes)
    weight *= sizes.repeat_interleave(sizes)

    generator, found = torch.Generator().manual_seed(0), untrained(rows.share.shape[1])
    optimiser, average = (
        torch.optim.Adam([own.requires_grad_() for own in found]),
        untrained(rows.share.shape[1]),
    )
    varies = torch.tensor([name != "constant" for name in OF_ROW])
    pair_penalty = torch.where(varies, PENALTIES["by_pair"], PENALTIES["main"])[:, None]
    in_context = torch.tensor([name in _CONTEXT for name in OF_ROW])[:, None]
    row_penalty = torch.where(varies, PENALTIES["by_row"], PENALTIES["main"])[:, None]
    for step, index in enumerate(
        torch.multinomial(chance, _STEPS * _BATCH, True, generator=generator).view(_STEPS, -1)
    ):
        batch = rows.select(index)
        noise = PENALTIES["noise"] * varies * torch.randn(batch.row.shape, generator=generator)
        loss = (
            pinball(batch, batch._replace(row=batch.row + noise).quantiles(found))
            @ _LEVEL_WEIGHTS
            * weight[index]
        ).mean()
        loss = (
            loss + (row_penalty * found.by_row.square()).sum() + (pair_penalty * found.by_pair.square()).sum()
        )
        loss = loss + PENALTIES["stretch"] * found.calibration[1:].square().sum()
        optimiser.param_groups[0]["lr"] = _RATE * (1 - 0.9 * step / _STEPS)
        optimiser.zero_grad()
        loss.backward()
        found.by_pair.grad *= in_context
        optimiser.step()
        if step >= _STEPS // 2:
            for total, own in zip(average, found, strict=True):
                total += own.detach() / (_STEPS - _STEPS // 2)
    return average


@torch.no_grad()
def score(rows: Rows, coefficients: Coefficients) -> dict[str, float]:
    """MASE, WQL up to a factor, and the coverage of both intervals."""
    quantiles = rows.quantiles(coefficients)
    loss, inside = (
        pinball(rows, quantiles),
        (rows.actual[:, None] >= quantiles) & (rows.actual[:, None] <= quantiles.flip(1)),
    )
    found = {
        "mase": loss[:, 3],
        "wql": loss[:, 1:-1].mean(1) * rows.scale,
        "80": inside[:, 1],
        "95": inside[:, 0],
    }
    return {name: float(np.mean(values.numpy())) for name, values in found.items()}
