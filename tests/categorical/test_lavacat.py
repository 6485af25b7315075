import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skregime import LavaCat
from skregime.datasets import make_lavacat


def quick(**arguments):
    return LavaCat(**{"n_particles": 50, "random_state": 0} | arguments)


@pytest.fixture(scope="module")
def codes():
    return make_lavacat(200, coef=[0.8, 0.8], random_state=0)[0][:, 0]


@pytest.mark.parametrize("method", ["bpem", "baseline", "amore", "lamore"])
def test_every_method_recovers_the_dynamics(method):
    X, _ = make_lavacat(3000, coef=[0.85, 0.8], intercept=[0.1, -0.3], random_state=0)
    model = quick(method=method, coef_structure="diagonal", n_particles=150).fit(X)
    assert_allclose(model.coef_, np.diag([0.85, 0.8]), atol=0.12)
    assert model.coef_[0, 1] == model.coef_[1, 0] == 0
    assert_allclose(model.intercept_, [0.1, -0.3], atol=0.12)
    assert model.converged_
    assert model.trace_["coef[0, 0]"].shape == (model.n_iter_,)


def test_cross_effects_and_noise_from_many_short_sequences():
    coef, rng = [[0.9, 0], [0.3, 0.6]], np.random.default_rng(0)
    X = np.vstack(
        [make_lavacat(30, coef=coef, noise=2, random_state=rng)[0] for _ in range(150)]
    )
    groups = np.arange(len(X)) // 30
    assert_allclose(
        quick(noise=2, n_particles=150).fit(X, groups=groups).coef_, coef, atol=0.15
    )
    X = make_lavacat(4000, coef=0.95, noise=0.2, random_state=0)[0]
    assert quick(noise="estimate", n_particles=150).fit(X).covariance_ == pytest.approx(
        0.2, abs=0.08
    )


@pytest.mark.parametrize(
    "labels",
    [
        ["a", "b", "c"],
        [1.5, 2.5, 9.0],
        [False, "no", (1, 2)],
        pd.to_datetime(["2001", "2002", "2003"]),
    ],
)
def test_labels_of_any_type(codes, labels):
    X = pd.Series([labels[code] for code in codes])
    model, reference = quick().fit(X), quick().fit(codes)
    assert list(model.categories_[0]) == list(labels)
    assert_allclose(model.predict_proba(X), reference.predict_proba(codes))
    assert list(model.predict(X)) == [labels[code] for code in reference.predict(codes)]


def test_a_declared_category_that_never_occurs(codes):
    X = pd.Series(pd.Categorical.from_codes(codes, ["z", "y", "x", "never"]))
    forecast = quick().fit(X).forecast(3)
    assert list(forecast) == ["z", "y", "x", "never"]
    assert forecast["never"].between(1e-6, 0.03).all()
    assert_allclose(forecast.sum(axis=1), 1)


def test_several_columns_share_one_process(codes):
    X = pd.DataFrame({"mood": np.array(list("abc"))[codes], "out": codes == 0})
    X.loc[5, "mood"] = None
    model = quick().fit(X)
    assert model.coef_.shape == (3, 3)
    assert list(model.get_feature_names_out()) == ["mood_a", "mood_b", "out_False"]
    assert model.predict(X).shape == model.sample(200)[0].shape == (200, 2)
    proba = model.predict_proba(X)
    assert_allclose([proba[:, :3].sum(axis=1), proba[:, 3:].sum(axis=1)], 1)
    assert model.score_samples(X)[5] == pytest.approx(
        np.log(proba[5, 3 + (codes[5] == 0)])
    )
    assert_allclose(model.forecast(2)["out"], model.forecast(2, X)["out"])


def test_a_row_is_predicted_before_it_is_seen(codes):
    model, altered = quick().fit(codes), np.append(codes[:100], 2 - codes[100:])
    assert_array_equal(
        model.predict_proba(codes)[:101], model.predict_proba(altered)[:101]
    )
    assert_allclose(model.forecast(1, codes[:100]), model.predict_proba(codes)[[100]])


@pytest.mark.parametrize("labels", [[1, 2, 4, 3], [1, 2, 4, 9], list("abdc")])
def test_an_unknown_label(codes, labels):
    X = pd.DataFrame({"pick": np.array(labels)[codes]})
    new = pd.DataFrame({"pick": labels[::-1]})
    with pytest.raises(ValueError, match=f"Column 'pick' holds {labels[3]!r}"):
        quick().fit(X).predict(new)
    scores = quick(handle_unknown="missing").fit(X).score_samples(new)
    assert_array_equal(np.isnan(scores), [True, False, False, False])


def test_lookalike_labels_are_kept_apart_and_named(codes):
    with pytest.warns(UserWarning, match=r"\['Yes', 'yes '\]"):
        model = quick().fit(np.array(["no", "Yes", "yes "])[codes])
    assert len(model.categories_[0]) == 3


@pytest.mark.parametrize(
    ("X", "arguments", "message"),
    [
        (np.linspace(0, 1, 20), {}, "looks continuous.*limit is 51"),
        (np.arange(10_000), {}, "above the limit of 50"),
        (["a"] * 9, {}, "constant"),
        ([0, 1, 2], {"noise": [[1, 2], [2, 1]]}, "positive definite"),
        ([0, 1, 2], {"categories": [[0, 1, 1]]}, "repeated"),
    ],
)
def test_refusals(X, arguments, message):
    with pytest.raises(ValueError, match=message):
        quick(**arguments).fit(X)


def test_dynamics_stay_stable_on_one_long_change():
    model = quick(method="bpem").fit([0] * 300 + [1] * 300)
    assert 0.95 < model.coef_[0, 0] < 1


@pytest.mark.parametrize("arguments", [{}, {"method": "bpem"}, {"bayes_penalty": 0.01}])
def test_a_fit_on_long_runs_does_not_end_below_its_start(arguments):
    X = np.repeat(np.random.default_rng(1).integers(8, size=12), 25)
    model = quick(n_particles=200, **arguments).fit(X)
    assert model.log_likelihood_ > model.trace_["log_likelihood"][0] - 3


def test_declared_categories_in_other_containers(codes):
    for declared in [range(3)], [pd.Series([0, 1, 2])], [0, 1, 2]:
        assert_array_equal(
            quick(categories=declared).fit(codes).categories_, [[0, 1, 2]]
        )
    with pytest.raises(ValueError, match="order of the labels"):
        quick(categories=[{0, 1, 2}]).fit(codes)


def test_a_penalty_that_the_method_lacks_is_reported(codes):
    with pytest.warns(UserWarning, match="does not use amor_penalty"):
        quick(method="baseline", amor_penalty=2).fit(codes)


def test_a_warm_start_continues(codes):
    model = quick().fit(codes)
    before = model.coef_[0, 0]
    assert (
        model.set_params(warm_start=True).fit(codes).trace_["coef[0, 0]"][0] == before
    )


def test_grid_search_over_both_penalties():
    X = make_lavacat(400, coef=0.97, random_state=1)[0]
    grid = {"amor_penalty": [0, 10], "bayes_penalty": [1, 1000]}
    search = GridSearchCV(
        quick(), grid, cv=TimeSeriesSplit(2), error_score="raise"
    ).fit(X)
    assert search.best_params_["bayes_penalty"] == 1
    assert len(set(search.cv_results_["mean_test_score"])) == 4
