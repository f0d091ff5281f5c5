"""Where the README's example spends its time, in a fresh process with warm caches."""

import re
import subprocess
import sys
import time
from pathlib import Path

code = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text(), re.DOTALL)[0]
STAGES = {
    "import pymc_indirect": "importing ArviZ and PyMC",
    "def moving_average": "importing the package",
    "    result =": "building the block",
    "    idata =": "pmi.fit",
    "print(": "pmi.sample",
}
for line, stage in STAGES.items():
    indent = line[: len(line) - len(line.lstrip())]
    code = code.replace(f"\n{line}", f"\n{indent}lap({stage!r})\n{line}", 1)
LAP = """import sys, time
laps = [time.perf_counter()]
def lap(stage):
    laps.append(time.perf_counter())
    print(f"lap: {stage} {laps[-1] - laps[-2]:.2f} s", file=sys.stderr)
"""
for _ in range(3):  # the first run fills the caches
    began = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-c", f"{LAP}{code}lap('summaries')"], capture_output=True, text=True, check=True
    )
    print(f"{time.perf_counter() - began:.1f} s in all:", ", ".join(re.findall("lap: (.*)", run.stderr)))
