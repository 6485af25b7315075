"""Parameters that a user gives, or edits after a fit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR
from tests.helpers import known_model

EDITS = {
    "intercept": [[1.0], [3.0]],
    "coef": np.reshape([0.1, 0.2], (2, 1, 1, 1)),
    "exog_coef": [[[2.0]], [[-1.0]]],
    "covariance": [[[4.0]], [[9.0]]],
    "transition_matrix": [[0.6, 0.4], [0.1, 0.9]],
}


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("name", EDITS)
def test_an_edited_attribute_acts_as_that_parameter_would(steps, name, in_place):
    X, given = np.column_stack([steps, np.sin(steps)]), {"exog_coef": [[1], [2]]}
    model = known_model(**given)
    if in_place:
        getattr(model, f"{name}_")[:] = EDITS[name]
    else:
        setattr(model, f"{name}_", EDITS[name])
    expected = known_model(**given | {name: EDITS[name]})
    assert_allclose(model.score_samples(X), expected.score_samples(X))
    assert_allclose(model.summary()["estimate"], expected.summary()["estimate"])


def test_edited_mixture_weights_act_too(steps):
    given = {"intercept": [0, 5], "covariance": 1}
    model = MixtureAR.from_parameters(**given, weights=[0.5, 0.5])
    model.weights_ = [0.9, 0.1]
    expected = MixtureAR.from_parameters(**given, weights=[0.9, 0.1])
    assert_allclose(model.score_samples(steps), expected.score_samples(steps))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("intercept_", [0, 1, 2], r"intercept_ must have shape \(2, 1\)"),
        ("coef_", np.full((2, 1, 1, 1), np.nan), "coef_ must hold finite"),
        ("covariance_", -np.ones((2, 1, 1)), "covariance_ must be symmetric and pos"),
        ("transition_matrix_", np.ones((2, 2)), "transition_matrix_ must hold prob"),
    ],
)
def test_a_bad_edit_is_named(steps, name, value, message):
    model = known_model()
    setattr(model, name, value)
    with pytest.raises(ValueError, match=message):
        model.predict(steps)


def test_an_edit_voids_the_standard_errors_until_it_is_undone(steps):
    edited, kept = (MarkovSwitchingAR(random_state=0).fit(steps) for _ in range(2))
    edited.intercept_ += 3
    assert set(edited.summary()["note"]) == {"given, not estimated"}
    edited.intercept_ = kept.intercept_
    assert_allclose(edited.summary()["std_error"], kept.summary()["std_error"])


def test_the_summary_and_bic_follow_an_edit_that_breaks_a_constraint(steps):
    model = MarkovSwitchingAR(switching=("intercept",), random_state=0).fit(steps)
    model.covariance_[0] *= 9
    model.coef_[1] += 0.1
    assert {"variance[0]", "variance[1]", "ar1[0]"} <= set(model.summary().index)
    assert model.aic(steps) == pytest.approx(
        16 - 2 * np.nansum(model.score_samples(steps))
    )


def test_a_mixture_cannot_be_edited_into_a_chain(steps):
    model = MixtureAR(random_state=0).fit(steps)
    model.transition_matrix_ = [[0.9, 0.1], [0.1, 0.9]]
    with pytest.raises(ValueError, match="must be equal"):
        model.score(steps)


def test_a_selector_hands_edits_to_its_estimator(steps):
    selector = GapStateSelector(max_states=3, criterion="bic", random_state=0)
    fitted = selector.fit(steps).intercept_
    selector.intercept_ = fitted + 100
    assert selector.forecast(1).mean.item() > 90
    assert_allclose(selector.fit(steps).intercept_, fitted)


def test_warm_starts_keep_the_zeros_of_a_given_matrix(steps):
    model = known_model(transition_matrix=[[0.9, 0.1], [0, 1]])
    assert model.summary().loc["p[1->0]", "estimate"] == 0
    for _ in range(2):
        model = pickle.loads(pickle.dumps(model.set_params(warm_start=True).fit(steps)))
        assert_array_equal(model.transition_matrix_[1], [0, 1])
    model.set_params(transition_mask=np.ones((2, 2))).fit(steps)
    assert model.transition_matrix_[1, 0] > 0


def test_a_cold_start_and_a_lifted_mask_free_every_move(steps):
    cold = known_model(transition_matrix=[[0.9, 0.1], [0, 1]]).fit(steps)
    lifted = MarkovSwitchingAR(transition_mask=[[1, 1], [0, 1]], warm_start=True)
    lifted.fit(steps).set_params(transition_mask=None).fit(steps)
    assert cold.transition_matrix_.all()
    assert lifted.transition_matrix_.all()
