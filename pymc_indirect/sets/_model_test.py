"""The block-bootstrap test of a complete parametric model against an identified set."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pymc_indirect._blocks.inequality import squared_violations
from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array, Seed
from pymc_indirect._validation import count, integer_seed
from pymc_indirect.covariance import Bootstrap, Estimator, resolve
from pymc_indirect.data import as_array
from pymc_indirect.errors import InputError
from pymc_indirect.ops.arguments import as_parameter
from pymc_indirect.sets._level_sets import LevelSets
from pymc_indirect.typing import InferenceData, Model, Tensor

_FEWEST_REPLICATIONS = 19
"""With fewer, the p-value cannot be as low as 5%."""

_POINTS_AT_ONCE = 100

# The statistic is minimised to the first tolerance, so a replication within the second of it counts as a tie.
_TOLERANCE = 1e-4
_TIE = 1e-3

_CLOUD_POINTS = 200
"""Each replication is minimised over this many points around the sample's minimum."""


@dataclass(frozen=True)
class BootstrapTest:
    """A test whose p-value comes from bootstrap replications of its statistic."""

    stat: float
    pvalue: float
    null: str

    def __str__(self) -> str:
        return f"{self.stat:.4g}, bootstrap p = {self.pvalue:.3g} (null: {self.null})"


def model_test(
    idata: InferenceData,
    wedges: Tensor,
    parametric: Callable[[Array], ArrayLike],
    *,
    replications: int = 499,
    resample: str | Estimator = "bootstrap",
    random_seed: Seed = None,
    model: Model | None = None,
) -> BootstrapTest:
    """Test whether a complete model's average wedges are among those that the set allows (Tryphonides, section 2.6).

    The statistic is the least sum of the inequalities' criterion and the squared standardised distance between the two
    models' wedges. Its bootstrap is centred at the sample, without which it would have no power, and treats slack
    inequalities as Bugni, Canay and Shi (2017) do.

    Parameters
    ----------
    idata
        Draws from ``pmi.sample`` or from a PyMC sampler.
    wedges
        A tensor of the model's parameters, with one row an observation and a column for each wedge.
    parametric
        ``parametric(rows)`` estimates the complete model on the observations at these positions, and returns its
        average wedges there. Keep lags as columns of the data, so that they travel with their rows.
    replications
        The number of bootstrap samples.
    resample
        ``"bootstrap"`` for blocks, ``"iid"``, or an estimator from ``pmi.covariance`` that resamples.
    random_seed
        A seed or a NumPy generator, which makes the result repeatable.
    model
        The PyMC model. By default it is that of the enclosing ``with`` block.

    Returns
    -------
    BootstrapTest
        The statistic and its p-value.
    """
    caller = "pmi.sets.model_test"
    sets = LevelSets(idata, model, caller)
    rng = np.random.default_rng(integer_seed(random_seed))
    function = sets.space.function([as_parameter(wedges, caller)], batched=True)
    n = sets.nobs
    best = sets.points[[sets.values.argmin()]]
    if function(best)[0].shape[1:2] != (n,):
        raise InputError(f"{caller}: wedges must have one row for each of the {n} observations.")
    if not isinstance(scheme := resolve(resample, f"{caller}: resample"), Estimator):
        raise InputError(f"{caller}: resample must be a name or an estimator from pmi.covariance, not {resample!r}.")

    def wedge_rows(points: Array) -> Array:
        return function(points)[0].reshape(len(points), n, -1)

    table = np.hstack([sets.rows(best)[0], wedge_rows(best)[0]])
    if isinstance(scheme, Bootstrap) and scheme.block_length is None:
        scheme = Bootstrap(int(max(scheme.tune(table - table.mean(axis=0)), n ** (1 / 3))))
    replications = count(replications, "replications", _FEWEST_REPLICATIONS)
    samples = [np.concatenate(rows) for rows in scheme.resamples(table, replications, rng)]
    estimates = np.array(
        [as_array(parametric(rows), f"{caller}: parametric").ravel() for rows in [np.arange(n), *samples]]
    )
    if estimates.shape[1] != wedge_rows(best).shape[2]:
        raise InputError(
            f"{caller}: parametric returns {estimates.shape[1]} wedges, for {wedge_rows(best).shape[2]} columns."
        )
    # These weights on the rows give a bootstrap mean less the sample's.
    shares = (np.array([np.bincount(rows, minlength=n) for rows in samples]) - 1) / n

    def gaps(points: Array) -> tuple[Array, Array]:
        """The standardised distance between the wedges, and its centred bootstrap replications."""
        rows = wedge_rows(points)
        noise = shares @ rows - (estimates[1:] - estimates[0])
        sd = np.maximum(noise.std(axis=1), TINY)
        return (rows.mean(axis=1) - estimates[0]) / sd, noise / sd[:, None]

    def energy(points: Array) -> Array:
        return np.nan_to_num(sets.criterion(points) + (gaps(points)[0] ** 2).sum(axis=1), nan=np.inf, posinf=np.inf)

    def replicate(x: Array, *, at_minimum: bool) -> Array:
        """The statistic's replications at one point: without slack inequalities, or with them discounted."""
        rows, t = sets.rows(x[None])[0], sets.t(x[None])[0]
        gap, noise = gaps(x[None])
        drawn = np.sqrt(n) * shares @ (rows - rows[0]) / np.maximum(rows.std(axis=0), TINY)
        if at_minimum:
            binding = sets.block.is_equality | (t <= sets.kappa * drawn.std(axis=0))
            return (binding * squared_violations(sets.block, drawn)).sum(axis=1) + (noise[0] ** 2).sum(axis=1)
        return squared_violations(sets.block, drawn + t / sets.kappa).sum(axis=1) + (
            (noise[0] + gap / sets.kappa) ** 2
        ).sum(axis=1)

    known = np.concatenate(
        [energy(part) for part in np.array_split(sets.points, len(sets.points) // _POINTS_AT_ONCE + 1)]
    )
    x = sets.minimize(energy, known, _TOLERANCE)
    stat = max(float(energy(x[None])[0]) - sets.least, 0.0)
    nearest = sets.points[np.argsort(known)[: len(known) // 2]]
    cloud = x + rng.uniform(-1, 1, (_CLOUD_POINTS, 1)) * (rng.choice(nearest, _CLOUD_POINTS) - x)
    cloud = cloud[sets.space.box.contains(cloud)]
    others = [replicate(point, at_minimum=False) for point in cloud[np.isfinite(sets.criterion(cloud))]]
    replicates = np.min([replicate(x, at_minimum=True), *others], axis=0)
    pvalue = (1 + (replicates >= stat - _TIE).sum()) / (1 + len(replicates))
    return BootstrapTest(stat, float(pvalue), "the complete model's wedges lie in the identified set")
