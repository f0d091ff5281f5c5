"""Indirect inference: match an auxiliary estimator between observed and simulated data."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_indirect import SimulatedBlock, Simulator, checks
from pymc_indirect.auxiliary import Auxiliary, AuxiliaryFit
from pymc_indirect.covariance import IID, Estimator, resolve
from pymc_indirect.errors import InputError
from pymc_indirect.ops import Binding, History, as_parameter, black_box, current_value, is_tensor
from pymc_indirect.typing import Array, Covariance, Data, Parameter, PathLike, Seed, Tensor, Values, Weights

# Data sets that estimate Sigma: by default, under continuous updating where each evaluation repeats them, at least
# for each statistic, and when only the size of its diagonal matters.
_COVARIANCE_DRAWS = 1000
_CONTINUOUS_COVARIANCE_DRAWS = 200
_DRAWS_PER_STATISTIC = 20
_ROUGH_DRAWS = 50

_SUSPICIOUS_RATIO = 0.1
"""A given covariance below this share of the simulated one probably lacks the factor n."""

_FAR_APART = 4
"""Resampled and simulated variances that differ by more than this factor are too far apart for chance or for a
simulator whose tails are somewhat wrong."""


_ROUNDING = 1e-13


class IndirectInference(SimulatedBlock):
    """The block with g = (statistics of the data) - (their mean over simulated data sets).

    This is the estimator of Gourieroux, Monfort and Renault (1993). With moments as the statistics, it is the method of
    simulated moments.

    Parameters
    ----------
    name
        The name of the potential.
    simulator
        Makes one data set shaped like ``observed``.
    *params
        The simulator's arguments after its randomness: any tensors, or constants.
    auxiliary
        A function from one data set to a vector, or an object from ``pmi.auxiliary``.
    observed
        An array, Series, DataFrame or ``pm.Data``. A panel is a 3-D array of unit, time and variable, or a pandas
        object indexed by unit and time.
    exogenous
        Regressors, weights or other data that the model takes as given, with a row for each observed one. The simulator
        gets them as its argument ``exogenous``, and so does an auxiliary function that has one; built-in regressions
        find them as further columns. They are sorted and resampled together with ``observed``.
    replications
        S, the number of data sets in each evaluation. Simulation multiplies the variance by 1 + 1/S.
    form
        How an estimated auxiliary model is matched; plain statistics are always matched as they are. ``"score"`` sets
        its simulated score, expanded to the FUNC estimate, to zero. ``"cfs"`` matches scores at the constrained
        estimate. ``"func"`` matches FUNC estimates. ``"wald"`` is ``"func"`` for a model with constraints, and
        re-estimates one without them on each simulated data set.
    weights
        ``"optimal"`` (two-step), ``"iterated"``, ``"cue"``, ``"diagonal"``, ``"identity"`` or the matrix W.
    covariance
        Where the variance of sqrt(n) times the observed statistics comes from: ``"simulated"``, ``"bootstrap"``,
        an estimator from ``pmi.covariance``, or that matrix itself. The block multiplies each by 1 + 1/S. n is
        the length of the leading axis of ``observed``.
    scale
        mu in the log quasi-likelihood -mu n g'Wg / 2.
    random_seed
        Fixes the shocks, together with ``name``. It is kept as ``.random_seed`` and in the results.
    covariance_draws
        How many simulated or resampled data sets estimate the covariance. The default is 1,000, or 200 under
        ``"cue"`` where each evaluation repeats them, and at least 20 for each statistic.
    allow_underidentified
        Accept fewer statistics than parameters, because priors or later blocks identify the rest.
    budget, checkpoint, timeout
        As in :class:`SimulatedMoments`. An evaluation is all S data sets at one parameter value. A simulated covariance
        takes ``covariance_draws`` more at one of those values, which does not count against the budget.
    sample
        A name for the sample that the rows come from. Blocks and first stages of one name get a joint covariance.
    untargeted
        Names of statistics that are computed and tested, and stay out of the criterion. Given weights leave them out.

    Examples
    --------
    >>> simulator = pmi.Simulator(lambda shocks, theta: shocks[1:] + theta * shocks[:-1], shocks=5001)
    >>> y = simulator.simulate(0.5, random_seed=2)
    >>> with pm.Model():
    ...     theta = pm.Uniform("theta", -1, 1)
    ...     block = IndirectInference("y", simulator, theta, auxiliary=pmi.auxiliary.AR(3), observed=y, random_seed=1)
    ...     print(f"{pmi.fit().params['theta']:.1f}")
    0.5
    """

    def __init__(
        self,
        name: str,
        simulator: Simulator,
        *params: Parameter,
        auxiliary: Auxiliary | Callable[[Any], Any],
        observed: Data | Tensor,
        exogenous: Data | Tensor | None = None,
        replications: int = 10,
        form: str = "wald",
        weights: Weights = "optimal",
        covariance: Covariance = "simulated",
        scale: float = 1.0,
        random_seed: Seed = None,
        covariance_draws: int | None = None,
        allow_underidentified: bool = False,
        budget: int | None = None,
        checkpoint: PathLike | None = None,
        timeout: float | None = None,
        sample: str | None = None,
        untargeted: Sequence[str] | None = None,
    ) -> None:
        super().__init__(name)
        label = self.label
        if sample is not None and not isinstance(sample, str):
            raise InputError(f'{label}: sample must be a name, such as "survey", not {type(sample).__name__}.')
        self.sample_name = sample
        self.form = checks.choice(form, f"{label}: form", ["wald", "score", "func", "cfs"])
        self.replications = checks.count(replications, f"{label}: replications")
        self.simulation_share = 1 / (1 + self.replications)
        tensors = [self.track(f"param {i}", as_parameter(param, label)) for i, param in enumerate(params)]
        self._parameter_names = [tensor.name or f"params[{i}]" for i, tensor in enumerate(tensors)]
        self.binding = binding = Binding(
            simulator,
            tensors,
            auxiliary=auxiliary,
            observed=_value(observed, f"{label}: observed"),
            exogenous=_value(exogenous, f"{label}: exogenous"),
            replications=replications,
            label=label,
            form=form,
            sort=not is_tensor(exogenous),
            most_trials=None if budget is None else checks.count(budget, f"{label}: budget") // 2 + 1,
        )
        functions = [binding.simulator.fn, getattr(binding.auxiliary, "fn", None)]
        self._history = History(label, functions, budget=budget, checkpoint=checkpoint, timeout=timeout)
        self._history.charge(binding.trials - 1)  # the search repeats the first
        names = binding.statistics.names
        self._keep("data", observed, binding.data)
        if exogenous is not None:
            tensors.append(self.track(f"param {len(tensors)}", self._keep("exogenous", exogenous, binding.exogenous)))
            self._parameter_names.append("exogenous")

        continuous = isinstance(weights, str) and weights == "cue"
        if covariance_draws is None:
            usual = _CONTINUOUS_COVARIANCE_DRAWS if continuous else _COVARIANCE_DRAWS
            covariance_draws = max(usual, _DRAWS_PER_STATISTIC * len(names))
        self._draws = checks.count(covariance_draws, f"{label}: covariance_draws", len(names) + 2)
        self._choose_covariance(self.unshrunken(covariance, self._draws))

        seed = self.state("seed", self._history.seed(random_seed), derived=False)
        noise = seed
        if binding.predrawn:
            noise = self.state("shocks", binding.draw(self.random_seed), record=False)
            # Copies of a model share the shocks, so each must notice when another redraws them.
            self.state("shocks_seed", self.random_seed, derived=False, record=False)
        target = self.state("observed", np.zeros(len(names)))
        anchor = self.state("anchor", np.zeros(binding.anchored.size)) if binding.anchored else np.empty(0)
        implied = self.track("implied", binding.tensor(noise, tensors, anchor, self._history))
        sigma = None
        if continuous and self.covariance_varies:
            function = _SimulatedCovariance(binding, self._draws)
            sigma = black_box(function, tensors, shape=(len(names), len(names)), data=[anchor, seed], label=label)
        self.complete(
            target - implied,
            statistics=names,
            nobs=binding.layout.shape[0],
            weights=weights,
            scale=scale,
            covariance=sigma,
            allow_underidentified=allow_underidentified,
            check=self._check_at_estimate,
            untargeted=untargeted,
        )

    def _keep(self, key: str, given: Any, values: Any) -> Tensor:
        return self.track(key, given) if is_tensor(given) else self.state(key, values, derived=False)

    def _data_set(self) -> Array:
        return self.binding.join(self.get("data"), self.get("exogenous") if self.has("exogenous") else None)

    def _params(self, values: Values) -> list[Array]:
        return [values(f"param {i}") for i in range(len(self._parameter_names))]

    def _choose_covariance(self, covariance: Any) -> None:
        label, binding = self.label, self.binding
        self.covariance_varies = isinstance(covariance, str) and covariance == "simulated"
        self._sigma_source: Any = None
        if self.covariance_varies:
            source = f"{self._draws} simulated data sets"
        else:
            if isinstance(covariance, str):
                checks.choice(covariance, f"{label}: covariance, if a name,", ["simulated", "bootstrap", "iid"])
            self._sigma_source = resolve(covariance, label)
            if isinstance(self._sigma_source, Estimator):
                source = f"{self._draws} resamples by {self._sigma_source!r}"
            else:
                self._sigma_source = checks.symmetric_matrix(
                    covariance, binding.statistics.names, f"{label}: covariance"
                )
                source = "given"
        self.covariance_description = f"{source}, times 1 + 1/S with S = {self.replications}"

    @property
    def random_seed(self) -> int:
        return int(self.get("seed"))

    def update(
        self,
        *,
        observed: Data | None = None,
        exogenous: Data | None = None,
        random_seed: Seed = None,
        weights: Weights | None = None,
        scale: float | None = None,
        budget: int | None = None,
    ) -> Self:
        """Change the data (keeping their shape), the shocks, the weights, the scale or the budget.

        Parameters
        ----------
        observed
            The observed data.
        exogenous
            Regressors that the simulator takes as given.
        random_seed
            A seed or a NumPy generator, which makes the result repeatable.
        weights
            The weighting matrix W, or a name for it such as ``"optimal"``, ``"diagonal"`` or ``"identity"``.
        scale
            The factor mu on the criterion. A larger one sharpens the draws, and leaves the estimate alone.
        budget
            The most parameter values at which the function may ever be evaluated.

        Returns
        -------
        IndirectInference
            The block itself.
        """
        new = dict(zip(["data", "exogenous"], self.binding.read(observed, exogenous), strict=True))
        changes: dict[str, Any] = {key: values for key, values in new.items() if values is not None}
        if random_seed is not None:
            changes["seed"] = checks.integer_seed(random_seed)
        self.set_budget(budget)
        with self.changing(changes):
            return super().update(weights=weights, scale=scale)

    def simulate(self, values: Values, rng: np.random.Generator) -> Data:
        params = self._params(values)
        observed, _ = self.binding.split(self.binding.data_set(checks.integer_seed(rng), params))
        return observed

    def reseed(self, rng: np.random.Generator) -> None:
        if self.budget is None:  # other shocks would need other evaluations
            self.set("seed", checks.integer_seed(rng))

    def resample(self, estimator: Estimator | None, rng: np.random.Generator) -> None:
        if estimator is None:
            estimator = (
                self._sigma_source if isinstance(self._sigma_source, Estimator) else resolve("bootstrap", self.label)
            )
        observed, exogenous = self.binding.split(self.binding.resampled(self._data_set(), estimator, rng))
        self.set("data", np.reshape(observed, self.get("data").shape))
        if exogenous is not None:
            self.set("exogenous", exogenous)

    def row_labels(self) -> pd.Index | None:
        return self.binding.row_labels

    def resampled_discrepancies(self, estimator: Estimator | None, draws: int) -> tuple[Array, Array]:
        if self.has("exogenous"):
            raise InputError(
                f"{self.label} takes its exogenous data as fixed, so it has no joint covariance with others that do "
                "not. Put all the statistics in this block, with pmi.auxiliary.Stack."
            )
        if isinstance(self._sigma_source, Estimator) and (estimator is None or isinstance(estimator, IID)):
            estimator = self._sigma_source
        return self._anchored.resample_in_common(self._data_set(), estimator, draws)

    @property
    def has_jackknife(self) -> bool:
        return not isinstance(self._sigma_source, np.ndarray)  # a given Sigma is taken at its word

    @property
    def jackknife_is_serial(self) -> bool:
        return not isinstance(self._sigma_source, Estimator) or self._sigma_source.serial

    def jackknife(self, values: Values, simulated: int | None = None) -> Array | None:
        if not self.has_jackknife:
            return None
        observed = data = self._data_set()
        if simulated is not None:
            seed = checks.integer_seed(np.random.default_rng([self.random_seed, simulated]))
            data_set = self.binding.data_set(seed, self._params(values))
            data = self.binding.layout.unwrap(data_set, self.label).astype(np.float64)
        return self._anchored.jackknife(observed, data, self._sigma_source) if np.isfinite(data).all() else None

    def describe(self) -> str:
        form = f"; {self.form} form" if self.binding.anchored else ""
        return f"{super().describe()}{form}; seed {self.random_seed}"

    def auxiliary_fits(self) -> list[AuxiliaryFit]:
        anchored = self.refresh().binding.anchored
        return anchored.report(self.get("anchor")) if anchored else []

    @property
    def _anchored(self) -> Binding:
        return self.binding.at(self.get("anchor")) if self.binding.anchored else self.binding

    def prepare(self) -> None:
        if self.binding.anchored:
            self.set("anchor", self.binding.anchor(self._data_set()))
        self.set("observed", self._anchored.observe(self._data_set()))
        if self.binding.predrawn and self.get("shocks_seed") != self.random_seed:
            self.set("shocks", self.binding.draw(self.random_seed))
            self.set("shocks_seed", self.random_seed)

    def covariance_at(self, values: Values, *, rough: bool = False) -> Array:
        if self._sigma_source is None:
            return self._simulated(values, rough)
        if isinstance(self._sigma_source, Estimator):
            return _sigma(
                self.binding,
                self._anchored.resample(self._data_set(), self._sigma_source, self._draws, self.random_seed),
            )
        return (1 + 1 / self.replications) * self._sigma_source

    def _simulated(self, values: Values, rough: bool) -> Array:
        params = self._params(values)
        statistics = self._anchored.sample(
            self.random_seed, _ROUGH_DRAWS if rough else self._draws, params, self._history
        )
        failed = int((~np.isfinite(statistics).all(axis=1)).sum())
        if failed and not rough:
            raise InputError(
                f"{self.label}: {failed} of {len(statistics)} simulated data sets failed at "
                f"{checks.describe_point(self._parameter_names, params)}. Leaving them out would understate the "
                'covariance. Make the simulator and the auxiliary work there, or pass covariance="bootstrap".'
            )
        return _sigma(self.binding, statistics)

    def _check_at_estimate(self, values: Values) -> None:
        self.binding.warn_of_own_seed(self._params(values))
        if self._sigma_source is None:
            return
        is_target = np.isin(self.all_statistics, self.statistics)
        with np.errstate(all="ignore"):
            ratios = np.diag(self.get("covariance")) / np.diag(self._simulated(values, rough=True))[is_target]
        if isinstance(self._sigma_source, Estimator):
            self._check_resampled(ratios)
        elif (ratio := np.median(ratios)) < _SUSPICIOUS_RATIO:
            checks.warn(
                f"{self.label}: the given covariance is {1 / ratio:.3g} times smaller than simulation suggests. It "
                f"must be the variance of sqrt(n) times the statistics; multiply their variance by n = {self.nobs}."
            )

    def _check_resampled(self, ratios: Array) -> None:
        """``ratios`` are the statistics' resampled variances over their simulated ones."""
        with np.errstate(divide="ignore"):
            distances = np.where(np.isfinite(ratios), np.abs(np.log(ratios)), 0.0)
        worst = int(distances.argmax())
        if distances[worst] > np.log(_FAR_APART):
            checks.warn(
                f'{self.label}: resampling gives "{self.statistics[worst]}" {ratios[worst]:.3g} times the variance '
                "that simulation does. If the simulator or the auxiliary uses regressors or weights held outside "
                "observed, resampling breaks their link to it: pass them as exogenous=. Otherwise the simulator or the "
                "resampling scheme misses the data's variability."
            )


def _value(data: Any, what: str) -> Any:
    return current_value(data, what) if is_tensor(data) else data


def _sigma(binding: Binding, statistics: Array) -> Array:
    with np.errstate(all="ignore"):
        centred = statistics - statistics.mean(axis=0)
        # A statistic that is constant up to rounding must come out as constant.
        centred[:, np.abs(centred).max(axis=0) <= _ROUNDING * np.abs(statistics).max(axis=0)] = 0.0
        variance = centred.T @ centred / (len(statistics) - 1)
    return (1 + 1 / binding.replications) * binding.layout.shape[0] * variance


class _SimulatedCovariance:
    """Sigma as a function of the seed and the parameters, for continuous updating."""

    def __init__(self, binding: Binding, draws: int) -> None:
        self.binding = binding
        self.draws = draws

    def __call__(self, anchor: Array, seed: int, *params: Any) -> Array:
        return _sigma(self.binding, self.binding.at(anchor).sample(seed, self.draws, params))
