"""Sixteen local Dask workers against one, on the earnings process (k = 20) with a simulator that sleeps.

python dask_speed.py [seconds a call]
"""

import sys
import time

import joblib
from common import start
from costly_models import DESIGNS
from distributed import Client, LocalCluster

import pymc_indirect as pmi

DESIGN = DESIGNS["Earnings process"]
WORKERS = 16


def timed(seconds):
    def sleeping(simulator):
        return lambda theta: (time.sleep(seconds), simulator(theta))[1]

    began = time.perf_counter()
    block = DESIGN.build(100, sleeping, budget=20 * (DESIGN.size + 1))
    result = pmi.fit(model=block.model)
    return time.perf_counter() - began, result


def load():
    import costly_models  # noqa: F401

    import pymc_indirect.likelihoods  # noqa: F401


if __name__ == "__main__":
    start()
    seconds = float(sys.argv[1]) if sys.argv[1:] else 0.5
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with LocalCluster(n_workers=WORKERS, **options) as cluster, Client(cluster) as client:
        client.run(load)
        with joblib.parallel_config(backend="dask"):
            together, parallel = timed(seconds)
    with joblib.parallel_config(n_jobs=1):
        alone, serial = timed(seconds)
    print(
        f"{serial.evaluations} evaluations of {seconds} s: {alone:.1f} s on one worker and {together:.1f} s on "
        f"{WORKERS}"
    )
    print(f"Speed-up: {alone / together:.1f}. The same estimate: {serial.params.equals(parallel.params)}")
