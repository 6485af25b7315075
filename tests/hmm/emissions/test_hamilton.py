from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as eviews

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR
from skregime._core.input.series import read_series
from skregime._hmm.fit.starts import start_from_labels
from skregime.sktime import RegimeForecaster
from tests.helpers import assert_gradient_is_right, marginals, objective_of

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def hamilton(order=4, switching=("intercept",), **arguments):
    return MarkovSwitchingAR(
        order=order, form="mean", switching=switching, random_state=0, **arguments
    )


def test_hamiltons_model():
    model = hamilton().fit(eviews.rgnp)
    assert model.log_likelihood_ == pytest.approx(-181.26339, abs=1e-4)
    assert_allclose(model.intercept_[:, 0], [-0.358811, 1.163516], atol=1e-3)
    assert_allclose(
        model.coef_[0].ravel(), [0.013486, -0.057521, -0.246983, -0.212923], atol=1e-3
    )
    assert_allclose(model.transition_matrix_[:, 0], [0.754673, 0.095915], atol=1e-3)
    assert_allclose(
        model.transform(eviews.rgnp)[4:, 1], eviews.hamilton_ar4_filtered, atol=1e-3
    )
    assert_allclose(
        model.predict_proba(eviews.rgnp)[4:, 1], eviews.hamilton_ar4_smoothed, atol=1e-3
    )


@pytest.mark.parametrize(("order", "published"), [(1, -186.7575), (2, -179.32354)])
def test_switching_lags(order, published):
    model = hamilton(order, ("intercept", "coef")).fit(eviews.rgnp)
    assert model.log_likelihood_ == pytest.approx(published, abs=1e-3)


def test_a_feature_that_separates_the_states_gets_no_standard_error():
    model = hamilton(1, ("intercept", "coef"), transition_features=[1])
    assert model.fit(np.c_[eviews.rgnp, eviews.rec]).log_likelihood_ > -161.787
    table = model.summary()
    assert table.loc["x1[1->0]", "note"] == "not identified"
    assert table["std_error"].isna().equals(table["note"] != "")


def test_published_parameters_give_the_published_likelihood():
    model = MarkovSwitchingAR.from_parameters(
        intercept=[-0.358811, 1.163516],
        coef=[[0.013486, -0.057521, -0.246983, -0.212923]] * 2,
        covariance=0.5913684624,
        transition_matrix=[[0.754673, 0.245327], [0.095915, 0.904085]],
        form="mean",
    )
    assert 131 * model.score(eviews.rgnp) == pytest.approx(-181.26339, abs=1e-5)


def test_filardo():
    data = pd.read_csv(Path(eviews.__file__).parent / "results" / "mar_filardo.csv")
    X = np.column_stack([data["dlip"][1:], data["dmdlleading"][:-1]])
    model = hamilton(transition_features=[1]).fit(X)
    assert model.log_likelihood_ == pytest.approx(-586.5718, abs=1e-3)
    assert_allclose(
        model.transition_coef_[:, :, 0], [[0, 0.9945672], [-1.7702123, 0]], atol=5e-3
    )
    assert_allclose(model.predict_proba(X)[4:, 1], data["smoothed_0"][5:], atol=2e-3)


@pytest.fixture(scope="module")
def X():
    """Two channels, a regressor and a transition feature."""
    rng = np.random.default_rng(0)
    return (
        rng.normal(size=(120, 4))
        + np.repeat([0, 2] * 6, 10)[:, None] * [1, -1, 0, 0]
        + 3
    )


def rough(X, form, **arguments):
    roles = {"exog_features": [2], "transition_features": [3]}
    settings = {"max_iter": 4, "n_init": 2, "random_state": 0}
    return MarkovSwitchingAR(order=2, form=form, **roles | settings | arguments).fit(X)


def enumerate_model(model, rows, typical):
    """Return every path of states over all rows, with its joint log probability."""
    y, z, first = rows[:, :2], rows[:, 2], 0 if model.form == "mean" else 2
    logits = np.log(model.transition_matrix_) + model.transition_coef_[..., 0] * (
        rows[:, 3, None, None] - typical
    )
    moves = softmax(logits, axis=2)
    levels = model.intercept_ + model.exog_coef_[:, :, 0] * z[:, None, None]
    paths = np.array(list(product(range(2), repeat=len(rows))))
    joint = np.log(
        np.linalg.matrix_power(moves[first], 2**14)[0, paths[:, first]] / 2**first
    )
    for p, path in enumerate(paths):
        joint[p] += sum(
            np.log(moves[t, path[t - 1], path[t]]) for t in range(first + 1, len(rows))
        )
        past = y - levels[range(len(y)), path] * (model.form == "mean")
        for t, k in enumerate(path[2:], start=2):
            mean = (
                levels[t, k]
                + model.coef_[k, 0] @ past[t - 1]
                + model.coef_[k, 1] @ past[t - 2]
            )
            joint[p] += multivariate_normal.logpdf(y[t], mean, model.covariance_[k])
    return paths, joint


@pytest.mark.parametrize("form", ["intercept", "mean"])
def test_inference_equals_enumeration(X, form):
    model, rows = rough(X, form), X[7:13]
    paths, joint = enumerate_model(model, rows, X[:, 3].mean())
    assert np.nansum(model.score_samples(rows)) == pytest.approx(logsumexp(joint))
    assert_allclose(
        model.predict_proba(rows)[2:],
        marginals(paths, softmax(joint), 2)[2:],
        atol=1e-9,
    )
    assert_array_equal(model.predict(rows)[2:], paths[joint.argmax(), 2:])


@pytest.mark.parametrize("form", ["intercept", "mean"])
@pytest.mark.parametrize("n_rows", [2, 30])
def test_forecasts_agree_with_the_density_and_with_their_paths(X, form, n_rows):
    model = rough(
        X[:, [0, 3, 2, 3]] + [0, 9, 0, 0],
        form,
        exog_features=[2],
        transition_features=[1, 3],
    )
    past = X[:n_rows, [0, 3, 2, 3]] + [0, 9, 0, 0]
    future = X[40:45, [2, 3, 3]] + [0, 9, 0]
    forecast = model.forecast(5, past, exog=future)
    grid = np.linspace(-8, 16, 241)
    rows = [np.vstack([past, [x, *future[0, [1, 0, 2]]]]) for x in grid]
    scores = model.score_samples(np.vstack(rows), groups=np.repeat(grid, n_rows + 1))
    density = np.exp(scores[n_rows :: n_rows + 1]) / 10
    assert forecast.mean[0, 0] == pytest.approx(density @ grid)
    assert forecast.variance[0, 0] == pytest.approx(
        density @ (grid - density @ grid) ** 2
    )
    paths = forecast.sample(100_000, random_state=0)
    assert_allclose(paths.mean(axis=0), forecast.mean, atol=0.03)
    assert_allclose(paths.var(axis=0), forecast.variance, rtol=0.03)


MASK = [[1, 1, 0], [1, 0, 1], [1, 1, 1]]


@pytest.mark.parametrize(
    "estimator",
    [
        MarkovSwitchingAR(3, transition_mask=MASK, alpha=2, stickiness=3),
        MarkovSwitchingAR(switching=("coef",), initial="estimated"),
        MixtureAR(order=[2, 1]),
        MarkovSwitchingAR(
            3, order=2, form="mean", transition_mask=MASK, alpha=2, stickiness=3
        ),
        MarkovSwitchingAR(
            order=2, form="mean", initial="estimated", transition_features=[3]
        ),
        MarkovSwitchingAR(
            3, form="mean", switching=("exog",), transition_features=[2, 3]
        ),
        MarkovSwitchingAR(order=0, transition_features=[3], stickiness=2),
    ],
    ids=repr,
)
def test_the_gradient_equals_difference_quotients(X, estimator):
    X = X.copy()
    X[[20, 50, 70], [0, 2, 3]] = np.nan
    estimator.set_params(exog_features=[2])
    series = read_series(X, np.arange(120) // 41, estimator=estimator)
    objective = objective_of(estimator, series)
    labels = np.arange(objective.design.n_rows) // 10 % estimator.n_states
    assert_gradient_is_right(objective, start_from_labels(objective, labels))


@pytest.mark.parametrize("form", ["intercept", "mean"])
def test_a_sample_gives_its_model_back_in_any_units(X, form):
    truth = rough(X, form, max_iter=200)
    truth.transition_coef_ = np.array([[0, 1.0], [-1.0, 0]])[:, :, None]
    given = np.random.default_rng(0).normal(3, size=(3000, 2))
    sample, states = truth.sample(3000, exog=given, random_state=0)
    model = rough(1000 * sample + 1e6, form, max_iter=200, init=states)
    assert_allclose(model.coef_, truth.coef_, atol=0.1)
    assert_allclose(1000 * model.transition_coef_, truth.transition_coef_, atol=0.35)
    before = model.log_likelihood_
    model.set_params(warm_start=True, max_iter=1).fit(1000 * sample + 1e6)
    assert model.log_likelihood_ == pytest.approx(before, abs=1e-3)


def test_the_selector_and_the_forecaster_take_both(X):
    x = np.random.default_rng(0).normal(np.repeat([0, 5] * 3, 25))
    assert (
        GapStateSelector(hamilton(1), max_states=3, random_state=0).fit(x).n_states_
        == 2
    )
    frame = pd.DataFrame(X[:, 1:], columns=["y", "z", "w"])
    forecaster = RegimeForecaster(hamilton(2, transition_features=["w"]))
    forecaster.fit(frame["y"][:100], frame[["z", "w"]][:100])
    ahead = forecaster.predict([1], frame[["z", "w"]])
    forecaster.update(frame["y"][100:], frame[["z", "w"]], update_params=False)
    assert_allclose(forecaster.predict([-19]), ahead)
    scores = forecaster.estimator_.score_samples(
        frame.set_axis(["y y", "X z", "X w"], axis=1)
    )
    assert_allclose(
        forecaster.predict_proba(range(-117, 1)).log_pdf(frame[["y"]][2:])["y"],
        scores[2:],
    )


def test_refusals(X):
    with pytest.raises(ValueError, match=r"form='mean'.*limit of 8,192"):
        hamilton(30).fit(X[:, 0])
    with pytest.raises(ValueError, match=r"transition_mask.*transition_features"):
        rough(X, "mean", transition_mask=np.eye(2))
