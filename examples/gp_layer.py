"""Train a small network that chooses each series' hyperparameters, through the GP's forecast.

python examples/gp_layer.py
"""

import torch

import gpts
from gpts.nn import GPLayer

HISTORY, HORIZON = 48, 6


class Amortised(torch.nn.Module):
    """One pass of the network takes the place of a fit."""

    def __init__(self) -> None:
        super().__init__()
        self.gp = GPLayer("paper", steps_per_year=12)
        last = torch.nn.Linear(16, len(self.gp.hyperparameter_names))
        torch.nn.init.zeros_(last.weight)
        self.network = torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.Tanh(), last)

    def forward(self, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        changes = torch.stack([(y[:, lag:] - y[:, :-lag]).std(1) for lag in (1, 2, 6, 12)], dim=1)
        features = (changes / y.std(1, keepdim=True)).log()
        return self.gp(y, HORIZON, self.gp.prior_mean + self.network(features))


def loss(forecast: tuple[torch.Tensor, torch.Tensor], y: torch.Tensor) -> torch.Tensor:
    """The negative log density of the last values, each series in its own standard deviations."""
    sd = y[:, :HISTORY].std(1, keepdim=True)
    return torch.nn.functional.gaussian_nll_loss(forecast[0] / sd, y[:, HISTORY:] / sd, forecast[1] / sd**2)


def main() -> None:
    torch.manual_seed(0)
    parts = gpts.dataset("m3-monthly").groupby("unique_id", observed=True)["y"]
    y = torch.tensor([own.tolist()[: HISTORY + HORIZON] for _, own in parts if len(own) >= HISTORY + HORIZON])
    train, test = y[torch.randperm(len(y))].split([len(y) - 200, 200])

    model = Amortised()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    print(f"Held-out loss before training: {loss(model(test[:, :HISTORY]), test):.3f}")
    for _ in range(100):
        batch = train[torch.randint(len(train), (64,))]
        optimiser.zero_grad()
        loss(model(batch[:, :HISTORY]), batch).backward()
        optimiser.step()
    print(f"After training: {loss(model(test[:, :HISTORY]), test):.3f}")
    print(f"With a MAP fit of each series: {loss(model.gp(test[:, :HISTORY], HORIZON), test):.3f}")


if __name__ == "__main__":
    main()
