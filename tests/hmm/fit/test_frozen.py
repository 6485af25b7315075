"""Warm starts that leave some parameters as they are."""

from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skregime import MarkovSwitchingAR, MixtureAR
from skregime._core.input.series import read_series
from skregime._hmm.fit.gradient import evaluate
from skregime._hmm.fit.objective import make_objective
from skregime._hmm.fit.parametrization import Parametrization
from tests.helpers import STEP_LABELS, known_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DIAGONAL = {"covariance_type": "diag", "coef_structure": "diagonal"}
ATTRIBUTES = {
    "intercept": ("intercept_",),
    "coef": ("coef_",),
    "exog": ("exog_coef_",),
    "variance": ("covariance_", "df_", "dispersion_", "volatility_coef_"),
    "transitions": ("transition_matrix_", "weights_", "transition_coef_"),
}
KINDS = {
    "gaussian": MarkovSwitchingAR(),
    "shared": MarkovSwitchingAR(switching=("intercept", "variance"), alpha=3.0),
    "two-channels": MarkovSwitchingAR(coef_structure="diagonal"),
    "two-diagonal": MarkovSwitchingAR(family="student", **DIAGONAL),
    "hamilton": MarkovSwitchingAR(form="mean", transition_features=[-1]),
    "gjr": MarkovSwitchingAR(volatility="gjr", family="student"),
    "poisson": MarkovSwitchingAR(family="poisson", initial="estimated"),
    "negative-binomial": MixtureAR(family="negative-binomial"),
    "bernoulli": MarkovSwitchingAR(family="bernoulli"),
}


def draw(name, seed):
    rng = np.random.default_rng(seed)
    z, states = rng.normal(1, size=(300, 1)), np.arange(300)[:, None] // 30 % 2
    level = 3 + 4 * states + 0.5 * z + np.zeros(1 + name.startswith("two"))
    values = level + rng.standard_t(6, level.shape)
    if name in ("poisson", "negative-binomial"):
        values = rng.poisson(rng.gamma(9, level**2 / 9))
    elif name == "bernoulli":
        values = values > 5.5 + 2 * rng.normal(size=level.shape)
    return np.hstack([values, z])


@pytest.mark.parametrize("name", KINDS)
def test_each_block_stays_while_the_others_reach_their_maximum(name):
    first = deepcopy(KINDS[name]).set_params(
        exog_features=[-1], n_init=2, random_state=0
    )
    first.fit(draw(name, 0)).set_params(warm_start=True, tol=1e-11)
    X = draw(name, 1)
    for frozen in [*zip(ATTRIBUTES), ("intercept", "coef", "exog"), (*ATTRIBUTES,)]:
        model = deepcopy(first).set_params(frozen=frozen).fit(X)
        for block, names in ATTRIBUTES.items():
            names = [own for own in names if hasattr(first, own)]
            if block == "variance" and (
                name in ("gjr", "poisson", "bernoulli") or "binomial" in name
            ):
                names.remove("covariance_")
            is_same = all(
                np.array_equal(getattr(first, own), getattr(model, own))
                for own in names
            )
            assert is_same == (block in frozen) or not names, (frozen, block)
        fitted = model._get_fitted()
        series = read_series(X, estimator=model)
        objective, scaling = make_objective(series, fitted.constraints)
        standard = fitted.model.rescale(scaling.inverse(), series.columns)
        standard = objective.conform(standard)
        coordinates = Parametrization(objective, standard)
        gradient = coordinates.gradient(evaluate(objective, standard).gradient)
        assert np.abs(gradient.clip(*coordinates.bounds())).max(initial=0) < 0.05, (
            frozen
        )
        assert_allclose(model.log_likelihood_, np.nansum(model.score_samples(X)))


@pytest.mark.parametrize("frozen", ["intercept", "coef"])
def test_the_free_block_is_restricted_least_squares(frozen):
    x = 100 + np.random.default_rng(0).normal(size=200).cumsum()
    model = MarkovSwitchingAR.from_parameters(
        intercept=[30], coef=[0.6], covariance=2, transition_matrix=[[1]]
    )
    model.set_params(warm_start=True, frozen=frozen).fit(x)
    expected = 30, x[:-1] @ (x[1:] - 30) / (x[:-1] @ x[:-1])
    if frozen == "coef":
        expected = np.mean(x[1:] - 0.6 * x[:-1]), 0.6
    assert_allclose([model.intercept_.item(), model.coef_.item()], expected)
    residuals = x[1:] - expected[0] - expected[1] * x[:-1]
    assert_allclose(model.covariance_.item(), np.mean(residuals**2))


def test_frozen_blocks_have_no_errors_and_no_price():
    X = known_model().sample(500, random_state=0)[0]
    model = (
        known_model().set_params(warm_start=True, frozen=["coef", "transitions"]).fit(X)
    )
    assert_allclose(model.aic(X), 2 * 4 - 2 * model.log_likelihood_)
    table = model.summary()
    free = table.index.str.match("intercept|variance")
    assert (table["note"] == np.where(free, "", "frozen")).all()
    assert_array_equal(table["std_error"].notna(), free)


def test_given_parameters_can_start_any_family(steps):
    def given(**arguments):
        return known_model(intercept=[2, 9], coef=None).set_params(
            warm_start=True, **arguments
        )

    counts = np.random.default_rng(0).poisson(2 + 7 * STEP_LABELS)
    for family in "poisson", "negative-binomial":
        model = given(family=family, frozen="intercept").fit(counts)
        assert_array_equal(model.intercept_, [[2], [9]])
        assert (model.labels_ == STEP_LABELS).mean() > 0.98
    model = given(family="student", frozen="variance").fit(steps)
    assert_array_equal(model.covariance_.ravel(), [1, 0.25])
    model = given(volatility="garch", frozen="transitions").fit(steps)
    assert_array_equal(model.transition_matrix_, [[0.9, 0.1], [0.2, 0.8]])
    with pytest.raises(ValueError, match="between 0 and 1"):
        given(family="bernoulli").fit(counts > 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frozen": "coef", "warm_start": False}, "there are none"),
        ({"frozen": "means"}, "may hold only"),
        ({"frozen": "coef", "switching": "intercept"}, "present coef_"),
        ({"frozen": "variance", "switching": "intercept"}, "present covariance_"),
        ({"frozen": "intercept", "fit_intercept": False}, "present intercept_"),
        ({"frozen": "transitions", "transition_mask": np.tri(2)}, "transition_mask"),
    ],
)
def test_what_cannot_be_kept_is_refused(arguments, message, steps):
    with pytest.raises(ValueError, match=message):
        known_model().set_params(**{"warm_start": True} | arguments).fit(steps)
