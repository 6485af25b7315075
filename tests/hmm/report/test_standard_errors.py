import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as eviews

from skregime import MarkovSwitchingAR, MixtureAR
from tests.helpers import known_model
from tests.switching.references import closest_names, fit_stata, published


def assert_near_published(errors, expected):
    known = ~np.isnan(expected)
    assert_allclose(errors.to_numpy()[known], expected[known], rtol=0.005)


@pytest.mark.parametrize(
    "name",
    [
        "FedFundsConst",
        "FedFundsConstL1",
        "FedFundsConstL1Exog",
        "AreturnsConstL1Variance",
    ],
)
def test_stata(name):
    model, true = fit_stata(name)
    errors = model.summary()["std_error"][closest_names(model, true["params"])]
    assert_near_published(errors, true["bse_oim"])


@pytest.mark.parametrize(
    ("name", "order", "lags"),
    [
        ("HamiltonAR4", 4, ["ar1", "ar2", "ar3", "ar4"]),
        ("HamiltonAR2Switch", 2, ["ar1[0]", "ar1[1]", "ar2[0]", "ar2[1]"]),
    ],
)
def test_hamiltons_form(name, order, lags):
    switching = ("intercept",) if order == 4 else ("intercept", "coef")
    model = MarkovSwitchingAR(
        order=order, form="mean", switching=switching, random_state=0
    )
    errors = model.fit(eviews.rgnp).summary()["std_error"]
    names = ["p[0->0]", "p[1->0]", "mean[0]", "mean[1]", "variance", *lags]
    assert_near_published(errors[names], published(eviews, name)["bse_oim"])


def test_one_state_has_the_errors_of_least_squares_in_the_users_units():
    X = 1e4 * np.random.default_rng(0).normal(size=(300, 2)).cumsum(axis=0) + 1e6
    model = MarkovSwitchingAR(1).fit(X)
    errors = model.summary()["std_error"]
    design = np.column_stack([np.ones(299), X[:-1]])
    (a, b), (_, c) = model.covariance_[0]
    expected = np.sqrt(c * np.linalg.inv(design.T @ design).diagonal())
    assert_allclose(
        errors[["x1: intercept[0]", "x1: ar1.x0[0]", "x1: ar1.x1[0]"]],
        expected,
        rtol=1e-4,
    )
    assert errors["x0: variance[0]"] == pytest.approx(a * np.sqrt(2 / 299), rel=1e-4)
    assert errors["x1: covariance.x0[0]"] == pytest.approx(
        np.sqrt((a * c + b * b) / 299), rel=1e-4
    )


def test_a_separated_mixture_has_binomial_weights(steps):
    table = MixtureAR(order=0, random_state=0).fit(steps).summary()
    assert table.loc["weight[1]", "std_error"] == pytest.approx(
        np.sqrt(2 / 9 / 300), rel=1e-4
    )
    error = np.sqrt(table.loc["variance[1]", "estimate"] / 100)
    assert table.loc["intercept[1]", "std_error"] == pytest.approx(error, rel=1e-4)


def test_durations_and_shares():
    values = known_model().summary()["estimate"]
    assert_allclose(values[["duration[0]", "duration[1]", "share[0]"]], [10, 5, 2 / 3])
    absorbing = known_model(transition_matrix=[[0.9, 0.1], [0, 1]]).summary()[
        "estimate"
    ]
    assert_allclose(absorbing[["duration[1]", "share[0]", "share[1]"]], [np.inf, 0, 1])


def test_a_move_that_never_happens_is_on_a_boundary():
    x = np.random.default_rng(0).normal(np.repeat([0, 10, 20, 10] * 3, 20))
    table = (
        MarkovSwitchingAR(3, order=0, initial="estimated", random_state=0)
        .fit(x)
        .summary()
    )
    missing = table.index[table["std_error"].isna()]
    assert list(missing) == [
        "p[0->2]",
        "p[2->0]",
        "initial[0]",
        "initial[1]",
        "initial[2]",
    ]
    assert set(table["note"][missing]) == {"on a boundary"}
    assert table.loc["p[0->1]", "std_error"] == pytest.approx(
        np.sqrt(0.05 * 0.95 / 60), rel=1e-3
    )


def test_a_repeated_regressor_is_not_identified(steps):
    z = np.random.default_rng(0).normal(size=300)
    model = MarkovSwitchingAR(order=0, exog_features=[1, 2], random_state=0)
    notes = model.fit(np.column_stack([steps[::-1], z, z])).summary()["note"]
    assert set(notes[["x1[0]", "x2[1]"]]) == {"not identified"}
    assert notes["variance[0]"] == ""


def test_reasons_for_a_whole_table(steps):
    assert set(known_model().summary()["note"]) == {"given, not estimated"}
    table = MarkovSwitchingAR(alpha=1, random_state=0).fit(steps).summary()
    assert set(table["note"]) == {"penalised fit"}
    assert table[["std_error", "lower", "upper"]].isna().all(axis=None)


def test_a_stored_model_keeps_its_errors_and_not_its_series(steps):
    model = MarkovSwitchingAR(random_state=0).fit(steps)
    stored = pickle.dumps(model)
    assert steps[10].tobytes() not in stored
    assert_frame_equal(pickle.loads(stored).summary(), model.summary())


def test_a_wild_feature_value_does_not_cap_the_slope():
    rng = np.random.default_rng(0)
    noise, z = rng.normal(size=(2, 500))
    z[250] = 2000
    states = rng.random(500) < expit(2 * z)
    model = MarkovSwitchingAR(order=0, transition_features=[1], random_state=0)
    slopes = model.fit(np.column_stack([noise + 10 * states, z])).transition_coef_
    assert_allclose(slopes[:, :, 0], [[0, 2], [-2, 0]], atol=0.5)


@pytest.mark.parametrize("threshold", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_separated_moves_get_no_error(seed, threshold):
    noise, z = np.random.default_rng(seed).normal(size=(2, 300))
    model = MarkovSwitchingAR(order=0, transition_features=[1], random_state=0)
    table = model.fit(np.column_stack([noise + 12 * (z > threshold), z])).summary()
    assert table.loc[["x1[0->1]", "x1[1->0]"], "std_error"].isna().all()
    assert table.loc["intercept[0]", "std_error"] < 0.1


def test_a_collapsed_state_gets_no_error():
    x = np.append(np.random.default_rng(0).normal(size=200), 30)
    with pytest.warns(UserWarning, match="lower bound"):
        table = MarkovSwitchingAR(order=0, random_state=0).fit(x).summary()
    assert set(table["note"]) == {"a state collapsed"}


@pytest.mark.parametrize("name", ["variance", "share", "ar1", "p"])
def test_a_column_named_like_a_parameter_gets_rows_of_its_own(name):
    x = known_model().sample(300, random_state=0)[0][:, 0]
    X = pd.DataFrame({"y": x, name: np.sin(np.arange(300))})
    roles = {"exog_features": [name], "transition_features": [name]}
    rows = MarkovSwitchingAR(**roles, random_state=0).fit(X).summary().index
    assert rows.is_unique
    assert {f"X.{name}[0]", f"X.{name}[0->1]"} <= set(rows)
