"""The paper's constants, stated apart from gpts so that the yardstick models do not depend on it."""

import numpy as np

_LENGTHS = {
    "rbf_lengthscale": 1.1,
    "periodic_lengthscale": 0.2,
    "sm1_lengthscale": -0.7,
    "sm1_tau": 0.5,
    "sm2_lengthscale": 1.1,
    "sm2_tau": 1.6,
}


def prior_mean(name: str) -> float:
    """ν of a hyperparameter's LogNormal(ν, 1) prior."""
    return -1.5 if name.endswith("variance") else _LENGTHS[name]


def time_axis(n: int, steps_per_year: float) -> np.ndarray:
    """Time in years, with the first observation one step after zero."""
    return np.arange(1, n + 1) / steps_per_year
