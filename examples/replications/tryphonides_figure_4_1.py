"""Figure 4.1 of Tryphonides (2016): the prior and the posterior. _policy_rule.py describes the arguments."""

import pandas as pd
import pymc as pm
from _policy_rule import SHOWN, build, estimate, plot_draws, table_of
from _shared import show

import pymc_indirect as pmi

models = {"hybrid rule": build({}), "backward rule": build({}, looks_ahead=False)}
draws = {label: estimate(model) for label, model in models.items()}

prior = pm.draw([models["hybrid rule"][name] for name in SHOWN], 2000, random_seed=1, mode="FAST_COMPILE")
plot_draws(
    {"prior": table_of(dict(zip(SHOWN, prior, strict=True))), "posterior": table_of(draws["hybrid rule"].posterior)}
)

# Marginal likelihoods compare models of the same series, never sets of series.
evidence = {label: pmi.marginal_likelihood(draws[label], model=model) for label, model in models.items()}
show("Log marginal likelihoods", pd.DataFrame(evidence), 2)
