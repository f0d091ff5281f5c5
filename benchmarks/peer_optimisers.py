"""The search under a budget, beside DFO-LS and tranquilo, on the More-Wild least-squares problems in optimagic.

Needs `pip install optimagic tranquilo DFO-LS`. DFO-LS is under the GPL, and is no dependency of the package.
"""

import logging
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import pymc as pm
from common import show, start

import pymc_indirect as pmi
from pymc_indirect.likelihoods import SimulatedMoments

TOLERANCE = 0.1
UNITS = 20
MOST_PARAMETERS = 40


def least_within(residuals, budget, search):
    """The least sum of squares among the first so many calls that ``search`` makes of its argument."""
    squares = []

    def watched(x):
        values = residuals(np.asarray(x))
        squares.append(np.sum(values**2))
        return values

    try:
        search(watched)
    except Exception as error:  # a peer that stops keeps what it has found
        print(f"A peer raised {type(error).__name__} after {len(squares)} calls.", file=sys.stderr)
    return np.nanmin(squares[:budget])


def dfols(residuals, x, lower, upper, budget, jagged):
    import dfols

    bounded = np.isfinite(lower).all()
    options = {"bounds": (lower, upper), "scaling_within_bounds": True} if bounded else {}
    np.random.seed(0)  # noqa: NPY002
    return least_within(
        residuals, budget, lambda f: dfols.solve(f, x, maxfun=budget, objfun_has_noise=jagged, **options)
    )


def tranquilo(residuals, x, lower, upper, budget, jagged):
    import optimagic as om

    options = {"algorithm": om.algos.tranquilo_ls(stopping_maxfun=budget)}
    if np.isfinite(lower).all():
        options["bounds"] = om.Bounds(lower, upper)
    return least_within(residuals, budget, lambda f: om.minimize(om.mark.least_squares(f), x, **options))


PEERS = {"DFO-LS": dfols, "tranquilo": tranquilo}


def ours(residuals, x, budget):
    """The problems have no bounds. The prior is centred at the start, with its size as the spread."""
    calls = []
    with pm.Model():
        theta = pm.Normal("theta", x, np.maximum(np.abs(x), 1.0))
        count = len(residuals(x))
        function = lambda theta: (calls.append(theta), residuals(theta))[1]  # noqa: E731
        SimulatedMoments("r", function, theta, observed=np.zeros(count), covariance=np.ones(count), budget=budget)
        return pmi.fit().criterion, len(calls)


if __name__ == "__main__":
    import optimagic as om

    start()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    rows = {}
    for name, problem in om.get_benchmark_problems("more_wild").items():
        residuals, x = problem["inputs"]["fun"], np.array(problem["inputs"]["params"], dtype=float)
        if len(x) > MOST_PARAMETERS:
            continue
        unit, free = len(x) + 1, np.full(len(x), np.inf)
        with joblib.parallel_config(n_jobs=1):
            unlimited, calls = ours(residuals, x, None)
            criteria = {"no budget": unlimited, "budget": ours(residuals, x, UNITS * unit)[0]}
        if "ours" not in sys.argv:
            criteria |= {
                peer: minimize(residuals, x, -free, free, UNITS * unit, False) for peer, minimize in PEERS.items()
            }
        rows[name] = {key: value - problem["solution"]["value"] for key, value in criteria.items()} | {
            "calls": calls / unit
        }
    table = pd.DataFrame(rows).T
    gaps = table.drop(columns="calls")
    show(
        "Where a method missed, or ours took over 60 (k + 1) calls",
        table[(gaps > TOLERANCE).any(axis=1) | (table["calls"] > 60)],
    )
    show(
        f"Of {len(table)} problems, within {TOLERANCE} of the best known", (gaps <= TOLERANCE).sum().to_frame("solved")
    )
    show("Calls without a budget, in units of k + 1", table["calls"].describe().to_frame())
