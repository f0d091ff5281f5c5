"""The Kalman filter for (y[t], s[t]) = J s[t-1] + noise with covariance Omega, its adjoint, and the smoother.

Observation and transition share their noise, so the state need hold only the lagged variables. Each period forms the
joint law of (y[t], s[t]) and conditions on the elements of y[t] that are not NaN.
"""

import numpy as np

from pymc_indirect._numerics.jit import kernel
from pymc_indirect._typing import Array

SINGULAR = 1e-11
"""A series with less than this share of its variance left to predict counts as determined by the others."""


def memo_width(observed: int, states: int) -> int:
    return states + (observed + states) * states + (observed + states + 1) * observed


@kernel
def _parts(memo: Array, p: int, m: int) -> tuple[Array, Array, Array, Array]:
    """One period's state mean a; J P; the inverse of the errors' variance F above the gain K; and F^-1 v."""
    split = m + (p + m) * m
    return memo[:m], memo[m:split].reshape(p + m, m), memo[split:-p].reshape(p + m, p), memo[-p:]


@kernel
def run(loading: Array, noise: Array, variance: Array, data: Array, memo: Array) -> tuple[Array, Array, int]:
    """Each period's log likelihood, its prediction errors v, and the first singular series or -1. Fills ``memo``."""
    (periods, p), m = data.shape, len(variance)
    log_likelihood, errors = np.zeros(periods), np.empty((periods, p))
    state, variance, transposed = np.zeros(m), variance.copy(), np.ascontiguousarray(loading.T)
    joint, root, floor = np.empty((p + m, p + m)), np.empty((p, p + m)), np.empty(p)
    inverse, white = np.empty((p, p)), np.empty(p)
    for t in range(periods):
        kept, cross, weights, scaled = _parts(memo[t], p, m)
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
            root[i], inverse[i, i], white[i] = joint[i], 1.0, errors[t, i]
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
def _step_back(memo: Array, p: int, weight: float, of_state: Array, of_variance: Array) -> tuple[Array, Array]:
    """Gradients in one period's joint mean and covariance, from those in the next state's mean and variance."""
    m = len(of_state)
    _, _, weights, scaled = _parts(memo, p, m)
    gain = weights[p:]
    of_mean = np.concatenate((-(of_state @ gain), of_state))
    side = of_variance @ gain
    corner = gain.T @ side
    of_joint = np.empty((p + m, p + m))
    for i in range(m):
        for j in range(m):
            of_joint[p + i, p + j] = of_variance[i, j]
        for j in range(p):
            of_joint[p + i, j] = of_joint[j, p + i] = 0.5 * of_state[i] * scaled[j] - side[i, j]
    for i in range(p):
        for j in range(p):
            own = weight * (scaled[i] * scaled[j] - weights[i, j]) + of_mean[i] * scaled[j] + of_mean[j] * scaled[i]
            of_joint[i, j] = 0.5 * (own + corner[i, j] + corner[j, i])
    of_mean[:p] += weight * scaled
    return of_mean, of_joint


@kernel
def adjoint(loading: Array, memo: Array, weights: Array, of_errors: Array) -> tuple[Array, Array, Array, Array]:
    """Gradients in the loading, the noise, the first variance and the data, from those in :func:`run`'s results."""
    (periods, p), m = of_errors.shape, loading.shape[1]
    of_loading, of_noise, of_data = np.zeros_like(loading), np.zeros((p + m, p + m)), np.empty((periods, p))
    of_state, of_variance = np.zeros(m), np.zeros((m, m))
    means, states = np.empty((periods, p + m)), np.ascontiguousarray(memo[:, :m])
    for t in range(periods - 1, -1, -1):
        of_mean, of_joint = _step_back(memo[t], p, weights[t], of_state, of_variance)
        of_mean[:p] -= of_errors[t]
        of_data[t], means[t] = -of_mean[:p], of_mean
        of_noise += of_joint
        of_loading += of_joint @ _parts(memo[t], p, m)[1]
        of_state, both = of_mean @ loading, loading.T @ (of_joint @ loading)
        for i in range(m):
            for j in range(m):
                of_variance[i, j] = 0.5 * (both[i, j] + both[j, i])
    return 2 * of_loading + means.T @ states, of_noise, of_variance, of_data


def smooth(loading: Array, impact: Array, noise: Array, variance: Array, memo: Array) -> tuple[Array, Array]:
    """The mean and covariance of (s[t-1], e[t]) given all the data, where the noise loads on e[t] by ``impact``.

    They follow from the gradients of the log likelihood in each period's joint mean and covariance.
    """
    m, shocks = loading.shape[1], impact.shape[1]
    p = len(loading) - m
    priors = np.zeros((len(memo), m + shocks, m + shocks))
    priors[:, m:, m:] = np.eye(shocks)
    for prior, row in zip(priors, memo, strict=True):
        prior[:m, :m] = variance
        _, cross, weights, _ = _parts(row, p, m)
        joint = cross @ loading.T + noise
        variance = joint[p:, p:] - weights[p:] @ joint[:p, p:]
        variance = (variance + variance.T) / 2
    means, system = np.zeros((len(memo), m + shocks)), np.hstack([loading, impact])
    of_state, of_variance = np.zeros(m), np.zeros((m, m))
    for t in reversed(range(len(memo))):
        of_mean, of_joint = _step_back(memo[t], p, 1.0, of_state, of_variance)
        cross = system @ priors[t]
        means[t] = of_mean @ cross
        means[t, :m] += memo[t, :m]
        priors[t] -= cross.T @ (np.outer(of_mean, of_mean) - 2 * of_joint) @ cross
        of_state, of_variance = of_mean @ loading, loading.T @ of_joint @ loading
        of_variance = (of_variance + of_variance.T) / 2
    return means, priors
