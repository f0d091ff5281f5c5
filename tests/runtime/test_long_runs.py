"""Workers, checkpoints and interruptions: however a run goes, it ends with the same table."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from toys import TESTS, iv_data, iv_model

import pymc_indirect as pmi
from pymc_indirect.errors import CheckpointMismatchError, FileFormatError, IndirectWarning


def run(*, sigma=1.0, noise=1.0, lowest=-np.inf, hook=lambda mu: None, **options):
    with pm.Model():
        mu = pm.Normal("mu", 0, sigma)
        pm.Potential("cut", pm.math.switch(mu > lowest, 0, -np.inf))
        simulator = pmi.Simulator(lambda e, mu: (hook(mu), mu + noise * e)[1], shocks=5)
        options = {"draws": 2000, "random_seed": 1, "n_jobs": 1, "progressbar": False} | options
        table = pmi.ReferenceTable.simulate(simulator, mu, auxiliary=pmi.auxiliary.Moments(), **options)
    return pd.concat([table.parameters, table.statistics], axis=1)


@pytest.fixture(scope="module")
def undisturbed():
    return run()


def dying_once(marker, value):
    """Kills the worker that first simulates ``value``."""
    parent = os.getpid()

    def hook(mu):
        if mu == value and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    return hook


def test_a_local_worker_may_die(undisturbed, tmp_path):
    assert run(n_jobs=2, hook=dying_once(tmp_path / "died", undisturbed["mu"][900])).equals(undisturbed)
    assert (tmp_path / "died").exists()


def test_a_killed_run_resumes(undisturbed, tmp_path):
    code = (
        "from runtime.test_long_runs import *;"
        f"run(checkpoint={str(tmp_path)!r}, n_jobs=2, hook=lambda mu: time.sleep(0.003))"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=TESTS) as process:
        while len(list(tmp_path.glob("chunk*"))) < 5 and process.poll() is None:
            time.sleep(0.01)
        time.sleep(np.random.default_rng(0).uniform(0, 0.5))
        process.kill()
    stored, calls = len(list(tmp_path.glob("chunk*"))), []
    assert 5 <= stored < 50
    assert run(checkpoint=tmp_path, random_seed=None, hook=calls.append).equals(undisturbed)
    assert len(calls) < 40 * (52 - stored)


def test_ctrl_c_keeps_the_rows_so_far(undisturbed, tmp_path):
    def interrupt(mu):
        if mu == undisturbed["mu"][1010]:
            raise KeyboardInterrupt

    with pytest.warns(IndirectWarning, match="kept 1000 of 2000 draws"):
        assert run(hook=interrupt, checkpoint=tmp_path).equals(undisturbed[:1000])
    damaged = tmp_path / "chunk-000003.npz"
    damaged.write_bytes(damaged.read_bytes()[:200])
    with pytest.warns(IndirectWarning, match="truncated.*repeated"):
        assert run(checkpoint=tmp_path).equals(undisturbed)


def test_a_changed_model_is_refused(tmp_path):
    run(checkpoint=tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change in [{"sigma": 1.01}, {"noise": 1.01}, {"lowest": -2.9}, {"random_seed": 2}, {"draws": 3000}]:
        with pytest.raises(CheckpointMismatchError, match="another model or other settings"):
            run(checkpoint=tmp_path, **change)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(FileFormatError, match="not a checkpoint"):
        run(checkpoint=Path(__file__).parent)


def test_a_study_resumes_and_refuses_another_estimator(tmp_path):
    options = {"data": lambda rng: iv_data(rng), "checkpoint": tmp_path, "progressbar": False, "n_jobs": 1}
    first = pmi.monte_carlo({"b": 2}, 6, model=iv_model()[0], **options)
    (tmp_path / "chunk-000004.npz").unlink()
    assert pmi.monte_carlo({"b": 2}, 6, model=iv_model()[0], **options).results.equals(first.results)
    with pytest.raises(CheckpointMismatchError):
        pmi.monte_carlo({"b": 2}, 6, model=iv_model(weights="identity")[0], **options)
