"""A Markov chain on the hierarchical model, started from ADVI's result and shaped by its guide.

A Gaussian guide cannot cover the several modes of a series' posterior. It settles where the
likelihood is flat, which makes lengths come out too long. The chain has no such bias.
"""

from collections.abc import Callable, Sequence

import numpy as np

Array = np.ndarray

#: The standard deviation of nu's hyperprior.
NU_SPREAD = 5.0
_PERSISTENCE, _TARGET_ACCEPTANCE = 0.8, 0.8


class Walkers:
    """The log hyperparameters (S, p) of some series. Each series accepts or refuses its own moves.

    Args:
        evaluate: Gives each series' log likelihood and then its gradient, (S, 1 + p).
        lower: (S, p, p), the Cholesky factor of a guess at each posterior covariance.
        jumpy: The columns that may have several modes.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], Array],
        theta: Array,
        lower: Array,
        jumpy: Array,
        rng: np.random.Generator,
    ) -> None:
        self.theta = theta
        self._evaluate, self._lower, self._jumpy, self._rng = evaluate, lower, jumpy, rng
        self._current = self._finite(theta)
        self._momentum = rng.standard_normal(theta.shape)
        self._size = np.full((len(theta), 1), 0.4)

    def _finite(self, theta: Array) -> Array:
        result = self._evaluate(theta)
        result[~np.isfinite(result).all(1)] = [-1e100, *[0.0] * theta.shape[1]]
        return result

    def _decide(self, theta: Array, result: Array, correction: Array | float) -> Array:
        log_ratio = result[:, 0] - self._current[:, 0] + correction
        taken = (-self._rng.exponential(size=len(theta)) < log_ratio)[:, None]
        self.theta, self._current = np.where(taken, theta, self.theta), np.where(taken, result, self._current)
        return taken

    def jump(self, loc: Array, scale: Array) -> None:
        """Propose one hyperparameter of each series afresh from its prior, which can change the mode."""
        theta, columns = self.theta.copy(), self._rng.choice(self._jumpy, len(self.theta))
        theta[np.arange(len(theta)), columns] = self._rng.normal(loc[columns], scale[columns])
        self._decide(theta, self._finite(theta), 0.0)

    def glide(self, loc: Array, scale: Array, adapt: bool) -> None:
        """One leapfrog step with a momentum that partly persists (Horowitz, 1991)."""

        def kick(theta: Array, result: Array) -> Array:
            gradient = result[:, 1:] - (theta - loc) / scale**2
            return self._size / 2 * np.einsum("sp,spq->sq", gradient, self._lower)

        def energy(theta: Array, momentum: Array) -> Array:
            return (((theta - loc) / scale) ** 2 + momentum**2).sum(1) / 2

        fresh = self._rng.standard_normal(self.theta.shape)
        start = _PERSISTENCE * self._momentum + np.sqrt(1 - _PERSISTENCE**2) * fresh
        middle = start + kick(self.theta, self._current)
        theta = self.theta + self._size * np.einsum("spq,sq->sp", self._lower, middle)
        result = self._finite(theta)
        end = middle + kick(theta, result)
        taken = self._decide(theta, result, energy(self.theta, start) - energy(theta, end))
        self._momentum = np.where(taken, end, -start)
        if adapt:
            self._size *= np.exp(0.05 * (taken - _TARGET_ACCEPTANCE))


def draw_priors(
    samples: Sequence[tuple[Array, Array, Array]], centre: Array, lam: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """New nu and lambda, given log hyperparameters (S, k) and the index of each column's nu and lambda."""
    values, of_nu, of_lambda = (
        np.concatenate([np.broadcast_to(sample[k], sample[0].shape).ravel() for sample in samples])
        for k in range(3)
    )
    weights = lam[of_lambda] ** -2
    precision = np.bincount(of_nu, weights, len(centre)) + NU_SPREAD**-2
    total = np.bincount(of_nu, weights * values, len(centre)) + centre * NU_SPREAD**-2
    nu = rng.normal(total / precision, precision**-0.5)

    # Propose from lambda's posterior under a flat prior; the Gamma(1, 1) prior then decides.
    count = np.bincount(of_lambda, minlength=len(lam))
    squares = np.bincount(of_lambda, (values - nu[of_nu]) ** 2, len(lam))
    proposal = np.sqrt(squares / rng.chisquare(np.maximum(count - 1, 1)))
    return nu, np.where((count > 1) & (proposal - lam < rng.exponential(size=len(lam))), proposal, lam)
