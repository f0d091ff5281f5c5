"""A block's history as a table."""

import numpy as np
import pandas as pd

from pymc_indirect._blocks.description import Quadratic, of_targets
from pymc_indirect._blocks.first_step.findings import own_space
from pymc_indirect._blocks.survey.recorded import Recorded, recorded_nodes
from pymc_indirect._graph.parameters import element_labels
from pymc_indirect._graph.rewriting import unwrapped

RECORD_COLUMNS = ["criterion", "failure", "stage", "seconds"]


def evaluation_table(block: Quadratic) -> pd.DataFrame:
    nodes = recorded_nodes(block)
    if not nodes:
        return pd.DataFrame(columns=RECORD_COLUMNS).rename_axis("evaluation")
    node, space = nodes[0], own_space(block)
    recorded = Recorded.all_of([block], space)[0]
    arguments = recorded.arguments(space.initial_point)
    rows = recorded.history.valid(arguments)

    labels = []
    for i in recorded.history.function.varying:
        name = unwrapped(node.inputs[i]).name or node.op.evaluations.parameter_names[i - node.op.data_count]
        labels += element_labels(block.model, name, np.shape(arguments[i]))
    parameters = pd.DataFrame(np.reshape([row.params for row in rows], (-1, len(labels))), columns=labels)

    values = np.reshape([row.value for row in rows], (-1, int(np.prod(node.op.shape))))
    criterion = np.full(len(rows), np.nan)
    names = [f"result[{i}]" for i in range(values.shape[1])]
    is_discrepancy = node.outputs[0] in (
        discrepancy := block.tensor("whole discrepancy"),
        *discrepancy.owner.inputs[:1],
    )
    g = values if is_discrepancy and not block.has("implied") and values.shape[1] == len(block.all_statistics) else None
    if block.has("implied") and block.has("observed") and block.tensor("implied").owner is node:
        g = block.get("observed") - values
    if g is not None:
        g = of_targets(block, g)
        with np.errstate(over="ignore", invalid="ignore"):  # far from the data, the statistics may be huge
            criterion = block.nobs * ((g @ block.get("weights")) * g).sum(axis=1)
        names = block.all_statistics
    record = {
        "criterion": criterion,
        "failure": [row.failure or ("no finite result" if np.isnan(row.value).any() else "") for row in rows],
        "stage": [row.stage for row in rows],
        "seconds": [row.seconds for row in rows],
    }
    taken = {*labels, *RECORD_COLUMNS}
    statistics = pd.DataFrame(values, columns=[f"{name} (statistic)" if name in taken else name for name in names])
    parameters.columns = [f"{name} (parameter)" if name in RECORD_COLUMNS else name for name in labels]
    return pd.concat([parameters, pd.DataFrame(record), statistics], axis=1).rename_axis("evaluation")
