"""Record what a release offers and what it writes, so that the tests can hold later releases to both.

Run it once for each PyMC generation, with that release installed:

    python tests/releases/pinning.py tests/releases/<commit>
"""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect.likelihoods import GMM, IndirectInference, SimulatedMoments

PANEL = pd.MultiIndex.from_product([range(12), range(5)], names=["unit", "time"]).delete([3, 17])
SERIES = np.arange(80) ** 2 % 17 / 4 - 1  # exact on every machine, as a checksum needs
TABLE_CHUNKS = 4
STUDY_CHUNKS = 6
BLOCK_BUDGET = 60


def public_objects():
    """Each public name, with the attributes of the public classes, by dotted path."""
    modules = {"pymc_indirect": pmi, "pymc_indirect.likelihoods": importlib.import_module("pymc_indirect.likelihoods")}
    modules |= {f"pymc_indirect.{name}": getattr(pmi, name) for name in pmi.__all__}
    found = {}
    for path, module in modules.items():
        for name in module.__all__ if inspect.ismodule(module) else ():
            value = found[f"{path}:{name}"] = getattr(module, name)
            for attribute in public_attributes(value) if inspect.isclass(value) else ():
                found[f"{path}:{name}.{attribute}"] = getattr(value, attribute, None)
    return found


def public_attributes(cls):
    own_classes = [base for base in cls.__mro__ if base.__module__.startswith("pymc_indirect")]
    names = {name for base in own_classes for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_") or name in ("__call__", "__add__", "__len__"))


def parameters_of(value):
    """Rows of name, kind and default; None for what is not called."""
    if inspect.isclass(value):
        value = value.__init__
    if not (inspect.isfunction(value) or inspect.ismethod(value)):
        return None
    return [
        [parameter.name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for parameter in inspect.signature(value).parameters.values()
    ]


def location_scale(shocks, mu, sigma):
    return mu + sigma * shocks


def two_moments(y, mu, sigma):
    return {"mean": y - mu, "variance": (y - mu) ** 2 - sigma**2}


def make_table(checkpoint=None):
    with pm.Model():
        return pmi.ReferenceTable.simulate(
            pmi.models.dynamic_panel(PANEL),
            pm.Uniform("persistence", -0.9, 0.9),
            auxiliary=pmi.auxiliary.Within(variance=True),
            like=pd.Series(np.sin(np.arange(len(PANEL)) ** 2.0), PANEL),
            draws=50 * TABLE_CHUNKS,
            chunk_size=50,
            random_seed=1,
            n_jobs=1,
            checkpoint=checkpoint,
            progressbar=False,
        )


def make_model(*, with_gmm=False):
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 10)
        simulator = pmi.Simulator(location_scale, shocks=len(SERIES))
        auxiliary = pmi.auxiliary.Moments(2)
        block = IndirectInference(
            "y", simulator, mu, sigma, auxiliary=auxiliary, observed=SERIES, weights="diagonal", random_seed=1
        )
        if with_gmm:
            GMM("other", two_moments, mu, sigma, observed=pd.Series(SERIES[::2] + 0.1), covariance="iid")
            pmi.Penalty("ridge", pmi.penalties.quadratic(mu, 1.0), strength=0.01, block=block)
    return model


def make_study(checkpoint=None):
    options = {"random_seed": 1, "n_jobs": 1, "checkpoint": checkpoint, "progressbar": False}
    return pmi.monte_carlo({"mu": 1.0, "sigma": 2.0}, STUDY_CHUNKS, model=make_model(), **options)


def decay(size, speed):
    return size * (1 - np.exp(-speed * np.array([0.2, 0.4, 0.7, 1.0])))


def make_costly_block(checkpoint=None, fn=decay, budget=BLOCK_BUDGET):
    with pm.Model():
        params = pm.Uniform("size", 0.1, 4), pm.Uniform("speed", 0.05, 4)
        options = {"observed": [0.2, 0.31, 0.52, 0.62], "covariance": np.full(4, 0.025**2)}
        return SimulatedMoments("m", fn, *params, budget=budget, checkpoint=checkpoint, **options)


def make_simulated_block(checkpoint=None):
    """Its checkpoint also holds the replications behind a simulated covariance."""
    with pm.Model():
        params = pm.Uniform("mu", -5, 5), pm.Uniform("sigma", 0.1, 5)
        simulator = pmi.Simulator(location_scale, shocks=len(SERIES))
        options = {"auxiliary": pmi.auxiliary.Moments(2), "observed": SERIES, "covariance_draws": 50, "random_seed": 1}
        return IndirectInference("y", simulator, *params, checkpoint=checkpoint, **options)


def drop_second_half(checkpoint):
    chunks = sorted(checkpoint.glob("chunk-*.npz"))
    for path in chunks[len(chunks) // 2 :]:
        path.unlink()


def pin(folder):
    draws = pmi.sample(150, chains=2, cores=1, random_seed=1, progressbar=False, model=make_model(with_gmm=True))
    draws.to_netcdf(folder / f"draws-pymc{pm.__version__.split('.')[0]}.nc", engine="h5netcdf")
    if (folder / "surface.json").exists():
        return  # the other files are the same in both generations

    entries = [f"{json.dumps(path)}: {json.dumps(parameters_of(value))}" for path, value in public_objects().items()]
    (folder / "surface.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")

    table = make_table(folder / "table-checkpoint")
    table.save(folder / "table.npz")
    study = make_study(folder / "study-checkpoint")
    drop_second_half(folder / "table-checkpoint")
    drop_second_half(folder / "study-checkpoint")
    costly = make_costly_block(folder / "block-checkpoint")
    simulated = make_simulated_block(folder / "simulator-checkpoint")
    results = {
        "block estimate": pmi.fit(model=costly.model).params.tolist(),
        "simulator estimate": pmi.fit(model=simulated.model).params.tolist(),
        "table estimate": table.estimate([0.2, 0.8]).tolist(),
        "study": study.results.to_numpy().tolist(),
    }
    (folder / "results.json").write_text(json.dumps(results) + "\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
