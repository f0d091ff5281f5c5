"""The documentation's code runs, and imports go one way."""

import ast
import importlib
import inspect
import re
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
    """Pairs of module and name, leaving out what is imported for annotations only."""
    tree = ast.parse(source)
    tree.body = [
        node for node in tree.body if not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test))
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and not node.level:
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)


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
            assert own != "kernels" or module.split(".")[0] not in ("pymc", "pytensor"), path


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "api.rst").read_text()
    modules = [name for name in [*pmi.__all__, "likelihoods"] if inspect.ismodule(getattr(pmi, name))]
    assert all(f"automodule:: pymc_indirect.{name}\n" in page for name in modules)
