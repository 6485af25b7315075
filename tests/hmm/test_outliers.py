import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR, ScloveSegmenter
from tests.helpers import STEP_LABELS, known_model, make_steps


@pytest.mark.parametrize(
    "model",
    [
        MarkovSwitchingAR(),
        MarkovSwitchingAR(order=2, missing="marginalize"),
        MarkovSwitchingAR(form="mean", family="student"),
        MixtureAR(order=0),
        ScloveSegmenter(2),
    ],
    ids=repr,
)
def test_a_wild_value_is_a_missing_one(steps, model):
    spiked, blank = steps.copy(), steps.copy()
    spiked[[50, 150, 299]], blank[[50, 150, 299]] = [50, -1e6, 30], np.nan
    expected = model.set_params(random_state=0, outliers="keep").fit(blank).summary()
    model.set_params(outliers="ignore").fit(spiked)
    assert model.outliers_.tolist() == [50, 150, 299]
    assert_allclose(
        model.summary()["estimate"], expected["estimate"], rtol=1e-3, atol=1e-3
    )
    assert_allclose(model.score_samples(spiked), model.score_samples(blank))
    assert_allclose(model.forecast(2).mean, model.forecast(2, blank).mean)
    assert_array_equal(model.predict(spiked), model.labels_)


@pytest.mark.parametrize(
    "rows", [[0], [50, 51], [50, 52, 54], [50, 51, 52], [100]], ids=str
)
def test_runs_of_up_to_three_and_the_edges(steps, rows):
    steps[rows] = 40
    model = MarkovSwitchingAR(outliers="ignore", missing="marginalize", random_state=0)
    assert model.fit(steps).outliers_.tolist() == rows
    assert np.mean(model.labels_ == STEP_LABELS) > 0.99


def test_outliers_are_rows_of_the_callers_table():
    X = np.column_stack([make_steps(0), make_steps(1)]).reshape(-1, 1).repeat(2, axis=1)
    X[:, 1] = np.random.default_rng(2).normal(size=600)
    X[101, 1] = 30
    model = MarkovSwitchingAR(outliers="ignore", random_state=0)
    assert model.fit(X, groups=np.arange(600) % 2).outliers_.tolist() == [101]


def test_a_wild_count_is_ignored():
    x = np.random.default_rng(0).poisson(3 + 17 * STEP_LABELS)
    x[50] = 900
    model = MarkovSwitchingAR(family="poisson", outliers="ignore", random_state=0).fit(
        x
    )
    assert model.outliers_.tolist() == [50]


def test_a_lasting_jump_is_no_outlier():
    rng, x = np.random.default_rng(0), np.zeros(300)
    for t in range(1, 300):
        x[t] = 0.7 * x[t - 1] + rng.normal(0, 0.5)
    model = MarkovSwitchingAR(outliers="ignore", random_state=0).fit(
        x + 9 * STEP_LABELS
    )
    assert not len(model.outliers_)
    unseen = np.append(x[:50], x[:50] + 100)
    scores = model.set_params(missing="marginalize").score_samples(unseen)
    assert np.flatnonzero(np.isnan(scores)).tolist() == [50, 51, 52]


def test_heavy_tails_are_not_outliers_to_a_model_of_them():
    x = np.random.default_rng(0).standard_t(3, 3000)
    model = MarkovSwitchingAR(1, family="auto", outliers="ignore").fit(x)
    assert (model.family_, len(model.outliers_)) == ("student", 0)
    assert model.df_[0] == pytest.approx(3, abs=0.4)


VALUES = st.lists(
    st.sampled_from([0.1, -0.4, 1.5, 30, 31, -50, np.nan]), min_size=2, max_size=25
)


@given(
    x=VALUES, order=st.integers(0, 2), missing=st.sampled_from(["skip", "marginalize"])
)
def test_filtered_rows_see_no_later_one(x, order, missing):
    model = known_model(coef=np.full((2, order), 0.3) if order else None)
    model.set_params(outliers="ignore", missing=missing)
    for method in model.transform, model.score_samples:
        whole = method(x)
        for cut in range(1, len(x)):
            assert_allclose(method(x[:cut]), whole[:cut])


@pytest.mark.parametrize("order", [4, 7])
def test_spikes_that_are_lags_of_one_another(steps, order):
    rows = 20 + order * np.arange(6)
    steps[rows] += 30
    model = MarkovSwitchingAR(order=order, outliers="ignore", missing="marginalize")
    assert_array_equal(model.set_params(random_state=0).fit(steps).outliers_, rows)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(("family", "effect"), [("gaussian", 20), ("poisson", 2.5)])
def test_a_spike_that_a_regressor_explains_is_kept(family, effect, order):
    rng, holiday = np.random.default_rng(0), np.arange(300) % 30 == 10
    if family == "poisson":
        x = rng.poisson(np.exp(1 + 1.5 * STEP_LABELS + effect * holiday))
    else:
        x = rng.normal(5 * STEP_LABELS + effect * holiday)
    x[55] = 5000
    model = MarkovSwitchingAR(
        order=order, family=family, outliers="ignore", exog_features=[1], random_state=0
    ).fit(np.column_stack([x, holiday]))
    assert model.outliers_.tolist() == [55]
    assert_allclose(model.exog_coef_, effect, rtol=0.1)


def test_recurring_bursts_are_a_state():
    rng = np.random.default_rng(0)
    labels = (np.arange(600) - 20) % 40 < rng.integers(1, 4, 15).repeat(40)
    selector = GapStateSelector(random_state=0).fit(rng.normal(12 * labels))
    assert_array_equal(selector.labels_, labels)


def test_many_ignored_rows_draw_a_warning():
    x = np.random.default_rng(0).negative_binomial(5, 5 / 105, 500)
    with pytest.warns(UserWarning, match="of the 500 rows were ignored"):
        MarkovSwitchingAR(1, order=0, family="poisson", outliers="ignore").fit(x)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["counts", "rain", "flag"])
def test_a_column_that_is_nearly_always_zero(steps, kind):
    rng = np.random.default_rng(0)
    X = {
        "counts": rng.poisson(0.2, 300),
        "rain": (rng.random(300) < 0.1) * rng.exponential(5, 300),
        "flag": np.column_stack([steps, rng.random(300) < 0.02]),
    }[kind]
    selector = GapStateSelector(max_states=2, random_state=0).fit(X)
    assert np.nansum(selector.score_samples(X)) > -np.inf
    assert_array_equal(selector.predict(X), selector.labels_)


def test_a_fitted_model_checks_how_it_is_told_to_read(steps):
    with pytest.raises(ValueError, match="'outliers' parameter"):
        known_model().set_params(outliers="Ignore").score(steps)
    model = MarkovSwitchingAR(family="bernoulli", random_state=0).fit(steps > 2)
    with pytest.raises(ValueError, match="no value is an outlier"):
        model.set_params(outliers="ignore").score(steps > 2)


@pytest.mark.filterwarnings("ignore")  # of the spikes
@pytest.mark.parametrize("code", [999_999, 1e7])
@pytest.mark.parametrize("seed", range(5))
def test_a_code_in_all_channels_leaves_the_likelihood_of_least_squares(seed, code):
    X = np.random.default_rng(seed).normal(size=(600, 3))
    X[[83, 400]] = code
    triangle = np.linalg.qr(np.c_[np.ones(599), X[:-1], X[1:]], mode="r")
    variances = triangle.diagonal()[4:] ** 2 / 599
    exact = -599 / 2 * np.log(2 * np.pi * np.e * variances).sum()

    assert MarkovSwitchingAR(1).fit(X).log_likelihood_ == pytest.approx(exact, abs=0.1)
    for options in {}, {"switching": ("intercept",)}, {"family": "student"}:
        model = MarkovSwitchingAR(2, n_init=3, max_iter=30, random_state=0, **options)
        assert model.fit(X).log_likelihood_ > exact - 1
