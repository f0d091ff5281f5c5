"""Smets and Wouters' estimation from its .mod file, beside Dynare on Octave.

    dynare_estimation.py dynare FOLDER DRAWS OUTPUT    runs Dynare's Metropolis, and keeps its draws in OUTPUT (.npz)
    dynare_estimation.py ours FOLDER [OUTPUT]          runs ours, and compares it with those

FOLDER is Smets_Wouters_2007 in the public collection JohannesPfeifer/DSGE_mod. Both sides start the filter from the
stationary law and leave out four periods. Dynare is given the file's mode for free, and is charged processor time.
"""

import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import dynare_output, show, start
from scipy.io import loadmat

import pymc_indirect as pmi
from pymc_indirect.likelihoods import StateSpace

NAME = "Smets_Wouters_2007"
FIRST = 71
"""The paper's sample starts at this row, in 1965."""

PRESAMPLE = 4
BURN_IN = 0.1

ESTIMATION = """
began_ = cputime;
estimation(datafile=usmodel_data, mode_file=usmodel_mode, mode_compute=0, first_obs={first},
    presample={presample}, lik_init=1, mh_replic={draws}, mh_nblocks=1, mh_jscale=0.3,
    nograph, nodiagnostic, plot_priors=0);
seconds_ = cputime - began_;
names_ = char(bayestopt_.name);
save('-v6', 'timing.mat', 'seconds_', 'names_');
"""


def run_dynare(folder: Path, draws: int, output: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        copy = Path(shutil.copytree(folder, Path(name) / "model"))
        model = (copy / f"{NAME}.mod").read_text(encoding="latin-1").partition("\nestimation(")[0]
        (copy / f"{NAME}.mod").write_text(
            model + ESTIMATION.format(first=FIRST, presample=PRESAMPLE, draws=draws), "latin-1"
        )
        timing = loadmat(dynare_output(copy, NAME, "timing.mat"))
        files = (copy / NAME / "metropolis").glob("*_mh*_blck1.mat")
        ordered = sorted(files, key=lambda path: int(re.findall(r"_mh(\d+)_", path.name)[0]))
        chain = np.vstack([loadmat(path)["x2"] for path in ordered])
    np.savez(output, chain=chain, names=np.char.strip(timing["names_"]), seconds=timing["seconds_"].item())


def run_ours(folder: Path, theirs: Path | None) -> None:
    began = time.perf_counter()
    dsge = pmi.dsge.read_mod(folder / f"{NAME}.mod")
    series = loadmat(folder / "usmodel_data.mat")
    data = pd.DataFrame({name: series[name].ravel() for name in dsge.observables}).iloc[FIRST - 1 :]
    with pm.Model():
        StateSpace("us", dsge.solve(**dsge.calibration | dsge.priors()), observed=data, presample=PRESAMPLE)
        idata = pmi.sample(random_seed=0, progressbar=False)
    seconds = time.perf_counter() - began
    ours = az.summary(idata, round_to=6)
    least = ours["ess_bulk"].min()
    print(
        f"Ours: {seconds:.0f} s from the file to the draws; least effective size {least:.0f}, {least / seconds:.2f} a "
        f"second; R-hat up to {ours['r_hat'].max():.3f}; {int(idata.sample_stats['diverging'].sum())} divergences"
    )
    if theirs is None:
        return

    stored = np.load(theirs)
    names = [name if name in ours.index else f"stderr_{name}" for name in stored["names"]]
    chain = pd.DataFrame(stored["chain"], columns=names).iloc[round(BURN_IN * len(stored["chain"])) :]
    their_least = min(float(az.ess(chain[name].to_numpy()[None])) for name in names)
    their_rate = their_least / stored["seconds"]
    print(
        f"Dynare: {stored['seconds']:.0f} s on one core for {len(stored['chain'])} draws; least effective size "
        f"{their_least:.0f}, {their_rate:.3f} a second. Ours is {least / seconds / their_rate:.0f} times that."
    )
    gaps = (ours["mean"] - chain.mean()).abs() / ours["sd"]
    show("The largest gaps between the posterior means, in standard deviations", gaps.nlargest(5).to_frame("gap"))


if __name__ == "__main__":
    start()
    if sys.argv[1] == "dynare":
        run_dynare(Path(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
    else:
        run_ours(Path(sys.argv[2]), Path(sys.argv[3]) if sys.argv[3:] else None)
