"""Stata's estimates, as recorded in the tests of statsmodels."""

import numpy as np
import pandas as pd
from statsmodels.tsa.regime_switching.tests import test_markov_regression as stata

from skregime import MarkovSwitchingAR

ONE_VARIANCE = ("intercept", "coef", "exog")
RULE = pd.DataFrame({"rate": stata.fedfunds, "ogap": stata.ogap, "inf": stata.inf})[3:]
WITH_EXOG = {"switching": ONE_VARIANCE, "exog_features": ["ogap", "inf"]}

STATA = {
    "FedFundsConst": (stata.fedfunds, {"order": 0, "switching": ONE_VARIANCE}),
    "FedFundsConstL1": (stata.fedfunds, {"switching": ONE_VARIANCE}),
    "FedFundsConstL1Exog": (RULE, WITH_EXOG),
    "FedFundsConstL1Exog3": (RULE, {"n_states": 3, **WITH_EXOG}),
    "AreturnsConstL1Variance": (stata.areturns, {}),
    "MumpspcNoconstL1Variance": (stata.mumpspc, {"fit_intercept": False}),
}


def published(module, name):
    case = getattr(module, f"Test{name}")
    case.setup_class()
    return case.true


def fit_stata(name, seed=0):
    X, arguments = STATA[name]
    return MarkovSwitchingAR(**arguments, random_state=seed).fit(X), published(
        stata, name
    )


def stata_names(model, states):
    """Return the rows of `summary` in the order of statsmodels' parameters."""
    index = model.summary().index
    names = [f"p[{k}->{states[0]}]" for k in states]
    for part in "intercept", "ar1", "ogap", "inf", "variance":
        names += [
            name for name in (part, *(f"{part}[{k}]" for k in states)) if name in index
        ]
    return names


def closest_names(model, values, naming=stata_names):
    """Name the published values; the two programs may number the states differently."""
    estimate = model.summary()["estimate"]
    options = [naming(model, states) for states in ([0, 1], [1, 0])]
    return min(options, key=lambda names: np.abs(estimate[names] - values).sum())
