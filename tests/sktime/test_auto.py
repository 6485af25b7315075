import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sktime.benchmarking.forecasting import ForecastingBenchmark
from sktime.datasets import load_airline
from sktime.performance_metrics.forecasting import MeanAbsoluteScaledError
from sktime.split import ExpandingWindowSplitter

from skregime._hmm.forecast.mixture import Mixture
from skregime.sktime import AutoRegimeForecaster
from skregime.sktime._automatic.linear import Autoregression, Smoothing
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._automatic.transform import Transform

STEPS = list(range(1, 13))


def monthly(values):
    return pd.Series(
        values, pd.period_range("2000", periods=len(values), freq="M"), float
    )


@pytest.fixture(scope="module")
def airline():
    return load_airline()


def test_a_benchmark_runs_it_on_the_raw_airline_series():
    benchmark = ForecastingBenchmark()
    benchmark.add_estimator(AutoRegimeForecaster())
    cv = ExpandingWindowSplitter(STEPS, initial_window=108, step_length=12)
    benchmark.add_task(
        load_airline, cv, [MeanAbsoluteScaledError(sp=12)], error_score="raise"
    )
    assert benchmark.run()["MeanAbsoluteScaledError_mean"].item() < 0.8


@pytest.mark.parametrize(
    ("freq", "period"),
    {
        "YS": 1,
        "QE": 4,
        "MS": 12,
        "2MS": 6,
        "W": 52,
        "D": 7,
        "B": 5,
        "h": 24,
        "30min": 48,
        "bh": 8,
        "2D": 1,
    }.items(),
)
def test_the_season_comes_from_the_index(freq, period):
    index = pd.date_range("2020", periods=12, freq=freq)
    y = pd.Series(np.sin(np.arange(12)), index)
    assert AutoRegimeForecaster().fit(y).sp_ == period
    assert AutoRegimeForecaster(sp=3).fit(y).sp_ == 3
    assert AutoRegimeForecaster().fit(y.to_numpy()).sp_ == 1


@pytest.mark.parametrize("offset", [0, -50, 1e9])
def test_a_line_with_a_season_is_continued(offset):
    time = np.arange(132)
    truth = offset + time / 2 + 6 * np.sin(time * np.pi / 6)
    y = monthly(np.random.default_rng(0).normal(truth, 0.3))[:120]
    y.iloc[[0, 30, 31, 32, 77, 119]] = np.nan
    forecaster = AutoRegimeForecaster().fit(y)
    assert forecaster.seasonal_
    assert_allclose(forecaster.predict(STEPS), truth[120:], atol=1, rtol=0)


@pytest.mark.parametrize(
    "values",
    [
        [3, 5, 4, 6, 7, 6],
        [1, 2, 4],
        [0, 0, 3, 0, 0, 0, 1, 0] * 9,
        [-4, 2, np.nan, -1, 0, 3],
        2.0 ** np.arange(30),
        [1e-9, 1, 1e9, 1, 1e-9, 1e3],
        np.arange(80),
        [5] * 60 + [9] * 60,
    ],
)
def test_awkward_series_get_bounded_intervals(values):
    y = monthly(values)
    forecaster = AutoRegimeForecaster().fit(y)
    quantiles = forecaster.predict_quantiles(STEPS, alpha=[0.05, 0.5, 0.95]).to_numpy()
    assert (np.diff(quantiles) >= 0).all()
    assert abs(quantiles).max() < 300 * y.abs().max()
    assert np.isfinite(forecaster.predict_var(STEPS)).all(axis=None)


@pytest.mark.parametrize("level", [0, 7.3, -2e12])
def test_a_constant_stays(level):
    forecaster = AutoRegimeForecaster().fit(monthly([level] * 60))
    assert_allclose(forecaster.predict_interval(STEPS), level, rtol=1e-6, atol=1e-6)


def test_intervals_cover_on_short_random_walks():
    hits = []
    for x in np.random.default_rng(0).normal(0.3, 1, (100, 16)).cumsum(axis=1):
        lower, upper = (
            AutoRegimeForecaster().fit(x[:12]).predict_interval([1, 4]).T.values
        )
        hits.append((lower < x[[12, 15]]) & (x[[12, 15]] < upper))
    assert_allclose(np.mean(hits, axis=0), 0.9, atol=0.07)


def test_regimes_narrow_the_intervals_in_calm_times():
    scale = np.tile(np.repeat([3, 0.3], 50), 3)
    y = np.random.default_rng(0).normal(0, scale).cumsum() - 100
    fits = [
        AutoRegimeForecaster(max_states=k, n_jobs=j).fit(y)
        for k, j in [(1, 1), (3, 1), (3, 2)]
    ]
    plain, switching, threaded = (
        np.ptp(own.predict_interval(1).values) for own in fits
    )
    assert (fits[0].n_states_, fits[1].n_states_) == (1, 2)
    assert switching == threaded < plain / 3
    assert fits[1].get_fitted_params()["models"]["weight"].sum() == pytest.approx(1)
    assert np.isfinite(fits[1].predict(range(-298, 3))).all()


def test_regressors_act():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"price": monthly(rng.normal(size=72)), "idle": 1.0})
    y = rng.normal(0, 0.1, 72).cumsum() - 3 * X["price"]
    forecaster = AutoRegimeForecaster().fit(y[:60], X[:60])
    assert_allclose(forecaster.exog_coef_, [-3, 0], atol=0.05)
    assert_allclose(forecaster.predict(STEPS, X), y[60:], atol=1)
    with pytest.raises(ValueError, match="Pass them in X"):
        forecaster.predict(1)


def test_updates(airline):
    forecaster = AutoRegimeForecaster().fit(airline[:120])
    for stop in 126, 144:
        forecaster.update(airline[118:stop], update_params=False)
    in_sample = forecaster.predict(-18)
    earlier = (
        AutoRegimeForecaster()
        .fit(airline[:120])
        .update(airline[120:125], update_params=False)
    )
    assert_allclose(in_sample, earlier.predict(1), rtol=0.002)  # the drift fades
    refitted = pickle.loads(pickle.dumps(earlier)).update(airline[125:])
    assert_allclose(
        refitted.predict(STEPS), AutoRegimeForecaster().fit(airline).predict(STEPS)
    )
    assert np.isfinite(
        forecaster.update(np.array([0.0, -5.0]), update_params=False).predict(1)
    )


def test_each_series_of_a_panel_is_forecast_alone(airline):
    frame = pd.DataFrame({"a": airline[:60], "b": -airline[:60]})
    panel = pd.concat({"north": frame, "south": 2 * frame})
    found = pickle.loads(pickle.dumps(AutoRegimeForecaster().fit(panel))).predict(
        [1, 2]
    )
    alone = AutoRegimeForecaster().fit(frame["b"]).predict([1, 2])
    assert_allclose(found.loc["south", "b"], 2 * alone)


def test_the_distribution_agrees_with_the_quantiles(airline):
    forecaster = AutoRegimeForecaster().fit(airline)
    distribution = forecaster.predict_proba([1, 9])
    upper = forecaster.predict_quantiles([1, 9], alpha=0.9).set_axis(
        distribution.columns, axis=1
    )
    assert_allclose(distribution.cdf(upper), 0.9)
    assert_allclose(distribution.iloc[[1]].var(), forecaster.predict_var([9]))


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        ([1, np.nan, 2], {}, "Too few rows"),
        ([1, 2, np.inf, 4], {}, "inf"),
        ([1, 2, 3], {"sp": 0}, "'sp' parameter"),
        ([1, 2, 3], {"max_states": 1000}, "above the limit"),
    ],
)
def test_refusals(y, arguments, message):
    with pytest.raises(ValueError, match=message):
        AutoRegimeForecaster(**arguments).fit(monthly(y))


def test_a_prediction_in_logarithms_is_lognormal():
    mixture = Mixture(
        np.ones((1, 1)), np.ones((1, 1, 1)), np.full((1, 1, 1), 0.25), "gaussian"
    )
    found, x = (
        Prediction(mixture, Transform(0, 1, (1e-9, 1e9)), np.zeros((1, 1))),
        np.array([[2.0]]),
    )
    exact = stats.lognorm(0.5, scale=np.e)
    assert_allclose(found.log_density(x), exact.logpdf(x))
    assert_allclose(
        np.ravel(
            [
                found.mean(),
                found.variance(),
                found.distance_to(x),
                found.self_distance(),
            ]
        ),
        [
            exact.mean(),
            exact.var(),
            exact.expect(lambda y: abs(y - 2)),
            2 * exact.mean() * (2 * stats.norm.cdf(0.5 / np.sqrt(2)) - 1),
        ],
        rtol=2e-3,
    )


def test_variances_equal_the_summed_squares_of_the_impulse_response():
    rng, settings = np.random.default_rng(0), np.array([[0.5, 0.2, 0, 0.9]])
    known = {"n_parameters": 0, "n_rows": 10**12}
    for member in (
        Smoothing(settings=settings, weights=np.ones(1), variances=np.ones(1), **known),
        Autoregression(mean=0.0, coef=np.array([0.6, -0.3]), variance=1.0, **known),
    ):
        # A linear model's response to one error gives its variances.
        past = rng.normal(size=30)
        ahead = member.predict_ahead(past, np.ones(6))
        shocked = member.predict_ahead(np.append(past, ahead.means[0] + 1), np.ones(5))
        responses = np.append(1, shocked.means - ahead.means[1:])
        assert_allclose(ahead.variances[:, 0], (responses**2).cumsum())
        assert_array_equal(
            member.predict_in_sample(np.append(past, 9)).means[-1], ahead.means[0]
        )


def test_intervals_allow_for_what_was_not_extrapolated():
    growth = (
        100 * 1.02 ** np.arange(156) * np.random.default_rng(0).lognormal(0, 0.005, 156)
    )
    lower, upper = (
        AutoRegimeForecaster()
        .fit(monthly(growth[:120]))
        .predict_interval([36])
        .values[0]
    )
    assert lower < growth[-1] < upper
    assert (
        np.ptp(
            AutoRegimeForecaster()
            .fit(monthly([10, 11, 12]))
            .predict_interval([12])
            .values
        )
        > 2
    )
