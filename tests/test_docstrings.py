"""Every public function says what it takes and returns, and the docstrings' examples run."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
import pymc as pm
import pytest
from releases import pinning

import pymc_indirect as pmi
from pymc_indirect import likelihoods

NOT_BUILT_BY_USERS = (pmi.dsge.Filter, pmi.dsge.Solution, pmi.dsge.SecondOrder, pmi.auxiliary.Auxiliary)
PUBLIC = {path: value for path, value in pinning.public_objects().items() if not re.search(r"__|\.typing:", path)}
BLOCKS = {name: getattr(likelihoods, name) for name in likelihoods.__all__}
WITH_EXAMPLES = BLOCKS | {"Model": pmi.dsge.Model}
for name in ("Simulator", "Penalty", "fit", "sample", "sandwich", "diagnose", "compare", "monte_carlo", "robust_set"):
    WITH_EXAMPLES[name] = getattr(pmi, name)
WITH_EXAMPLES |= {"Fit.derive": pmi.Fit.derive, "derive": pmi.derive, "measure": pmi.measure}
WITH_EXAMPLES |= {name: getattr(pmi.auxiliary, name) for name in ("VARResponses", "LocalProjections")}


def undocumented(value):
    is_class = inspect.isclass(value)
    if is_class and (value in NOT_BUILT_BY_USERS or dataclasses.is_dataclass(value)):
        return []
    function = value.__init__ if is_class else value
    if not inspect.isfunction(function) and not inspect.ismethod(function):
        return []
    text, signature = inspect.getdoc(value) or "", inspect.signature(function)
    headings = re.findall(r"^(\S.*)\n    \S", text.partition("Parameters\n---")[2], re.MULTILINE)
    missing = signature.parameters.keys() - {"self", *re.findall(r"\w+", " ".join(headings))}
    if signature.return_annotation not in (None, signature.empty) and "Returns\n---" not in text:
        missing.add("Returns")
    return sorted(missing)


def test_parameters_and_results_are_documented():
    assert len(PUBLIC) > 300
    assert {path: missing for path, value in PUBLIC.items() if (missing := undocumented(value))} == {}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name):
    names = {"np": np, "pm": pm, "pmi": pmi, **BLOCKS}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(WITH_EXAMPLES[name]), names, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted and not failed
