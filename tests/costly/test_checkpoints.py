"""A block's checkpoint: a run that is killed, continued or changed loses nothing, and uses nothing stale."""

import os
import shutil
import signal
import subprocess
import sys
import warnings

import joblib
import numpy as np
import pymc as pm
import pytest
from costly.models import BOUNDS, OBSERVED, QUIET, SD, Calls, draws_of, response, ridge
from costly.test_budgets import indirect
from toys import TESTS

import pymc_indirect as pmi
from pymc_indirect.errors import CheckpointMismatchError, FileFormatError, IndirectWarning
from pymc_indirect.likelihoods import SimulatedMoments


@pytest.fixture(autouse=True)
def one_core():
    """Calls on workers would not be counted, and a busy machine can make any function look worth them."""
    with joblib.parallel_config(n_jobs=1):
        yield


class Stop(BaseException):
    pass


def stopping_at(count):
    def fn(size, speed):
        if len(calls) == count:
            raise Stop
        return response(size, speed)

    calls = Calls(fn)
    return calls


def script(fn, folder, draws=True, **options):
    block = ridge(fn, checkpoint=folder, **options)
    result = pmi.fit(model=block.model)
    return np.append(result.params, draws_of(pmi.sample(50, model=block.model, **QUIET)) if draws else [])


@pytest.mark.parametrize("budget", [None, 150])
def test_the_same_script_resumes_to_the_same_result(tmp_path, budget):
    whole = Calls()
    expected = script(whole, None, budget=budget)
    finished = set()
    for count in (2, 20, 30, 40, 30, None):
        calls = stopping_at(count)
        if count is None:
            np.testing.assert_array_equal(script(calls, tmp_path, budget=budget), expected)
        else:
            with pytest.raises(Stop):
                script(calls, tmp_path, budget=budget)
            calls.points.pop()
        assert len(calls) - len(set(calls.points) - finished) <= 3  # one repeat for each public call
        finished |= set(calls.points)
    assert finished == set(whole.points)
    np.testing.assert_array_equal(script(last := Calls(), tmp_path, budget=budget), expected)
    assert len(last) == 3  # for the constructor, the fit and the draws


def killed_at_the_fortieth_call(folder):
    def fn(size, speed):
        if len(calls) == 40:
            os.kill(os.getpid(), signal.SIGKILL)
        return response(size, speed)

    with joblib.parallel_config(n_jobs=1):
        script(calls := Calls(fn), folder, budget=150)


def test_kill_9(tmp_path):
    code = f"from costly.test_checkpoints import *; killed_at_the_fortieth_call({str(tmp_path)!r})"
    assert subprocess.run([sys.executable, "-c", code], cwd=TESTS).returncode == -signal.SIGKILL
    with (tmp_path / "evaluations.txt").open("ab") as file:
        file.write(b'{"kind": "evalu')
    whole, rest = Calls(), Calls()
    expected = script(whole, None, budget=150)
    np.testing.assert_array_equal(script(rest, tmp_path, budget=150), expected)
    assert len(rest) <= len(whole) - 38
    np.testing.assert_array_equal(script(Calls(), tmp_path, budget=150), expected)


CHANGES = {
    "budget": {"budget": 200},
    "weights": {"weights": np.diag([1.0, 2, 3, 4]) / SD**2},
    "data": {"observed": OBSERVED + 0.01},
    "priors": {"bounds": BOUNDS | {"size": (0.3, 3.0)}},
}


@pytest.mark.parametrize("budget", [None, 150])
@pytest.mark.parametrize("change", CHANGES)
def test_changed_settings_reuse_evaluations_and_can_be_resumed_too(tmp_path, change, budget):
    first, options = Calls(), {"budget": budget} | CHANGES[change]
    script(first, tmp_path / "a", draws=False, budget=budget)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    fresh, continued = Calls(), Calls()
    expected = script(fresh, None, draws=False, **options)
    result = script(continued, tmp_path / "a", draws=False, **options)
    np.testing.assert_allclose(result, expected, atol=5e-3)
    assert len(continued) < 0.75 * len(fresh)
    assert len(set(continued.points) & set(first.points)) in (1, 2)  # for the constructor and the fit
    assert len(set(continued.points) | set(first.points)) <= (options["budget"] or np.inf)

    if len(continued) > 5:
        with pytest.raises(Stop):
            script(stopping_at(5), tmp_path / "b", draws=False, **options)
    np.testing.assert_array_equal(script(Calls(), tmp_path / "b", draws=False, **options), result)


def test_evaluations_are_found_again_through_another_parameterisation(tmp_path):
    script(Calls(), tmp_path, draws=False, budget=80)
    calls = Calls()
    with pm.Model():
        size, speed = pm.math.exp(pm.Normal("log_size")), pm.Uniform("speed", 0.05, 4)
        options = {"observed": OBSERVED, "covariance": np.full(4, SD**2), "budget": 80, "checkpoint": tmp_path}
        SimulatedMoments("m", calls, size, speed, **options)
        assert pmi.fit().converged
    assert len(calls) < 30  # a new run takes 55


def test_a_changed_simulator_is_detected(tmp_path):
    def original(size, speed):
        return response(size, speed)

    def edited(size, speed):
        return response(size, speed) if size < 100 else np.nan

    ridge(original, checkpoint=tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(CheckpointMismatchError, match="other results"):
        ridge(lambda size, speed: response(size, 1.001 * speed), checkpoint=tmp_path)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.warns(IndirectWarning, match="code has changed"):
        ridge(edited, checkpoint=tmp_path)
    with pytest.raises(FileFormatError, match="not a checkpoint"):
        ridge(checkpoint=TESTS)


def test_a_damaged_line_is_repeated_and_never_used(tmp_path):
    expected = script(response, tmp_path, draws=False)
    path = tmp_path / "evaluations.txt"
    lines = path.read_text().splitlines(keepends=True)
    lines[30] = lines[30].replace('"statistics": [0.', '"statistics": [1.')
    path.write_text("".join(lines))
    with pytest.warns(IndirectWarning, match="1 damaged line"):
        np.testing.assert_allclose(script(response, tmp_path, draws=False), expected, rtol=1e-5)


def test_indirect_inference_keeps_its_seed_and_its_simulated_covariance(tmp_path):
    def run(seed):
        calls = Calls(lambda e, mean, sd: mean + sd * e)
        block = indirect(
            None, lambda e, mean, sd: calls(e, mean, sd), random_seed=seed, checkpoint=tmp_path, budget=100
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmi.errors.CoverageWarning)
            return pmi.fit(model=block.model), len(calls)

    (first, calls), (second, fewer) = run(1), run(None)
    assert second.params.equals(first.params)
    assert second.cov.equals(first.cov)
    assert fewer < 80 < 500 < calls


def test_the_stored_checkpoint_of_version_1_opens_whole(tmp_path):
    stored = TESTS / "reference" / "evaluations-1"
    shutil.copytree(stored, tmp_path / "copy")
    calls = Calls()
    block = ridge(calls, budget=60, checkpoint=tmp_path / "copy")
    result = pmi.fit(model=block.model)
    assert len(block.evaluations) >= (stored / "evaluations.txt").read_text().count('"evaluation"') > 40
    assert len(calls) < 15
    np.testing.assert_allclose(result.params, pmi.fit(model=ridge().model).params, atol=5e-3)
