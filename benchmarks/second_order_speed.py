"""The second-order solution beside Dynare's, on Octave. The arguments are .mod files whose analysis is a stoch_simul.

Each side is timed from the parameters to the coefficients, steady state and first order included, at its best of 30.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import best_time, dynare_output, show, start

import pymc_indirect as pmi

REPEATS = 30

TIMING = f"""
stoch_simul(order = 2, irf = 0, nomoments, noprint);
best_ = inf;
for repeat_ = 1:{REPEATS}, clock_ = tic; resol(0, M_, options_, oo_); best_ = min(best_, toc(clock_)); end
dlmwrite('seconds.txt', best_);
"""


def dynare_seconds(path: Path) -> float:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(shutil.copytree(path.parent, Path(name) / "model"))
        model = re.split(r"(?m)^\s*stoch_simul", path.read_text(encoding="latin-1"))[0]
        (folder / "timed.mod").write_text(model + TIMING, encoding="latin-1")
        return float(dynare_output(folder, "timed", "seconds.txt").read_text())


def compare(path: Path) -> dict[str, float]:
    model = pmi.dsge.read_mod(path)
    ours = best_time(lambda: model.solve(**model.calibration).second_order(), REPEATS)
    theirs = dynare_seconds(path)
    return {
        "variables": len(model.variables),
        "ours, ms": 1e3 * ours,
        "Dynare, ms": 1e3 * theirs,
        "ratio": theirs / ours,
    }


if __name__ == "__main__":
    start()
    show("Second order", pd.DataFrame({Path(name).stem: compare(Path(name)) for name in sys.argv[1:]}).T, 2)
