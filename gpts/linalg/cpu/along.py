"""Numba kernels for series of any length, vectorised along each series."""

import math

import numpy as np

from gpts.compiling import compiled

Array = np.ndarray


@compiled(fastmath={"reassoc", "contract"})
def _reflect(forward: Array, backward: Array, lags: Array, reflection: float) -> float:
    """One step of both predictors; returns the next step's prediction error."""
    error = 0.0
    for j in range(len(forward)):
        ahead, behind = forward[j], backward[j]
        forward[j] = ahead + reflection * behind
        behind += reflection * ahead
        backward[j] = behind
        error += behind * lags[j]
    return error


@compiled()
def durbin(first_row: Array, lengths: Array) -> tuple[Array, Array]:
    """Durbin's recursion for each series, vectorised along the series."""
    predictor = np.zeros(first_row.shape)
    log_det = np.empty(len(first_row))
    for i in range(len(first_row)):
        n = lengths[i]
        forward, backward, lags = predictor[i], np.zeros(n), np.zeros(n)
        for j in range(1, n):
            lags[j - 1] = first_row[i, j]
        forward[0] = backward[n - 1] = 1.0
        variance, error = first_row[i, 0], lags[0]
        total = math.log(variance)
        for k in range(1, n):
            reflection = -error / variance
            error = _reflect(forward[: k + 1], backward[n - 1 - k :], lags, reflection)
            variance *= 1.0 - reflection * reflection
            if not variance > 0.0:
                variance = total = math.nan
                break
            total += math.log(variance)
        scale = 1.0 / math.sqrt(variance)
        for j in range(n):
            forward[j] *= scale
        log_det[i] = total
    return predictor, log_det


@compiled(fastmath={"contract"})
def _add_row(diagonals: Array, a: Array, b: Array, first: float, second: float) -> None:
    for j in range(len(diagonals)):
        diagonals[j] += first * a[j] - second * b[j]


@compiled()
def inverse_rows(a: Array, b: Array, rows: Array) -> Array:
    """Rows of Q = T^-1 by Trench's recurrence, Q[i, j] = Q[i-1, j-1] + a[i] a[j] - b[i] b[j].

    ``rows`` (B, m) is in descending order, padded with -1.
    """
    n = a.shape[1]
    result = np.zeros((len(a), rows.shape[1], n))
    for i in range(len(a)):
        diagonals = np.zeros(2 * n)
        done = 0
        for slot in range(rows.shape[1] - 1, -1, -1):
            row = rows[i, slot]
            if row >= 0:
                for k in range(done, row + 1):
                    _add_row(diagonals[n - k : 2 * n - k], a[i], b[i], a[i, k], b[i, k])
                done = row + 1
                for j in range(n):
                    result[i, slot, j] = diagonals[n - row + j]
    return result
