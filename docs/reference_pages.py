"""Write the reference: a page for each public object, with the hooks for plugins apart from what users call."""

import importlib
import inspect
from pathlib import Path
from typing import Any

import pymc_indirect as pmi

PACKAGE = "pymc_indirect"
BASES = ["Block", "QuadraticBlock", "SimulatedBlock", "LikelihoodBlock", "InequalityBlock"]
EXTENDED = {
    "auxiliary": ["Auxiliary", "Statistics"],
    "covariance": ["Estimator", "resolve"],
}
"""The names in users' modules that only plugins need."""

USERS_CALL = {
    "update",
    "refresh",
    "evaluations",
    "plot_evaluations",
    "failures",
    "nobs",
    "scale",
    "weights",
    "estimate",
}
"""Members of the base classes that are no hooks."""


def public(module: str) -> list[str]:
    path = f"{PACKAGE}.{module}".rstrip(".")
    found = importlib.import_module(path)
    return [f"{path}.{name}" for name in found.__all__ if not inspect.ismodule(getattr(found, name))]


def resolve(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def sections() -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The objects under each heading, for users and for plugins."""
    bases = [f"{PACKAGE}.{name}" for name in BASES]
    bases += [f"{PACKAGE}.{module}.{name}" for module, names in EXTENDED.items() for name in names]
    inputs = [f"{PACKAGE}.{name}" for name in ("Simulator", "Penalty", "ReferenceTable")]
    top = [path for path in public("") if path not in bases + inputs]
    for_users = {
        "Blocks and simulators": public("likelihoods") + inputs,
        "Functions": [path for path in top if not inspect.isclass(resolve(path))],
        "Results": [path for path in top if inspect.isclass(resolve(path))],
        "DSGE models": public("dsge"),
        "Auxiliary statistics": public("auxiliary"),
        "Ready-made models": public("models"),
        "Covariances": public("covariance"),
        "Penalty shapes": public("penalties"),
        "Identified sets": public("sets"),
        "Errors and warnings": public("errors"),
    }
    for_users = {title: [path for path in paths if path not in bases] for title, paths in for_users.items()}
    return for_users, {"Base classes": bases, "Ops": public("ops"), "Checks": public("checks"), "Data": public("data")}


def hooks_of(cls: type) -> list[str]:
    bases = [*(getattr(pmi, name) for name in BASES), pmi.auxiliary.Auxiliary, pmi.covariance.Estimator]
    names = {name for base in bases if issubclass(cls, base) for name in dir(base) if not name.startswith("_")}
    if issubclass(cls, pmi.auxiliary.Auxiliary):
        names.add("objective")
    return sorted(names - USERS_CALL)


def heading(title: str, line: str = "=") -> str:
    return f"{title}\n{line * len(title)}\n\n"


def page(path: str, *, for_users: bool) -> str:
    text = heading(path.rpartition(".")[2])
    if not inspect.isclass(value := resolve(path)):
        return f"{text}.. {'autofunction' if callable(value) else 'autodata'}:: {path}\n"
    options = [":members:"]
    if issubclass(value, BaseException):
        options.append(":show-inheritance:")
    elif for_users:
        options.append(":inherited-members:")
        options += [f":exclude-members: {', '.join(hooks)}"] if (hooks := hooks_of(value)) else []
    return f"{text}.. autoclass:: {path}\n" + "".join(f"   {option}\n" for option in options)


def write(folder: Path) -> None:
    users, plugins = sections()
    for name, title, groups in [("index", "Functions and classes", users), ("plugins", "For plugins", plugins)]:
        listed = ""
        for group, paths in groups.items():
            stem = group.lower().replace(" ", "-")
            listed += f"   {stem}\n"
            table = "".join(f"   ~{path}\n" for path in paths)
            hidden = "".join(f"   {path}\n" for path in paths)
            text = (
                f"{heading(group)}.. autosummary::\n   :nosignatures:\n\n{table}\n.. toctree::\n   :hidden:\n\n{hidden}"
            )
            (folder / f"{stem}.rst").write_text(text, encoding="utf-8")
            for path in paths:
                (folder / f"{path}.rst").write_text(page(path, for_users=groups is users), encoding="utf-8")
        text = f"{heading(title)}.. toctree::\n   :maxdepth: 1\n\n{listed}"
        if groups is plugins:
            text += f"\n{heading('Type aliases', '-')}.. automodule:: {PACKAGE}.typing\n"
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")
