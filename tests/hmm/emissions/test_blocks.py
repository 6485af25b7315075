"""Labels, angles, extra zeros, and columns that differ in their family."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp, softmax
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR, ScloveSegmenter
from skregime._core.input.series import read_series
from skregime._hmm.fit.gradient import evaluate
from skregime._hmm.fit.objective import make_objective
from skregime._hmm.fit.parametrization import Parametrization
from skregime.plot import plot_diagnostics, plot_forecast, plot_regimes
from skregime.sktime import RegimeForecaster
from tests.helpers import load_plain

MATRIX = np.array([[0.95, 0.05], [0.1, 0.9]])
INITIAL = np.array([2, 1]) / 3
PROBA = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
LABELS = ["dry", "mist", "rain"]
LOGITS = np.array(
    [[[0, 0, 0], [-1, 2, 0], [-2, 0, 2]], [[0, 0, 0], [2, -1, 0], [3, 0, -2.0]]]
)
COVARIANCE = np.array(
    [[[1, 0, 0.5], [0, 0, 0], [0.5, 0, 1]], [[2, 0, -1], [0, 0, 0], [-1, 0, 1]]]
)


def inflate(share, x, density):
    return share * (x == 0) + (1 - share) * density


# The arguments of from_parameters, and the density of a row in state k after another.
CASES = {
    "labels": (
        {"family": "categorical", "category_proba": PROBA, "categories": LABELS},
        lambda k, x, last: PROBA[k, LABELS.index(x[0])],
    ),
    "lagged labels": (
        {"family": "categorical", "category_coef": LOGITS, "coef": [[0], [0]]},
        lambda k, x, last: softmax(LOGITS[k] @ [1, last[0] == 1, last[0] == 2])[
            int(x[0])
        ],
    ),
    "angles": (
        {"family": "von-mises", "intercept": [-3, 0.2], "concentration": [2, 5]},
        lambda k, x, last: stats.vonmises.pdf(x[0], [2, 5][k], [-3, 0.2][k]),
    ),
    "gamma": (
        {"family": "gamma", "intercept": [1e-9, 8e-9], "dispersion": [0.5, 0.2]},
        lambda k, x, last: stats.gamma.pdf(x[0], [2, 5][k], 0, [5e-10, 1.6e-9][k]),
    ),
    "lagged gamma": (
        {
            "family": "gamma",
            "intercept": [1, 3],
            "coef": [[0.5], [0.2]],
            "dispersion": [0.5, 0.2],
        },
        lambda k, x, last: stats.gamma.pdf(
            x[0], [2, 5][k], 0, np.exp([1, 3][k]) * last[0] ** [0.5, 0.2][k] / [2, 5][k]
        ),
    ),
    "gamma with zeros": (
        {
            "family": "gamma",
            "intercept": [1, 8],
            "dispersion": [0.5, 0.2],
            "zero_proba": [0.4, 0.1],
        },
        lambda k, x, last: inflate(
            [0.4, 0.1][k], x[0], stats.gamma.pdf(x[0], [2, 5][k], 0, [0.5, 1.6][k])
        ),
    ),
    "lognormal with zeros": (
        {
            "family": "lognormal",
            "intercept": [0, 2],
            "covariance": [1, 0.25],
            "zero_proba": [0.4, 0.1],
        },
        lambda k, x, last: inflate(
            [0.4, 0.1][k], x[0], stats.lognorm.pdf(x[0], [1, 0.5][k], 0, np.exp(2 * k))
        ),
    ),
    "lagged counts with zeros": (
        {
            "family": "poisson",
            "intercept": [0.5, 2],
            "coef": [[0.3], [0.1]],
            "zero_proba": [0.4, 0.1],
        },
        lambda k, x, last: inflate(
            [0.4, 0.1][k],
            x[0],
            stats.poisson.pmf(
                x[0], np.exp([0.5, 2][k]) * (1 + last[0]) ** [0.3, 0.1][k]
            ),
        ),
    ),
    "overdispersed counts with zeros": (
        {
            "family": "negative-binomial",
            "intercept": [4, 30],
            "dispersion": [0.2, 0.1],
            "zero_proba": [0.4, 0.1],
        },
        lambda k, x, last: inflate(
            [0.4, 0.1][k], x[0], stats.nbinom.pmf(x[0], [5, 10][k], [5 / 9, 0.25][k])
        ),
    ),
    "correlated around labels": (
        {
            "family": ["gaussian", "categorical", "gaussian"],
            "intercept": [[0, 0, 1], [3, 0, -1]],
            "covariance": COVARIANCE,
            "category_proba": PROBA,
            "categories": LABELS,
        },
        lambda k, x, last: (
            PROBA[k, LABELS.index(x[1])]
            * stats.multivariate_normal.pdf(
                x[::2].astype(float), [[0, 1], [3, -1]][k], COVARIANCE[k, ::2, ::2]
            )
        ),
    ),
    "lagged student, lognormal and answer": (
        {
            "family": ["student", "lognormal", "bernoulli"],
            "intercept": [[0, 0, -1], [3, 1, 1]],
            "coef": [[np.diag([0.5, 0.3, 1])]] * 2,
            "covariance": [[2, 0.25, 0]] * 2,
            "df": [4, 4],
        },
        lambda k, x, last: (
            stats.t.pdf(x[0], 4, 3 * k + last[0] / 2)
            * stats.lognorm.pdf(x[1], 0.5, 0, np.exp(k) * last[1] ** 0.3)
            * stats.bernoulli.pmf(x[2], 1 / (1 + np.exp(1 - 2 * k - last[2])))
        ),
    ),
}


class Case:
    def __init__(self, name):
        arguments, self.density = CASES[name]
        self.truth = MarkovSwitchingAR.from_parameters(
            transition_matrix=MATRIX, **arguments
        )
        self.X, self.states = self.truth.sample(3000, random_state=0)
        self.fitted = clone(self.truth).set_params(random_state=0).fit(self.X)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(request.param)


def test_the_likelihood_is_the_sum_over_paths(case):
    order = case.truth.order_
    X = case.X[10 : 17 + order]
    table = np.array(
        [
            [case.density(k, X[t], X[t - 1]) for t in range(order, len(X))]
            for k in (0, 1)
        ]
    )
    paths = np.array(list(product([0, 1], repeat=7)))
    proba = INITIAL[paths[:, 0]] * MATRIX[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    logs = np.log(proba * table[paths, np.arange(7)].prod(axis=1))
    assert_allclose(np.nansum(case.truth.score_samples(X)), logsumexp(logs))
    assert_array_equal(case.truth.predict(X)[order:], paths[logs.argmax()])
    assert_allclose(case.truth.predict_proba(X)[order:, 1], softmax(logs) @ paths)


def test_a_sample_refitted_recovers_the_parameters(case):
    summary = case.fitted.summary()
    errors = (summary["estimate"] - case.truth.summary()["estimate"]) / summary[
        "std_error"
    ]
    assert abs(errors).max(skipna=False) < 4
    assert case.fitted.score(case.X) > case.truth.score(case.X)


def test_the_gradient_equals_difference_quotients(case):
    fitted = case.truth._get_fitted()
    series = read_series(case.X[:200], estimator=case.truth, columns=fitted.columns)
    objective, scaling = make_objective(series, fitted.constraints)
    coordinates = Parametrization(
        objective, fitted.model.rescale(scaling.inverse(), series.columns)
    )
    steps = 1e-5 * np.eye(coordinates.size)
    rises = [
        evaluate(objective, coordinates.model(h)).value
        - evaluate(objective, coordinates.model(-h)).value
        for h in steps
    ]
    gradient = evaluate(objective, coordinates.model(0 * steps[0])).gradient
    assert_allclose(
        coordinates.gradient(gradient), np.divide(rises, 2e-5), rtol=1e-3, atol=1e-3
    )


def test_forecasts_describe_their_draws(case):
    forecast = load_plain(pickle.dumps(case.truth.forecast(3, case.X[:50])))
    draws = forecast.sample(40_000, random_state=0)
    families = np.broadcast_to(case.truth.family_, draws.shape[2])
    for i, family in enumerate(families):
        if family == "categorical":
            shares = (draws[:, :, i, None] == case.truth.categories_[0]).mean(axis=0)
            assert_allclose(forecast.category_proba[0], shares, atol=0.01)
            continue
        values = draws[:, :, i].astype(float)
        if family == "von-mises":
            resultant = np.exp(1j * values).mean(axis=0)
            assert_allclose(
                (1 - forecast.variance) * np.exp(1j * forecast.mean),
                resultant[:, None],
                atol=0.015,
            )
            values = forecast.mean.T + np.angle(np.exp(1j * (values - forecast.mean.T)))
        else:
            assert_allclose(
                forecast.mean[:, i],
                values.mean(axis=0),
                rtol=0.03,
                atol=0.02 * values.std(),
            )
            assert_allclose(forecast.variance[:, i], values.var(axis=0), rtol=0.15)
        for level in 0.1, 0.8:
            quantile = forecast.quantile(level)[:, i]
            assert ((values < quantile).mean(axis=0) < level + 0.015).all()
            assert ((values <= quantile).mean(axis=0) > level - 0.015).all()


def test_the_true_model_has_normal_residuals(case):
    for residuals in case.truth.residuals(case.X)[1:].T:
        assert stats.kstest(residuals, "norm").pvalue > 1e-3


@pytest.mark.parametrize("missing", ["skip", "marginalize"])
def test_a_stored_model_and_its_stream_agree_across_gaps(case, missing):
    X = case.X[:300].copy()
    X[[3, 20, 21, 38], 0] = np.nan
    model = clone(case.fitted).set_params(missing=missing)
    if missing == "marginalize" and hasattr(case.fitted, "category_coef_"):
        with pytest.raises(ValueError, match="a label that serves as a lag"):
            model.fit(X)
        return
    model = load_plain(pickle.dumps(model.fit(X)))
    stream = model.stream(X[:10])
    for t, expected in enumerate(model.transform(X)[10:39], 10):
        assert_allclose(stream.update(X[t]), expected, atol=1e-9)
    frames = load_plain(pickle.dumps(stream)).forecast(2), model.forecast(2, X[:39])
    assert_allclose(*(forecast.to_frame(0.9) for forecast in frames))
    assert_allclose(
        model.rolling_forecast(X).to_frame().iloc[50],
        model.forecast(1, X[:50]).to_frame().iloc[0],
    )


def test_known_states_and_the_other_estimators(case):
    arguments = {
        name: getattr(case.truth, name) for name in ("order", "family", "zero_inflated")
    }
    X = case.X[:600]
    states = np.where(np.arange(600) % 5, -1, 1 - case.states[:600])
    model = MarkovSwitchingAR(**arguments, random_state=0).fit(X, states=states)
    assert np.mean(model.labels_ != case.states[:600]) > 0.8
    assert model.sample_states(X, 2).shape == (2, 600)
    assert MixtureAR(**arguments, max_iter=20, tol=1e-3, random_state=0).fit(X).score(
        X
    ) < model.score(X)


@pytest.mark.parametrize(
    "name", ["labels", "correlated around labels", "gamma with zeros", "angles"]
)
@pytest.mark.parametrize("criterion", ["gap", "bic"])
def test_the_selector_counts_the_states(name, criterion):
    truth = MarkovSwitchingAR.from_parameters(
        transition_matrix=MATRIX, **CASES[name][0]
    )
    X, _ = truth.sample(800, random_state=0)
    selector = GapStateSelector(
        clone(truth).set_params(n_init=2),
        max_states=3,
        criterion=criterion,
        random_state=0,
    )
    assert selector.fit(X).n_states_ == 2


@pytest.fixture(scope="module")
def weather():
    model = MarkovSwitchingAR.from_parameters(
        transition_matrix=MATRIX,
        family={"heat": "gaussian", "sky": "categorical"},
        intercept=[[0, 0], [3, 0]],
        covariance=[[1, 0], [1, 0]],
        category_proba=PROBA,
        categories=LABELS,
    )
    X = pd.DataFrame(
        model.sample(400, random_state=0)[0], columns=["heat", "sky"]
    ).infer_objects()
    return X, MarkovSwitchingAR(
        order=0, family={"sky": "categorical"}, random_state=0
    ).fit(X)


def test_a_missing_value_drops_its_own_column_alone(weather):
    X, model = weather
    model = pickle.loads(pickle.dumps(model)).set_params(missing="marginalize")
    alone = MarkovSwitchingAR.from_parameters(
        intercept=model.intercept_[:, 0],
        covariance=model.covariance_[:, 0, 0],
        transition_matrix=model.transition_matrix_,
    )
    assert_allclose(
        model.score_samples(X.assign(sky=None)), alone.score_samples(X["heat"])
    )


def test_an_unseen_label(weather):
    X, model = weather
    later = X.copy()
    later.loc[390, "sky"] = "snow"
    with pytest.raises(ValueError, match="holds 'snow', which is not among"):
        model.predict(later)
    with pytest.warns(UserWarning, match="not scored"):
        search = GridSearchCV(model, {"n_states": [1, 2]}, cv=TimeSeriesSplit(2)).fit(
            later
        )
    assert search.best_params_ == {"n_states": 2}
    declared = clone(model).fit(
        X.astype({"sky": pd.CategoricalDtype(["snow", *LABELS])})
    )
    assert declared.categories_[0].tolist() == ["snow", *LABELS]
    assert np.isfinite(declared.score(later))


def test_the_tables_name_the_labels(weather):
    X, model = weather
    assert model.family_ == ["gaussian", "categorical"]
    assert "sky: proba.rain[1]" in model.summary().index
    frame = model.forecast(2).to_frame()
    assert frame.columns[:3].tolist() == ["heat_mean", "heat_variance", "sky_proba_dry"]
    with pytest.raises(ValueError, match="cannot be added up"):
        model.forecast(2).cumulative()
    with pytest.raises(ValueError, match=r"family=\{'sky': 'categorical'\}"):
        GapStateSelector().fit(X)


def test_plots_take_labels(weather):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    X, model = weather
    ax = plot_regimes(X["sky"], model.labels_)
    assert [text.get_text() for text in ax.get_yticklabels()] == LABELS
    assert len(plot_forecast(model.forecast(5), X, channel=1).collections) == 3
    assert len(plot_forecast(model.forecast(5), X).lines) == 2
    assert plot_diagnostics(model, X, channel=1).shape == (2, 2)
    pyplot.close("all")


@pytest.mark.parametrize("initial", ["stationary", "estimated"])
def test_a_warm_start_keeps_the_given_zeros(initial):
    X = np.random.default_rng(0).integers(3, size=(300, 2)) * 1.0
    model = MarkovSwitchingAR.from_parameters(
        transition_matrix=MATRIX,
        family=["categorical", "poisson"],
        intercept=[[0, 1], [0, 2]],
        zero_proba=[[0, 0], [0, 0.2]],
        category_proba=[[0.5, 0.5, 0], [0, 0.5, 0.5]],
    )
    model.set_params(warm_start=True, initial=initial).fit(X)
    assert_array_equal(model.category_proba_[0] == 0, [[0, 0, 1], [1, 0, 0]])
    assert model.zero_proba_[0, 1] == 0
    before = model.category_proba_[0].copy()
    model.set_params(frozen=("intercept", "variance")).fit(X[:200])
    assert_allclose(model.category_proba_[0], before)


@pytest.mark.parametrize("switching", [("intercept", "exog"), ("intercept",)])
def test_labels_follow_a_regressor(switching):
    rng = np.random.default_rng(0)
    price = rng.normal(50, 10, 4000)
    states = np.arange(4000) // 100 % 2
    logits = np.column_stack(
        [0 * price, 3 * states - 1.5 + (price - 50) / 10, 1 - (price - 50) / 20]
    )
    X = pd.DataFrame(
        {
            "brand": (logits + rng.gumbel(size=logits.shape)).argmax(axis=1),
            "price": price,
        }
    )
    model = MarkovSwitchingAR(
        order=0,
        family="categorical",
        exog_features=["price"],
        switching=switching,
        random_state=0,
    )
    assert_allclose(
        model.fit(X).category_coef_[0][:, :, 1], [[0, 0.1, -0.05]] * 2, atol=0.025
    )
    assert_allclose(
        model.forecast(2, exog=[0, 100]).category_proba[0],
        [[0, 0, 1], [0, 1, 0]],
        atol=0.2,
    )


def test_starts_find_the_best_partition_of_the_labels():
    rng = np.random.default_rng(0)
    proba = np.eye(5)[[0, 1, 2, 3, 4, 2, 3, 2, 0]].T * rng.uniform(0.1, 1, 9)
    truth = MarkovSwitchingAR.from_parameters(
        family="categorical",
        category_proba=proba / proba.sum(axis=1, keepdims=True),
        transition_matrix=rng.dirichlet(np.full(5, 0.3), 5) / 2 + np.eye(5) / 2,
    )
    X, _ = truth.sample(3000, random_state=0)
    for seed in range(3):
        assert clone(truth).set_params(random_state=seed, tol=1e-6).fit(X).score(
            X
        ) > truth.score(X)


def test_hard_labels_take_mixed_columns(weather):
    X, model = weather
    labels = ScloveSegmenter(
        2, family={"sky": "categorical"}, random_state=0
    ).fit_predict(X)
    assert np.mean(labels == model.labels_) > 0.95


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "von-mises", "order": 1}, "Set order=0"),
        ({"family": "von-mises", "exog_features": [1]}, "takes no lags, regressors"),
        ({"family": "gamma"}, "Set zero_inflated=True"),
        ({"family": "gamma", "zero_inflated": True, "order": 1}, "a zero has none"),
        ({"zero_inflated": True}, "no column has one"),
        ({"family": ["gamma"]}, "one name for each channel"),
        ({"family": {"speed": "gamma"}}, "neither the name nor the position"),
        ({"family": {1: "gamma"}, "exog_features": [1]}, "is a regressor"),
        ({"family": ["gaussian", "mixed"]}, "family may hold only"),
        ({"family": "categorical", "outliers": "ignore"}, "need outliers='keep'"),
        ({"family": "categorical", "form": "mean"}, "need form='intercept'"),
        ({"family": "categorical", "volatility": "garch"}, "need volatility="),
        ({"family": "categorical", "n_components": 2}, "need n_components=1"),
        ({"family": "categorical", "switching": ["variance"]}, "mean that switches"),
        ({"family": "categorical", "frozen": ["intercept"]}, "frozen as a whole"),
    ],
)
def test_refusals(arguments, message):
    X = np.random.default_rng(0).integers(4, size=(60, 2))
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR(**{"order": 0} | arguments).fit(X)


def test_values_that_a_family_cannot_hold():
    X = np.random.default_rng(0).uniform(0, 360, 60)
    with pytest.raises(ValueError, match=r"numpy\.radians"):
        MarkovSwitchingAR(order=0, family="von-mises").fit(X)
    with pytest.raises(ValueError, match="looks continuous"):
        MarkovSwitchingAR(family="categorical").fit(X)
    with pytest.raises(ValueError, match="needs numeric columns of one family"):
        RegimeForecaster(MarkovSwitchingAR(family="categorical")).fit(X // 120)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "gamma", "intercept": [1, 2]}, r"needs exactly \['dispersion'\]"),
        ({"intercept": [1, 2], "covariance": 1, "df": [3, 3]}, r"needs exactly \[\]"),
        ({"family": "poisson", "intercept": [1, 2], "covariance": 1}, "only for those"),
        ({"family": "categorical", "category_proba": PROBA * 2}, "sum to one"),
        (
            {"family": "categorical", "category_proba": PROBA, "categories": [1, 2]},
            "distinct",
        ),
        ({"family": "poisson"}, "intercept is needed"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR.from_parameters(transition_matrix=MATRIX, **arguments)


@pytest.mark.parametrize("calendar", [{"trend": True}, {"seasonal": 4}])
@pytest.mark.parametrize(
    "family",
    [{"family": "categorical"}, {"family": "poisson", "zero_inflated": True}],
)
def test_blocks_take_a_trend_or_a_season(family, calendar):
    rates = np.repeat([0.5, 3.0] * 2, 75)
    X = np.random.default_rng(0).poisson(rates).clip(max=4)
    model = MarkovSwitchingAR(order=0, random_state=0, **family, **calendar).fit(X)
    assert_allclose(model.score(X) * len(X), model.log_likelihood_)
    assert len(model.forecast(3).to_frame()) == 3


def test_a_tiny_gamma_value_is_named():
    X = np.random.default_rng(0).gamma(20, np.repeat([1, 5] * 4, 50))
    X[123] = 1e-300
    with pytest.warns(UserWarning, match="holds 1e-300, whose logarithm"):
        MarkovSwitchingAR(order=0, family="gamma", random_state=0).fit(X)


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_polars_enum_keeps_its_labels(as_frame):
    pl = pytest.importorskip("polars")
    X = pl.Series("sky", ["a", "b", "b"] * 50, dtype=pl.Enum(["fog", "b", "a"]))
    model = MarkovSwitchingAR(1, order=0, family="categorical")
    model.fit(X.to_frame() if as_frame else X)
    assert list(model.categories_[0]) == ["fog", "b", "a"]
