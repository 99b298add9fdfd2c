"""Make forecasts of some series and of their total agree, by MinT reconciliation.

Needs the `datasets` extra and hierarchicalforecast. The hierarchy is made up: ten years of four
Tourism series, and their sum.
"""

from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace
from hierarchicalforecast.utils import aggregate

import gpts

parts = gpts.dataset("tourism-monthly").rename(columns={"unique_id": "part"})
parts = parts[parts.part.isin(["M1", "M2", "M3", "M4"])].groupby("part").head(120).assign(total="total")
df, summing, tags = aggregate(parts, [["total"], ["total", "part"]])

model = gpts.Forecaster().fit(df)
# MinT needs errors on the history. Leave-one-out forecasts give more honest ones than smoothed values.
history = model.anomalies()[["unique_id", "ds", "y", "GP"]]
reconciled = HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
    Y_hat_df=model.predict(h=6), Y_df=history, S_df=summing, tags=tags
)

table = reconciled.pivot(index="ds", columns="unique_id", values="GP/MinTrace_method-mint_shrink")
print(table.round())
assert (table.drop(columns="total").sum(axis=1) / table.total - 1).abs().max() < 1e-6
