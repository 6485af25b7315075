import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.metrics import adjusted_rand_score

from skregime import MarkovSwitchingAR, MixtureAR, ScloveSegmenter
from skregime._core.input.series import read_series
from skregime._hmm.fit import restarts
from skregime._hmm.fit.em import run_em
from skregime.datasets import make_markov_switching_ar, make_mixture_ar
from tests.helpers import STEP_LABELS, known_model, objective_of, random_parameters


def lagged(x, order):
    return np.hstack([x[order - lag : -lag] for lag in range(1, order + 1)]), x[order:]


def test_one_state_is_least_squares():
    X = np.random.default_rng(0).normal(size=(200, 3)).cumsum(axis=0)
    model = MarkovSwitchingAR(1, order=2, exog_features=[2]).fit(X)
    lags, targets = lagged(X[:, :2], 2)
    design = np.column_stack([np.ones(198), lags, X[2:, 2]])
    weights = np.linalg.lstsq(design, targets)[0]
    assert_allclose(model.intercept_[0], weights[0], atol=1e-8)
    assert_allclose(np.hstack(model.coef_[0]), weights[1:5].T, atol=1e-8)
    assert_allclose(model.exog_coef_[0, :, 0], weights[5], atol=1e-8)
    residuals = targets - design @ weights
    assert_allclose(model.covariance_[0], residuals.T @ residuals / 198, atol=1e-8)


def test_one_state_with_alpha_is_ridge_on_the_standardised_series():
    X = 100 * make_markov_switching_ar(300, random_state=0)[0]
    ridge = Ridge(50).fit(*lagged((X - X.mean()) / X.std(), 2))
    model = MarkovSwitchingAR(1, order=2, alpha=50).fit(X)
    assert_allclose(model.coef_.ravel(), ridge.coef_.ravel())


@pytest.mark.parametrize(
    "switching", [("intercept",), ("coef",), ("variance",), ("exog", "variance")]
)
def test_shared_parts_are_equal_and_no_nudge_gains(switching):
    rng = np.random.default_rng(1)
    parameters = random_parameters(rng, 2, 2, 1)
    parameters |= {"exog_coef": rng.normal(size=(2, 2, 1)), "initial": "stationary"}
    truth = MarkovSwitchingAR.from_parameters(**parameters)
    X = truth.sample(300, exog=rng.normal(3, size=300), random_state=0)[0] + 2
    model = MarkovSwitchingAR(switching=switching, exog_features=[2], random_state=0)
    model.set_params(tol=1e-12).fit(X)

    parts = {"intercept": "intercept", "coef": "coef", "exog": "exog_coef"}
    parts["variance"] = "covariance"
    fitted = {name: getattr(model, f"{name}_") for name in parts.values()}
    fitted["transition_matrix"] = model.transition_matrix_
    for part, name in parts.items():
        assert np.allclose(*fitted[name]) == (part not in switching)
        shape = fitted[name].shape[part not in switching :]
        nudge = 1e-4 * rng.normal(size=shape)
        nudge = nudge + nudge.swapaxes(-1, -2) if part == "variance" else nudge
        for sign in 1, -1:
            nudged = fitted | {name: fitted[name] + sign * nudge}
            assert MarkovSwitchingAR.from_parameters(**nudged).score(X) < model.score(X)


@pytest.mark.parametrize("initial", ["stationary", "estimated", [0.3, 0.7]])
def test_the_penalised_objective_never_falls(initial):
    X = known_model().sample(60, random_state=0)[0]
    series = read_series(X, np.repeat([0, 1, 2], 20))
    estimator = MarkovSwitchingAR(alpha=2, stickiness=3, initial=initial)
    objective = objective_of(estimator, series)
    start = objective.from_labels(np.arange(57) // 5 % 2)
    path = [run_em(objective, start, n_iter, 0).value for n_iter in range(1, 30)]
    assert np.diff(path).min() > -1e-9
    assert path[-1] > path[0] + 1


@pytest.mark.parametrize("init", ["auto", "windows", "nearest-mean", "random"])
def test_every_start_finds_three_filters(init):
    X, states = make_markov_switching_ar(2000, intercept=[0, 2, 1], random_state=0)
    model = MarkovSwitchingAR(3, order=2, init=init, random_state=0).fit(X)
    assert adjusted_rand_score(states, model.labels_) > 0.85
    assert np.diff([X[model.labels_ == k].mean() for k in range(3)]).min() > 0


def test_a_long_series_is_screened_on_a_sample(monkeypatch):
    X = make_markov_switching_ar(8000, random_state=0)[0]
    whole = MarkovSwitchingAR(3, order=2, random_state=0).fit(X)
    monkeypatch.setattr(restarts, "_SCREENING_ROWS", 4000)
    thinned = MarkovSwitchingAR(3, order=2, random_state=0).fit(X)
    assert thinned.log_likelihood_ == pytest.approx(whole.log_likelihood_, abs=1e-3)


def test_failed_starts_are_dropped(steps):
    series = read_series(steps)
    objective = objective_of(MarkovSwitchingAR(order=0), series)
    good = objective.from_labels(STEP_LABELS)
    weights = np.full_like(good.emissions.weights, np.nan)
    bad = replace(good, emissions=replace(good.emissions, weights=weights))
    search = restarts.Settings(50, 1e-8)
    assert np.isfinite(restarts.find_best(objective, [bad, good], search).value)
    with pytest.raises(ValueError, match="No start gave"):
        restarts.find_best(objective, [bad], search)


def test_stickiness_adds_counts(steps):
    model = MarkovSwitchingAR(order=0, stickiness=100, initial=[1, 0], random_state=0)
    expected = [[298 / 299, 1 / 299], [1 / 200, 199 / 200]]
    assert_allclose(model.fit(steps).transition_matrix_, expected, atol=1e-8)


def test_a_mask_fixes_the_numbering():
    x = np.random.default_rng(0).normal(np.repeat([10, 0, 5], 50), 0.5)
    mask = np.eye(3, dtype=bool) | np.eye(3, k=1, dtype=bool)
    model = MarkovSwitchingAR(3, order=0, transition_mask=mask, random_state=0).fit(x)
    assert_array_equal(model.labels_, np.repeat([0, 1, 2], 50))
    assert model.bic(x) == pytest.approx(-2 * model.log_likelihood_ + 8 * np.log(150))


def test_leading_rows_obey_a_mask_that_forbids_staying():
    model = known_model(coef=np.zeros((2, 3)), transition_matrix=[[0, 1], [1, 0]])
    assert_array_equal(model.predict([2, 0, 2, 0, 2, 0]), [1, 0, 1, 0, 1, 0])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_tied_values_do_not_become_a_spike():
    x = np.random.default_rng(0).normal(scale=4, size=400).round().cumsum()
    for seed in range(5):
        model = MixtureAR(3, fit_intercept=False, random_state=seed).fit(x)
        assert model.covariance_.min() > 1e-2


def test_a_steep_trend_does_not_hide_the_noise():
    deviations = np.repeat([0.1, 0.5], 150)
    x = np.random.default_rng(0).normal(1000, deviations).cumsum()
    variances = MarkovSwitchingAR(random_state=0).fit(x).covariance_.ravel()
    assert_allclose(variances, [0.01, 0.25], rtol=0.2)


def test_a_given_start_is_kept_from_collapsing(steps):
    labels = STEP_LABELS.copy()
    steps[[50, 250]], labels[[50, 250]] = (50, 50.01), 2
    with pytest.warns(ConvergenceWarning, match="lower bound"):
        model = MarkovSwitchingAR(3, order=0, init=labels).fit(steps)
    assert model.covariance_.min() > 0.01


def test_a_stuck_sensor_is_a_regime():
    x = np.random.default_rng(0).normal(size=300)
    x[100:200] = 0.0
    with pytest.warns(ConvergenceWarning, match="floor"):
        model = MarkovSwitchingAR(order=0, random_state=0).fit(x)
    assert adjusted_rand_score(model.labels_, STEP_LABELS) == 1


def test_running_out_of_iterations_is_reported():
    X = known_model().sample(200, random_state=0)[0]
    with pytest.warns(ConvergenceWarning, match="did not converge in 2"):
        assert not MarkovSwitchingAR(max_iter=2, random_state=0).fit(X).converged_


def test_given_starts_keep_their_numbering(steps):
    warm = known_model(intercept=[5, 0], coef=None).set_params(warm_start=True)
    assert_array_equal(warm.fit_predict(steps), 1 - STEP_LABELS)
    labelled = MarkovSwitchingAR(order=0, init=1 - STEP_LABELS)
    assert_array_equal(labelled.fit_predict(steps), 1 - STEP_LABELS)
    with pytest.raises(ValueError, match="warm_start"):
        warm.set_params(order=1).fit(steps)


def test_a_mixture_with_one_order_per_state():
    X = make_mixture_ar(4000, coef=[[0.5, 0.4], [-0.8, 0]], random_state=0)[0]
    model = MixtureAR(order=[2, 1], fit_intercept=False, random_state=0).fit(X)
    assert_allclose(model.coef_[:, :, 0, 0], [[0.5, 0.4], [-0.8, 0]], atol=0.05)
    assert model.coef_[1, 1] == 0
    assert_allclose(model.transition_matrix_, [model.weights_] * 2)
    assert model.aic(X) == pytest.approx(-2 * model.log_likelihood_ + 2 * 6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"switching": ("mean",)}, "switching may hold only"),
        ({"switching": ("coef",), "order": 0}, "nothing in this model differs"),
        (
            {"transition_mask": [[1, 1], [0, 0]]},
            "forbids every transition from state 1",
        ),
        ({"transition_mask": np.ones((3, 3))}, r"shape \(2, 2\)"),
        ({"initial": [0.5, 0.6]}, "sum to one"),
        ({"exog_features": ["rate"]}, "neither the name nor the position"),
        ({"exog_features": [0]}, "nothing to model"),
        ({"init": [0, 1]}, "one label for each of the 300 rows"),
        ({"order": 10**9}, "above the limit of 500"),
    ],
)
def test_bad_arguments(steps, arguments, message):
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR(**arguments).fit(steps)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariance": [1, -1]}, "positive definite"),
        ({"coef": [[0.5]]}, "coef must have the shape"),
        ({"intercept": [0, np.nan]}, "finite"),
        ({"transition_matrix": [[0.9, 0.2], [0.1, 0.8]]}, "sum to one"),
        ({"initial": "estimated"}, "'stationary' or probabilities"),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises(ValueError, match=message):
        known_model(**changes)


def test_a_warm_start_refuses_a_model_of_other_things(steps):
    X = np.column_stack([steps, np.sin(np.arange(300))])
    swapped = MarkovSwitchingAR(exog_features=[1], warm_start=True).fit(X)
    with pytest.raises(ValueError, match="warm_start=True needs"):
        swapped.set_params(exog_features=[0]).fit(X)
    counts = np.abs(steps).round()
    other_family = ScloveSegmenter(2, warm_start=True).fit(counts)
    with pytest.raises(ValueError, match="warm_start=True needs"):
        other_family.set_params(family="poisson").fit(counts)


def test_the_padding_of_a_given_mixture_is_not_counted(steps):
    model = MixtureAR.from_parameters(
        intercept=[0, 1], coef=[[0.5, 0.3], [0.8, 0]], covariance=1, weights=[0.4, 0.6]
    )
    assert_allclose(model.aic(steps) + 2 * np.nansum(model.score_samples(steps)), 16)


@pytest.mark.parametrize("init", [STEP_LABELS, "three-step"], ids=["labels", "named"])
def test_a_single_start_reports_n_init_and_shows_its_progress(steps, init, capsys):
    with pytest.warns(UserWarning, match="n_init=5 is not used"):
        MarkovSwitchingAR(init=init, n_init=5).fit(steps)
    with warnings.catch_warnings(action="error"):
        MarkovSwitchingAR(init=init, verbose=1).fit(steps)
    assert "starts: 100%" in capsys.readouterr().err
