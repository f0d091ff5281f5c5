"""The mean log density of Fernandez and Steel's (1998) skewed t, with its score and Hessian."""

import numpy as np
from scipy.special import gammaln, psi, zeta

from pymc_indirect._numerics.jit import kernel
from pymc_indirect._typing import Array


def student_constant(nu: Array, spread: Array) -> tuple[Array, Array, Array]:
    """log of Gamma((nu + 1) / 2) / (Gamma(nu / 2) sqrt(pi spread)), and two derivatives, as spread moves with nu."""
    high, low = (nu + 1) / 2, nu / 2
    return (
        gammaln(high) - gammaln(low) - np.log(np.pi * spread) / 2,
        (psi(high) - psi(low) - 1 / spread) / 2,
        (zeta(2, high) - zeta(2, low)) / 4 + 0.5 / spread**2,
    )


def skewed_t(data: Array, params: Array) -> tuple[Array, Array, Array]:
    """For rows (nu, skew, scale, location). Deviations above the location are ``skew`` times as wide as the scale."""
    value, score, hessian = _tails(data, params)
    nu, skew, scale = params[:, 0], params[:, 1], params[:, 2]
    constant, total = student_constant(nu, nu), skew + 1 / skew
    slope = (1 - skew**-2) / total
    value += constant[0] + np.log(2 / (scale * total))
    score[:, :3] += np.column_stack([constant[1], -slope, -1 / scale])
    hessian[:, [0, 1, 2], [0, 1, 2]] += np.column_stack([constant[2], slope**2 - 2 / (skew**3 * total), scale**-2])
    return value, score, hessian


@kernel
def _tails(data: Array, params: Array) -> tuple[Array, Array, Array]:
    """Of -(nu + 1) / 2 log(1 + r), where r = d^2 / (nu scale^2 skew^(2 sign d)) for the deviation d."""
    count, n = data.shape
    value, score, hessian = np.zeros(count), np.zeros((count, 4)), np.zeros((count, 4, 4))
    for s in range(count):
        nu, skew, scale, location = params[s, 0], params[s, 1], params[s, 2], params[s, 3]
        above, below = 1 / (nu * (scale * skew) ** 2), skew**2 / (nu * scale**2)
        logs = w0 = w1 = v0 = v1 = p = m0 = m1 = pp = 0.0
        for t in range(n):
            d = data[s, t] - location
            sign, k = (1.0, above) if d >= 0 else (-1.0, below)
            r = k * d * d
            i = 1 / (1 + r)
            logs += np.log(1 + r)
            w0, w1, v0, v1 = w0 + r * i, w1 + sign * r * i, v0 + r * i * i, v1 + sign * r * i * i
            p, m0, m1 = p - 2 * d * k * i, m0 - 2 * d * k * i * i, m1 - 2 * sign * d * k * i * i
            pp += 2 * k * (1 - r) * i * i
        # r is a power of each of the first three parameters; only skew's exponent carries the sign.
        powers, first, second = (-1 / nu, -2 / skew, -2 / scale), np.empty(4), np.empty((4, 4))
        for a in range(3):
            first[a] = powers[a] * (w1 if a == 1 else w0)
            second[a, 3] = second[3, a] = powers[a] * (m1 if a == 1 else m0)
            for b in range(3):
                second[a, b] = powers[a] * powers[b] * (v1 if (a == 1) != (b == 1) else v0)
            second[a, a] -= first[a] / params[s, a]
        first[3], second[3, 3], half = p, pp, (nu + 1) / 2
        value[s] = -half * logs
        for a in range(4):
            score[s, a] = -half * first[a] - (a == 0) * logs / 2
            for b in range(4):
                hessian[s, a, b] = -half * second[a, b] - ((a == 0) * first[b] + (b == 0) * first[a]) / 2
    return value / n, score / n, hessian / n
