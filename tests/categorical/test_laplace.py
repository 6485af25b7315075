import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from skregime import LavaCat, fit_by_group
from skregime._core.input.layout import Layout
from skregime._kernels.latent.observations import Softmax
from skregime.categorical._encoding import Rows
from skregime.categorical._filter import Window, run_filter
from skregime.categorical._laplace import make_posterior
from skregime.categorical._latent import Latent, Process, draw_codes
from skregime.categorical._normal_filter import run_normal_filter
from skregime.categorical._settings import Settings
from skregime.datasets import make_lavacat


@pytest.fixture(scope="module")
def frame():
    """Binary choices whose log odds gain 2 after a "no", and lose 1.5 by the price."""
    rng = np.random.default_rng(0)
    latent = Latent(np.zeros(1), np.array([[0.95]]), np.array([[0.3]])).draw(1500, rng)
    price, labels = rng.normal(size=1500), [0]
    for x, p in zip(latent[:, 0], price, strict=True):
        labels.append(
            int(rng.random() > expit(x - 1.5 * p + 2 * (labels[-1] == 0) - 1))
        )
    return pd.DataFrame(
        {"price": 100 + 10 * price, "buys": np.array(["no", "yes"])[labels[1:]]}
    )


@pytest.fixture(scope="module")
def fitted(frame):
    return LavaCat(
        "laplace", lags="auto", noise="estimate", exog_features=["price"]
    ).fit(frame)


@pytest.mark.parametrize(("phi", "noise"), [(0.8, 1), (-0.6, 2), (0.98, 0.5)])
def test_the_likelihood_is_near_exact_integration(phi, noise):
    latent = Latent(np.ones(1), np.array([[phi]]), np.array([[noise**0.5]]))
    rng = np.random.default_rng(0)
    offsets, edges = rng.normal(size=(300, 1)), np.array([0, 1])
    codes = draw_codes(latent.draw(300, rng) + offsets, edges, rng)
    deviation = np.sqrt(noise / (1 - phi**2))
    grid, step = np.linspace(-7 * deviation, 7 * deviation, 401, retstep=True)
    moves = stats.norm.pdf(grid, phi * grid[:, None], noise**0.5) * step
    proba, exact = stats.norm.pdf(grid, 0, deviation) * step, []
    for code, offset in zip(codes[:, 0], offsets[:, 0], strict=True):
        proba = proba * expit((1 - 2 * code) * (1 + grid + offset))
        exact.append(np.log(proba.sum()))
        proba = proba @ moves / proba.sum()
    given = Softmax(codes, edges, offsets), np.array([0, 300])
    for filtered in (
        run_normal_filter(Process.of(latent), *given, 1)[0],
        run_filter(Window(latent, 4000), *given),
    ):
        assert filtered.log_evidence.mean() == pytest.approx(np.mean(exact), abs=0.004)


def test_four_categories_agree_with_many_particles():
    latent = Latent(np.zeros(3), 0.9 * np.eye(3), np.eye(3))
    rng = np.random.default_rng(0)
    edges = np.array([0, 3])
    given = (
        Softmax(draw_codes(latent.draw(200, rng), edges, rng), edges),
        np.array([0, 80, 200]),
    )
    found = run_normal_filter(Process.of(latent), *given, 4)[0]
    exact = run_filter(Window(latent, 20_000), *given)
    assert found.log_evidence.mean() == pytest.approx(
        exact.log_evidence.mean(), abs=0.01
    )


@pytest.mark.parametrize(
    ("is_diagonal", "noise"), product([False, True], [None, 1 + np.eye(3)])
)
def test_the_gradient_equals_difference_quotients(is_diagonal, noise):
    rng = np.random.default_rng(0)
    seen = Softmax(rng.integers(-1, [3, 1, 2], (40, 3)), np.array([0, 2, 2, 3]))
    layout = Layout(np.array([0, 1, 25, 40]), None, {})
    rows = Rows(seen, rng.normal(size=(40, 1)), layout)
    posterior = make_posterior(rows, Settings("laplace", noise, is_diagonal), 1)
    point = rng.normal(0, 0.5, len(posterior.units))
    steps = 1e-6 * np.eye(len(point))
    rises = [
        posterior.evaluate(point + h)[0] - posterior.evaluate(point - h)[0]
        for h in steps
    ]
    assert_allclose(posterior.evaluate(point)[1], np.divide(rises, 2e-6), atol=1e-5)
    head, _ = posterior.split(point)
    process, _ = posterior.coordinates.to_process(head)
    assert_allclose(posterior.coordinates.to_point(process), head, atol=1e-9)


def test_the_effects_are_recovered_within_their_errors(frame, fitted):
    table = pickle.loads(pickle.dumps(fitted)).summary()
    assert fitted.lags_ == 1
    assert np.ptp(fitted.lag_coef_) == pytest.approx(2, abs=0.35)
    for name, truth in ("X.price", -0.15), ("ar1.buys_no", 0.95), ("variance", 0.09):
        row = table.loc[f"buys_no: {name}"]
        assert abs(row["estimate"] - truth) < 3 * row["std_error"] < 0.25
    assert fitted.aic(frame) == pytest.approx(2 * 5 - 2 * fitted.log_likelihood_)
    assert fitted.bic(frame) - fitted.aic(frame) == pytest.approx(
        5 * (np.log(1500) - 2)
    )


@pytest.mark.parametrize("method", ["lamore", "amore", "baseline", "bpem"])
def test_every_method_takes_lags_and_regressors(frame, fitted, method):
    model = LavaCat(
        method,
        lags=1,
        exog_features=["price"],
        noise=0.1,
        n_particles=50,
        random_state=0,
    )
    assert model.fit(frame[:600]).score(frame[600:]) > fitted.score(frame[600:]) - 0.03
    assert_allclose(
        model.forecast(3, exog=frame["price"][600:603])[:1],
        model.predict_proba(frame[:601])[-1:],
    )
    assert set(model.summary()["note"]) == {"needs method='laplace'"}


def test_a_forecast_averages_over_the_labels_between(frame, fitted):
    future = pd.DataFrame({"price": [90.0, 112.0]}, [1500, 1501])
    expected = 0
    for label, share in fitted.forecast(1, exog=future[:1]).iloc[0].items():
        longer = pd.concat([frame, future.assign(buys=[label, None])])
        expected += share * fitted.predict_proba(longer)[-1]
    assert_allclose(fitted.forecast(2, exog=future).iloc[1], expected, atol=0.01)
    with pytest.raises(ValueError, match="Pass `exog`"):
        fitted.forecast(2)


def test_a_sample_has_the_models_effects(frame, fitted):
    X, _ = fitted.sample(1500, exog=frame[["price"]], random_state=0)
    again = LavaCat("laplace", lags=1, noise="estimate", exog_features=[0]).fit(X)
    assert_allclose(again.exog_coef_, fitted.exog_coef_, atol=0.03)
    assert np.ptp(again.lag_coef_) == pytest.approx(np.ptp(fitted.lag_coef_), abs=0.4)


def test_columns_sequences_gaps_and_unseen_labels(frame):
    X = frame[:400].assign(before=frame["buys"].shift(1)[:400])
    X.loc[::7, "price"], X.loc[::9, "buys"] = np.nan, None
    groups, categories = np.arange(400) // 5, [["no", "yes", "never"], ["no", "yes"]]
    model = LavaCat(
        "laplace", lags=1, exog_features="price", categories=categories
    ).fit(X, groups=groups)
    proba = model.predict_proba(X, groups=groups)
    assert_allclose(proba.sum(axis=1), 2)
    assert 0 < proba[:, 2].mean() < 0.01
    assert_allclose(model.predict_proba(X[5:8]), proba[5:8])
    is_copy = (np.arange(400) % 5 > 0) & (np.arange(400) % 9 != 1)
    assert_array_equal(
        model.predict(X, groups=groups)[is_copy, 1], X["before"][is_copy]
    )


@pytest.mark.parametrize("method", ["laplace", "lamore"])
def test_of_interleaved_sequences_the_last_is_continued(frame, method):
    X, groups, price = frame[:90], np.arange(90) % 3, [[95.0], [105.0]]
    model = LavaCat(method, lags=2, exog_features="price", random_state=0)
    model.fit(X, groups=groups)
    expected = model.forecast(2, exog=price)
    assert_allclose(model.forecast(2, X, groups=groups, exog=price), expected)
    stream = model.stream(X, groups=groups)
    assert_allclose(stream.forecast(2, exog=price), expected)
    assert stream.log_likelihood == pytest.approx(model.log_likelihood_)


def test_no_lag_is_chosen_where_there_is_none():
    X = make_lavacat(600, coef=[0.9, 0.9], random_state=0)[0]
    assert LavaCat("laplace", lags="auto").fit(X).lags_ == 0


def test_warm_starts_groups_and_idle_arguments(frame, fitted):
    warm = pickle.loads(pickle.dumps(fitted)).set_params(warm_start=True).fit(frame)
    assert warm.log_likelihood_ == pytest.approx(fitted.log_likelihood_, abs=0.2)
    assert warm.lags_ == 1
    model = LavaCat("laplace", exog_features=["price"])
    assert len(fit_by_group(model, frame[:200], np.arange(200) // 100)) == 2
    with pytest.warns(UserWarning, match="does not use n_particles"):
        model.set_params(n_particles=50).fit(frame[:100])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exog_features": ["price", "buys"]}, "names every column"),
        ({"exog_features": ["buys"], "categories": [[1.0, 2.0]]}, "'buys'"),
        ({"exog_features": ["price"], "lags": 1000}, "above the limit"),
    ],
)
def test_refusals(frame, arguments, message):
    with pytest.raises(ValueError, match=message):
        LavaCat("laplace", **arguments).fit(frame)


def test_an_alternating_process_is_not_lost_to_the_lags():
    X = make_lavacat(1000, coef=[-0.8, -0.8], random_state=1)[0]
    assert (
        LavaCat("laplace", lags=1, noise="estimate").fit(X).coef_.diagonal().max()
        < -0.5
    )


def test_a_parameter_on_its_bound_has_no_error():
    rng = np.random.default_rng(0)
    X = np.repeat(rng.normal(0, 1.5, 50), 40) + rng.logistic(size=2000) > 0
    model = LavaCat("laplace", noise="estimate").fit(X, groups=np.arange(2000) // 40)
    assert model.summary()["note"].tolist() == ["", "on a boundary", ""]
