import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregime import MarkovSwitchingAR
from skregime._core.limits import MAX_CHANNELS
from tests.helpers import STEP_LABELS, random_parameters

DIAGONAL = {"covariance_type": "diag", "coef_structure": "diagonal"}


@pytest.fixture(scope="module")
def X():
    parameters = random_parameters(np.random.default_rng(0), 2, 3, 1)
    truth = MarkovSwitchingAR.from_parameters(**parameters)
    return truth.sample(400, random_state=0)[0]


def test_one_state_is_least_squares_in_each_channel(X):
    model = MarkovSwitchingAR(1, order=2, **DIAGONAL).fit(X)
    parts = [MarkovSwitchingAR(1, order=2).fit(x) for x in X.T]
    assert_allclose(
        model.coef_[0, 1], np.diag([own.coef_[0, 1, 0, 0] for own in parts])
    )
    assert_allclose(
        model.covariance_[0], np.diag([own.covariance_.item() for own in parts])
    )
    assert model.aic(X) == pytest.approx(sum(map(MarkovSwitchingAR.aic, parts, X.T)))
    errors = np.concatenate([own.summary()["std_error"][:3] for own in parts])
    assert_allclose(model.summary()["std_error"][:9], errors, rtol=1e-4)


@pytest.mark.parametrize(
    "switching", [("intercept", "coef", "variance"), ("intercept",)]
)
@pytest.mark.parametrize(
    "structure", [*({k: v} for k, v in DIAGONAL.items()), DIAGONAL]
)
def test_no_free_coefficient_can_be_bettered(X, structure, switching):
    model = MarkovSwitchingAR(
        **structure, switching=switching, tol=1e-12, random_state=0
    )
    best = model.fit(X).score(X)
    states = 0 if "coef" in switching else slice(None)
    for i in range(3):
        for step in 1e-3, -2e-3:
            model.coef_[states, 0, i, i] += step
            assert model.score(X) < best
        model.coef_[states, 0, i, i] += 1e-3


def test_scores_and_forecasts_are_those_of_the_full_matrices(X):
    model = MarkovSwitchingAR(**DIAGONAL, random_state=0).fit(X)
    names = "intercept", "coef", "covariance", "transition_matrix"
    full = MarkovSwitchingAR.from_parameters(
        **{own: getattr(model, f"{own}_") for own in names}
    )
    X = np.where(np.random.default_rng(0).random(X.shape) < 0.3, np.nan, X)
    for missing in "skip", "marginalize":
        found, expected = (own.set_params(missing=missing) for own in (model, full))
        assert_allclose(found.score_samples(X), expected.score_samples(X))
        assert_allclose(found.forecast(3, X).variance, expected.forecast(3, X).variance)
    model.coef_[0, 0, 0, 1] = 0.1
    with pytest.raises(ValueError, match="must be diagonal"):
        model.score(X)


def test_the_limit_on_width_is_higher():
    rng = np.random.default_rng(0)
    X = rng.normal(0.4 * STEP_LABELS[:, None], size=(300, 600))
    with pytest.raises(ValueError, match="covariance_type='diag' and coef_structure"):
        MarkovSwitchingAR().fit(X)
    model = MarkovSwitchingAR(**DIAGONAL, n_init=3, random_state=0)
    assert np.mean(model.fit_predict(X) == STEP_LABELS) > 0.99
    with pytest.raises(ValueError, match="above the limit of 2,000"):
        model.fit(rng.normal(size=(9, MAX_CHANNELS + 1)))


def test_hamiltons_form_takes_both(X):
    model = MarkovSwitchingAR(form="mean", **DIAGONAL, n_init=2, random_state=0).fit(X)
    for matrices in model.coef_[:, 0], model.covariance_:
        assert_allclose(matrices != 0, [np.eye(3)] * 2)
