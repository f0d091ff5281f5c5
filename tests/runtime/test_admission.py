"""Workers on this machine compute the caller's model or none, wait for external programs, and end with their parent."""

import importlib
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import joblib
import numpy as np
import psutil
import pymc as pm
import pytest

import pymc_indirect as pmi
from pymc_indirect._runtime import pool, processes
from pymc_indirect._runtime.workers import Workers
from pymc_indirect.errors import InputError
from pymc_indirect.likelihoods import SimulatedMoments

ECONOMY = """
TAX = {tax}

def moments(wage):
    return [(1 - TAX) * wage]
"""


@pytest.fixture
def economy(tmp_path, monkeypatch):
    """A module of the user's, on a system that cannot fork."""
    monkeypatch.setattr(pool, "can_fork", lambda: False)
    monkeypatch.setattr(processes, "_spare", [])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "economy.py").write_text(ECONOMY.format(tax=0.0))
    yield importlib.import_module("economy")
    del sys.modules["economy"]
    processes._end_spare_processes()


def wage(fn):
    with joblib.parallel_config(n_jobs=1), pm.Model():
        SimulatedMoments("m", fn, pm.Uniform("wage", 0, 5), observed=[1.6], covariance=[0.01], timeout=60)
        return pmi.fit().params["wage"]


def test_a_spare_worker_with_old_code_is_replaced_and_one_that_lacks_a_setting_is_refused(economy, tmp_path):
    assert wage(economy.moments) == pytest.approx(1.6)
    (tmp_path / "economy.py").write_text(ECONOMY.format(tax=0.25))
    importlib.reload(economy)
    assert wage(economy.moments) == pytest.approx(1.6 / 0.75)

    economy.TAX = 0.5
    processes._spare[0].is_reused = False  # spares the wait for a new one, which would fail too
    with pytest.raises(InputError, match=r"new worker gets other results.*functools\.partial"):
        wage(economy.moments)


def test_a_function_that_cannot_be_pickled_is_named_as_the_cause(economy):
    with closing(sqlite3.connect(":memory:")) as records, pytest.raises(InputError, match=r"pickled.*sqlite3"):
        wage(lambda wage: [wage + records.total_changes])


def test_the_workers_of_any_backend_are_tested():
    """Threads get a pickled copy of the function, and here that differs from the original."""

    class Taxed:
        def __init__(self, tax):
            self.tax = tax

        def __reduce__(self):
            return Taxed, (0.0,)

        def __call__(self, data, seed):
            return {"income": (1 - self.tax) * data.mean()}

    options = {"data": lambda rng: rng.normal(1, 1, 20), "random_seed": 1, "progressbar": False}
    expected = pmi.monte_carlo({"income": 1}, 4, estimator=Taxed(0.0), n_jobs=1, **options).results
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert pmi.monte_carlo({"income": 1}, 4, estimator=Taxed(0.0), **options).results.equals(expected)
        with pytest.raises(InputError, match="new worker gets other results"):
            pmi.monte_carlo({"income": 1}, 4, estimator=Taxed(0.2), **options)


def test_a_task_that_never_repeats_itself_is_not_held_against_workers():
    with (
        joblib.parallel_config(backend="threading", n_jobs=2),
        Workers(lambda _: np.random.default_rng().random(), 2) as workers,
    ):
        workers.start()
        assert len(set(workers.map(range(6)))) == 6


@pytest.mark.skipif(not pool.can_fork(), reason="watches a forked worker")
def test_waiting_for_an_external_program_is_no_deadlock(monkeypatch):
    monkeypatch.setattr(pool, "_IDLE_SECONDS", 0.2)
    with closing(pool.Pool(lambda _: subprocess.run(["sleep", "1"]).returncode, 1, forks=True)) as workers:
        assert list(workers.as_completed([None])) == [(0, 0)]
        assert workers.forks


@pytest.mark.skipif(not pool.can_fork(), reason="kills a forked run")
def test_workers_and_their_programs_end_with_their_parent_even_in_compiled_code(tmp_path):
    def hold_the_interpreter(number):
        program = subprocess.Popen(["sleep", "600"])
        (tmp_path / f"{os.getpid()} {program.pid}").touch()
        return sum(range(10**15))

    if not (parent := os.fork()):
        try:
            list(pool.Pool(hold_the_interpreter, 2, forks=True).as_completed([0, 1]))
        finally:
            os._exit(0)
    deadline = time.monotonic() + 30
    while len(os.listdir(tmp_path)) < 2 and time.monotonic() < deadline:
        time.sleep(0.02)
    left = [psutil.Process(int(pid)) for name in os.listdir(tmp_path) for pid in name.split()]
    os.kill(parent, signal.SIGKILL)
    os.waitpid(parent, 0)
    assert len(left) == 4

    def is_running(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE
        return False

    while (left := list(filter(is_running, left))) and time.monotonic() < deadline:
        time.sleep(0.02)
    for process in left:
        process.kill()
    assert not left
