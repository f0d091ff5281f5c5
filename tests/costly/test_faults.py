"""Crashes, hangs, deadlocks and Ctrl-C cost one evaluation or one step, and never the run."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing

import joblib
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from costly.models import QUIET, Calls, draws_of, response, ridge
from toys import TESTS, iv_data, iv_model

import pymc_indirect as pmi
from pymc_indirect._runtime import pool, progress
from pymc_indirect._sampling.pymc_samplers import _finished_draws
from pymc_indirect.errors import ConvergenceWarning, IndirectWarning, InputError, UserFunctionError
from pymc_indirect.likelihoods import ETEL

PARENT = os.getpid()


@pytest.fixture(scope="module")
def undisturbed():
    return pmi.fit(model=ridge(budget=80).model)


@pytest.fixture(autouse=True)
def two_workers():
    with joblib.parallel_config(n_jobs=2):
        yield


def slow(fault=lambda size, speed: None):
    def fn(size, speed):
        time.sleep(0.012)
        fault(size, speed)
        return response(size, speed)

    return fn


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_worker_changes_nothing(undisturbed, tmp_path):
    def fault(size, speed):
        if os.getpid() != PARENT and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            die()

    assert pmi.fit(model=ridge(slow(fault), budget=80).model).params.equals(undisturbed.params)
    assert (tmp_path / "died").exists()


@pytest.mark.parametrize(
    ("fault", "options", "reason"),
    [(die, {}, "crashed with SIGKILL"), (lambda: time.sleep(60), {"timeout": 0.3}, "passed its timeout of 0.3 s")],
)
def test_an_evaluation_that_crashes_again_or_hangs_is_a_named_failure(undisturbed, fault, options, reason):
    with pytest.warns(IndirectWarning, match=f"{reason} at size=3\\.\\d+, speed="):
        block = ridge(slow(lambda size, speed: size > 3 and fault()), budget=80, **options)
    assert pmi.fit(model=block.model).criterion == pytest.approx(undisturbed.criterion, abs=1e-3)
    assert block.failures == (block.evaluations["failure"] == reason).sum() > 0


def test_a_timeout_ends_an_external_program_too(tmp_path):
    def run(_):
        subprocess.run(["sh", "-c", f"sleep 0.8; touch {tmp_path}/survived"])

    with closing(pool.Pool(run, 1, forks=True, timeout=0.2)) as workers:
        workers.can_send = False
        assert list(workers.as_completed([None])) == [(0, pool.Lost("passed its timeout of 0.2 s"))]
    time.sleep(0.8)
    assert not (tmp_path / "survived").exists()


def crashing_run(folder):
    def fn(size, speed):
        return die() if size > 3 else response(size, speed)

    with joblib.parallel_config(n_jobs=1):
        return pmi.fit(model=ridge(fn, budget=80, checkpoint=folder).model)


def test_a_crash_of_the_main_process_does_not_stop_the_resumed_run(undisturbed, tmp_path, monkeypatch):
    monkeypatch.setattr(pool.Pool, "can_send", False)  # spares the wait for a fresh worker to crash too
    code = f"from costly.test_faults import *; crashing_run({str(tmp_path)!r})"
    assert subprocess.run([sys.executable, "-c", code], cwd=TESTS).returncode == -signal.SIGKILL
    for _ in range(2):
        with pytest.warns(IndirectWarning, match="crashed with SIGKILL at size="):
            assert crashing_run(tmp_path).criterion == pytest.approx(undisturbed.criterion, abs=1e-3)


def test_an_exception_in_a_worker_keeps_its_cause():
    with pytest.raises(UserFunctionError, match="ZeroDivisionError at size=") as caught:
        ridge(slow(lambda size, speed: 1 / (os.getpid() == PARENT)), budget=80)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_shared_scratch_file_is_refused_and_its_results_are_not_kept(undisturbed, tmp_path):
    def fn(size, speed):
        (tmp_path / "scratch").write_text(f"{float(size)!r:30}")
        time.sleep(0.03)
        return response(float((tmp_path / "scratch").read_text() or 0), speed)

    with pytest.raises(InputError, match="scratch file"):
        ridge(fn, budget=80, checkpoint=tmp_path / "run")
    with joblib.parallel_config(n_jobs=1):
        assert pmi.fit(model=ridge(fn, budget=80, checkpoint=tmp_path / "run").model).params.equals(undisturbed.params)


LOCK = threading.Lock()


def needs_the_lock(task):
    with LOCK:
        return task


def test_fresh_workers_take_over_when_a_fork_deadlocks(monkeypatch):
    monkeypatch.setattr(pool, "_IDLE_SECONDS", 0.3)
    with LOCK, closing(pool.Pool(needs_the_lock, 1, forks=True)) as workers:
        assert dict(workers.as_completed("ab")) == {0: "a", 1: "b"}
        assert not workers.forks
        assert not pool.survives_fork(lambda: needs_the_lock(0), 0.0)
    assert pool.survives_fork(lambda: needs_the_lock(0), 0.0)


def test_ctrl_c_does_not_wait_for_a_hung_worker():
    def hang(_):
        os.kill(PARENT, signal.SIGINT)
        time.sleep(60)

    workers = pool.Pool(hang, 1, forks=True)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(workers.as_completed([None]))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not workers._slots


@pytest.mark.parametrize("budget", [None, 200])
def test_ctrl_c_in_a_fit_returns_the_best_point_so_far(undisturbed, budget):
    def fn(size, speed):
        if len(calls) == stop[0]:
            raise KeyboardInterrupt
        return response(size, speed)

    calls, stop = Calls(fn), [0]
    block = ridge(calls, budget=budget)
    stop[0] = len(calls) + 3
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        result = pmi.fit(model=block.model)
    assert len(calls) == stop[0]
    assert not result.converged
    assert result.std_errors.isna().all()
    assert result.criterion == pytest.approx(undisturbed.criterion, abs=1e-3)
    assert "interrupted" in result.summary()
    assert pmi.fit(model=block.model).converged


def test_ctrl_c_under_a_budget_draws_from_the_emulator_so_far():
    def fn(size, speed):
        if len(calls) == 200:
            raise KeyboardInterrupt
        return response(size, speed)

    calls = Calls(fn)
    # Depending on where the interruption falls, a second warning says that the emulator is unchecked.
    with pytest.warns(ConvergenceWarning) as caught:
        assert np.isfinite(draws_of(pmi.sample(200, model=ridge(calls, budget=300).model, **QUIET))).all()
    assert "interrupted" in str(caught[0].message)


def test_the_padding_of_interrupted_chains_is_cut():
    draws = np.ones((3, 10))
    draws[1, 8:] = draws[2, 1:] = np.nan
    kept = _finished_draws({"posterior": xr.Dataset({"a": (("chain", "draw"), draws)})})["posterior"]["a"]
    np.testing.assert_array_equal(kept, np.ones((2, 8)))


def test_a_draw_that_crashes_costs_a_table_one_row(tmp_path):
    simulator = pmi.Simulator(lambda e, a: die() if 0.9 < a < 0.91 else a + e, shocks=5)
    options = {"auxiliary": np.mean, "draws": 400, "random_seed": 1, "n_jobs": 2, "progressbar": False}
    with pm.Model():
        a = pm.Uniform("a", -1, 1)
        everything = pmi.ReferenceTable.simulate(pmi.Simulator(lambda e, a: a + e, shocks=5), a, **options).parameters
        with pytest.warns(IndirectWarning, match="crashed with SIGKILL at a=0.90|simulations gave no") as caught:
            table = pmi.ReferenceTable.simulate(simulator, a, checkpoint=tmp_path, **options)
    assert len(caught) - 1 == table.failures == everything["a"].between(0.9, 0.91).sum() > 0


def test_a_replication_that_crashes_is_one_failure():
    def estimator(data, seed):
        return die() if os.getpid() != PARENT and seed % 4 == 0 else pmi.fit()

    options = {"data": lambda rng: iv_data(rng), "n_jobs": 2, "random_seed": 1, "progressbar": False}
    with pytest.warns(IndirectWarning, match="of 10 replications failed"):
        study = pmi.monte_carlo({"b": 2}, 10, estimator=estimator, model=iv_model()[0], **options)
    assert study.messages["message"].str.contains("crashed with SIGKILL").any()


def test_a_study_on_one_core_starts_no_process(monkeypatch):
    seen = []

    def sample(**options):
        seen.append((options["cores"], options["progressbar"]))
        raise InputError("enough")

    monkeypatch.setattr(pm, "sample", sample)
    monkeypatch.setattr("pymc_indirect._sampling.choice._MOST_TEMPERED_LIKELIHOOD", 0)  # so that NUTS is chosen
    with pm.Model(), pytest.raises(InputError, match="enough"):
        ETEL("m", [pm.Data("y", np.linspace(0, 2, 30)) - pm.Normal("mu", 0, 5)])
        data = lambda rng: {"y": rng.normal(1, 1, 30)}  # noqa: E731
        pmi.monte_carlo({"mu": 1.0}, 2, data=data, estimator="sample", n_jobs=1, progressbar=False)
    assert seen == [(1, False)] * 2


def test_a_long_step_says_how_long_is_left(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0.1)
    with caplog.at_level(logging.INFO, "pymc"):
        ridge(slow(), budget=80)
    assert any("first step" in line and "s left" in line for line in caplog.messages)
