"""Default fits beside published maximum-likelihood estimates, over 50 seeds.

The estimates of Stata and EViews come with the tests in statsmodels' wheel, and the
lynx series with sktime. `--data` is a folder with `econ/ibm_close.csv`, whose column
`close` is `ibmclose` of the R package fma (Box and Jenkins' series B). Its
`hmm/` has `speed` of depmixS4, `elk` of moveHMM and `biofam` of TraMineR, as CSV files
whose first column is the sequence.
"""

from common import medians, run_sections, seconds

# isort: split
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sktime.datasets import load_lynx
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as eviews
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


def mean_form(data):
    """Hamilton's form, with constant and with varying transitions."""
    filardo = pd.read_csv(Path(eviews.__file__).parent / "results" / "mar_filardo.csv")
    output = np.column_stack([filardo["dlip"][1:], filardo["dmdlleading"][:-1]])
    shared, own = {"switching": ("intercept",)}, {"switching": ("intercept", "coef")}
    driven = {"transition_features": [1]}
    for name, X, order, arguments, published in [
        ("HamiltonAR4", eviews.rgnp, 4, shared, -181.26339),
        ("HamiltonAR2Switch", eviews.rgnp, 2, own, -179.32354),
        ("HamiltonAR1Switch", eviews.rgnp, 1, own, -186.7575),
        (
            "HamiltonAR1SwitchTVTP",
            np.c_[eviews.rgnp, eviews.rec],
            1,
            own | driven,
            -163.914049,
        ),
        ("Filardo", output, 4, shared | driven, -586.5718),
    ]:
        report(
            name, MarkovSwitchingAR(order=order, form="mean", **arguments), X, published
        )


def intervals(data):
    """How often 95% intervals hold the truth, in 300 series of 500 rows."""
    truth = MarkovSwitchingAR.from_parameters(
        intercept=[0, 2],
        coef=[[0.5], [-0.3]],
        covariance=[1, 0.25],
        transition_matrix=[[0.9, 0.1], [0.2, 0.8]],
    )
    values, hits = truth.summary()["estimate"], []
    for seed in range(300):
        X = truth.sample(500, random_state=seed)[0]
        table = MarkovSwitchingAR(random_state=0).fit(X).summary()
        hits.append(values.between(table["lower"], table["upper"]))
    print(pd.DataFrame(hits).mean().round(3).to_string())


def mixtures(data):
    """Wong and Li's mixtures."""
    report("log10 lynx", MixtureAR(order=2), np.log10(load_lynx()), 17.537)
    if data:
        model = MixtureAR(3, order=[2, 2, 1], fit_intercept=False)
        report("IBM", model, pd.read_csv(data / "econ" / "ibm_close.csv"), -1212.188)


def families(data):
    """The maxima of depmixS4, moveHMM and hmmlearn, with the time of a default fit."""
    speed, elk, biofam = (
        pd.read_csv(data / "hmm" / f"{name}.csv", index_col=0)
        for name in ("speed", "elk", "biofam")
    )
    speed["Pacc"] = speed.groupby(level=0)["Pacc"].shift(fill_value=0)
    answers = {"family": {"corr": "bernoulli"}}
    steps = {"family": "gamma", "zero_inflated": True, "missing": "marginalize"}
    moves = steps | {"family": {"step": "gamma", "angle": "von-mises"}}
    track = elk[["step", "angle"]]
    for name, X, arguments, published in [
        ("speed", speed[["rt", "corr"]], answers, -296.107777),
        ("speed, Pacc", speed, answers | {"transition_features": "Pacc"}, -248.9722),
        ("elk", track, moves, -1892.974448),
        ("elk, stationary", track, moves | {"initial": "stationary"}, -1893.706228),
        (
            "elk, water",
            elk,
            moves | {"transition_features": "dist_water"},
            -1884.746641,
        ),
        ("elk, steps", elk[["step"]], steps, -593.532040),
        ("biofam", biofam, {"n_states": 5, "family": "categorical"}, -13876.414938),
    ]:
        model = MarkovSwitchingAR(**{"order": 0, "initial": "estimated"} | arguments)
        X = X.set_index(np.arange(len(X)), append=True)
        report(name, model, X, published)
        print(f"    {medians(partial(model.fit, X))[0]:.2f} s")


def labels(data):
    """A categorical EM iteration, and a whole fit of biofam, beside hmmlearn."""
    from hmmlearn.hmm import CategoricalHMM

    biofam = pd.read_csv(data / "hmm" / "biofam.csv")
    X = biofam[["status"]].to_numpy()
    model = MarkovSwitchingAR(5, order=0, family="categorical", initial="estimated")
    start = np.random.default_rng(0).integers(5, size=len(X))

    def ours(groups, n_iter):
        model.set_params(init=start, max_iter=n_iter, tol=0).fit(X, groups=groups)

    def theirs(lengths, n_iter):
        CategoricalHMM(
            5, n_iter=n_iter, tol=-np.inf, implementation="scaling", random_state=0
        ).fit(X, lengths)

    lengths = biofam.groupby("id").size().to_numpy()
    for name, groups, sizes in (
        ("2,000 sequences", biofam["id"], lengths),
        ("one sequence", None, None),
    ):
        runs = [partial(ours, groups, n) for n in (3, 23)]
        runs += [partial(theirs, sizes, n) for n in (3, 23)]
        times = medians(*runs)
        print(f"{name}: {(times[3] - times[2]) / (times[1] - times[0]):.1f} times")
    whole = MarkovSwitchingAR(5, order=0, family="categorical", initial="estimated")
    [default] = medians(partial(whole.fit, X, groups=biofam["id"]))
    peer = CategoricalHMM(5, n_iter=1000, implementation="scaling", random_state=0)
    one_start = seconds(peer.fit, X, lengths)
    print(f"default fit {default:.2f} s; one start of hmmlearn {one_start:.1f} s")


if __name__ == "__main__":
    sections = [intercept_form, mean_form, intervals, mixtures, families, labels]
    run_sections(__doc__, sections, data={"type": Path})
