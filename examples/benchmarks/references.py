"""Default fits beside published maximum-likelihood estimates, over 50 seeds.

Stata's estimates and their series come with the tests in statsmodels' wheel, and the
lynx series with sktime. `--data` is a folder with `econ/ibm_close.csv`, whose column
`close` is `ibmclose` of the R package fma (Box and Jenkins' series B).
"""

from common import run_sections

# isort: split
from pathlib import Path

import numpy as np
import pandas as pd
from sktime.datasets import load_lynx
from statsmodels.tsa.regime_switching.tests import test_markov_regression as stata

from skregime import MarkovSwitchingAR, MixtureAR

ONE_VARIANCE = ("intercept", "coef", "exog")


def report(name, model, X, published):
    found = [model.set_params(random_state=s).fit(X).log_likelihood_ for s in range(50)]
    reached = np.count_nonzero(np.array(found) > published - 0.01)
    print(f"{name}: published {published}, median {np.median(found):.5f}, {reached}/50")


def intercept_form(data):
    """Stata's intercept-form models."""
    rule = np.column_stack([stata.fedfunds, stata.ogap, stata.inf])[3:]
    shared = {"switching": ONE_VARIANCE}
    exog = shared | {"exog_features": [1, 2]}
    for name, X, arguments, published in [
        ("FedFundsConst", stata.fedfunds, shared | {"order": 0}, -508.63592),
        ("FedFundsConstL1", stata.fedfunds, shared, -264.71069),
        ("FedFundsConstL1Exog", rule, exog, -229.25614),
        ("FedFundsConstL1Exog3", rule, exog | {"n_states": 3}, -189.89493),
        ("AreturnsConstL1Variance", stata.areturns, {}, -745.7977),
        ("MumpspcNoconstL1Variance", stata.mumpspc, {"fit_intercept": False}, 131.7225),
    ]:
        report(name, MarkovSwitchingAR(**arguments), X, published)


def mixtures(data):
    """Wong and Li's mixtures."""
    report("log10 lynx", MixtureAR(order=2), np.log10(load_lynx()), 17.537)
    if data:
        model = MixtureAR(3, order=[2, 2, 1], fit_intercept=False)
        report("IBM", model, pd.read_csv(data / "econ" / "ibm_close.csv"), -1212.188)


if __name__ == "__main__":
    run_sections(__doc__, [intercept_form, mixtures], data={"type": Path})
