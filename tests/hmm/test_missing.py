import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from skregime import MarkovSwitchingAR, ScloveSegmenter
from skregime.sktime import RegimeForecaster
from tests.helpers import (
    STEP_LABELS,
    enumerate_paths,
    known_model,
    make_steps,
    random_parameters,
)


def punch(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(np.shape(X)) < share, np.nan, X)


def joint_normal(n_rows, intercept, coef, covariance, prior):
    """Return the mean and covariance of a whole autoregression, flattened."""
    order, d = len(coef), len(intercept)
    system = np.eye((order + n_rows) * d)
    for t in range(order, order + n_rows):
        for lag in range(1, order + 1):
            system[t * d : (t + 1) * d, (t - lag) * d : (t - lag + 1) * d] = -coef[
                lag - 1
            ]
    drive = np.concatenate([np.tile(prior[0], order), np.tile(intercept, n_rows)])
    noise = np.kron(np.diag(np.arange(order + n_rows) >= order), covariance)
    noise += np.diag(np.append(np.tile(prior[1], order), np.zeros(n_rows * d)))
    inverse = np.linalg.inv(system)[order * d :]
    return inverse @ drive, inverse @ noise @ inverse.T


def exact_log_likelihood(X, *parameters):
    (mean, covariance), seen = joint_normal(len(X), *parameters), ~np.isnan(X.ravel())
    return stats.multivariate_normal.logpdf(
        X.ravel()[seen], mean[seen], covariance[np.ix_(seen, seen)]
    )


@given(seed=st.integers(0, 999), d=st.integers(1, 3), order=st.integers(0, 3))
def test_one_state_has_the_likelihood_and_forecast_of_the_joint_normal(seed, d, order):
    rng = np.random.default_rng(seed)
    parameters = random_parameters(rng, 1, d, order)
    model = MarkovSwitchingAR.from_parameters(**parameters).set_params(
        missing="marginalize"
    )
    X = punch(rng.normal(size=(9, d)), 0.4, seed)
    X[4, 0] = 1.0
    own = [parameters[name][0] for name in ("intercept", "coef", "covariance")]
    own.append(model._get_fitted().model.gaps.prior)
    assert np.nansum(model.score_samples(X)) == pytest.approx(
        exact_log_likelihood(X, *own)
    )

    (mean, covariance), seen = joint_normal(11, *own), np.flatnonzero(~np.isnan(X))
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    forecast = model.forecast(2, X)
    assert_allclose(
        forecast.mean.ravel(), (mean + gain @ (X.ravel()[seen] - mean[seen]))[-2 * d :]
    )
    assert_allclose(
        forecast.variance.ravel(),
        (covariance - gain @ covariance[seen]).diagonal()[-2 * d :],
    )


def test_one_state_reaches_the_maximum_of_the_joint_normal():
    one = {
        "intercept": [1],
        "coef": [[0.9, -0.4]],
        "covariance": 1,
        "transition_matrix": [[1]],
    }
    X = punch(known_model(**one).sample(120, random_state=0)[0], 0.5)
    prior = np.nanmean(X, axis=0), np.nanvar(X, axis=0)

    def loss(p):
        return -exact_log_likelihood(
            X, p[:1], p[1:3, None, None], np.exp(p[3:, None]), prior
        )

    bounds = [(0, 2), (0.5, 1.2), (-0.7, 0), (-1, 1)]
    best = optimize.minimize(loss, [1, 0.9, -0.4, 0], bounds=bounds, tol=1e-12)
    model = MarkovSwitchingAR(1, order=2, missing="marginalize", tol=1e-12).fit(X)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(model.coef_.ravel(), best.x[1:3], atol=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "student", "poisson"])
def test_missing_channels_at_order_0_equal_enumeration(family):
    X = punch(
        np.random.default_rng(0).poisson(2 + 5 * STEP_LABELS[:, None], (300, 3)), 0.4
    )
    model = MarkovSwitchingAR(
        order=0, family=family, missing="marginalize", initial=[0.5, 0.5]
    )
    model.set_params(init=STEP_LABELS).fit(X)
    table = np.zeros((8, 2))
    for (t, k), _ in np.ndenumerate(table):
        if (seen := ~np.isnan(X[96 + t])).any():
            x, mean = X[96 + t, seen], model.intercept_[k, seen]
            covariance = model.covariance_[k][np.ix_(seen, seen)]
            if family == "poisson":
                table[t, k] = stats.poisson.logpmf(x, mean).sum()
            elif family == "gaussian":
                table[t, k] = stats.multivariate_normal.logpdf(x, mean, covariance)
            else:
                df = model.df_[k]
                table[t, k] = stats.multivariate_t.logpdf(
                    x, mean, covariance * (1 - 2 / df), df
                )
    expected = enumerate_paths(table, [0.5, 0.5], model.transition_matrix_)[2]
    assert np.nansum(model.score_samples(X[96:104])) == pytest.approx(expected)


def test_a_sequence_shorter_than_the_order_counts(steps):
    X, groups = np.append(steps, [5.1, 4.9, 0.2]), np.repeat([0, 1, 2], [300, 2, 1])
    model = MarkovSwitchingAR(order=3, missing="marginalize", random_state=0)
    assert_array_equal(model.fit_predict(X, groups=groups)[-3:], [1, 1, 0])
    scores = model.score_samples(X, groups=groups)
    assert scores.sum() == pytest.approx(model.log_likelihood_)
    assert model.forecast(1, [5.1]).mean.item() > 3


def test_an_explosive_state_crosses_a_long_gap():
    model = known_model(coef=[[0.5], [3.0]]).set_params(missing="marginalize")
    x = np.concatenate([[0.0], np.full(2000, np.nan), [0.3, 0.1]])
    assert np.isfinite(model.score_samples(x)[-2:]).all()


def test_hard_labels_use_the_rows_that_lack_a_lag(steps):
    x = np.where(np.arange(300) % 2, np.nan, steps)
    model = ScloveSegmenter(
        2, order=1, missing="marginalize", backcast=True, random_state=0
    )
    assert_array_equal(model.fit_predict(x)[::2], STEP_LABELS[::2])


@pytest.mark.parametrize("missing", ["skip", "marginalize"])
def test_a_forecaster_that_is_updated_row_by_row_agrees_with_its_estimator(missing):
    y = pd.Series(punch(np.tile(make_steps(), 2), 0.2))
    y[[570, 590, 599]] = 40, -30, 0.1
    estimator = MarkovSwitchingAR(
        order=2, missing=missing, outliers="ignore", random_state=0
    )
    forecaster = RegimeForecaster(estimator).fit(y[:560])
    for row in range(560, 600):
        forecaster.update(y[row : row + 1], update_params=False)
    expected = estimator.fit(y[:560]).forecast(3, y)
    assert_allclose(forecaster.predict([1, 2, 3]), expected.mean[:, 0], rtol=1e-6)
