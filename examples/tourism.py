"""Forecast the quarterly Tourism series with both presets, score them, and draw some.

Needs the `datasets` and `plot` extras. Writes tourism.png to the current folder.
"""

import pandas as pd

import gpts

train, test = (gpts.dataset("tourism-quarterly", part) for part in ("train", "test"))
models = {name: gpts.Forecaster(name).fit(train) for name in ("paper", "auto")}

scores = pd.concat(gpts.evaluate(model, test).assign(model=name) for name, model in models.items())
print(scores.round(3).to_string(index=False))

models["auto"].plot(h=8).savefig("tourism.png")
