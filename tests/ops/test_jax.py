"""Blocks under JAX. Its threads rule out forked workers, so the checks run in a process of their own."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(importlib.util.find_spec("numpyro") is None, reason="needs the jax extra")
def test_blocks_under_jax():
    script = Path(__file__).with_name("under_jax.py")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr[-3000:]
