"""Paths, damaged files, pickles and places where nothing can be written."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pymc as pm
import pytest
from toys import normal_model

import pymc_indirect as pmi
from pymc_indirect.errors import FileFormatError


def small_table(**options):
    simulator = pmi.Simulator(lambda shocks, a: a + shocks, shocks=20)
    options |= {
        "auxiliary": pmi.auxiliary.Moments(1),
        "draws": 500,
        "random_seed": 1,
        "n_jobs": 1,
        "progressbar": False,
    }
    with pm.Model():
        return pmi.ReferenceTable.simulate(simulator, pm.Uniform("a", -1, 1), **options)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    small_table(checkpoint="~/chunks").save("~/table.npz")
    assert len(pmi.ReferenceTable.load("~/table.npz")) == 500
    assert {"chunks", "table.npz"} <= {path.name for path in tmp_path.iterdir()}


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    table, path = small_table(), tmp_path / "table.npz"
    table.save(path)
    sound = path.read_bytes()
    header = sound.index(b"(500, 1)")
    refused = 0
    for at in [*range(200), *range(header - 80, header + 40), *range(len(sound) - 400, len(sound))]:
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :])
        try:
            loaded = pmi.ReferenceTable.load(path)
        except FileFormatError:
            refused += 1
        else:
            assert loaded.statistics.equals(table.statistics) and loaded.parameters.equals(table.parameters)
    assert refused > 120


def test_a_diagnosis_survives_pickling():
    with normal_model()[0]:
        diagnosis = pmi.diagnose(pmi.fit())
    assert str(pickle.loads(pickle.dumps(diagnosis))) == str(diagnosis)


def test_legends_keep_names_with_an_underscore():
    irf = pmi.dsge.Model("x = 0.5*x(-1) + e", variables="x", shocks="e").solve().irf(3)
    (legend,) = pmi.dsge.plot_irf({"_base": irf, "other": irf}).legends
    assert [text.get_text() for text in legend.get_texts()] == ["_base", "other"]


@pytest.mark.skipif(sys.platform == "win32", reason="uses a path below a file")
def test_import_where_numba_cannot_cache(tmp_path):
    # Files in the place of the cache folders stop even a user to whom permissions do not apply.
    package = shutil.copytree(Path(pmi.__file__).parent, tmp_path / "pymc_indirect", ignore=lambda *_: ["__pycache__"])
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    (tmp_path / "file").touch()
    nowhere = str(tmp_path / "file" / "cache")
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    code = (
        f"import os, pymc, arviz; os.environ.update(HOME={nowhere!r}, XDG_CACHE_HOME={nowhere!r});"
        "import pymc_indirect as pmi; print(pmi.__file__, pmi.auxiliary.AR(1, variance=False)([1, 2, 4, "
        "8]).iloc[1].round(6))"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.stdout.split() == [str(package / "__init__.py"), "2.0"], run.stderr
