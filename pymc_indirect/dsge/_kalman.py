"""The Kalman filter for (y[t], s[t]) = J s[t-1] + noise with covariance Omega, its adjoint, and the smoother.

Observation and transition share their noise, so the state need hold only the lagged variables. Each period forms the
joint law of (y[t], s[t]) and conditions on the elements of y[t] that are not NaN. The notation is that of Durbin and
Koopman (2012), with p series and m states. A period's ``record`` keeps what the backward passes need.
"""

import numpy as np

from pymc_indirect._numerics.jit import kernel
from pymc_indirect._typing import Array

SINGULAR = 1e-11
"""A series with less than this share of its variance left to predict counts as determined by the others."""


def record_width(observed: int, states: int) -> int:
    return states + (observed + states) * states + (observed + states + 1) * observed


@kernel
def _parts(record: Array, p: int, m: int) -> tuple[Array, Array, Array, Array]:
    """One period's state mean a; J P; the inverse of the errors' variance F above the gain K; and F^-1 v."""
    split = m + (p + m) * m
    return record[:m], record[m:split].reshape(p + m, m), record[split:-p].reshape(p + m, p), record[-p:]


@kernel
def run_filter(
    loading: Array, noise: Array, state: Array, variance: Array, data: Array, records: Array
) -> tuple[Array, Array, int]:
    """Each period's log likelihood, its prediction errors v, and the first singular series or -1. Fills ``records``."""
    periods, p = data.shape
    m = len(variance)
    log_likelihood = np.zeros(periods)
    errors = np.empty((periods, p))
    variance = variance.copy()
    transposed = np.ascontiguousarray(loading.T)
    joint = np.empty((p + m, p + m))
    root = np.empty((p, p + m))
    inverse = np.empty((p, p))  # of the series' own part of the root
    white = np.empty(p)  # the errors, made uncorrelated with unit variance
    floor = np.empty(p)
    for t in range(periods):
        kept, cross, weights, scaled = _parts(records[t], p, m)
        kept[:] = state
        np.dot(loading, variance, cross)
        np.dot(cross, transposed, joint)
        joint += noise
        mean = loading @ state
        # The first p rows of the joint Cholesky factor; a missing series gets a row of zeros.
        root[:], inverse[:], white[:] = 0.0, 0.0, 0.0
        for i in range(p):
            errors[t, i] = data[t, i] - mean[i]
            if t == 0:
                floor[i] = SINGULAR * joint[i, i]
            if np.isnan(data[t, i]):
                continue
            root[i] = joint[i]
            inverse[i, i] = 1.0
            white[i] = errors[t, i]
            for k in range(i):
                share = root[k, i]
                white[i] -= share * white[k]
                for j in range(p + m):
                    root[i, j] -= share * root[k, j]
                for j in range(k + 1):
                    inverse[i, j] -= share * inverse[k, j]
            if not root[i, i] > floor[i]:
                return log_likelihood * np.nan, errors * np.nan, i
            scale = 1 / np.sqrt(root[i, i])
            root[i] *= scale
            inverse[i] *= scale
            white[i] *= scale
            log_likelihood[t] += np.log(scale) - 0.5 * (white[i] ** 2 + np.log(2 * np.pi))
        update = np.ascontiguousarray(root[:, p:])
        np.dot(inverse.T, inverse, weights[:p])
        np.dot(update.T, inverse, weights[p:])
        np.dot(white, inverse, scaled)
        state = mean[p:] + white @ update
        np.dot(update.T, update, variance)
        for i in range(m):
            for j in range(m):
                variance[i, j] = 0.5 * (joint[p + i, p + j] + joint[p + j, p + i]) - variance[i, j]
    return log_likelihood, errors, -1


@kernel
def _step_back(record: Array, p: int, weight: float, state_grad: Array, variance_grad: Array) -> tuple[Array, Array]:
    """Gradients in one period's joint mean and covariance, from those in the next state's mean and variance."""
    m = len(state_grad)
    _, _, weights, scaled = _parts(record, p, m)
    gain = weights[p:]
    mean_grad = np.concatenate((-(state_grad @ gain), state_grad))
    side = variance_grad @ gain
    corner = gain.T @ side
    joint_grad = np.empty((p + m, p + m))
    for i in range(m):
        for j in range(m):
            joint_grad[p + i, p + j] = variance_grad[i, j]
        for j in range(p):
            joint_grad[p + i, j] = joint_grad[j, p + i] = 0.5 * state_grad[i] * scaled[j] - side[i, j]
    for i in range(p):
        for j in range(p):
            own = weight * (scaled[i] * scaled[j] - weights[i, j]) + mean_grad[i] * scaled[j] + mean_grad[j] * scaled[i]
            joint_grad[i, j] = 0.5 * (own + corner[i, j] + corner[j, i])
    mean_grad[:p] += weight * scaled
    return mean_grad, joint_grad


@kernel
def adjoint(loading: Array, records: Array, weights: Array, errors_grad: Array) -> tuple[Array, ...]:
    """Gradients in the loading, the noise, the first state and its variance, and the data."""
    periods, p = errors_grad.shape
    m = loading.shape[1]
    loading_grad = np.zeros_like(loading)
    noise_grad = np.zeros((p + m, p + m))
    data_grad = np.empty((periods, p))
    means_grad = np.empty((periods, p + m))
    state_grad, variance_grad = np.zeros(m), np.zeros((m, m))
    states = np.ascontiguousarray(records[:, :m])
    for t in range(periods - 1, -1, -1):
        mean_grad, joint_grad = _step_back(records[t], p, weights[t], state_grad, variance_grad)
        mean_grad[:p] -= errors_grad[t]
        data_grad[t] = -mean_grad[:p]
        means_grad[t] = mean_grad
        noise_grad += joint_grad
        loading_grad += joint_grad @ _parts(records[t], p, m)[1]
        state_grad = mean_grad @ loading
        both = loading.T @ (joint_grad @ loading)
        for i in range(m):
            for j in range(m):
                variance_grad[i, j] = 0.5 * (both[i, j] + both[j, i])
    return 2 * loading_grad + means_grad.T @ states, noise_grad, state_grad, variance_grad, data_grad


def smooth(loading: Array, impact: Array, noise: Array, variance: Array, records: Array) -> tuple[Array, Array]:
    """The mean and covariance of (s[t-1], e[t]) given all the data, where the noise loads on e[t] by ``impact``.

    They follow from the gradients of the log likelihood in each period's joint mean and covariance.
    """
    m, shocks = loading.shape[1], impact.shape[1]
    p = len(loading) - m
    covariances = np.zeros((len(records), m + shocks, m + shocks))
    covariances[:, m:, m:] = np.eye(shocks)
    for covariance, row in zip(covariances, records, strict=True):
        covariance[:m, :m] = variance
        _, cross, weights, _ = _parts(row, p, m)
        joint = cross @ loading.T + noise
        variance = joint[p:, p:] - weights[p:] @ joint[:p, p:]
        variance = (variance + variance.T) / 2
    means = np.zeros((len(records), m + shocks))
    system = np.hstack([loading, impact])
    state_grad, variance_grad = np.zeros(m), np.zeros((m, m))
    for t in reversed(range(len(records))):
        mean_grad, joint_grad = _step_back(records[t], p, 1.0, state_grad, variance_grad)
        cross = system @ covariances[t]
        means[t] = mean_grad @ cross
        means[t, :m] += records[t, :m]
        covariances[t] -= cross.T @ (np.outer(mean_grad, mean_grad) - 2 * joint_grad) @ cross
        state_grad = mean_grad @ loading
        variance_grad = loading.T @ joint_grad @ loading
        variance_grad = (variance_grad + variance_grad.T) / 2
    return means, covariances
