"""Programs written against an earlier release still run, and what it stored still opens."""

import json
import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pinning
import pytest
from toys import REFERENCE

import pymc_indirect as pmi
from pymc_indirect._compat import from_groups, to_groups
from pymc_indirect.errors import FileFormatError, StaleBlockError

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))

STORED_DRAWS = [*sorted(Path(__file__).parent.glob("*/draws-*.nc")), REFERENCE / "draws-v2.nc"]

STORED_BLOCKS = sorted(path.parent for path in Path(__file__).parent.glob("*/*/evaluations.txt"))

VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def stored_results(release):
    return json.loads((release / "results.json").read_text())


def breaks(before, now):
    """The ways in which a call that bound to the parameters ``before`` can fail, or mean something else, ``now``."""
    if now is None:
        return ["it is no longer called"]
    by_name = {name: (position, kind, default) for position, (name, kind, default) in enumerate(now)}
    found = []
    for position, (name, kind, default) in enumerate(before):
        if name.startswith("_"):
            continue
        if kind in VARIADIC:
            if kind not in [row[1] for row in now]:
                found.append(f"*{name} is gone")
            continue
        if name not in by_name:
            found.append(f"{name} is gone")
            continue
        new_position, new_kind, new_default = by_name[name]
        if kind != "KEYWORD_ONLY" and (new_position, new_kind) != (position, kind):
            found.append(f"{name} moved")
        if default is not None and new_default != default:
            found.append(f"the default of {name} changed")
    known = [row[0] for row in before]
    required = [name for name, kind, default in now if default is None and kind not in VARIADIC]
    return found + [f"{name} is new and required" for name in required if name not in known and name[0] != "_"]


def is_foreign_class(value):
    """An alias such as ``InferenceData`` stands for another library's class, which differs between PyMC generations."""
    return isinstance(value, type) and not value.__module__.startswith("pymc_indirect")


def test_every_public_name_and_signature_still_binds(release):
    pinned, offered = json.loads((release / "surface.json").read_text()), pinning.public_objects()
    assert len(pinned) > 300
    assert not pinned.keys() - offered.keys()
    broken = {
        path: breaks(before, pinning.parameters_of(offered[path]))
        for path, before in pinned.items()
        if before is not None and not is_foreign_class(offered[path])
    }
    assert not {path: reasons for path, reasons in broken.items() if reasons}


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, new=0, *, c=2, other=3: 0, []),
        (lambda b, a, *, c=2: 0, ["a moved", "b moved", "the default of b changed"]),
        (lambda a, *, b=1, c=2: 0, ["b moved"]),
        (lambda a, b=1, *, d: 0, ["c is gone", "d is new and required"]),
    ],
)
def test_the_signature_check_sees_breaks(changed, expected):
    assert breaks(pinning.parameters_of(lambda a, b=1, *, c=2: 0), pinning.parameters_of(changed)) == expected


def test_a_stored_table_opens_whole(release):
    stored, fresh = pmi.ReferenceTable.load(release / "table.npz"), pinning.make_table()
    np.testing.assert_allclose(stored.parameters, fresh.parameters, rtol=1e-9)
    np.testing.assert_allclose(stored.statistics, fresh.statistics, rtol=1e-9)
    np.testing.assert_allclose(stored.estimate([0.2, 0.8]), stored_results(release)["table estimate"], rtol=1e-9)
    data = pmi.models.dynamic_panel(pinning.PANEL).simulate(0.3, random_seed=0)
    np.testing.assert_allclose(stored.estimate(data), fresh.estimate(data), rtol=1e-9)


def test_a_half_finished_table_resumes(release, tmp_path, caplog):
    table = pinning.make_table(shutil.copytree(release / "table-checkpoint", tmp_path / "run"))
    assert "Resuming: 2 of 4" in caplog.text
    np.testing.assert_allclose(table.statistics, pmi.ReferenceTable.load(release / "table.npz").statistics, rtol=1e-9)


def test_a_half_finished_study_resumes(release, tmp_path, caplog):
    study = pinning.make_study(shutil.copytree(release / "study-checkpoint", tmp_path / "run"))
    assert "Resuming: 3 of 6" in caplog.text
    np.testing.assert_allclose(study.results, stored_results(release)["study"], rtol=1e-5)


def stored_evaluations(folder):
    lines = (folder / "evaluations.txt").read_text().splitlines()
    records = [json.loads(line.split("\t")[0]) for line in lines]
    return [record for record in records if record["kind"] == "evaluation"]


@pytest.mark.parametrize("stored", STORED_BLOCKS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_blocks_checkpoint_opens_whole(stored, tmp_path):
    kind = stored.name.removesuffix("-checkpoint")
    make = {"block": pinning.make_costly_block, "simulator": pinning.make_simulated_block}[kind]
    block = make(shutil.copytree(stored, tmp_path / "run"))
    result = pmi.fit(model=block.model)
    np.testing.assert_allclose(result.params, stored_results(stored.parent)[f"{kind} estimate"], atol=2e-3)

    known = {tuple(row) for row in block.evaluations.iloc[:, :2].to_numpy()}
    before = stored_evaluations(stored)
    assert {tuple(record["parameters"]) for record in before} <= known
    assert stored_evaluations(tmp_path / "run")[: len(before)] == before


@pytest.mark.parametrize("path", STORED_DRAWS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_stored_draws_are_corrected_and_diagnosed_against_their_model(path):
    stored = az.from_netcdf(path)
    groups, model = to_groups(stored), pinning.make_model(with_gmm=True)
    np.testing.assert_allclose(groups["constant_data"]["y::data"], pinning.SERIES)

    again = to_groups(pmi.sandwich(stored, model=model))["posterior"]
    for name in ("mu", "sigma"):
        np.testing.assert_allclose(again[name], groups["posterior"][name], atol=1e-4)
    assert pmi.diagnose(stored, model=model).draws["mean"]["mu"] == pytest.approx(groups["posterior"]["mu"].mean())

    pmi.blocks(model)["y"].update(observed=pinning.SERIES + 1)
    with pytest.raises(StaleBlockError, match="changed after these draws"):
        pmi.sandwich(stored, model=model)


def test_draws_name_the_first_steps_findings_and_a_later_format_is_refused():
    groups = to_groups(az.from_netcdf(REFERENCE / "draws-v2.nc"))
    state = groups["constant_data"]
    assert state["y::format_version"] == 2 and state["y::first_step_identified"] and not state["y::first_step_jagged"]
    assert state["y::first_step_estimate"][0] == pytest.approx(pinning.SERIES.mean(), abs=0.2)

    later = from_groups(groups | {"constant_data": state.assign({"y::format_version": 3})})
    with pytest.raises(FileFormatError, match=r"format version 3.*Upgrade"):
        pmi.sandwich(later, model=pinning.make_model(with_gmm=True))
