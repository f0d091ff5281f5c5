"""Public .mod files, unedited, against Dynare's numbers; and how many steady states are found without help.

python dynare_files.py PATH/TO/DSGE_mod dynare-files.json

The collection is JohannesPfeifer/DSGE_mod, which is under the GPL and is not part of this package. The JSON file has,
for each model, steady states, variances and second-order means from Dynare, in levels.
"""

import json
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import show, start

import pymc_indirect as pmi
from pymc_indirect.dsge import steady_state
from pymc_indirect.dsge.system import System

TOLERANCE = 1e-6


def miss(ours, theirs, floor):
    return abs(ours - theirs) / max(abs(theirs), floor) if np.isfinite(ours) else np.inf


def compared(model, reference):
    solution = model.solve(**model.calibration)
    steady = solution.steady_state
    variances = pd.Series(solution.autocovariances().values[0].diagonal(), model.variables)
    if "loglinear" in model.options:  # Dynare's numbers here were made without that option
        steady = np.exp(steady)
        variances *= steady**2
    ours = {"steady_state": steady, "variance": variances}
    if any("pruned_second_order_mean" in numbers for numbers in reference.values()):
        ours["pruned_second_order_mean"] = solution.second_order().mean
    floors = {"steady_state": 1e-3, "variance": 1e-12, "pruned_second_order_mean": 1e-3}
    return {
        key: max(
            miss(ours[key][name], numbers[key], floors[key]) for name, numbers in reference.items() if key in numbers
        )
        for key in ours
    }


def found_without_help(model):
    """Whether a search from the default guesses ends at the file's steady state; None for a linear model."""
    if model._system.linear:
        return None
    known = np.array([model.calibration[name] for name in model.parameters])
    bare = System(replace(model._system.specification, given={}, guess={}))
    with np.errstate(all="ignore"):
        try:
            found = steady_state.find(bare, known)[0]
        except pmi.errors.SolutionError:
            return "none"
        is_same = np.allclose(found, steady_state.find(model._system, known)[0], rtol=1e-5, atol=1e-7)
    return "the file's" if is_same else "another"


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore")
    rows = {}
    for name, entry in json.loads(Path(sys.argv[2]).read_text())["files"].items():
        row = rows[Path(name).stem] = {"in scope": not (entry["ramsey"] or entry["external_steady_state"])}
        try:
            began = time.perf_counter()
            model = pmi.dsge.read_mod(Path(sys.argv[1], name))
            row["ms to read"] = round(1000 * (time.perf_counter() - began))
            misses = compared(model, entry["variables"])
            row |= {key: f"{value:.0e}" for key, value in misses.items()} | {"agrees": max(misses.values()) < TOLERANCE}
            row["search finds"] = found_without_help(model)
        except pmi.errors.IndirectError as error:
            row["refused"] = str(error).partition("\n")[0][:150]
    table = pd.DataFrame(rows).T
    show("Largest relative differences", table.drop(columns="refused").fillna(""))
    print(*(f"{name}: {reason}" for name, reason in table["refused"].dropna().items()), sep="\n")
    print(
        f"\n{table['agrees'].eq(True).sum()} of {table['in scope'].sum()} agree, and {table['agrees'].eq(False).sum()} "
        "do not."
    )
    print("Steady states of nonlinear models, without a guess:", table["search finds"].value_counts().to_dict())
