"""Loads the JAX versions of our Ops when a graph is first rewritten for JAX.

Importing JAX any earlier would cost every user a second, and its threads would rule out forked workers.
"""

import importlib
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter


class _LoadJaxOps(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        importlib.import_module("pymc_indirect.ops._jax")


def register() -> None:
    optdb.register("pymc_indirect_jax", _LoadJaxOps(), "jax", position=100, use_db_name_as_tag=False)
