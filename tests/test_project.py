"""The documentation's code runs, and imports go one way."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and not node.level:
                yield from ((node.module, alias.name) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((alias.name, None) for alias in node.names)


def test_blocks_use_only_public_names():
    for module, name in imports("likelihoods"):
        if module.startswith("pymc_indirect"):
            assert module.removeprefix("pymc_indirect.") in [
                "pymc_indirect",
                *importlib.import_module("pymc_indirect").__all__,
            ]
            assert name in importlib.import_module(module).__all__


def test_layers():
    assert not [module for module, _ in imports("pymc_indirect") if "likelihoods" in module]
    assert not {module.split(".")[0] for module, _ in imports("pymc_indirect/kernels")} & {"pymc", "pytensor"}
