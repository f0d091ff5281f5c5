"""Calls of users' simulators: their count, their failures and their workers."""

import os
import sys

import joblib
import numpy as np
import pymc as pm
import pytest
from toys import N, location_scale, mean_and_sd, normal_model

import pymc_indirect as pmi
from pymc_indirect._runtime.evaluations import Batches, Counts, Evaluations
from pymc_indirect._runtime.spreading import Experience, Spreading


def test_workers_that_disagree_with_the_parent_are_refused():
    parent = os.getpid()
    slow = Experience(calls=2, points=1, seconds=1.0)
    with (
        Spreading(lambda points: points + (os.getpid() != parent), 10, n_jobs=2, experience=slow) as spreading,
        pytest.raises(pmi.errors.InputError, match="other results in parallel"),
    ):
        list(spreading.as_completed(np.zeros((8, 1))))


class Watched:
    """A simulator that counts its calls, and those that did not come through ``Evaluations.simulate``."""

    def __init__(self):
        self.calls = self.strays = 0

    def __call__(self, shocks, mu, sigma):
        frame = sys._getframe()
        while frame and frame.f_code is not Evaluations.simulate.__code__:
            frame = frame.f_back
        self.calls += 1
        self.strays += frame is None
        return location_scale(shocks, mu, sigma)


def test_every_call_of_a_simulator_passes_through_one_place_and_is_counted():
    watched = Watched()
    quiet = {"progressbar": False, "random_seed": 0}
    with joblib.parallel_config(n_jobs=1):
        model, block = normal_model(pmi.Simulator(watched, shocks=N, vectorized=True))
        with model:
            pmi.fit()
            pmi.diagnose(pmi.sample(200, chains=2, cores=1, **quiet))
            pmi.robust_test({"mu": 1.0, "sigma": 2.0})
            pmi.bootstrap(10, **quiet)
            model.compile_dlogp(mode="FAST_COMPILE")(model.initial_point())
        assert block.binding.simulations == watched.calls > 1000

        with pm.Model():
            simulator, priors = pmi.Simulator(watched, shocks=N), (pm.Normal("mu"), pm.HalfNormal("sigma"))
            pmi.ReferenceTable.simulate(simulator, *priors, auxiliary=mean_and_sd, draws=100, **quiet)
    assert watched.strays == 0


def test_batches_count_points_and_failures():
    batches = Batches(lambda points: np.where(points > 0, points, np.nan), width=1)
    batches(np.array([[1.0], [-1.0], [2.0]]))
    batches(np.array([[-1.0]]))
    assert batches.counts == Counts(evaluations=4, failures=2)
