"""A block's checkpoint only grows, serves one run at a time, matches statistics by label, and names its limits."""

import errno
import json
import os
import shutil
import threading
import time
import warnings

import joblib
import numpy as np
import pymc as pm
import pytest
from costly.models import OBSERVED, SD, Calls, response, ridge
from toys import REFERENCE

import pymc_indirect as pmi
from pymc_indirect._runtime import locks, storage
from pymc_indirect.errors import CheckpointMismatchError, FileFormatError, IndirectWarning, InputError
from pymc_indirect.likelihoods import IndirectInference, SimulatedMoments

# With fewer moments the ridge is curved enough for its intervals to be doubted, which is not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")

NAMES = ["first", "second", "third", "fourth"]


def named(size, speed):
    return dict(zip(NAMES, response(size, speed), strict=True))


def labelled(names, fn=named, **options):
    observed = {name: OBSERVED[NAMES.index(name)] for name in names}
    with pm.Model():
        params = pm.Uniform("size", 0.1, 4), pm.Uniform("speed", 0.05, 4)
        return SimulatedMoments("m", fn, *params, observed=observed, covariance=[SD**2] * len(names), **options)


def estimate(block):
    return pmi.fit(model=block.model, intervals="asymptotic").params


def records(folder, kind="evaluation"):
    lines = (folder / "evaluations.txt").read_text().splitlines()
    return [record for line in lines if (record := json.loads(line.split("\t")[0]))["kind"] == kind]


def assert_true(block):
    table = block.evaluations.query("failure == ''")
    exact = response(table[["size"]].to_numpy(), table[["speed"]].to_numpy())
    np.testing.assert_allclose(table[block.statistics], exact[:, [NAMES.index(name) for name in block.statistics]])


def test_reordered_or_fewer_moments_reuse_what_is_stored(tmp_path):
    estimate(labelled(NAMES, checkpoint=tmp_path))
    stored = len(records(tmp_path))
    for names in (NAMES[::-1], ["fourth", "first", "third"], NAMES):
        block = labelled(names, checkpoint=tmp_path)
        np.testing.assert_allclose(estimate(block), estimate(labelled(names)), atol=2e-3)
        assert len(block.evaluations) >= stored
        assert_true(block)


def test_a_moment_that_is_not_stored_is_named(tmp_path):
    labelled(NAMES[:3], checkpoint=tmp_path)
    with pytest.raises(CheckpointMismatchError, match='lacks the statistics "fourth"'):
        labelled(NAMES[1:], checkpoint=tmp_path)
    with pytest.raises(CheckpointMismatchError, match="has 3 statistics and not 4"):
        ridge(checkpoint=tmp_path)


def test_a_run_with_fewer_moments_does_not_vouch_for_the_others(tmp_path):
    labelled(NAMES, Calls(named), checkpoint=tmp_path)
    edited = Calls(lambda size, speed: named(size, speed) | {"fourth": size})
    estimate(labelled(NAMES[:3], edited, checkpoint=tmp_path))
    with pytest.raises(CheckpointMismatchError, match="other results"):
        labelled(NAMES, edited, checkpoint=tmp_path)


def test_a_failure_of_a_moment_that_is_dropped_is_no_failure(tmp_path):
    def fn(size, speed):
        return named(size, speed) | ({"fourth": np.nan} if size > 2.5 else {})

    assert labelled(NAMES, fn, checkpoint=tmp_path).failures
    assert not labelled(NAMES[:3], fn, checkpoint=tmp_path).failures


def test_a_checkpoint_of_version_1_learns_its_labels(tmp_path):
    folder = shutil.copytree(REFERENCE / "evaluations-1", tmp_path / "copy")
    before = (folder / "evaluations.txt").read_bytes()
    labelled(NAMES, Calls(named), checkpoint=folder)
    block = labelled(NAMES[::-1], Calls(named), checkpoint=folder)
    assert len(block.evaluations) >= before.count(b'"evaluation"')
    assert_true(block)
    assert (folder / "evaluations.txt").read_bytes().startswith(before)
    with pytest.raises(FileFormatError, match=r"version 2.*Upgrade"):  # as an earlier release would read it
        storage.read(folder / "manifest.npz", "evaluations checkpoint", 1)


def test_the_stored_checkpoint_of_version_2_opens_whole(tmp_path):
    """Its runs had all the moments; then three in another order; then another shared a scratch file."""
    folder = shutil.copytree(REFERENCE / "evaluations-2", tmp_path / "copy")
    withdrawn = [point for record in records(folder, "withdrawn") for point in record["parameters"]]
    kept = {tuple(record["parameters"]) for record in records(folder) if record["parameters"] not in withdrawn}
    assert withdrawn and records(folder, "witness") and len(records(folder, "names")) > 1

    block = labelled(["third", "first", "fourth"], Calls(named), checkpoint=folder, budget=200)
    np.testing.assert_allclose(estimate(block), estimate(labelled(block.statistics)), atol=5e-3)
    assert kept <= set(zip(block.evaluations["size"], block.evaluations["speed"], strict=True))
    assert_true(block)


def test_simulated_covariances_are_matched_by_label_too(tmp_path):
    y = np.random.default_rng(1).normal(1, 2, 200)
    statistics = {"mean": np.mean, "sd": np.std, "median": np.median}

    def build(names, **options):
        simulator = pmi.Simulator(lambda e, mean: mean + 2 * e, shocks=len(y))
        auxiliary = lambda y: {name: statistics[name](y) for name in names}  # noqa: E731
        options |= {"auxiliary": auxiliary, "observed": y, "random_seed": 1, "covariance_draws": 60}
        with pm.Model():
            return IndirectInference("y", simulator, pm.Uniform("mean", -5, 5), **options)

    build(["mean", "sd", "median"], checkpoint=tmp_path)
    for names in (["median", "mean", "sd"], ["sd", "mean"]):
        block, fresh = build(names, checkpoint=tmp_path), build(names)
        np.testing.assert_allclose(block.covariance, fresh.covariance, rtol=1e-6)
        assert block.binding.simulations < fresh.binding.simulations


def with_constant(folder, interest, noise=lambda: 0.0):
    with pm.Model(model=None):
        moments = lambda saving, interest: [saving * (1 + interest) + noise()]  # noqa: E731
        options = {"observed": [2.0], "covariance": [0.01], "checkpoint": folder}
        return SimulatedMoments("m", moments, pm.Uniform("saving", 0, 5), interest, **options)


def test_a_refused_run_removes_nothing_and_leaves_nothing_in_use(tmp_path):
    with_constant(tmp_path, 0.0)
    before = (tmp_path / "evaluations.txt").read_bytes()
    with pytest.warns(IndirectWarning, match="none of the"), pytest.raises(InputError, match="own randomness"):
        with_constant(tmp_path, 1.0, np.random.default_rng(0).random)
    assert (tmp_path / "evaluations.txt").read_bytes().startswith(before)
    with pytest.warns(IndirectWarning, match="none of the"):
        assert estimate(with_constant(tmp_path, 1.0))["saving"] == pytest.approx(1)


def test_a_checkpoint_that_is_not_used_says_so(tmp_path):
    with_constant(tmp_path, 0.1)
    with pytest.warns(IndirectWarning, match=f"none of the {len(records(tmp_path))} evaluations .* last digit"):
        with_constant(tmp_path, np.nextafter(0.1, 1))


def test_the_failures_of_a_function_that_never_worked_are_not_held_against_its_repair(tmp_path):
    with pytest.raises(InputError, match="failed at the initial point"):
        with_constant(tmp_path, 0.0, lambda: np.nan)
    for _ in range(2):
        assert not with_constant(tmp_path, 0.0).failures


def test_a_timeout_is_tried_again_under_a_longer_one_only(tmp_path):
    def run(timeout, seconds):
        def moments(rate):
            time.sleep(seconds if rate > 4.4 else 0)
            return [rate]

        with joblib.parallel_config(n_jobs=2), pm.Model():
            options = {"observed": [2.0], "covariance": [0.01], "checkpoint": tmp_path, "timeout": timeout}
            return SimulatedMoments("m", moments, pm.Uniform("rate", 0, 5), **options).evaluations

    with pytest.warns(IndirectWarning, match="passed its timeout"):
        late = run(0.5, 60).query("failure != ''")["rate"]
    with pytest.warns(IndirectWarning, match="passed its timeout"):
        assert set(run(0.5, 0).query("failure != ''")["rate"]) == set(late)
    for timeout, seconds in [(30, 0), (0.5, 60)]:  # once it is known, a shorter timeout no longer matters
        table = run(timeout, seconds)
        assert set(late) <= set(table["rate"]) and (table["failure"] == "").all()


def test_a_budget_that_was_spent_on_timeouts_serves_a_run_with_a_longer_one(tmp_path):
    def estimate(timeout, seconds):
        def moments(rate):
            time.sleep(seconds if rate > 3 else 0)
            return [rate, rate**2]

        with joblib.parallel_config(n_jobs=2), pm.Model(), warnings.catch_warnings(action="ignore"):
            options = {"observed": [4, 16], "covariance": [0.01, 0.1], "checkpoint": tmp_path, "timeout": timeout}
            SimulatedMoments("m", moments, pm.Uniform("rate", 0, 5), budget=40, **options)
            return pmi.fit().params["rate"]

    assert estimate(0.25, 60) == pytest.approx(3, abs=0.05)
    assert estimate(60, 0) == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("rival", ["process", "thread"])
def test_a_second_run_is_refused_while_the_first_is_at_work(tmp_path, monkeypatch, rival):
    monkeypatch.setattr(locks, "_WAIT_SECONDS", 0.05)
    refusals = []

    def is_refused():
        try:
            with_constant(tmp_path, 0.0)
        except InputError as error:
            return f"{tmp_path} is in use by another run" in str(error)
        return False

    def start_rival():
        if not refusals and rival == "thread":
            (thread := threading.Thread(target=lambda: refusals.append(is_refused()))).start()
            thread.join()
        elif not refusals:
            if not (child := os.fork()):
                try:
                    os._exit(is_refused())
                finally:
                    os._exit(2)
            refusals.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 1)
        return 0.0

    with_constant(tmp_path, 0.0, start_rival)
    assert refusals == [True]
    assert not is_refused()


def test_a_block_tests_what_another_run_has_added_meanwhile(tmp_path):
    with pm.Model() as model:
        interest = pm.Data("interest", 0.0)
        options = {"observed": [2.0], "covariance": [0.01], "checkpoint": tmp_path}
        SimulatedMoments("m", lambda saving, r: [saving * (1 + r)], pm.Uniform("saving", 0, 5), interest, **options)
    with pytest.warns(IndirectWarning, match="none of the"):
        with_constant(tmp_path, 1.0, lambda: 0.5)
    with model, pytest.raises(CheckpointMismatchError, match="other results"):
        pm.set_data({"interest": 1.0})
        pmi.fit()


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_study_leaves_the_blocks_checkpoint_alone(tmp_path, n_jobs):
    block = with_constant(tmp_path, 0.0)
    before = (tmp_path / "evaluations.txt").read_bytes()
    pmi.monte_carlo({"saving": 2}, 3, model=block.model, n_jobs=n_jobs, random_seed=1, progressbar=False)
    assert (tmp_path / "evaluations.txt").read_bytes() == before


def test_a_full_disk_names_the_folder_and_the_run_can_go_on(tmp_path, monkeypatch):
    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    block = with_constant(tmp_path / "block", 0.0)
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", no_space)
        with pytest.raises(OSError, match=f"{tmp_path / 'block'} cannot be written .*No space"):
            block.update(observed=[3.0])
        with pytest.raises(OSError, match=f"{tmp_path / 'study'} cannot be written"):
            pmi.monte_carlo({"saving": 2}, 2, model=block.model, checkpoint=tmp_path / "study", progressbar=False)
    assert estimate(block.update(observed=[3.0]))["saving"] == pytest.approx(3)
