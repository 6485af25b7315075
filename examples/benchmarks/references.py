"""Default fits beside published maximum-likelihood estimates, over 50 seeds.

The estimates of Stata and EViews come with the tests in statsmodels' wheel, and the
lynx series with sktime. `--data` is a folder with `econ/ibm_close.csv`, whose column
`close` is `ibmclose` of the R package fma (Box and Jenkins' series B). Its
`hmm/` has `speed` of depmixS4, `elk` of moveHMM and `biofam` of TraMineR, as CSV files
whose first column is the sequence, with `cav` and `fev` of msm and Zucchini and
MacDonald's `earthquakes`.
"""

from common import medians, run_sections, seconds

# isort: split
from copy import deepcopy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sktime.datasets import load_lynx
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as eviews
from statsmodels.tsa.regime_switching.tests import test_markov_regression as stata

from skregime import MarkovSwitchingAR, MixtureAR

ONE_VARIANCE = ("intercept", "coef", "exog")


def report(name, model, X, published, **arguments):
    found = [
        model.set_params(random_state=s).fit(X, **arguments).log_likelihood_
        for s in range(50)
    ]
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


def chains(data):
    """The values of msm and mhsmm, with the time of a fit."""
    folder = data / "hmm"
    quakes = pd.read_csv(folder / "earthquakes.csv")["count"]
    cav = pd.read_csv(folder / "cav.csv", index_col=["PTNUM", "years"])["state"]
    fev = pd.read_csv(folder / "fev.csv", index_col=["ptnum", "days"])["fev"]
    fev = fev[fev != 999]
    given = MarkovSwitchingAR.from_parameters
    stays = given(
        family="poisson",
        intercept=[15, 26],
        transition_matrix=[[0, 1], [1, 0]],
        initial=[1, 0],
        duration_mean=[11, 7],
    )
    stages = partial(
        given, family="categorical", categories=[1, 2, 3, 4], initial=[1, 0, 0, 0]
    )
    moves = np.array(
        [[0, 0.25, 0, 0.25], [0.166, 0, 0.166, 0.166], [0, 0.25, 0, 0.25], [0] * 4]
    )
    hidden = stages(
        rate_matrix=[
            [0, 0.148, 0, 0.0171],
            [0, 0, 0.202, 0.081],
            [0, 0, 0, 0.126],
            [0] * 4,
        ],
        category_proba=[
            [0.9, 0.1, 0, 0],
            [0.1, 0.8, 0.1, 0],
            [0, 0.1, 0.9, 0],
            [0, 0, 0, 1],
        ],
    )
    seen = stages(rate_matrix=moves, category_proba=np.eye(4))
    lungs = given(
        intercept=[100, 54],
        covariance=[16**2, 18**2],
        rate_matrix=[[0, np.exp(-6)], [np.exp(-7), 0]],
        initial=[0.5, 0.5],
    )
    for name, model, X, published in [
        ("earthquakes", stays, quakes, -358.6710395),
        ("cav, seen", seen, cav, -4833.0064064 / 2),
        ("cav, hidden", hidden, cav, -4371.5724713 / 2),
        ("fev", lungs, fev, -50623.258111 / 2),
    ]:
        print(f"{name}, no fit: off by {model.score_samples(X).sum() - published:.1e}")

    known = clone(seen).set_params(transition_mask=moves > 0)
    for name, model, X, published, states in [
        ("earthquakes", clone(stays), quakes, -349.118919, None),
        ("cav, seen", known, cav, -3986.087077 / 2, cav - 1),
        ("fev", clone(lungs).set_params(initial="estimated"), fev, -50038.52 / 2, None),
    ]:
        report(name, model, X, published, states=states)
        print(f"    {medians(partial(model.fit, X, states=states))[0]:.2f} s")

    def fit_hidden():  # the zeros among the mistakes need given parameters
        return deepcopy(hidden).set_params(warm_start=True).fit(cav).log_likelihood_

    print(f"cav, hidden: published {-3973.993125 / 2}, ours {fit_hidden():.5f}")
    print(f"    {medians(fit_hidden)[0]:.2f} s")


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
    sections = [
        intercept_form,
        mean_form,
        intervals,
        mixtures,
        families,
        chains,
        labels,
    ]
    run_sections(__doc__, sections, data={"type": Path})
