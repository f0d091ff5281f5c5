"""Mean log likelihoods of GARCH(1,1), with analytic scores and Hessians.

h[t] = omega + alpha e[t-1]^2 + beta h[t-1], where e[-1]^2 and h[-1] are both a start-up variance. ``data`` has shape
(data sets, periods) and ``params`` one row a data set.
"""

import numpy as np

from pymc_indirect._numerics.jit import kernel
from pymc_indirect._numerics.statistics.descriptive import product
from pymc_indirect._typing import Array

Derivatives = tuple[Array, Array, Array]


@kernel
def gaussian(data: Array, params: Array, startup: float, with_value: bool) -> Derivatives:
    """For (omega, alpha, beta) and zero mean. The recursions run first, so that the sums can run on SIMD.

    A ``startup`` of NaN stands for each data set's mean square.
    """
    count, n = data.shape
    value, score, hessian = np.zeros(count), np.empty((count, 3)), np.empty((count, 3, 3))
    hs, ds, das, dbs, dobs, dabs, dbbs = (
        np.empty(n),
        np.empty(n),
        np.empty(n),
        np.empty(n),
        np.empty(n),
        np.empty(n),
        np.empty(n),
    )
    for s in range(count):
        y, omega, alpha, beta = data[s], params[s, 0], params[s, 1], params[s, 2]
        if s == 0 or beta != params[s - 1, 2]:  # the derivatives in omega do not involve the data
            do = dob = 0.0
            for t in range(n):
                dob, do = do + beta * dob, 1 + beta * do
                ds[t], dobs[t] = do, dob
        q = h = product(y, y, 0.0, 0.0) / n if np.isnan(startup) else startup
        da = db = dab = dbb = 0.0
        for t in range(n):
            dab, dbb = da + beta * dab, 2 * db + beta * dbb
            da, db = q + beta * da, h + beta * db
            h = (omega + alpha * q) + beta * h
            hs[t], das[t], dbs[t], dabs[t], dbbs[t] = h, da, db, dab, dbb
            q = y[t] * y[t]
        so = sa = sb = oo = oa = ob = aa = ab = bb = 0.0
        for t in range(n):
            inverse = 1 / hs[t]
            ratio = y[t] * y[t] * inverse
            first, second = (ratio - 1) * inverse, (1 - 2 * ratio) * inverse * inverse
            o, a, b = ds[t], das[t], dbs[t]
            so, sa, sb = so + first * o, sa + first * a, sb + first * b
            oo, oa, aa = oo + second * o * o, oa + second * o * a, aa + second * a * a
            ob += second * o * b + first * dobs[t]
            ab += second * a * b + first * dabs[t]
            bb += second * b * b + first * dbbs[t]
        if with_value:
            total = 0.0
            for t in range(n):
                total += np.log(hs[t]) + y[t] * y[t] / hs[t]
            value[s] = -0.5 * (total / n + np.log(2 * np.pi))
        score[s, 0], score[s, 1], score[s, 2] = so, sa, sb
        for k, entry in enumerate((oo, oa, ob, oa, aa, ab, ob, ab, bb)):
            hessian[s, k // 3, k % 3] = entry
    return value, score / (2 * n), hessian / (2 * n)


@kernel
def general(data: Array, params: Array, startup: Array, student: bool) -> Derivatives:
    """For (mu, omega, alpha, beta, nu). The Student t has unit variance, and lacks its constant in nu."""
    count, n = data.shape
    value, score, hessian = np.zeros(count), np.zeros((count, 5)), np.zeros((count, 5, 5))
    for s in range(count):
        mu, omega, alpha, beta, nu = params[s, 0], params[s, 1], params[s, 2], params[s, 3], params[s, 4]
        g, c, a, w = score[s], hessian[s], (nu + 1) / 2, nu - 2
        q = h = startup[s]
        last = dm = do = da = db = dmm = dma = dmb = dob = dab = dbb = 0.0
        for t in range(n):
            dmm, dma = 2 * alpha * (t > 0) + beta * dmm, -2 * last + beta * dma
            dmb, dob, dab, dbb = dm + beta * dmb, do + beta * dob, da + beta * dab, 2 * db + beta * dbb
            dm, do, da, db = -2 * alpha * last + beta * dm, 1 + beta * do, q + beta * da, h + beta * db
            h = omega + alpha * q + beta * h
            e = last = data[s, t] - mu
            q, k = e * e, 1 / h
            # Partial derivatives of one observation's log density in h, e and nu.
            if student:
                i, tail = 1 / (h * w + q), np.log1p(q * k / w)
                value[s] -= 0.5 * np.log(h) + a * tail
                fh, fe, fn = nu * k / 2 - a * w * i, -2 * a * e * i, a / w - a * h * i - tail / 2
                fhh, fhe, fee = a * w * w * i * i - nu * k * k / 2, 2 * a * w * e * i * i, 4 * a * q * i * i - 2 * a * i
                fhn, fen = k / 2 - (w / 2 + a) * i + a * w * h * i * i, 2 * a * e * h * i * i - e * i
                fnn = 1 / w - h * i + a * h * h * i * i - a / (w * w)
            else:
                value[s] -= 0.5 * (np.log(2 * np.pi * h) + q * k)
                fh, fe, fhh, fhe, fee = (q * k - 1) * k / 2, -e * k, (1 - 2 * q * k) * k * k / 2, e * k * k, -k
                fn = fhn = fen = fnn = 0.0
            slopes = (dm, do, da, db)
            for row in range(4):
                g[row] += fh * slopes[row]
                c[0, row] -= fhe * slopes[row]
                c[row, 4] += fhn * slopes[row]
                for column in range(row, 4):
                    c[row, column] += fhh * slopes[row] * slopes[column]
            g[0], g[4] = g[0] - fe, g[4] + fn
            c[0, 0] += fh * dmm - fhe * dm + fee
            c[0, 2], c[0, 3], c[0, 4] = c[0, 2] + fh * dma, c[0, 3] + fh * dmb, c[0, 4] - fen
            c[1, 3], c[2, 3], c[3, 3], c[4, 4] = (
                c[1, 3] + fh * dob,
                c[2, 3] + fh * dab,
                c[3, 3] + fh * dbb,
                c[4, 4] + fnn,
            )
        for row in range(5):
            for column in range(row):
                c[row, column] = c[column, row]
    return value / n, score / n, hessian / n
