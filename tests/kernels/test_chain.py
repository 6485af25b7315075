from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skregime import MarkovSwitchingAR
from skregime._kernels.chain import interleaved, scaled, transitions, viterbi
from skregime._kernels.chain import logarithmic as chain
from tests.helpers import enumerate_paths, log_densities, marginals, random_parameters


@given(
    seed=st.integers(0, 10**6),
    n_states=st.integers(1, 3),
    n_channels=st.integers(1, 3),
    order=st.integers(0, 2),
    gap=st.booleans(),
    forbid=st.booleans(),
    spread=st.sampled_from([1, 60]),
)
def test_inference_equals_enumeration(
    seed, n_states, n_channels, order, gap, forbid, spread
):
    rng = np.random.default_rng(seed)
    parameters = random_parameters(rng, n_states, n_channels, order)
    if forbid:
        upper = np.triu(parameters["transition_matrix"])
        parameters["transition_matrix"] = upper / upper.sum(axis=1, keepdims=True)
    X = spread * rng.normal(size=(order + 6, n_channels))
    if gap:
        X[order + 2, 0] = np.nan
    model = MarkovSwitchingAR.from_parameters(**parameters)
    table = log_densities(X, **parameters)

    prefixes = [enumerate_paths(table[:t], **parameters) for t in range(1, 7)]
    paths, posterior, _ = prefixes[-1]
    filtered = [marginals(*prefix[:2], n_states)[-1] for prefix in prefixes]
    evidence = np.diff([prefix[2] for prefix in prefixes], prepend=0)
    smoothed = marginals(paths, posterior, n_states)
    assert_allclose(model.transform(X)[order:], filtered, atol=1e-9)
    assert_allclose(model.predict_proba(X)[order:], smoothed, atol=1e-9)
    scores = np.nan_to_num(model.score_samples(X)[order:])
    assert_allclose(scores, evidence, rtol=1e-9, atol=1e-9)
    decoded = (paths == model.predict(X)[order:]).all(axis=1)
    assert_allclose(posterior[decoded], posterior.max(), rtol=1e-8)


@pytest.mark.parametrize("n_states", [2, 3, 9])
def test_expected_moves_equal_enumeration(n_states):
    rng = np.random.default_rng(n_states)
    parameters = random_parameters(rng, n_states, 1, 0)
    table = rng.normal(size=(4, n_states))
    paths, posterior, log_likelihood = enumerate_paths(table, **parameters)
    expected = np.zeros((n_states, n_states))
    for before, after in pairwise(paths.T):
        np.add.at(expected, (before, after), posterior)

    passes = scaled.Passes(table.T.copy(), np.array([0, 4]))
    total = passes.smooth(parameters["initial"], parameters["transition_matrix"])
    assert_allclose(total, log_likelihood)
    assert_allclose(passes.moves, expected)
    assert_allclose(passes.first, marginals(paths, posterior, n_states)[0])


@pytest.mark.parametrize("n_states", [1, 3, 6, 8, 9, 17])
def test_fast_pass_equals_the_logarithmic_one_on_long_sequences(n_states):
    rng = np.random.default_rng(0)
    parameters = random_parameters(rng, n_states, 1, 0)
    initial, transition = parameters["initial"], parameters["transition_matrix"]
    fast = rng.normal(size=(n_states, 5001)) * rng.choice([1, 30, 500], 5001)
    slow, bounds = fast.copy(), np.array([0, 1, 1500, 5001])
    log_chain = np.log(initial), np.log(transition)
    path = chain.viterbi(slow, bounds, *(part[None] for part in log_chain))
    assert_array_equal(viterbi.decode(fast.copy(), bounds, *log_chain), path)
    filtered, passes = scaled.Passes(fast.copy(), bounds), scaled.Passes(fast, bounds)
    evidence = chain.log_filter(slow, bounds, initial[None], transition[None])
    assert_allclose(filtered.filter(initial, transition), evidence, atol=1e-11)
    assert_allclose(filtered.table, np.exp(slow), atol=1e-11)
    assert_allclose(passes.smooth(initial, transition), evidence.sum(), rtol=1e-12)
    assert_allclose(passes.moves, chain.smooth(slow, bounds, transition[None])[0])
    assert_allclose(fast, slow, atol=1e-11)


@given(
    seed=st.integers(0, 10**6),
    n_states=st.sampled_from([2, 3]),
    lengths=st.lists(st.sampled_from([1, 2, 8, 9, 200]), min_size=1, max_size=6),
    leave=st.sampled_from([1e-12, 0.01, 1.0]),
)
def test_interleaved_stretches_equal_the_logarithmic_pass(
    seed, n_states, lengths, leave
):
    rng, bounds = np.random.default_rng(seed), np.cumsum([0, *lengths])
    initial, *rows = (
        0.5 * rng.dirichlet(np.ones(n_states), n_states + 1) + 0.5 / n_states
    )
    transition = (1 - leave) * np.eye(n_states) + leave * np.array(rows)
    slow = rng.normal(size=(n_states, bounds[-1])) * rng.choice([1, 500], bounds[-1])
    fast, starts, continues = interleaved.interleave(slow, bounds)
    counts, states = np.empty((n_states + 1, n_states)), ((),) * n_states
    total = scaled.exponentiate(fast, starts, initial, fast[:0])
    total += interleaved.smooth(fast, starts, continues, transition, counts, states)

    evidence = chain.log_filter(slow, bounds, initial[None], transition[None])
    moves = chain.smooth(slow, bounds, transition[None])[0]
    in_order = fast.reshape(n_states, -1, 8).swapaxes(1, 2).reshape(n_states, -1)
    assert_allclose(total, evidence.sum(), atol=1e-9)
    assert_allclose(in_order[:, : bounds[-1]], slow, atol=1e-10)
    assert_allclose(counts, [*moves, slow[:, bounds[:-1]].sum(axis=1)], atol=1e-9)


@pytest.mark.parametrize("n_states", [3, 9])
def test_the_fast_decoder_follows_long_stays_and_breaks_ties_alike(n_states):
    rng, bounds = np.random.default_rng(0), np.array([0, 7, 8, 1003, 3000])
    states = np.arange(3000) // 37 % n_states
    table = rng.integers(3, size=(n_states, 3000)) + 1.0 * (states == np.c_[:n_states])
    log_moves = np.where(np.eye(n_states), 0.0, -4.0)
    log_moves[0, -1] = table[0, 500:520] = -np.inf
    expected = chain.viterbi(table, bounds, np.zeros((1, n_states)), log_moves[None])
    assert_array_equal(
        viterbi.decode(table, bounds, np.zeros(n_states), log_moves), expected
    )


def test_a_state_that_underflowed_can_come_back():
    model = MarkovSwitchingAR.from_parameters(
        intercept=[0, 100], covariance=1, transition_matrix=[[0.5, 0.5], [0, 1]]
    )
    x = [100.0, 0, 0, 0]
    assert_array_equal(model.predict(x), 0)
    assert_allclose(model.predict_proba(x)[:, 0], 1)
    expected = 4 * np.log(0.5) - 5000 - 2 * np.log(2 * np.pi)
    assert_allclose(model.score_samples(x).sum(), expected)


def test_stationary_distribution_and_its_gradient():
    rng = np.random.default_rng(0)
    transition, first = rng.dirichlet(np.ones(4), 4), rng.random(4)
    shares = transitions.stationary(transition)
    assert_allclose(shares @ transition, shares)
    direction = rng.normal(size=(4, 4))
    direction = 1e-6 * (direction - direction.mean(axis=1, keepdims=True))
    high, low = (
        transitions.stationary(transition + d) for d in (direction, -direction)
    )
    slope = (transitions.stationary_gradient(transition, first) * direction).sum()
    assert_allclose(first @ np.log(high / low), 2 * slope, rtol=1e-6)
