"""Streams, against the same model on the whole series."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skregime import LavaCat, MarkovSwitchingAR, RegimeStream
from skregime._hmm.missing import LOOKBACK
from tests.helpers import (
    REGIME_ESTIMATORS,
    assert_stream_follows,
    known_model,
    load_plain,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    "estimator", REGIME_ESTIMATORS, ids=lambda own: type(own).__name__
)
def test_every_estimator_streams_on_from_its_training_series(estimator, steps):
    steps[[205, 240, 241]] = np.nan
    model = clone(estimator).fit(steps[:180])
    assert_stream_follows(model, model.stream(), steps[:, None], 180)


@pytest.mark.parametrize("n_seen", [0, 1, 30])
@pytest.mark.parametrize("method", ["laplace", "bpem"])
def test_labels_stream_with_lags_regressors_and_gaps(method, n_seen):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "a": rng.choice([*"xyz"], 60),
            "z": rng.normal(size=60),
            "b": rng.random(60) < 0.5,
        }
    )
    X = X.astype({"b": object}).mask(rng.random(X.shape) < 0.2)
    X.index = pd.period_range("2020-01", periods=60, freq="M")
    model = LavaCat(
        method, lags=2, exog_features=["z"], max_iter=3, random_state=0
    ).fit(X)
    stream, expected = model.stream(X[:n_seen]), model.transform(X)
    for t in range(n_seen, 60):
        assert_allclose(stream.update(X.iloc[t]), expected[t], atol=1e-9)
        stream = load_plain(pickle.dumps(stream))
    assert_allclose(stream.log_likelihood, model.log_likelihood_)
    found, forecast = stream.forecast(2, exog=[0, 1]), model.forecast(2, exog=[0, 1])
    assert_allclose(found, forecast, atol=1e-9)
    assert found.index.equals(forecast.index)
    with pytest.raises(ValueError, match="not among its categories"):
        stream.update(["w", 0.0, True])
    assert_allclose(stream.state_proba, model.stream().state_proba, atol=1e-9)


@pytest.mark.parametrize("missing", ["skip", "marginalize"])
def test_a_long_outage_takes_bounded_memory(missing):
    model = known_model(transition_matrix=[[0.9999, 0.0001], [0.0003, 0.9997]])
    X = model.set_params(missing=missing).sample(LOOKBACK + 300, random_state=0)[0]
    X[20:-3], stream, sizes = np.nan, model.stream(), []
    for t, row in enumerate(X[:-3]):
        stream.update(row)
        sizes += [len(pickle.dumps(stream))] if t % 100 == 99 else []
    assert sizes[-1] == sizes[-2]
    assert_stream_follows(model, stream, X, len(X) - 3)


def test_a_state_that_underflows_can_come_back():
    model = known_model(
        intercept=[0, 30], coef=None, transition_matrix=[[0.9, 0.1], [0, 1]]
    )
    X = np.repeat([0.0, 30, 0], [5, 5, 5])[:, None]
    assert_stream_follows(model, model.stream(X[:10]), X, 10)
    assert model.transform(X)[-1, 0] == 1


def test_wild_values_are_judged_one_after_another():
    model = known_model(intercept=[0, 0.3], coef=[0.9, 0.8]).set_params(
        outliers="ignore"
    )
    X = model.sample(60, random_state=0)[0]
    X[[10, 11, 20, 22]] += 25
    X[30:36] += 40 * (-1) ** np.arange(6)[:, None]
    for missing in "marginalize", "skip":
        model.set_params(missing=missing)
        for n_seen in 0, 11, 32, 35:
            stream = model.stream(X[:n_seen])
            found = [stream.update(row) for row in X[n_seen:]]
            assert_allclose(found, model.transform(X)[n_seen:], atol=1e-9)
    scores = model.set_params(missing="marginalize").score_samples(X[:30])
    assert np.flatnonzero(np.isnan(scores)).tolist() == [10, 11, 20, 22]


@pytest.fixture(scope="module")
def dated():
    values = np.random.default_rng(0).poisson(4, (80, 2))
    X = pd.DataFrame(values, pd.bdate_range("2024-01-01", periods=80), ["y", "z"])
    model = MarkovSwitchingAR(family="poisson", exog_features=["z"], random_state=0)
    return model.fit(X[:70]), X


def test_a_row_may_come_in_any_container_and_the_dates_go_on(dated):
    model, X = dated
    stream, expected = model.stream(), model.transform(X)
    rows = [
        X.iloc[70].tolist(),
        X.iloc[71][::-1],
        X[72:73],
        {"z": X["z"].iloc[73], "note": "ok", "y": X["y"].iloc[73]},
        next(X[74:].itertuples()),
        pl.from_pandas(X[75:76]).select("z", "y"),
        X[["z", "y"]].to_records(index=False)[76],
        *X.to_numpy()[77:, None],
    ]
    assert_allclose([stream.update(row) for row in rows], expected[70:])
    found = stream.forecast(3, exog=[1, 2, 3]).to_frame()
    pd.testing.assert_frame_equal(
        found, model.forecast(3, X, exog=[1, 2, 3]).to_frame()
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (3.0, "a value for each"),
        ([[1, 2], [3, 4]], "one at a time"),
        ([1, "2"], "must hold numbers"),
        ([1, np.inf], "Infinite"),
        (np.array([1, 1e200]), "beyond"),
        (np.array([1, 2j]), "Complex"),
        ([1, 10**400], "cannot be modelled"),
        ([1, {2}], "cannot be modelled"),
        ([1.5, 2], "whole numbers"),
        ([-1, np.nan], "whole numbers"),
        ({"y": 1, "w": 2}, "needs the columns"),
        (
            pd.Series({"y": 1, "z": 2}, name=pd.Timestamp("2024-02-01")),
            "once and in order",
        ),
        (pd.Series({"y": 1, "z": 2}, name=pd.Timestamp("2025", tz="UTC")), "time zone"),
        (pd.Series({"y": 1, "z": 2}, name=pd.Period("2025-01-01")), "cannot follow"),
    ],
)
def test_a_bad_row_leaves_the_stream_as_it_was(row, message, dated):
    stream = dated[0].stream()
    before = pickle.dumps(stream)
    with pytest.raises(ValueError, match=message):
        stream.update(row)
    assert pickle.dumps(stream) == before


def test_a_row_that_came_without_its_date_is_not_taken_again(dated):
    stream, X = dated[0].stream(), dated[1]
    stream.update(X.to_numpy()[70])
    for label in X.index[70], X.index[70].date(), ("pump", X.index[70]):
        with pytest.raises(ValueError, match="once and in order"):
            stream.update(X.iloc[70].rename(label))


@pytest.mark.parametrize("n_rows", [2, 9, 205])
def test_a_new_series_takes_its_index_from_its_rows(n_rows):
    x = pd.Series(1.0, pd.bdate_range("2024-01-01", periods=n_rows + 1).tolist())
    stream = known_model().stream([])
    for t in range(n_rows):
        stream.update(x[t : t + 1])
    stream = pickle.loads(pickle.dumps(stream))
    with pytest.raises(ValueError, match="once and in order"):
        stream.update(x[-2:-1])
    assert stream.forecast(1).to_frame().index[0] == x.index[-1]
    stream.update(1.0)
    assert stream.forecast(1).to_frame().index[0] == x.index[-1] + pd.offsets.BDay()


def test_a_lone_column_is_read_by_its_name_too(steps):
    stream = MarkovSwitchingAR().fit(pd.DataFrame({"y": steps})).stream()
    other = pd.DataFrame({"z": [1.0]})
    for row in other, other.iloc[0], {"z": 1.0}:
        with pytest.raises(ValueError, match="needs the columns"):
            stream.update(row)
    for row in pd.Series([1.0], ["today"], name="y"), pd.Series({"y": 1.0, "z": 2.0}):
        twin = pickle.loads(pickle.dumps(stream))
        assert_array_equal(stream.update(row), twin.update(1.0))


def test_a_stream_shares_nothing_with_its_model_or_its_caller():
    model, row = known_model(), np.array([1.0])
    stream, twin = model.stream([0.0, 1.0]), model.stream([0.0, 1.0])
    model.intercept_[:], twin = 9.0, pickle.loads(pickle.dumps(twin))
    twin.update(1.0)
    stream.update(row)[:] = row[:] = stream.state_proba[:] = 7.0
    assert isinstance(stream, RegimeStream)
    assert_array_equal(stream.update(2.0), twin.update(2.0))


def test_a_new_stream_forecasts_once_it_has_its_lags():
    stream = known_model().stream()
    stream.update(None)
    with pytest.raises(ValueError, match="1 complete row"):
        stream.forecast(1)
    stream.update(1.0)
    assert_allclose(
        stream.forecast(2).mean, known_model().forecast(2, [np.nan, 1]).mean
    )
