"""On Dask, workers that die, freeze, join late or hold another model cost time, and never the run or its result."""

import os
import signal
import sys
import threading
import time
import types

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client, Future, LocalCluster, get_worker
from runtime.test_long_runs import dying_once, run
from toys import TESTS, iv_data, iv_model

import pymc_indirect as pmi
from pymc_indirect._runtime import cluster as cluster_module
from pymc_indirect._runtime.lost import Lost
from pymc_indirect._runtime.workers import Workers
from pymc_indirect.errors import IndirectWarning, InputError
from pymc_indirect.likelihoods import SimulatedMoments

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")

# Even without a dashboard a scheduler answers HTTP, so each is given a free port.
LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": 50,
}


@pytest.fixture(scope="module")
def processes():
    """Two workers, each of which takes seconds to import PyMC. The tests that kill one are the last to use them."""
    with LocalCluster(n_workers=2, threads_per_worker=2, **LOCAL) as cluster, Client(cluster) as client:
        client.upload_file(str(TESTS / "toys.py"))
        yield client


@pytest.fixture
def client(processes):
    with joblib.parallel_config(backend="dask", client=processes):
        yield processes


def wage(fn, **options):
    with pm.Model():
        block = SimulatedMoments("m", fn, pm.Uniform("wage", 0, 5), observed=[1.6], covariance=[0.01], **options)
        return pmi.fit().params["wage"], block


def test_a_study_has_the_results_of_one_core(client):
    def study(**options):
        options |= {"data": lambda rng: iv_data(rng), "random_seed": 1, "progressbar": False}
        return pmi.monte_carlo({"a": 1, "b": 2}, 12, model=iv_model()[0], **options).results

    remote = study()
    with joblib.parallel_config(backend="loky"):
        pd.testing.assert_frame_equal(remote, study(n_jobs=1), check_exact=True)


def test_the_function_is_sent_once(client, monkeypatch):
    large, sent = np.ones(500_000), []
    scatter, submit = client.scatter, client.submit

    def size(*contents):
        return len(cloudpickle.dumps([one for one in contents if not isinstance(one, Future)]))

    monkeypatch.setattr(client, "scatter", lambda data, *a, **k: sent.append(size(data)) or scatter(data, *a, **k))
    monkeypatch.setattr(client, "submit", lambda *a, **k: sent.append(size(*a)) or submit(*a, **k))
    with Workers(lambda i: large[i] + i, None) as workers:
        workers.start()
        assert workers.map(range(20)) == list(range(1, 21))
    assert len(sent) > 20 and large.nbytes < sum(sent) < 1.1 * large.nbytes


def test_a_hung_evaluation_is_a_failure_and_a_frozen_worker_changes_nothing(client, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "_GRACE_SECONDS", 0.5)
    workers = set(client.run(os.getpid).values())

    def moments(wage):
        if wage > 4.7:
            time.sleep(60)
        if wage < 1 and os.getppid() in workers and not (tmp_path / "frozen").exists():
            (tmp_path / "frozen").touch()
            os.kill(os.getppid(), signal.SIGSTOP)
        return [wage]

    try:
        with pytest.warns(IndirectWarning, match="passed its timeout of 1 s at wage=4"):
            estimate, block = wage(moments, timeout=1)
    finally:
        for pid in workers:
            os.kill(pid, signal.SIGCONT)
    assert (tmp_path / "frozen").exists()
    assert estimate == pytest.approx(1.6)
    assert ((block.evaluations["failure"] != "") == (block.evaluations["wage"] > 4.7)).all()


def test_a_worker_with_another_model_is_left_out_and_all_are_refused(client, monkeypatch):
    def set_tax(tax):
        sys.modules.setdefault("settings_of_a_user", types.ModuleType("settings_of_a_user")).TAX = tax

    def net(wage):
        time.sleep(0.02)
        return (1 - sys.modules["settings_of_a_user"].TAX) * wage

    monkeypatch.setitem(sys.modules, "settings_of_a_user", types.ModuleType("settings_of_a_user"))
    set_tax(0.2)
    client.run(set_tax, 0.0)
    with pytest.raises(InputError, match="new worker gets other results"):
        wage(lambda wage: [net(wage)], timeout=60)

    good, bad = client.nthreads()
    client.run(set_tax, 0.2, workers=[good])
    with Workers(net, None) as workers, pytest.warns(IndirectWarning, match=f"{bad} is left out"):
        workers.start()
        np.testing.assert_allclose(workers.map(np.arange(1.0, 41)), 0.8 * np.arange(1.0, 41))


def test_a_table_is_the_same_if_a_worker_is_lost(client, tmp_path):
    with joblib.parallel_config(backend="loky"):
        undisturbed = run()
    assert run(n_jobs=None, hook=dying_once(tmp_path / "died", undisturbed["mu"][900])).equals(undisturbed)
    assert (tmp_path / "died").exists()


def test_a_task_that_kills_its_worker_every_time_is_lost_alone(client):
    def fatal_at_three(number):
        return os.kill(os.getpid(), signal.SIGKILL) if number == 3 else float(number)

    with Workers(fatal_at_three, None) as workers:
        workers.start()
        results = dict(workers.as_completed(range(8)))
    assert results == {number: float(number) for number in range(8)} | {3: Lost("crashed with SIGKILL")}


def test_a_cluster_is_used_from_its_first_worker_and_as_it_grows():
    def place(_):
        time.sleep(0.02)
        try:
            return 1.0, get_worker().address
        except ValueError:
            return 1.0, "here"

    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as client,
        joblib.parallel_config(backend="dask", client=client),
        Workers(place, None) as workers,
    ):
        workers.start()
        threading.Timer(0.3, cluster.scale, [1]).start()
        places = []
        for _, (_, address) in workers.as_completed(range(80)):
            places.append(address)
            if len(places) == 5:
                cluster.scale(2)
        assert set(places) == set(client.nthreads()) and len(set(places)) == workers.count == 2
        assert len(set(places[:5])) == 1
