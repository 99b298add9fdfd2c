"""The paper's model written on GPy and fitted one series at a time, as a yardstick for speed."""

from collections.abc import Mapping, Sequence

import GPy
import numpy as np

from benchmarks.paper_model import prior_mean, time_axis


def _build(y: np.ndarray, steps_per_year: float, periods: Sequence[float]) -> tuple[GPy.Model, list]:
    """The model at the priors' medians, and its free hyperparameters as (name, parameter) pairs."""
    linear, bias, rbf = GPy.kern.Linear(1), GPy.kern.Bias(1), GPy.kern.RBF(1)
    seasons = [GPy.kern.StdPeriodic(1, period=period) for period in periods]
    products = [GPy.kern.RBF(1) * GPy.kern.Cosine(1) for _ in range(2)]
    kernel = GPy.kern.Add([linear, bias, rbf, *seasons, *products])
    model = GPy.models.GPRegression(time_axis(len(y), steps_per_year)[:, None], y[:, None], kernel)
    model.update_model(False)  # Otherwise every assignment below would refactorise the covariance.

    linear, bias, rbf, *seasons, sm1, sm2 = model.kern.parts  # Add keeps copies of its parts.
    free = [("noise_variance", model.likelihood.variance)]
    free += [("linear_variance", linear.variances), ("bias_variance", bias.variance)]
    for name, part in [("rbf", rbf), *(("periodic", season) for season in seasons)]:
        free += [(f"{name}_variance", part.variance), (f"{name}_lengthscale", part.lengthscale)]
    for season in seasons:
        season.period.fix()
    for name, product in (("sm1", sm1), ("sm2", sm2)):
        decay, cosine = product.parts
        cosine.variance.fix()
        free += [(f"{name}_variance", decay.variance), (f"{name}_lengthscale", decay.lengthscale)]
        free += [(f"{name}_tau", cosine.lengthscale)]
    for name, parameter in free:
        parameter[:] = np.exp(prior_mean(name))
        parameter.set_prior(GPy.priors.LogGaussian(prior_mean(name), 1.0), warning=False)
    model.update_model(True)
    return model, free


def log_posterior(y: np.ndarray, steps_per_year: float, hyperparameters: Mapping[str, float]) -> float:
    """Log marginal likelihood plus log prior of a standardised series with a yearly season."""
    model, free = _build(y, steps_per_year, [1.0])
    for name, parameter in free:
        parameter[:] = hyperparameters[name]
    model.optimizer_array = model.optimizer_array.copy()  # Clears caches that plain assignment leaves stale.
    return float(model.log_likelihood() + model.log_prior())


def forecast(
    batch: np.ndarray, h: int, steps_per_year: float, periods: Sequence[float], device: str = "cpu"
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances (series, h) of standardised series (series, n), by one L-BFGS run each."""
    future = time_axis(batch.shape[1] + h, steps_per_year)[-h:, None]
    results = []
    for y in batch:
        model, _ = _build(y, steps_per_year, periods)
        model.optimize()
        results.append(np.hstack(model.predict(future)))
    moments = np.stack(results)
    return moments[..., 0], moments[..., 1]
