import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from skregime import ScloveSegmenter
from skregime._core.design import make_design
from skregime._core.input.series import read_series
from skregime._hmm.fit.hard_em import _decode_backwards
from skregime.datasets import load_gnp, make_markov_switching_ar
from tests.helpers import STEP_LABELS, enumerate_paths, make_steps


def published_model():
    return ScloveSegmenter.from_parameters(
        intercept=[-0.01125, 0.00184, 0.01780],
        covariance=0.004202**2,
        transition_matrix=[
            [0.4167, 0.5556, 0.0278],
            [0.2151, 0.7312, 0.0538],
            [0, 0.5455, 0.4545],
        ],
    ).set_params(decoder="greedy")


def test_one_greedy_pass_matches_the_published_labels():
    gnp, labels = load_gnp(return_labels=True)
    x = np.log10(gnp).diff().diff(4).dropna()
    assert (published_model().predict(x)[-129:] == labels).sum() >= 120


@pytest.mark.parametrize("decoder", ["viterbi", "greedy"])
def test_the_fit_is_a_fixed_point(decoder):
    x = np.random.default_rng(0).normal(3.0 * STEP_LABELS)
    model = ScloveSegmenter(
        2, decoder=decoder, init="nearest-mean", random_state=0
    ).fit(x)
    labels = model.labels_
    means = np.array([x[labels == k].mean() for k in range(2)])
    moves = np.bincount(2 * labels[:-1] + labels[1:]).reshape(2, 2)
    assert_allclose(model.intercept_[:, 0], means)
    assert_allclose(model.covariance_, np.var(x - means[labels]))
    assert_allclose(model.transition_matrix_, moves / moves.sum(axis=1, keepdims=True))


def test_a_backward_pass_starts_from_the_last_row():
    sticky = [[0.99, 0.01], [0.01, 0.99]]
    model = ScloveSegmenter.from_parameters(
        intercept=[0, 2], covariance=1, transition_matrix=sticky
    )
    x = [1.2, 0, 0, 0.5]
    assert_array_equal(model.set_params(decoder="greedy").predict(x), 1)
    design = make_design(read_series(x), 0)
    assert_array_equal(
        _decode_backwards(model._get_fitted().model, design, np.ones(2), "greedy"), 0
    )


@pytest.mark.parametrize("decoder", ["viterbi", "greedy"])
def test_backcasting_obeys_a_mask(decoder):
    x = np.random.default_rng(0).normal(np.repeat([10, 5, 0], 40), 0.5)
    mask = np.eye(3, dtype=bool) | np.eye(3, k=1, dtype=bool)
    model = ScloveSegmenter(
        decoder=decoder, backcast=True, transition_mask=mask, random_state=0
    )
    assert_array_equal(model.fit(x).change_points_, [40, 80])
    assert_array_equal(model.transition_matrix_[~mask], 0)


def test_own_covariances_and_lags():
    covariance = [np.eye(2), [[9, 8], [8, 9]]]
    coef = np.array([0.7, -0.7])[:, None, None, None] * np.eye(2)
    X, _ = make_markov_switching_ar(
        3000, coef=coef, covariance=covariance, random_state=0
    )
    model = ScloveSegmenter(
        2, order=1, switching=("coef", "variance"), random_state=0
    ).fit(X)
    states = np.argsort(model.covariance_[:, 0, 0])
    assert_allclose(model.covariance_[states], covariance, atol=0.7)
    assert_allclose(model.coef_[states], coef, atol=0.1)


@pytest.mark.parametrize(
    ("family", "means"), [("poisson", [1, 6]), ("bernoulli", [0.05, 0.9])]
)
def test_counts(family, means):
    law = getattr(stats, family)
    x = law.rvs(np.take(means, STEP_LABELS), random_state=0)
    model = ScloveSegmenter(2, family=family, random_state=0).fit(x)
    assert np.mean(model.labels_ == STEP_LABELS) > 0.98
    rates = model.intercept_[:, 0]
    assert_allclose(rates, [x[model.labels_ == k].mean() for k in range(2)])
    table = law.logpmf(x[96:104, None], rates)
    exact = enumerate_paths(table, [0.5, 0.5], model.transition_matrix_)[2]
    assert model.aic(x[96:104]) == pytest.approx(-2 * exact + 2 * 4)

    forecast = model.forecast(40)
    paths = forecast.sample(20_000, random_state=0)[:, -1, 0]
    assert paths.var() == pytest.approx(forecast.variance[-1, 0], rel=0.05)
    cdf = law.cdf(np.arange(30)[:, None], rates) @ forecast.state_proba[-1]
    levels = [0.1, 0.5, 0.95]
    assert_array_equal(
        forecast.quantile(levels)[:, -1, 0], np.searchsorted(cdf, levels)
    )
    with pytest.raises(ValueError, match=r"whole numbers.*holds 0\.5"):
        model.predict([1, 0.5])
    lagged = ScloveSegmenter(2, family=family, order=1, random_state=0).fit(x)
    assert np.mean(lagged.labels_ == model.labels_) > 0.97


@pytest.mark.filterwarnings("ignore:States .* are empty")
def test_spare_classes_do_not_alternate():
    for seed in range(8):
        model = ScloveSegmenter(4, random_state=0).fit(make_steps(seed))
        assert len(model.change_points_) < 10


@pytest.mark.filterwarnings("ignore:States .* are empty")
def test_labels_that_copy_binary_data_lose_or_are_reported():
    x = np.random.default_rng(0).random(300) < 0.1 + 0.8 * STEP_LABELS
    model = ScloveSegmenter(family="bernoulli", random_state=0)
    assert len(model.fit(x).change_points_) < 6
    with pytest.warns(ConvergenceWarning, match="copy the data"):
        model.set_params(n_states=2, init="nearest-mean").fit(x)


def test_no_change_point_falls_between_sequences(steps):
    model = ScloveSegmenter(2, random_state=0).fit(steps, groups=np.arange(300) >= 100)
    assert_array_equal(model.change_points_, [200])
