from dataclasses import dataclass
from functools import cache
from itertools import combinations, pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skregime._changepoint.cost import Cost
from skregime._changepoint.regression.cost import RegressionCost
from skregime._changepoint.search.detectors import find_edges, lower_penalty
from skregime._changepoint.search.dynamic_programming import find_counted
from skregime._changepoint.search.multiwindow import multiwindow
from skregime._changepoint.search.pelt import pelt
from skregime._core.design import make_design
from skregime._core.input.series import read_series
from skregime._kernels.changepoint.runs import decode_runs
from skregime.datasets import make_segmented_ar
from skregime.metrics import change_point_f1_score
from skregime.segmentation import detect_change_points

DITHER = 0.01


@dataclass
class AbsoluteLoss(Cost):
    """A cost in plain Python, with nothing but what the interface requires."""

    values: np.ndarray
    bounds: np.ndarray
    min_size: int
    n_evaluated: int = 0

    def evaluate(self, starts, stops):
        segments = [self.values[a:b] for a, b in np.broadcast(starts, stops)]
        self.n_evaluated += len(segments)
        return np.array([abs(x - np.sort(x)[len(x) // 2]).sum() for x in segments])

    def describe(self, edges):
        return np.array([[np.median(self.values[a:b])] for a, b in pairwise(edges)])


def regression_table(design):
    """The cost of every segment, by ridge regression and a determinant."""
    starts, stops = np.triu_indices(design.n_rows + 1, 1)
    rows = np.arange(design.n_rows)
    weights = (starts[:, None] <= rows) & (rows < stops[:, None])
    moments = (design.columns * weights[:, None]) @ design.columns.T
    moments /= (stops - starts)[:, None, None]
    moments += DITHER * np.diag(np.arange(len(design.columns)) > 0)
    split = design.n_regressors
    ratios = np.linalg.det(moments) / np.linalg.det(moments[:, :split, :split])
    table = np.zeros((design.n_rows + 1,) * 2)
    table[starts, stops] = (stops - starts) / 2 * np.log(ratios)
    return table


def absolute_table(x):
    table = np.zeros((len(x) + 1,) * 2)
    for a, b in combinations(range(len(x) + 1), 2):
        table[a, b] = abs(x[a:b, None] - x[a:b]).sum(axis=0).min()
    return table


@cache
def admissible(bounds, min_size):
    """Every segmentation: its changes, and a mask of its segments in a table."""
    places = [t for t in range(bounds[-1]) if t not in bounds]
    options, masks = [], []
    for count in range(bounds[-1] // min_size + 1):
        for changes in combinations(places, count):
            spans = list(pairwise(sorted(changes + bounds)))
            if all(b - a >= min_size or {a, b} <= {*bounds} for a, b in spans):
                options.append(changes)
                masks.append(np.zeros((bounds[-1] + 1,) * 2))
                masks[-1][*np.transpose(spans)] = 1
    return options, np.array(masks)


def assert_optimal(changes, cost, table, penalty=0.0, count=None):
    options, masks = admissible(tuple(cost.bounds.tolist()), cost.min_size)
    counts = np.array([len(option) for option in options])
    totals = np.tensordot(masks, table) + penalty * counts
    if count is not None:
        totals[counts != count] = np.inf
    assert totals[options.index(tuple(changes))] == pytest.approx(totals.min())


def check_pelt(design, min_sizes, penalty):
    table = regression_table(design)
    for size in min_sizes:
        cost = RegressionCost.with_noise(design, DITHER, size)
        assert_optimal(pelt(cost, penalty), cost, table, penalty)


@pytest.mark.parametrize("n_rows", range(5, 9))
def test_pelt_equals_brute_force_on_every_binary_series(n_rows):
    for x in product([0.0, 1.0], repeat=n_rows):
        check_pelt(make_design(read_series(x), 0), [1, 2, 3], 0.7)


@given(st.integers(0, 10**6), st.integers(1, 2), st.integers(0, 2), st.floats(0.1, 8))
def test_pelt_equals_brute_force_on_vector_series(seed, n_channels, order, penalty):
    X = np.random.default_rng(seed).normal(size=(order + 11, n_channels))
    check_pelt(make_design(read_series(X), order), [2, 4], penalty)


@pytest.mark.parametrize("count", range(4))
def test_a_given_count_equals_brute_force(count):
    design = make_design(read_series(np.random.default_rng(count).normal(size=13)), 1)
    cost = RegressionCost.with_noise(design, DITHER, 3)
    changes = find_counted(cost, count, pelt, 1.0)
    assert_optimal(changes, cost, regression_table(design), count=count)


def test_the_compiled_paths_of_the_regression_cost_equal_the_general_ones():
    design = make_design(read_series(np.random.default_rng(0).normal(size=13)), 1)
    cost = RegressionCost.with_noise(design, DITHER, 3)
    edges = np.array([0, 2, 5, 10, 12])
    assert_allclose(
        cost.evaluate(edges[:-1], 12), regression_table(design)[edges[:-1], 12]
    )
    assert_allclose(
        cost.restrict_to(edges)(1, 4, 3), Cost.restrict_to(cost, edges)(1, 4, 3)
    )
    assert_allclose(cost.split(1, 12, 4, 9), Cost.split(cost, 1, 12, 4, 9))


@given(
    st.integers(0, 10**6),
    st.sampled_from([(0, 11), (0, 2, 11), (0, 5, 11)]),
    st.integers(1, 3),
    st.floats(0, 3),
)
def test_searches_of_a_plain_cost_equal_brute_force(seed, bounds, min_size, penalty):
    x = np.random.default_rng(seed).normal(size=11)
    cost = AbsoluteLoss(x, np.array(bounds), min_size)
    table = absolute_table(x)
    assert_optimal(pelt(cost, penalty), cost, table, penalty)
    for count in 0, 1, 4 - min_size:
        assert_optimal(find_counted(cost, count, pelt, 1.0), cost, table, count=count)


def test_pelt_prunes_a_plain_cost():
    x = np.random.default_rng(0).normal(np.repeat([0, 9] * 10, 10))
    cost = AbsoluteLoss(x, np.array([0, 200]), 3)
    assert_array_equal(pelt(cost, 10), np.arange(10, 200, 10))
    assert cost.n_evaluated < 200**2 / 10


def test_windows_place_the_change_in_a_plain_cost_as_brute_force_does():
    x = np.random.default_rng(0).normal(np.repeat([0, 3], [37, 43]))
    table = absolute_table(x)
    best = 5 + np.argmin(table[0, 5:76] + table[5:76, 80])
    assert_array_equal(multiwindow(AbsoluteLoss(x, np.array([0, 80]), 5), 10), [best])


def test_a_search_falls_back_on_the_fewest_changes_that_it_needs():
    cost = AbsoluteLoss(np.repeat([0.0, 9, 8], 4), np.array([0, 12]), 2)
    assert_array_equal(find_edges(cost, "pelt", 5, None, 1), [0, 4, 12])
    assert_array_equal(find_edges(cost, "pelt", 5, None, 2), [0, 4, 8, 12])
    assert_array_equal(find_edges(cost, "pelt", 5, 0), [0, 12])


@pytest.mark.parametrize(
    ("n_states", "expected"), [(None, 16), (1, 16), (3, 4), (99, 1)]
)
def test_the_penalty_falls_until_there_are_enough_states(n_states, expected):
    penalty, labels = lower_penalty(lambda p: np.arange(16 // p), n_states, 16, 1)
    assert (penalty, len(labels)) == (expected, 16 // expected)


def test_the_coarse_search_finds_what_the_exact_one_does():
    X = make_segmented_ar(2000, sequence=[0, 1, 2, 1] * 2, random_state=0)[0]
    cost = RegressionCost.with_noise(make_design(read_series(X), 2), DITHER, 14)
    assert_array_equal(cost.coarse_edges(24)[1:-1], pelt(cost, 24))


@pytest.mark.parametrize("detector", ["pelt", "multiwindow"])
def test_detectors(detector):
    X, states = make_segmented_ar(6000, random_state=0)
    true = np.flatnonzero(np.diff(states)) + 1
    changes = detect_change_points(X, order=2, detector=detector)
    assert change_point_f1_score(true, changes, margin=15) > 0.9
    for count in 0, 7, 19, 60:
        changes = detect_change_points(
            X, n_change_points=count, min_size=50, detector=detector
        )
        assert len(changes) == count
        assert np.diff([0, *changes, 6000]).min() >= 50


def test_changes_are_rows_of_the_input(steps):
    X = np.column_stack([steps, steps[::-1] + 1]).ravel()
    X[40:50] = np.nan
    changes = detect_change_points(X, order=0, groups=np.arange(600) % 2)
    assert_array_equal(changes, [200, 201, 400, 401])


@cache
def all_paths():
    """Every path through sequences of 2 and 6 rows, its changes and shortest run."""
    paths = np.array(list(product(range(3), repeat=8)))
    changes = [
        [t for t in (1, 3, 4, 5, 6, 7) if p[t] != p[t - 1]] for p in paths.tolist()
    ]
    spans = [pairwise(sorted([*places, 0, 2, 8])) for places in changes]
    shortest = [min(b - a for a, b in runs if (a, b) != (0, 2)) for runs in spans]
    return paths, np.array([len(places) for places in changes]), np.array(shortest)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(-1, 1))
def test_run_decoding_equals_enumeration(seed, min_size, n_changes):
    table = np.random.default_rng(seed).normal(size=(3, 8))
    paths, counts, shortest = all_paths()
    is_valid = (shortest >= min_size) & ((counts == n_changes) | (n_changes < 0))
    scores = np.where(
        is_valid, table[paths, range(8)].sum(axis=1) - counts / 2, -np.inf
    )
    path = decode_runs(table, np.array([0, 2, 8]), min_size, 0.5, n_changes)
    assert_allclose(scores[(paths == path).all(axis=1)], [scores.max()])
