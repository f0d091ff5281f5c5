"""Bootstrap samples of the observed data of a binding, and their statistics."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_indirect._typing import Array
from pymc_indirect.covariance import Bootstrap, Cluster, Estimator
from pymc_indirect.errors import InputError
from pymc_indirect.ops.black_box import call_user

if TYPE_CHECKING:
    from pymc_indirect.ops.simulation.binding import Binding


def _is_panel(binding: "Binding") -> bool:
    return binding.layout.units is not None or len(binding.layout.shape) > 2


def _resampler(binding: "Binding", estimator: Estimator) -> Estimator:
    """A panel is resampled by whole units."""
    layout = binding.layout
    if _is_panel(binding):
        if isinstance(estimator, Bootstrap) and (estimator.block_length or 1) > 1:
            raise InputError(f"{binding.label}: a panel is resampled by whole units, so leave block_length out.")
        if not isinstance(estimator, Cluster):
            estimator = Cluster(np.arange(layout.shape[0]) if layout.units is None else layout.units)
    estimator.check(layout.shape[0], len(binding.statistics.names), binding.label)
    return estimator


def one_sample(binding: "Binding", values: Array, estimator: Estimator, rng: np.random.Generator) -> Array:
    """One bootstrap sample with the layout of the observed data."""
    groups = next(_resampler(binding, estimator).resamples(values, 1, rng))
    drawn = binding.layout.resampled(groups)
    if drawn.shape != binding.layout.shape or not np.array_equal(drawn.spells, binding.layout.spells):
        raise InputError(
            f"{binding.label}: its units or clusters differ in size, so a resample has another shape than the "
            "simulator's data. Use the parametric bootstrap."
        )
    return values[np.concatenate(groups)]


def statistics_of_samples(binding: "Binding", values: Array, estimator: Estimator, draws: int, seed: int) -> Array:
    """Statistics of bootstrap samples of the observed data."""
    layout, rng = binding.layout, np.random.default_rng(int(seed))
    estimator, is_panel = _resampler(binding, estimator), _is_panel(binding)
    plain = binding._for_variance(lambda: values[None]).statistics
    out = np.empty((draws, len(binding.statistics.names)))
    for row, groups in zip(out, estimator.resamples(values, draws, rng), strict=True):
        sample, statistics = values[np.concatenate(groups)], plain
        if is_panel or sample.shape != values.shape:
            drawn = layout.resampled(groups)
            if drawn.shape != layout.shape or layout.units is not None:
                statistics = binding.auxiliary.bind(drawn, sample)
                if binding._form and statistics.anchored:
                    statistics = statistics.anchored(binding._form).at(binding._anchor)
        row[:] = call_user(partial(statistics.batch, sample[None]), binding.label, [], [])[0]
    if failed := int((~np.isfinite(out).all(axis=1)).sum()):
        raise InputError(
            f"{binding.label}: the auxiliary failed on {failed} of {draws} bootstrap samples. Leaving them out "
            'would understate the covariance. Make it more robust, or pass covariance="simulated".'
        )
    return out
