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
    constant = student_constant(nu, nu)
    total = skew + 1 / skew
    log_total_derivative = (1 - skew**-2) / total
    value += constant[0] + np.log(2 / (scale * total))
    score[:, :3] += np.column_stack([constant[1], -log_total_derivative, -1 / scale])
    hessian[:, [0, 1, 2], [0, 1, 2]] += np.column_stack(
        [constant[2], log_total_derivative**2 - 2 / (skew**3 * total), scale**-2]
    )
    return value, score, hessian


@kernel
def _tails(data: Array, params: Array) -> tuple[Array, Array, Array]:
    """The mean of -(nu + 1) / 2 log(1 + r), with its score and Hessian.

    For the deviation d from the location, r = d^2 / (nu scale^2 skew^(2 sign d)).
    """
    count, n = data.shape
    value = np.zeros(count)
    score = np.zeros((count, 4))
    hessian = np.zeros((count, 4, 4))
    for s in range(count):
        nu, skew, scale, location = params[s, 0], params[s, 1], params[s, 2], params[s, 3]
        factor_above = 1 / (nu * (scale * skew) ** 2)
        factor_below = skew**2 / (nu * scale**2)

        # Sums of log(1 + r) and of its derivatives in log r and in the location; "signed" ones are weighted by sign d.
        logs = in_r = in_r_signed = in_rr = in_rr_signed = 0.0
        in_location = in_both = in_both_signed = in_location_twice = 0.0
        for t in range(n):
            d = data[s, t] - location
            sign, factor = (1.0, factor_above) if d >= 0 else (-1.0, factor_below)
            r = factor * d * d
            inverse = 1 / (1 + r)
            logs += np.log(1 + r)
            in_r += r * inverse
            in_r_signed += sign * r * inverse
            in_rr += r * inverse * inverse
            in_rr_signed += sign * r * inverse * inverse
            in_location -= 2 * d * factor * inverse
            in_both -= 2 * d * factor * inverse * inverse
            in_both_signed -= 2 * sign * d * factor * inverse * inverse
            in_location_twice += 2 * factor * (1 - r) * inverse * inverse

        # r is a power of each of the first three parameters; only the exponent of skew, the second, carries the sign.
        log_r_gradient = (-1 / nu, -2 / skew, -2 / scale)
        first = np.empty(4)
        second = np.empty((4, 4))
        for a in range(3):
            first[a] = log_r_gradient[a] * (in_r_signed if a == 1 else in_r)
            second[a, 3] = second[3, a] = log_r_gradient[a] * (in_both_signed if a == 1 else in_both)
            for b in range(3):
                second[a, b] = log_r_gradient[a] * log_r_gradient[b] * (in_rr_signed if (a == 1) != (b == 1) else in_rr)
            second[a, a] -= first[a] / params[s, a]
        first[3] = in_location
        second[3, 3] = in_location_twice

        # The factor in front depends on nu, the first parameter, which adds the last terms.
        power = (nu + 1) / 2
        value[s] = -power * logs
        for a in range(4):
            score[s, a] = -power * first[a] - (a == 0) * logs / 2
            for b in range(4):
                hessian[s, a, b] = -power * second[a, b] - ((a == 0) * first[b] + (b == 0) * first[a]) / 2
    return value / n, score / n, hessian / n
