"""Whatever is fitted, edited, killed, resumed or refused, a result is that of a fresh run, and nothing is lost.

The environment variable ``SEQUENCE_EXAMPLES`` sets how many sequences are tried.
"""

import os
import signal
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pymc as pm
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pymc_indirect as pmi
from pymc_indirect.errors import CheckpointMismatchError, InputError
from pymc_indirect.likelihoods import SimulatedMoments

EXAMPLES = int(os.environ.get("SEQUENCE_EXAMPLES", 12))

OBSERVED = {"level": 2.0, "square": 4.1, "root": 1.4}


@dataclass(frozen=True)
class Script:
    """What the user has typed. ``periods`` is read from outside the function, and the rest goes to the block."""

    periods: int = 1
    interest: float = 0.0
    names: tuple[str, ...] = tuple(OBSERVED)
    shift: float = 0.0
    budget: int | None = None


def build(script, config, folder=None, disturbance=lambda: 0.0):
    def moments(saving, interest):
        wealth = saving * config["periods"] * (1 + interest) + disturbance()
        return {"level": wealth, "square": wealth**2, "root": np.sqrt(wealth)}

    observed = {name: OBSERVED[name] + script.shift for name in script.names}
    options = {"observed": observed, "covariance": [0.01] * len(observed), "budget": script.budget}
    with pm.Model():
        return SimulatedMoments(
            "m", moments, pm.Uniform("saving", 0.1, 5), script.interest, checkpoint=folder, **options
        )


def estimate(block):
    result = pmi.fit(model=block.model, intervals="asymptotic")
    return result.params["saving"], result.std_errors["saving"]


@cache
def fresh(script):
    return estimate(build(script, {"periods": script.periods}))


class Notebook:
    """One user's session, and what its checkpoint should hold."""

    def __init__(self, folder):
        self.folder = folder
        self.script = Script()
        self.config = {"periods": 1}
        self.blocks = []
        """Each with its script, and whether it has the checkpoint."""
        self.stored = {}
        """By the constant argument, the script that first wrote there."""

    def journal(self):
        path = self.folder / "evaluations.txt"
        return path.read_bytes() if path.exists() else b""

    def must_refuse(self, script):
        first = self.stored.get(script.interest, script)
        return first.periods != script.periods or not set(script.names) <= set(first.names)

    def edit(self, periods):
        self.config["periods"] = periods
        self.script = replace(self.script, periods=periods)

    def change(self, setting):
        self.script = replace(self.script, **setting)

    def start(self, with_checkpoint):
        """Run the script again, while the earlier blocks live on."""
        if with_checkpoint and self.must_refuse(self.script):
            with pytest.raises(CheckpointMismatchError):
                build(self.script, self.config, self.folder)
            return
        block = build(self.script, self.config, self.folder if with_checkpoint else None)
        if with_checkpoint:
            self.stored.setdefault(self.script.interest, self.script)
        self.blocks.append((block, self.script, with_checkpoint))
        self.fit(-1)

    def fit(self, which):
        if not self.blocks:
            return
        block, script, has_checkpoint = self.blocks[which % len(self.blocks)]
        script = replace(script, periods=self.script.periods, shift=self.script.shift, budget=None)
        observed = {name: OBSERVED[name] + script.shift for name in script.names}
        if has_checkpoint and self.must_refuse(script):
            with pytest.raises(CheckpointMismatchError):
                estimate(block)
            return
        if not np.array_equal(block.get("observed"), list(observed.values())):
            block.update(observed=observed)
        (found, error), (expected, expected_error) = estimate(block), fresh(script)
        assert found == pytest.approx(expected, abs=0.02 * expected_error)
        assert error == pytest.approx(expected_error, rel=0.02)

    def kill(self, calls):
        """Run the script in another process, which gets SIGKILL at this call of the function."""
        if not (child := os.fork()):
            main, counted = os.getpid(), []

            def disturbance():
                counted.append(None)
                if len(counted) == calls:
                    os.kill(main, signal.SIGKILL)
                return 0.0

            try:
                estimate(build(self.script, self.config, self.folder, disturbance))
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        self.stored.setdefault(self.script.interest, self.script)

    def refuse(self, interest):
        """Run a script that has forgotten its seed."""
        with pytest.raises(InputError):
            build(replace(self.script, interest=interest), self.config, self.folder, np.random.default_rng(0).random)


SETTINGS = st.one_of(
    st.fixed_dictionaries({"interest": st.sampled_from([0.0, 0.05])}),
    st.fixed_dictionaries({"names": st.lists(st.sampled_from(list(OBSERVED)), min_size=1, unique=True).map(tuple)}),
    st.fixed_dictionaries({"shift": st.sampled_from([0.0, 0.1])}),
    st.fixed_dictionaries({"budget": st.sampled_from([None, 1000])}),
)
STEPS = st.one_of(
    st.tuples(st.just("start"), st.booleans()),
    st.tuples(st.just("fit"), st.integers(0, 3)),
    st.tuples(st.just("edit"), st.sampled_from([1, 2])),
    st.tuples(st.just("kill"), st.integers(5, 40)),
    st.tuples(st.just("refuse"), st.sampled_from([0.0, 0.05, 0.1])),
    st.tuples(st.just("change"), SETTINGS),
)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="kills a forked run")
@settings(
    max_examples=EXAMPLES, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(st.booleans(), st.lists(STEPS, min_size=3, max_size=8))
def test_any_sequence_ends_as_a_fresh_run_would(with_checkpoint, steps):
    with tempfile.TemporaryDirectory() as folder, joblib.parallel_config(n_jobs=1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*none of the .* evaluations in the checkpoint")
        notebook = Notebook(Path(folder))
        for action, argument in [("start", with_checkpoint), *steps, ("fit", 0), ("start", True)]:
            before = notebook.journal()
            getattr(notebook, action)(argument)
            assert notebook.journal().startswith(before), "stored evaluations have disappeared"
