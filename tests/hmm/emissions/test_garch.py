import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.data import sp500
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from skregime import GapStateSelector, MarkovSwitchingAR
from skregime.sktime import RegimeForecaster

SHARED_MEAN = {"order": 0, "switching": ("variance",), "random_state": 0}


@pytest.fixture(scope="module")
def returns():
    return 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[:1500]


@pytest.fixture(scope="module")
def fitted(returns):
    return MarkovSwitchingAR(family="student", volatility="gjr", **SHARED_MEAN).fit(
        returns
    )


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("family", ["gaussian", "student"])
@pytest.mark.parametrize("volatility", ["garch", "gjr"])
def test_one_state_equals_arch(returns, volatility, family, order):
    model = MarkovSwitchingAR(1, order=order, family=family, volatility=volatility).fit(
        returns
    )
    kind = {
        "o": int(volatility == "gjr"),
        "dist": "t" if family == "student" else "normal",
    }
    peer = arch_model(returns, mean="AR", lags=order, **kind)
    theirs, summary = peer.fit(disp="off", cov_type="classic"), model.summary()
    assert model.log_likelihood_ > theirs.loglikelihood - 1e-3
    same = peer.fix(summary["estimate"].to_numpy())
    assert model.log_likelihood_ == pytest.approx(
        same.loglikelihood, abs=0.02 if order else 1e-6
    )
    if volatility == "garch":  # under GJR alpha is on its boundary
        assert_allclose(summary["std_error"], theirs.std_err, rtol=0.05)
    expected = same.forecast(horizon=8).variance.iloc[-1]
    assert_allclose(model.forecast(8).variance[:, 0], expected, rtol=1e-6)


def test_two_states_equal_path_enumeration(returns):
    model = MarkovSwitchingAR(
        order=0, family="student", volatility="gjr", n_init=1, max_iter=50, tol=1e-3
    ).fit(returns[:200])
    model.volatility_coef_ = np.array([[0.1, 0.05, 0.2, 0.7], [0.5, 0.3, -0.1, 0.2]])
    model.intercept_, model.df_ = np.array([[0.2], [-0.5]]), np.array([9.0, 4.0])
    model.transition_matrix_ = matrix = np.array([[0.9, 0.1], [0.3, 0.7]])
    x = np.array([0.5, -2.0, np.nan, 1.0, -0.3, 3.0])
    omega, alpha, gamma, beta = model.volatility_coef_.T
    persistence, table = alpha + gamma / 2 + beta, []
    variance = omega + persistence * model._presample
    for value in x:
        error, df = value - model.intercept_[:, 0], model.df_
        density = stats.t.logpdf(error, df, scale=np.sqrt(variance * (df - 2) / df))
        table.append(np.nan_to_num(density))
        news = (alpha + gamma * (error < 0)) * error**2 + beta * variance
        variance = omega + (persistence * variance if np.isnan(value) else news)
    terms = [
        np.log([0.75, 0.25][path[0]] * matrix[path[:-1], path[1:]].prod())
        + np.array(table)[range(6), path].sum()
        for path in product(range(2), repeat=6)
    ]
    assert np.nansum(model.score_samples(x)) == pytest.approx(logsumexp(terms))
    both = model.score_samples(np.tile(x, 2), groups=np.repeat([0, 1], 6))
    assert_allclose(both[:6], both[6:])


def test_neither_units_nor_seeds_matter(returns, fitted):
    other = MarkovSwitchingAR(**fitted.get_params() | {"random_state": 5}).fit(
        returns / 1e4
    )
    assert other.log_likelihood_ - len(returns) * np.log(1e4) == pytest.approx(
        fitted.log_likelihood_, abs=1e-3
    )
    assert_allclose(
        other.volatility_coef_ * [1e8, 1, 1, 1], fitted.volatility_coef_, atol=2e-3
    )


def test_a_forecast_continues_the_recursion(returns, fitted):
    stored = pickle.loads(pickle.dumps(fitted))
    rolling = stored.rolling_forecast(np.append(returns, 0))
    assert_allclose(stored.forecast(1).quantile(0.01), rolling.quantile(0.01)[-1:])
    forecast = pickle.loads(pickle.dumps(stored.forecast(10)))
    paths = forecast.sample(200_000, random_state=0)
    for own, draws in (forecast, paths), (forecast.cumulative(), paths.cumsum(axis=1)):
        assert_allclose(own.variance, draws.var(axis=0), rtol=0.03)
        assert_allclose(own.quantile(0.01), np.quantile(draws, 0.01, axis=0), rtol=0.03)


def test_the_forecaster_updates(returns):
    y, model = pd.Series(returns), MarkovSwitchingAR(1, volatility="garch")
    forecaster = (
        RegimeForecaster(model).fit(y[:1400]).update(y[1400:], update_params=False)
    )
    expected = model.fit(returns[:1400]).rolling_forecast(np.append(returns, 0))
    assert_allclose(forecaster.predict_var([-1, 0, 1]), expected.variance[-3:])
    forecaster.update(y[-5:])
    assert_allclose(
        forecaster.predict_var([1]), model.fit(returns).forecast(1).variance, 1e-2
    )


def test_the_selector_needs_no_second_state_for_garch(returns):
    model = MarkovSwitchingAR(1, volatility="garch", n_init=2, **SHARED_MEAN)
    x = model.fit(returns).sample(500)[0]
    assert GapStateSelector(model, max_states=2, random_state=0).fit(x).n_states_ == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "poisson"}, "follows from the mean"),
        ({"form": "mean"}, "form='intercept'"),
        ({"missing": "marginalize"}, "missing='skip'"),
        ({"outliers": "ignore"}, "family='student'"),
        ({"alpha": 1}, "alpha=0"),
        ({}, "one channel"),
    ],
)
def test_refusals(returns, arguments, message):
    X = returns if arguments else returns.reshape(-1, 2)
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR(volatility="garch", **arguments).fit(X)


def test_a_nonstationary_edit_is_refused(returns, fitted):
    edited = pickle.loads(pickle.dumps(fitted))
    edited.volatility_coef_[0, -1] = 1.0
    with pytest.raises(ValueError, match="under 1"):
        edited.score(returns)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("df", [2.01, 5000.0])
def test_a_frozen_df_may_lie_beyond_the_bounds_of_a_fit(returns, df):
    model = MarkovSwitchingAR(1, order=0, family="student", volatility="garch")
    model.fit(returns).df_[:] = df
    model.set_params(warm_start=True, frozen="variance").fit(returns)
    assert_allclose(model.df_, df)


def test_a_vanishing_omega_draws_no_warning(returns):
    x, model = returns[:1000], MarkovSwitchingAR(order=0, volatility="garch")
    assert model.set_params(random_state=0).fit(x).volatility_coef_[:, 0].min() < 1e-7
    assert model.rolling_forecast(x).variance.min() > 0.5


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_on_the_edge_of_the_valid_coefficients_has_a_summary():
    x = np.random.default_rng(2).normal(100 * (np.arange(150) // 25 % 2))
    table = MarkovSwitchingAR(volatility="garch", random_state=0).fit(x).summary()
    assert (table["std_error"].notna() == (table["note"] == "")).all()
