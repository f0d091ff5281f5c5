"""Checks the ends of the version range that ``pyproject.toml`` declares, each in a fresh environment.

``python version_range.py`` checks every end that its Python can install: PyMC 6 needs 3.12. Arguments go to pytest, in
place of the tests that touch the most of PyMC and PyTensor.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TESTS = ["tests/graph", "tests/test_properties.py", "tests/ops/test_ops.py", "tests/releases"]
TEST_TOOLS = ["pytest", "pytest-xdist", "h5netcdf", "h5py"]


def floors() -> list[str]:
    """Every declared lower bound, as a pin."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [f"{match[1]}=={match[2]}" for line in declared if (match := re.match(r"([\w-]+)>=([\d.]+)", line))]


def ends() -> dict[str, list[str]]:
    if sys.version_info < (3, 12):
        return {"every floor": floors(), "the last PyMC 5": ["pymc<6"]}
    return {
        "the first PyMC 6": ["pymc==6.0.0", "pytensor==3.0.2"],
        "PyMC 6.3.0, between two moves of PyTensor's modules": ["pymc==6.3.0"],
        "the newest of everything": [],
    }


def passes(pins: list[str], arguments: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "bin", "python")
        commands = [
            [python, "-m", "pip", "install", "--quiet", "--editable", ROOT, *pins, *TEST_TOOLS],
            [python, "-c", "import pymc, pytensor, pymc_indirect; print(pymc.__version__, pytensor.__version__)"],
            [python, "-m", "pytest", "--quiet", "--tb=short", "-n", "auto", *arguments],
        ]
        return all(subprocess.run(command, cwd=ROOT, check=False).returncode == 0 for command in commands)


if __name__ == "__main__":
    results = {name: passes(pins, sys.argv[1:] or TESTS) for name, pins in ends().items()}
    for name, passed in results.items():
        print(f"{'passed' if passed else 'FAILED'}: {name}")
    sys.exit(not all(results.values()))
