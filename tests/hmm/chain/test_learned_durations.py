"""Hidden semi-Markov models, against enumeration with SciPy's distributions."""

import pickle
from itertools import groupby, pairwise, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from skregime import GapStateSelector, MarkovSwitchingAR
from skregime._core.design import modelled_rows
from skregime._core.input.series import read_series
from skregime._hmm.chain import scaled_ages
from tests.helpers import assert_gradient_is_right, load_plain, marginals, objective_of

JUMPS = np.array([[0, 0.7, 0.3], [0.4, 0, 0.6], [0.9, 0.1, 0]])
INITIAL = np.array([0.5, 0.3, 0.2])
MEANS = np.array([0.0, 1.5, 3.0])
EXCESS = np.array([1.5, 0.6, 2.5])
X = np.array([0.3, 1.1, np.nan, 2.4, 3.2, 0.9, 0.2])


def make_model(minimum, dispersion, **arguments):
    return MarkovSwitchingAR.from_parameters(
        intercept=MEANS,
        covariance=1,
        transition_matrix=JUMPS,
        initial=INITIAL,
        min_duration=minimum,
        duration_mean=minimum + EXCESS,
        duration_dispersion=dispersion and [dispersion] * 3,
        **arguments,
    )


def enumerate_paths(values, minimum, dispersion):
    """Return every path with its joint probability. The last stay is censored."""
    lengths = np.arange(len(values) + 1)[:, None] - minimum
    stays = stats.poisson(EXCESS)
    if dispersion:
        stays = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * EXCESS))
    exactly, at_least = stays.pmf(lengths), stays.sf(lengths - 1)
    density = np.nan_to_num(stats.norm.pdf(values[:, None], MEANS), nan=1.0)
    paths = np.array(list(product(range(3), repeat=len(values))))
    joint = density[np.arange(len(values)), paths].prod(axis=1) * INITIAL[paths[:, 0]]
    for i, path in enumerate(paths):
        runs = [(state, len([*run])) for state, run in groupby(path)]
        for (state, length), (following, _) in pairwise(runs):
            joint[i] *= exactly[length, state] * JUMPS[state, following]
        joint[i] *= at_least[runs[-1][1], runs[-1][0]]
    return paths, joint


KINDS = [(1, None), (2, None), (1, 0.5), (2, 2.0)]


@pytest.fixture(params=product(KINDS, ["quick", "in logarithms"]), ids=str)
def kind(request, monkeypatch):
    if request.param[1] != "quick":
        monkeypatch.setattr(scaled_ages, "_MAX_SHORTFALL", -np.inf)
    return request.param[0]


def test_the_passes_equal_enumeration(kind):
    model = make_model(*kind)
    paths, joint = enumerate_paths(X, *kind)
    expected = marginals(paths, joint / joint.sum(), 3)
    assert_allclose(np.nansum(model.score_samples(X)), np.log(joint.sum()))
    assert_allclose(model.predict_proba(X), expected, atol=1e-9)
    assert_allclose(model.transform(X)[-1], expected[-1], atol=1e-9)
    assert_array_equal(model.predict(X), paths[joint.argmax()])


def test_sampled_paths_equal_enumeration(kind):
    paths, joint = enumerate_paths(X[:5], *kind)
    drawn = make_model(*kind).sample_states(X[:5], n_paths=40_000, random_state=0)
    numbers = np.ravel_multi_index(drawn.T, (3,) * 5)
    shares = np.bincount(numbers, minlength=len(paths)) / len(drawn)
    assert_allclose(shares, joint / joint.sum(), atol=0.01)
    assert not shares[joint == 0].any()


def test_forecasts_and_streams_know_the_age_of_the_stay(kind):
    model = make_model(*kind)
    paths, joint = enumerate_paths(np.append(X[:4], [np.nan] * 3), *kind)
    expected = marginals(paths, joint / joint.sum(), 3)[4:]
    assert_allclose(model.forecast(3, X[:4]).state_proba, expected, atol=1e-9)
    stream = model.stream(X[:1])
    for value in X[1:4]:
        stream = load_plain(pickle.dumps(stream))
        stream.update(value)
    assert_allclose(stream.forecast(3).state_proba, expected, atol=1e-9)


@pytest.mark.parametrize("order", [0, 2])
def test_the_gradient_is_exact(kind, order):
    truth = make_model(*kind)
    values, states = truth.sample(200, random_state=0)
    series = read_series(values, np.arange(200) // 70)
    objective = objective_of(clone(truth).set_params(order=order), series)
    labels = states[modelled_rows(series.layout.bounds, order)]
    assert_gradient_is_right(
        objective, objective.conform(objective.from_labels(labels))
    )


def test_a_sample_refitted_recovers_the_durations():
    truth = MarkovSwitchingAR.from_parameters(
        intercept=[0, 3],
        covariance=1,
        transition_matrix=[[0, 1], [1, 0]],
        duration_mean=[20, 8],
        duration_dispersion=[0.1, 0.5],
    )
    values = truth.sample(10_000, random_state=0)[0]
    model = clone(truth).set_params(random_state=0).fit(values)
    table = load_plain(pickle.dumps(model)).summary().filter(like="duration", axis=0)
    errors = (table["estimate"] - [0.1, 0.5, 20, 8]) / table["std_error"]
    assert abs(errors).max(skipna=False) < 3


def fit_both(values):
    return [
        MarkovSwitchingAR(order=0, durations=durations, random_state=0).fit(values)
        for durations in ("geometric", "poisson")
    ]


def test_regular_stays_are_labelled_better_and_win_by_bic():
    rng = np.random.default_rng(0)
    states = np.repeat([0, 1] * 50, 1 + rng.poisson(25, 100))
    values = rng.normal(states)
    plain, learned = fit_both(values)
    assert learned.bic(values) < plain.bic(values)
    assert np.mean(learned.labels_ == states) > np.mean(plain.labels_ == states) + 0.02
    selector = GapStateSelector(clone(learned), max_states=3, criterion="bic")
    assert selector.fit(values).n_states_ == 2


def test_geometric_stays_lose_by_bic():
    rng = np.random.default_rng(0)
    values = rng.normal(np.repeat([0, 1] * 50, rng.geometric(1 / 25, 100)))
    plain, learned = fit_both(values)
    assert plain.bic(values) < learned.bic(values)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transition_matrix": [[0.5, 0.5], [1, 0]]}, "diagonal must be zero"),
        ({"duration_mean": [0.5, 3]}, "from min_duration"),
        ({"duration_mean": [3, 1e6]}, "from min_duration"),
        ({"duration_dispersion": [-1, 1]}, "not negative"),
    ],
)
def test_bad_durations_are_refused(arguments, message):
    given = {"transition_matrix": [[0, 1], [1, 0]], "duration_mean": [3, 3]} | arguments
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR.from_parameters(intercept=[0, 1], covariance=1, **given)


@pytest.mark.parametrize(("gap", "minimum"), [(20, 5), (25, 2), (60, 5)])
def test_a_glitch_between_far_states_costs_only_its_own_density(gap, minimum):
    model = MarkovSwitchingAR.from_parameters(
        intercept=[0, gap],
        covariance=1,
        transition_matrix=[[0, 1], [1, 0]],
        duration_mean=[10, 10],
        min_duration=minimum,
    )
    clean = np.repeat([0.0, gap], [15, 10])
    values = np.where(np.arange(25) == 7, gap, clean)
    assert_array_equal(model.predict_proba(values).argmax(axis=1)[10:], clean[10:] > 0)
    if minimum > 2:  # else a short stay explains the glitch about as well
        loss = 25 * (model.score(clean) - model.score(values))
        assert_allclose(loss, gap**2 / 2)
    assert_allclose(model.stream(values).log_likelihood, 25 * model.score(values))


STATES = np.arange(240) // 10 % 2
VALUES = np.random.default_rng(0).normal(4 * STATES)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("every", [1, 7])
def test_known_states_are_kept(order, every):
    known = np.where(np.arange(240) % every, -1, 1 - STATES)
    model = MarkovSwitchingAR(order=order, durations="poisson", random_state=0)
    labels = model.fit(VALUES, states=known).labels_
    assert_array_equal(labels[known >= 0], known[known >= 0])
    assert_allclose(model.duration_mean_, 10, atol=0.6)


def test_known_states_that_are_too_short_are_refused():
    model = MarkovSwitchingAR(order=0, durations="poisson", min_duration=11)
    with pytest.raises(ValueError, match="min_duration forbids"):
        model.fit(VALUES, states=STATES)


def test_a_warm_start_may_change_the_durations():
    model = MarkovSwitchingAR(order=0, warm_start=True, random_state=0)
    for durations in "geometric", "poisson", "geometric":
        model.set_params(durations=durations).fit(VALUES)
        assert_allclose(
            model.log_likelihood_, clone(model).fit(VALUES).log_likelihood_, atol=0.01
        )
