"""The compiled loop of EM, against the general one."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import polygamma

from skregime import MarkovSwitchingAR, MixtureAR
from skregime._core.input.series import read_series
from skregime._hmm.fit import em
from skregime._kernels import em as compiled
from skregime._kernels.emissions.student import describe_constant
from tests.helpers import objective_of

ESTIMATORS = [
    MarkovSwitchingAR(3, order=2),
    MarkovSwitchingAR(5, initial="estimated", covariance_type="diag"),
    MarkovSwitchingAR(initial=[0.2, 0.8], switching=("intercept", "coef"), alpha=5),
    MarkovSwitchingAR(
        3, stickiness=4, transition_mask=1 - np.eye(3, k=1), fit_intercept=False
    ),
    MixtureAR(order=[2, 0]),
    MarkovSwitchingAR(family="student", alpha=1),
    MarkovSwitchingAR(family="student", switching=("intercept", "coef")),
]


@pytest.mark.parametrize("n_rows", [120, 400, 4500])
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=range(len(ESTIMATORS)))
def test_it_takes_the_same_steps_with_or_without_pauses(estimator, n_rows, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(np.arange(n_rows)[:, None] // 20 % 2 * [2, 1])
    X[rng.integers(n_rows, size=4)] = np.nan
    objective = objective_of(estimator, read_series(X, np.arange(n_rows) // 70))
    start = objective.from_labels(
        rng.integers(estimator.n_states, size=objective.design.n_rows)
    )
    for limits in (14, 0.0), (500, 1e-3):
        with monkeypatch.context() as patch:
            runs = [em._run_compiled(objective, start, *limits)]
            patch.setattr(compiled, "_OPERATIONS", 0)
            runs.append(em._run_compiled(objective, start, *limits))
            patch.setattr(em, "_run_compiled", lambda *_: None)
            expected = em.run_em(objective, start, *limits)
        for run in runs:
            assert_allclose(run[1:4], expected[1:4], rtol=1e-7)
            for part in "emissions", "chain":
                arrays = getattr(run.model, part).arrays
                for name, value in getattr(expected.model, part).arrays.items():
                    assert_allclose(arrays[name], value, atol=1e-7)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=range(len(ESTIMATORS)))
def test_it_gives_the_same_bits_before_it_is_compiled(estimator, steps, monkeypatch):
    objective = objective_of(estimator, read_series(steps))
    labels = np.arange(objective.design.n_rows) // 7 % estimator.n_states
    start, found = objective.from_labels(labels), []
    for version in compiled._iterate.interpreted, compiled._iterate.compiled:
        monkeypatch.setattr(compiled._iterate, "choose", lambda _, own=version: own)
        found.append(pickle.dumps(em._run_compiled(objective, start, 40, 0.0)))
    assert found[0] == found[1] != pickle.dumps(None)


def test_it_leaves_an_empty_state_to_the_general_loop(steps):
    objective = objective_of(MarkovSwitchingAR(order=0), read_series(steps))
    start = objective.from_labels(np.arange(300) % 2)
    start.emissions.weights[1] = 1e3
    assert em._run_compiled(objective, start, 5, 0.0) is None
    assert em.run_em(objective, start, 5, 0.0).model.emissions.weights[1] == 1e3


@pytest.mark.parametrize("df", [2.05, 7.0, 33.0, 1000.0])
@pytest.mark.parametrize("d", [1, 6])
def test_its_constants_of_the_t_distribution_equal_scipys(df, d):
    def log_ratio(df):
        t = stats.multivariate_t(np.zeros(d), df=df)
        return t.logpdf(np.zeros(d)) - d * stats.norm.logpdf(0)

    constant, slope, information = describe_constant(1 / df, d)
    assert constant == pytest.approx(log_ratio(df), abs=1e-11)
    quotient = (log_ratio(1.001 * df) - log_ratio(0.999 * df)) / (0.002 * df)
    assert slope == pytest.approx(quotient, rel=1e-4)
    curvature = (polygamma(1, df / 2) - polygamma(1, (df + d) / 2)) / 4
    rest = d * (df + d + 4) / (2 * df * (df + d) * (df + d + 2))
    assert information == pytest.approx(df**4 * (curvature - rest), rel=1e-5)


def test_the_kernels_give_the_same_fit_in_plain_python():
    code = (
        "import skregime, skregime.datasets\n"
        "x = skregime.datasets.load_nile().tolist() * 3\n"
        "for n in 40, 260:\n"
        "    model = skregime.MarkovSwitchingAR(n_init=1, max_iter=4, random_state=0)\n"
        "    print(round(model.fit(x[:n]).log_likelihood_, 6), model.labels_.sum())"
    )
    command = [sys.executable, "-W", "ignore", "-c", code]
    first, second = (
        subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": flag})
        for flag in "01"
    )
    assert first == second
