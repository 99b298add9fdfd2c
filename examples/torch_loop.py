"""Train the paper's model in a plain torch loop, then compare with the fast fit.

python examples/torch_loop.py
"""

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpts
from gpts.inference import fit, predict


def main() -> None:
    years = torch.arange(1, 61, dtype=torch.float64) / 12
    noise = torch.randn(3, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = 0.5 * years + torch.sin(2 * torch.pi * years) + 0.3 * noise
    y = (y - y.mean(-1, keepdim=True)) / y.std(-1, keepdim=True)
    config = gpts.Config.load("paper")

    model = config.build(y, steps_per_year=12)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.2)
    for _ in range(100):
        optimiser.zero_grad()
        log_posterior = mll(model(*model.train_inputs), y) * y.shape[-1]
        (-log_posterior.sum()).backward()
        optimiser.step()
    with torch.no_grad():
        forecast = model.likelihood(model.eval()(model.future_inputs(3)))
        print("Own loop:", log_posterior.numpy().round(2), forecast.mean[0].numpy().round(2))

    model = config.build(y, steps_per_year=12)
    result = fit(model)
    mean, _ = predict(model, model.future_inputs(3))
    print("Fast fit:", result.log_posterior.numpy().round(2), mean[0].numpy().round(2))


if __name__ == "__main__":
    main()
