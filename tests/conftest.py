import json
import logging
from pathlib import Path

import arviz  # noqa: F401  ArviZ 0 writes a file on its first import of the day, and workers would race to do so
import matplotlib
import pytest
from matplotlib import pyplot
from toys import REFERENCE

matplotlib.use("agg")

SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def quiet_pymc(caplog):
    caplog.set_level(logging.INFO, logger="pymc")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def shared_data():
    """Finds a data set that may not be redistributed, or skips."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not available")
        return SHARED / name

    return find


@pytest.fixture
def dynare_results():
    return lambda name: json.loads((REFERENCE / f"{name}.json").read_text())
