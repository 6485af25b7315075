"""Paths from the posterior, against enumeration."""

from itertools import groupby, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR, ScloveSegmenter

MEANS = np.array([0.0, 1.0, 2.0])
MATRIX = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.0, 0.4, 0.6]])
INITIAL = np.array([0.5, 0.2, 0.3])
X = np.array([0.3, 1.4, 0.2, 2.1, 1.0, 1.7])


def weigh_path(path, minimum, known):
    weight = INITIAL[path[0]] * norm.pdf(X, MEANS[list(path)]).prod()
    runs = [(state, len(list(rows))) for state, rows in groupby(path)]
    for (state, length), following in zip(runs, [*runs[1:], None], strict=True):
        weight *= MATRIX[state, state] ** max(length - minimum[state], 0)
        if following:
            weight *= MATRIX[state, following[0]] * (length >= minimum[state])
    return weight * all(k in (-1, s) for k, s in zip(known, path, strict=True))


@pytest.mark.parametrize("known", [[-1] * 6, [-1, 1, -1, -1, -1, 2]])
@pytest.mark.parametrize("minimum", [[1, 1, 1], [3, 1, 2], [2, 2, 8]])
def test_paths_are_as_frequent_as_they_are_probable(minimum, known):
    model = MarkovSwitchingAR.from_parameters(
        intercept=MEANS, covariance=1, transition_matrix=MATRIX, initial=INITIAL
    )
    model.set_params(min_duration=minimum)
    paths = model.sample_states(X, 30_000, states=known, random_state=0)
    weights = [weigh_path(p, minimum, known) for p in product(range(3), repeat=6)]
    expected = np.divide(weights, sum(weights))
    shares = np.bincount(paths @ 3 ** np.arange(5, -1, -1), minlength=729) / len(paths)
    assert (abs(shares - expected) <= 5 * np.sqrt(expected / len(paths)) + 1e-4).all()
    assert not shares[expected == 0].any()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "model",
    [
        MarkovSwitchingAR(order=2, form="mean"),
        MarkovSwitchingAR(order=2, min_duration=4),
        MarkovSwitchingAR(order=0, transition_features=[1], min_duration=2),
        MixtureAR(),
        ScloveSegmenter(),
        GapStateSelector(MarkovSwitchingAR(order=0), max_states=2, criterion="bic"),
    ],
    ids=repr,
)
def test_the_shares_of_the_paths_are_the_smoothed_probabilities(model):
    rng = np.random.default_rng(0)
    X = rng.normal(2.5 * (np.arange(160) // 20 % 2))[:, None]
    X[50] = np.nan
    if getattr(model, "transition_features", None):
        X = np.column_stack([X, rng.normal(size=160)])
    groups = np.arange(160) % 2
    model.set_params(random_state=0).fit(X, groups=groups)
    paths = model.sample_states(X, 3000, groups=groups)
    proba = model.predict_proba(X, groups=groups)
    assert_allclose(paths.mean(axis=0), proba @ np.arange(proba.shape[1]), atol=0.04)
    assert_array_equal(paths, model.sample_states(X, 3000, groups=groups))


def test_impossible_states_and_too_many_paths_are_refused():
    model = MarkovSwitchingAR.from_parameters(
        intercept=MEANS, covariance=1, transition_matrix=MATRIX, initial=[1, 0, 0]
    )
    with pytest.raises(ValueError, match="no path through row 3"):
        model.sample_states(X, 1, states=[-1, -1, 2, 0, -1, -1])
    with pytest.raises(ValueError, match="first states"):
        model.sample_states(X, 1, states=[1, -1, -1, -1, -1, -1])
    with pytest.raises(ValueError, match="Draw fewer paths"):
        model.sample_states(X, 10**9)
