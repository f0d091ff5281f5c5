"""Time and memory of a reference table for the dynamic panel with T = 5 and N = 100."""

import os
import threading
import time
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
from common import peak_megabytes, show, start

import pymc_indirect as pmi

SIMULATOR = pmi.models.dynamic_panel(100, 5)
DRAWS = 500_000


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def table(draws: int, cores: int) -> pmi.ReferenceTable:
    with pm.Model():
        options = {"draws": draws, "n_jobs": cores, "random_seed": 1, "progressbar": False}
        return pmi.ReferenceTable.simulate(
            SIMULATOR, pm.Uniform("phi", -1, 1), auxiliary=pmi.auxiliary.Within(), **options
        )


def normals(cores: int) -> None:
    """As many as the table needs, into a buffer that stays in cache. NumPy releases the GIL while it draws."""

    def draw(seed: int) -> None:
        rng, buffer = np.random.default_rng(seed), np.empty((50, *SIMULATOR.shocks))
        for _ in range(DRAWS // 50 // cores):
            rng.standard_normal(out=buffer)

    threads = [threading.Thread(target=draw, args=(seed,)) for seed in range(cores)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)


if __name__ == "__main__":
    start()
    data = np.stack([SIMULATOR.simulate(0.6, random_seed=seed) for seed in range(5000)])
    table(1000, 1).estimate(data[0])  # loads the compiled kernels
    rows = {}
    for cores in (1, min(2, os.cpu_count())):
        rows[cores] = {"normals": timed(lambda: normals(cores))[0]}  # noqa: B023
        rows[cores]["table"], made = timed(lambda: table(DRAWS, cores))  # noqa: B023
        rows[cores]["5,000 estimates, with tuning"] = timed(lambda: made.estimate(data))[0]  # noqa: B023
    show(f"Seconds for {DRAWS:,} draws", pd.DataFrame(rows).T.rename_axis("cores"), 2)

    before = peak_megabytes()
    tracemalloc.start()
    os.register_at_fork(after_in_child=tracemalloc.stop)
    large = table(5_000_000, 2)
    large.estimate(data)
    size = (large.parameters.size + large.statistics.size) * 8 / 2**20
    peak, grown = tracemalloc.get_traced_memory()[1] / 2**20, peak_megabytes() - before
    print(f"5,000,000 draws and 5,000 estimates: the table is {size:.0f} MB.")
    print(f"Allocations peaked at {peak:.0f} MB, and the process's peak grew by {grown:.0f} MB.")
