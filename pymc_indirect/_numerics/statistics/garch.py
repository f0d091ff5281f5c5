"""Mean log likelihoods of GARCH(1,1), with the analytic derivatives of Fiorentini, Calzolari and Panattoni (1996).

h[t] = omega + alpha e[t-1]^2 + beta h[t-1], where e[-1]^2 and h[-1] are both a start-up variance. ``data`` has shape
(data sets, periods) and ``params`` one row a data set.

A suffix names a derivative: ``h_ab`` is the second derivative of h in alpha and beta. The letters are m for mu, o for
omega, a for alpha, b for beta and n for nu. Each derivative of h follows a recursion of its own, and second
derivatives are updated before the first ones that they use.
"""

import numpy as np

from pymc_indirect._numerics.jit import kernel
from pymc_indirect._numerics.optimize.constrained import Derivatives
from pymc_indirect._numerics.statistics.descriptive import product
from pymc_indirect._typing import Array

MU, OMEGA, ALPHA, BETA, NU = range(5)


@kernel
def gaussian(data: Array, params: Array, startup: float, with_value: bool) -> Derivatives:
    """For (omega, alpha, beta) and zero mean. The recursions run first, so that the sums can run on SIMD.

    A ``startup`` of NaN stands for each data set's mean square.
    """
    count, n = data.shape
    value = np.zeros(count)
    score = np.empty((count, 3))
    hessian = np.empty((count, 3, 3))
    path = np.empty(n)
    path_o, path_a, path_b = np.empty(n), np.empty(n), np.empty(n)
    path_ob, path_ab, path_bb = np.empty(n), np.empty(n), np.empty(n)
    for s in range(count):
        y = data[s]
        omega, alpha, beta = params[s, 0], params[s, 1], params[s, 2]
        if s == 0 or beta != params[s - 1, 2]:  # the derivatives in omega do not involve the data
            h_o = h_ob = 0.0
            for t in range(n):
                h_ob = h_o + beta * h_ob
                h_o = 1 + beta * h_o
                path_o[t], path_ob[t] = h_o, h_ob

        square = h = product(y, y, 0.0, 0.0) / n if np.isnan(startup) else startup
        h_a = h_b = h_ab = h_bb = 0.0
        for t in range(n):
            h_ab = h_a + beta * h_ab
            h_bb = 2 * h_b + beta * h_bb
            h_a = square + beta * h_a
            h_b = h + beta * h_b
            h = (omega + alpha * square) + beta * h
            path[t], path_a[t], path_b[t], path_ab[t], path_bb[t] = h, h_a, h_b, h_ab, h_bb
            square = y[t] * y[t]

        sum_o = sum_a = sum_b = sum_oo = sum_oa = sum_ob = sum_aa = sum_ab = sum_bb = 0.0
        for t in range(n):
            inverse = 1 / path[t]
            ratio = y[t] * y[t] * inverse
            # Twice the first and second derivatives of the log density in h.
            first = (ratio - 1) * inverse
            second = (1 - 2 * ratio) * inverse * inverse
            o, a, b = path_o[t], path_a[t], path_b[t]
            sum_o += first * o
            sum_a += first * a
            sum_b += first * b
            sum_oo += second * o * o
            sum_oa += second * o * a
            sum_aa += second * a * a
            sum_ob += second * o * b + first * path_ob[t]
            sum_ab += second * a * b + first * path_ab[t]
            sum_bb += second * b * b + first * path_bb[t]
        if with_value:
            total = 0.0
            for t in range(n):
                total += np.log(path[t]) + y[t] * y[t] / path[t]
            value[s] = -0.5 * (total / n + np.log(2 * np.pi))
        score[s, 0], score[s, 1], score[s, 2] = sum_o, sum_a, sum_b
        for k, entry in enumerate((sum_oo, sum_oa, sum_ob, sum_oa, sum_aa, sum_ab, sum_ob, sum_ab, sum_bb)):
            hessian[s, k // 3, k % 3] = entry
    return value, score / (2 * n), hessian / (2 * n)


@kernel
def general(data: Array, params: Array, startup: Array, student: bool) -> Derivatives:
    """For (mu, omega, alpha, beta, nu). The Student t has unit variance, and lacks its constant in nu."""
    count, n = data.shape
    values = np.zeros(count)
    scores = np.zeros((count, 5))
    hessians = np.zeros((count, 5, 5))
    for s in range(count):
        mu, omega, alpha, beta, nu = params[s, MU], params[s, OMEGA], params[s, ALPHA], params[s, BETA], params[s, NU]
        score, hessian = scores[s], hessians[s]
        power = (nu + 1) / 2
        spread = nu - 2
        square = h = startup[s]
        e = h_m = h_o = h_a = h_b = h_mm = h_ma = h_mb = h_ob = h_ab = h_bb = 0.0
        for t in range(n):
            h_mm = 2 * alpha * (t > 0) + beta * h_mm
            h_ma = -2 * e + beta * h_ma
            h_mb = h_m + beta * h_mb
            h_ob = h_o + beta * h_ob
            h_ab = h_a + beta * h_ab
            h_bb = 2 * h_b + beta * h_bb
            h_m = -2 * alpha * e + beta * h_m
            h_o = 1 + beta * h_o
            h_a = square + beta * h_a
            h_b = h + beta * h_b
            h = omega + alpha * square + beta * h
            e = data[s, t] - mu
            square = e * e
            precision = 1 / h

            # Partial derivatives of f, one observation's log density, in h, e and nu.
            if student:
                inverse = 1 / (h * spread + square)
                tail = np.log1p(square * precision / spread)
                values[s] -= 0.5 * np.log(h) + power * tail
                f_h = nu * precision / 2 - power * spread * inverse
                f_e = -2 * power * e * inverse
                f_n = power / spread - power * h * inverse - tail / 2
                f_hh = power * spread * spread * inverse * inverse - nu * precision * precision / 2
                f_he = 2 * power * spread * e * inverse * inverse
                f_ee = 4 * power * square * inverse * inverse - 2 * power * inverse
                f_hn = precision / 2 - (spread / 2 + power) * inverse + power * spread * h * inverse * inverse
                f_en = 2 * power * e * h * inverse * inverse - e * inverse
                f_nn = 1 / spread - h * inverse + power * h * h * inverse * inverse - power / (spread * spread)
            else:
                values[s] -= 0.5 * (np.log(2 * np.pi * h) + square * precision)
                f_h = (square * precision - 1) * precision / 2
                f_e = -e * precision
                f_hh = (1 - 2 * square * precision) * precision * precision / 2
                f_he = e * precision * precision
                f_ee = -precision
                f_n = f_hn = f_en = f_nn = 0.0

            # The chain rule, into the upper triangle. e falls one for one with mu.
            h_gradient = (h_m, h_o, h_a, h_b)
            for row in range(NU):
                score[row] += f_h * h_gradient[row]
                hessian[MU, row] -= f_he * h_gradient[row]
                hessian[row, NU] += f_hn * h_gradient[row]
                for column in range(row, NU):
                    hessian[row, column] += f_hh * h_gradient[row] * h_gradient[column]
            score[MU] -= f_e
            score[NU] += f_n
            hessian[MU, MU] += f_h * h_mm - f_he * h_m + f_ee
            hessian[MU, ALPHA] += f_h * h_ma
            hessian[MU, BETA] += f_h * h_mb
            hessian[MU, NU] -= f_en
            hessian[OMEGA, BETA] += f_h * h_ob
            hessian[ALPHA, BETA] += f_h * h_ab
            hessian[BETA, BETA] += f_h * h_bb
            hessian[NU, NU] += f_nn
        for row in range(5):
            for column in range(row):
                hessian[row, column] = hessian[column, row]
    return values / n, scores / n, hessians / n
