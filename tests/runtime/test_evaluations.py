"""Calls of users' simulators: their count, their failures and their workers."""

import os

import numpy as np
import pytest

import pymc_indirect as pmi
from pymc_indirect._runtime.spreading import SpreadEvaluations
from pymc_indirect._runtime.workers import Workers


def test_workers_that_disagree_with_the_parent_are_refused():
    parent = os.getpid()
    with Workers(lambda points: points + (os.getpid() != parent), 2) as workers:
        workers.start()
        workers.call_cost = -1
        with pytest.raises(pmi.errors.InputError, match="other results in parallel"):
            SpreadEvaluations(workers, 10, lambda **_: None)(np.zeros((8, 1)))
