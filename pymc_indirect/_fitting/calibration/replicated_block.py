"""A block with per-observation moments, as it is in each replicate of a jackknife."""

from dataclasses import replace

import numpy as np

from pymc_indirect._fitting.calibration.local_model import LocalBlock
from pymc_indirect._fitting.calibration.neighbourhood import Neighbourhood
from pymc_indirect._fitting.calibration.replicates import Replicates
from pymc_indirect._typing import Array


class ReplicatedBlock:
    """Takes the derivatives of the ``rows`` one coordinate at a time, and keeps only their sums, to spare memory.

    The rows are scaled so that their sum over sqrt(n) is t. Estimated weights follow the replicates.
    """

    def __init__(self, near: Neighbourhood, position: int, rows: Array, replicates: Replicates) -> None:
        self._near = near
        self._position = position
        self._rows = rows
        self._replicates = replicates
        self._weighting = near.weighting(position)
        size, width = len(near.local.x), rows.shape[1]
        self._jacobian_changes = np.zeros((replicates.count, width, size))
        if self._weighting == "fixed":
            return

        block = near.problem.blocks[position]
        estimator = block.covariance_estimator
        assert estimator is not None
        self._rows_of_weights = rows
        if self._weighting == "two-step":
            self._rows_of_weights = near.rows(position, near.weights_point(position))
        self._first_stages = near.through_first_stages(position)
        if self._weighting == "cue" and self._first_stages is not None:
            self._rows_of_weights = rows - self._first_stages
        setting = estimator.tune(self._rows_of_weights)
        self._smooth = lambda rows: estimator.smooth(rows, setting)
        self._smoothed = self._smooth(self._rows_of_weights)
        self._slopes = np.zeros((size, width, width))
        if self._weighting == "cue":
            span = near.spans[position]
            self._multipliers = np.linalg.solve(near.local.variances.of_data[span, span], near.local.standardized[span])
            self._slope_changes = np.zeros((replicates.count, size, width, width))
            self._projected = np.zeros((len(rows), size))

    def _change_of_t(self, rows: Array) -> Array:
        return np.sqrt(len(rows)) * self._replicates.change_of_mean(rows)

    def add_derivatives(self, coordinate: int, derivatives: Array) -> None:
        self._jacobian_changes[:, :, coordinate] = self._change_of_t(derivatives)
        if self._weighting == "fixed":
            return
        product = derivatives.T @ self._smoothed / len(derivatives)
        self._slopes[coordinate] = product + product.T
        # Continuous updating has the slopes in its estimating equations, so their own changes matter too.
        if self._weighting == "cue":
            self._slope_changes[:, coordinate] = 2 * self._replicates.change_of_product(derivatives, self._smoothed)
            self._projected[:, coordinate] = derivatives @ self._multipliers

    def local_block(self) -> LocalBlock:
        axes = self._near.axes
        block = self._near.local_block(self._position, None if self._weighting == "fixed" else self._slopes)
        block = replace(
            block, t=block.t + self._change_of_t(self._rows), jacobian=block.jacobian + self._jacobian_changes @ axes
        )
        if self._weighting == "fixed":
            return block
        block = replace(
            block,
            first_t=block.first_t + self._change_of_t(self._rows_of_weights),
            sigma=block.sigma + self._replicates.change_of_product(self._rows_of_weights, self._smoothed),
        )
        if self._weighting == "two-step" and self._first_stages is not None:
            # The block's sigma has the covariance with the first stages as it is at the estimate.
            drift = (self._rows_of_weights - self._rows).T @ self._smooth(self._first_stages) / len(self._rows)
            block = replace(block, sigma=block.sigma + drift + drift.T)
        if self._weighting != "cue":
            return block
        projected = self._projected @ axes
        scale = self._near.problem.blocks[self._position].scale
        return replace(
            block,
            slopes=block.slopes + np.einsum("hkab,kr->hrab", self._slope_changes, axes),
            curvature=-scale * projected.T @ self._smooth(projected) / len(projected),
        )
