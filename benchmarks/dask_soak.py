"""Evaluations on local Dask, while workers are killed, frozen and added at random. The results must be undisturbed.

python dask_soak.py [evaluations] [seed]
"""

import logging
import os
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress

import joblib
import numpy as np
import pymc as pm
from distributed import Client, LocalCluster

import pymc_indirect as pmi
from pymc_indirect.likelihoods import SimulatedMoments

SECONDS_A_CALL = 0.05
TIMEOUT = 5.0
MEAN_SECONDS_BETWEEN_FAULTS = 10.0
FROZEN_SECONDS = (2.0, 20.0)
"""Some thaw before the timeout, and some long after it."""
FIRST_WORKERS, MOST_WORKERS = 1, 4

TIMES = np.array([0.2, 0.4, 0.7, 1.0, 1.5, 2.5])


def estimate(evaluations, seconds, **options):
    def moments(size, speed, floor):
        time.sleep(seconds)
        return floor + size * (1 - np.exp(-speed * TIMES))

    with pm.Model():
        params = pm.Uniform("size", 0.1, 4), pm.Uniform("speed", 0.05, 4), pm.Uniform("floor", -1, 1)
        given = {"observed": [0.2, 0.31, 0.52, 0.62, 0.79, 0.91], "covariance": np.full(len(TIMES), 0.025**2)}
        block = SimulatedMoments("m", moments, *params, **given, **options)
        result = pmi.fit()
        # Without a budget the sampler evaluates every draw, so their number sets that of the evaluations.
        idata = pmi.sample(evaluations // 2, chains=2, method="emulator", random_seed=1, progressbar=False)
    return result.params, idata.posterior["size"].values, block


class Saboteur(threading.Thread):
    """It signals only processes that the cluster's own nannies have started."""

    def __init__(self, cluster, seed):
        super().__init__(daemon=True)
        self.cluster = cluster
        self.rng = np.random.default_rng(seed)
        self.faults = Counter()
        self.ended = threading.Event()
        self.thaws = []

    def run(self):
        while not self.ended.wait(self.rng.exponential(MEAN_SECONDS_BETWEEN_FAULTS)):
            fault = str(self.rng.choice(["killed", "frozen", "added"]))
            # A nanny gives up a worker that dies while it is starting.
            nannies = list(self.cluster.workers.values())
            pids = [one.pid for one in nannies if one.pid and one.worker_address in self.cluster.scheduler.workers]
            if fault == "added" and len(self.cluster.workers) < MOST_WORKERS:
                self.cluster.scale(len(self.cluster.workers) + 1)
            elif fault == "killed" and pids:
                send(self.rng.choice(pids), signal.SIGKILL)
            elif fault == "frozen" and pids:
                send(pid := self.rng.choice(pids), signal.SIGSTOP)
                self.thaws.append(threading.Timer(self.rng.uniform(*FROZEN_SECONDS), send, [pid, signal.SIGCONT]))
                self.thaws[-1].start()
            else:
                continue
            self.faults[fault] += 1

    def finish(self):
        self.ended.set()
        self.join()
        for thaw in self.thaws:
            thaw.join()


def send(pid, number):
    with suppress(ProcessLookupError):
        os.kill(int(pid), number)


def main(evaluations=2000, seed=0):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with joblib.parallel_config(n_jobs=1):
        expected, expected_draws, _ = estimate(evaluations, 0.0)

    # Even without a dashboard a scheduler answers HTTP, so it is given a free port.
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    options = {"threads_per_worker": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=FIRST_WORKERS, **local, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
        tempfile.TemporaryDirectory() as folder,
    ):
        saboteur = Saboteur(cluster, seed)
        saboteur.start()
        began = time.perf_counter()
        try:
            found, draws, block = estimate(evaluations, SECONDS_A_CALL, timeout=TIMEOUT, checkpoint=folder)
            seconds = time.perf_counter() - began
        finally:
            saboteur.finish()

    same = found.equals(expected) and np.array_equal(draws, expected_draws)
    print(f"{len(block.evaluations)} evaluations in {seconds:.0f} s, of which {block.failures} failed.")
    print("Workers", ", ".join(f"{fault}: {count}" for fault, count in sorted(saboteur.faults.items())))
    print(f"The estimate and the draws are those of an undisturbed run on one core: {same}")
    return 0 if same else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
