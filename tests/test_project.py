"""The documentation's code runs, and imports go one way."""

import ast
import graphlib
import importlib
import inspect
import re
import runpy
import tomllib
from pathlib import Path

import pytest

import pymc_indirect as pmi
import pymc_indirect.likelihoods

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code(page), {})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def imports(source):
    """Pairs of module and name, wherever they are imported: in functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and not node.level:
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in (ROOT / "pymc_indirect").rglob("*.py")}


def own_imports(path):
    """The package's modules that a file imports."""
    pairs = [(module, name) for module, name in imports(path.read_text()) if module.startswith("pymc_indirect")]
    return {f"{module}.{name}" if f"{module}.{name}" in MODULES else module for module, name in pairs}


def private_names(sources):
    """What some code takes from the package beyond its public surface."""
    modules = ["pymc_indirect", "pymc_indirect.likelihoods", *(f"pymc_indirect.{name}" for name in pmi.__all__)]
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    used = [pair for source in sources for pair in imports(source) if pair[0].startswith("pymc_indirect") and pair[1]]
    for node in attributes:
        if re.fullmatch(r"pmi(\.[a-z]+)?", owner := ast.unparse(node.value)):
            used.append((owner.replace("pmi", "pymc_indirect"), node.attr))
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    return [f"{m}.{name}" for m, name in used if m not in modules or name not in importlib.import_module(m).__all__] + [
        node.attr for node in attributes if re.match("_[a-z]", node.attr) and node.attr not in own
    ]


def test_blocks_and_the_manual_use_only_public_names():
    assert not private_names([path.read_text() for path in (ROOT / "likelihoods").glob("*.py")])
    assert not private_names([*map(code, PAGES), *(path.read_text() for path in (ROOT / "examples").glob("*.py"))])
    assert private_names(["from pymc_indirect.block import Block; pmi.ops.tilt; self._seal()"]) == [
        "pymc_indirect.block.Block",
        "pymc_indirect.ops.tilt",
        "_seal",
    ]


def test_imports_follow_the_documented_layers():
    table = (ROOT / "docs" / "architecture.md").read_text().split("## Layers")[1].split("\n## ")[0]
    layers = [name for row in re.findall(r"^\| (.*?) \|", table, re.MULTILINE) for name in re.findall("`(.*?)`", row)]
    for path in (ROOT / "pymc_indirect").rglob("*.py"):
        if (own := path.relative_to(ROOT / "pymc_indirect").parts[0].removesuffix(".py")) == "__init__":
            continue
        for module, name in imports(path.read_text()):
            if module.startswith("pymc_indirect"):
                assert layers.index([*module.split("."), name][1]) <= layers.index(own), (path, module)


def test_no_modules_import_each_other():
    graph = {module: own_imports(path) for module, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.parametrize(
    "pattern",
    [
        "_numerics/**/*.py",
        "dsge/_[a-z]*.py",
        "models/_[a-z]*.py",
        "ops/tilting/dual.py",
        "ops/tilting/nodes.py",
        "_reference_table/regression.py",
        "_sampling/rescaling.py",
        "_sampling/emulator/chain.py",
    ],
)
def test_numerical_modules_import_neither_pytensor_nor_pymc(pattern):
    pending, seen = list((ROOT / "pymc_indirect").glob(pattern)), set()
    assert pending
    while pending:
        seen.add(path := pending.pop())
        assert not {module.split(".")[0] for module, _ in imports(path.read_text())} & {"pymc", "pytensor"}, path
        pending += [MODULES[module] for module in own_imports(path) if MODULES[module] not in seen]


def test_private_names_of_dependencies_are_imported_in_one_place():
    for path in MODULES.values():
        for module, name in imports(path.read_text()):
            if module.split(".")[0] in ("pymc", "pytensor", "joblib") and path.name != "_internals.py":
                assert not re.search(r"\._|externals|logprob\.(abstract|basic|utils)", f"{module}.{name}"), path


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {module for module, path in MODULES.items() if path.name == "__init__.py"} <= set(listed)


def test_the_reference_lists_every_public_name():
    sections = runpy.run_path(str(ROOT / "docs" / "reference_pages.py"))["sections"]()
    listed = {path for groups in sections for paths in groups.values() for path in paths}
    modules = [name for name in [*pmi.__all__, "likelihoods"] if inspect.ismodule(getattr(pmi, name))]
    public = {f"pymc_indirect.{name}" for name in pmi.__all__ if name not in modules}
    for module in set(modules) - {"typing"}:  # the aliases share one page
        public |= {f"pymc_indirect.{module}.{name}" for name in getattr(pmi, module).__all__}
    assert listed == public
