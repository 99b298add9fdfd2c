"""A dense Gaussian process in plain NumPy that shares no code with gpts, and series to try it on.

It takes the hyperparameters from `Forecaster.summary`, so it checks everything that follows from them.
"""

import numpy as np
import pandas as pd

import gpts

JITTER = 1e-8
YEARS = {"year": 1.0, "week": 7 / 365.25, "day": 1 / 365.25}


def _prior(loc, scale=1.0):
    return {"loc": loc, "scale": scale}


def _section(unit, length):
    variance = {"variance": _prior(-1.5)}
    kernel = {
        "line": {"type": "span_linear", "bias": _prior(-1.5), **variance},
        "level": {"type": "matern12", "lengthscale": _prior(length), **variance},
        "cycle": {
            "type": "decaying_periodic",
            "lengthscale": _prior(0.2),
            "decay": _prior(length + 2),
            **variance,
        },
        "wiggle": {"type": "spectral", "lengthscale": _prior(length - 2), "tau": _prior(0.5), **variance},
    }
    tails = {"width": 0.05, "growth": 0.03, "short": 0.4, "df": 7}
    return {"unit": unit, "noise": _prior(-2.5), "tails": tails, "kernel": kernel}


#: Every feature that a config can turn on, with values that no retuning of a preset changes.
RICH = gpts.Config.from_dict(
    {
        "fit": {"powers": [1, 0], "nonnegative": True, "zero_share": 0.3, "event_threshold": 6},
        "model": _section("year", 1.0),
        "daily": _section("week", 2.0),
        "subdaily": _section("day", 1.5),
    }
)
CONFIGS = {"paper": "paper", "auto": "auto", "rich": RICH}


def series(n=60, name="a", freq="MS", start="2001-01-01", seed=0, period=12):
    """A positive series with a trend, a season and noise."""
    rng, t = np.random.default_rng(seed), np.arange(n)
    y = 50 + 12 * t / n + 6 * np.sin(2 * np.pi * t / period + seed) + rng.normal(0, 1.2, n)
    return pd.DataFrame({"unique_id": name, "ds": pd.date_range(start, periods=n, freq=freq), "y": y})


def collection(lengths=(60, 48, 75), **options):
    parts = [series(n, name, seed=seed, **options) for seed, (name, n) in enumerate(zip("abcdefgh", lengths))]  # noqa: B905
    return pd.concat(parts, ignore_index=True)


def numbers(frame):
    """The forecast columns of a result."""
    return frame.filter(regex="^GP").to_numpy()


class DenseGP:
    """The posterior of one series observed ``steps`` after its first observation.

    ``row`` is its row of the summary. ``standard`` is the (mean, sd, span) of an earlier fit, if the
    hyperparameters were kept from one. Results are in the units of ``y``.
    """

    def __init__(self, row, steps, y, *, per_year=12, config="paper", section="model", X=None, standard=None):
        steps, y = np.asarray(steps, float), np.asarray(y, float)
        seen = ~np.isnan(y)
        self.row, self.per_year = row, per_year
        self.model = gpts.Config.load(config).to_dict()[section]
        self.steps, self.y = steps[seen], y[seen]
        self.center, self.scale, self.span = standard or (
            self.y.mean(),
            self.y.std(ddof=1),
            self.steps[-1] + 1,
        )
        self.X = pd.DataFrame(index=range(seen.sum())) if X is None else X[seen]
        self.noise = row["noise_variance"] + JITTER
        self.K = sum(self._parts(self.steps, self.X, self.steps, self.X).values()) + self.noise * np.eye(
            seen.sum()
        )
        self.z = (self.y - self.center) / self.scale

    def _standardised(self, X, name):
        return (X[name].to_numpy() - self.X[name].mean()) / self.X[name].std(ddof=1)

    def _parts(self, a, Xa, b, Xb):
        """Each component's prior covariance between two sets of steps."""
        unit = YEARS[self.model["unit"]]
        step = 1 / (self.per_year * unit)
        d, parts = np.abs(a[:, None] - b) * step, {}

        def add(component, covariance):
            parts[component] = parts.get(component, 0) + covariance

        for name, term in self.model["kernel"].items():
            kind = term["type"]
            p = {k.removeprefix(f"{name}_"): v for k, v in self.row.items() if k.startswith(f"{name}_")}
            if kind == "linear":
                add("trend", p["bias"] + p["variance"] * np.outer(a + 1, b + 1) * step**2)
            elif kind == "span_linear":
                add(
                    "trend",
                    p["bias"] + p["variance"] * np.outer(*((s + 0.5) / self.span - 0.5 for s in (a, b))),
                )
            elif kind == "rbf":
                add("trend", p["variance"] * np.exp(-(d**2) / (2 * p["lengthscale"] ** 2)))
            elif kind == "matern12":
                add("trend", p["variance"] * np.exp(-d / p["lengthscale"]))
            elif kind == "spectral":
                add(
                    "rest",
                    p["variance"] * np.exp(-(d**2) / (2 * p["lengthscale"] ** 2)) * np.cos(d / p["tau"]),
                )
            else:
                for label in [k.removesuffix("_variance") for k in p if k.endswith("_variance") and p[k] > 0]:
                    period = YEARS[label] / unit if label in YEARS else float(label) * step
                    shape = np.sin(np.pi * d / period) ** 2 / (2 * p[f"{label}_lengthscale"] ** 2)
                    decay = d / p.get(f"{label}_decay", np.inf)
                    add(f"season_{label}", p[f"{label}_variance"] * np.exp(-shape - decay))
        for name in self.X.columns:
            columns = self._standardised(Xa, name), self._standardised(Xb, name)
            add("regressors", self.row[f"regressor_{name}_variance"] * np.outer(*columns))
        return parts

    def posterior(self, steps, X=None, component=None):
        """Mean and covariance of new observations, or of one component."""
        steps = np.asarray(steps, float)
        cross, prior = self._parts(steps, X, self.steps, self.X), self._parts(steps, X, steps, X)
        if component is None:
            cross, prior = sum(cross.values()), sum(prior.values()) + self.noise * np.eye(len(steps))
        else:
            cross, prior = cross[component], prior[component]
        mean = cross @ np.linalg.solve(self.K, self.z) * self.scale + self.center * (
            component in (None, "trend")
        )
        return mean, (prior - cross @ np.linalg.solve(self.K, cross.T)) * self.scale**2

    def marginal(self, steps, X=None, component=None):
        mean, covariance = self.posterior(steps, X, component)
        return mean, np.sqrt(np.diag(covariance))

    def leave_one_out(self):
        """Mean and standard deviation of each observation given the others, by a solve for each."""
        found = []
        for i in range(len(self.z)):
            rest = np.arange(len(self.z)) != i
            weights = np.linalg.solve(self.K[np.ix_(rest, rest)], self.K[rest, i])
            found.append((weights @ self.z[rest], np.sqrt(self.K[i, i] - weights @ self.K[rest, i])))
        mean, sd = np.transpose(found)
        return mean * self.scale + self.center, sd * self.scale

    def effect(self, name):
        """Mean and standard deviation of a regressor's coefficient."""
        x, prior = self._standardised(self.X, name), self.row[f"regressor_{name}_variance"]
        weights, factor = prior * np.linalg.solve(self.K, x), self.scale / self.X[name].std(ddof=1)
        return weights @ self.z * factor, np.sqrt(prior - prior * weights @ x) * factor


def row_of(model, name="a"):
    return model.summary().set_index("unique_id").loc[name]


def assert_gaussian(frame, mean, sd):
    """The median and the 95% interval of ``frame`` are those of Normal(mean, sd), to 1e-6 of sd."""
    for column, z in [("GP", 0.0), ("GP-lo-95", -1.959963984540054), ("GP-hi-95", 1.959963984540054)]:
        np.testing.assert_allclose((frame[column].to_numpy() - mean) / sd, z, rtol=0, atol=1e-6)
