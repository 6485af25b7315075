from itertools import combinations, pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skregime._changepoint.regression.cost import RegressionCost
from skregime._changepoint.search import pelt
from skregime._changepoint.search.dynamic_programming import find_counted
from skregime._core.design import make_design
from skregime._core.input.series import read_series
from skregime._kernels.changepoint.runs import decode_runs
from skregime.datasets import make_segmented_ar
from skregime.metrics import change_point_f1_score
from skregime.segmentation import detect_change_points

DITHER = 0.01


def segment_costs(design):
    """The cost of every segment, by ridge regression and a determinant."""
    costs, split = {}, design.n_regressors
    for a, b in combinations(range(design.n_rows + 1), 2):
        rows = design.columns[:, a:b]
        moments = rows @ rows.T / (b - a) + DITHER * np.diag(np.arange(len(rows)) > 0)
        joint, inner = np.linalg.det(moments), np.linalg.det(moments[:split, :split])
        costs[a, b] = (b - a) / 2 * np.log(joint / inner)
    return costs


def total(costs, changes, n_rows):
    return sum(costs[span] for span in pairwise([0, *changes, n_rows]))


def admissible(n_rows, min_size):
    for count in range(n_rows):
        for changes in combinations(range(1, n_rows), count):
            if min(b - a for a, b in pairwise([0, *changes, n_rows])) >= min_size:
                yield changes


def check_pelt(design, min_sizes, penalty):
    costs, n = segment_costs(design), design.n_rows
    for size in min_sizes:
        found = pelt.pelt(
            RegressionCost.with_noise(design, DITHER, size), penalty
        ).tolist()
        least = min(total(costs, c, n) + penalty * len(c) for c in admissible(n, size))
        assert total(costs, found, n) + penalty * len(found) == pytest.approx(least)
        assert np.diff([0, *found, n]).min() >= size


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
    costs = segment_costs(design)
    options = [changes for changes in admissible(12, 3) if len(changes) == count]
    best = min(options, key=lambda changes: total(costs, changes, 12))
    found = find_counted(
        RegressionCost.with_noise(design, DITHER, 3), count, pelt.pelt, 1.0
    )
    assert_array_equal(found, best)


def test_the_coarse_search_finds_what_the_exact_one_does():
    X = make_segmented_ar(2000, sequence=[0, 1, 2, 1] * 2, random_state=0)[0]
    cost = RegressionCost.with_noise(make_design(read_series(X), 2), DITHER, 14)
    assert_array_equal(cost.coarse_edges(24)[1:-1], pelt.pelt(cost, 24))


@pytest.mark.parametrize("detector", ["pelt", "multiwindow"])
def test_detectors(detector):
    X, states = make_segmented_ar(6000, random_state=0)
    true = np.flatnonzero(np.diff(states)) + 1
    found = detect_change_points(X, order=2, detector=detector)
    assert change_point_f1_score(true, found, margin=15) > 0.9
    for count in 0, 7, 19, 60:
        found = detect_change_points(
            X, n_change_points=count, min_size=50, detector=detector
        )
        assert len(found) == count
        assert np.diff([0, *found, 6000]).min() >= 50


def test_changes_are_rows_of_the_input(steps):
    X = np.column_stack([steps, steps[::-1] + 1]).ravel()
    X[40:50] = np.nan
    found = detect_change_points(X, order=0, groups=np.arange(600) % 2)
    assert_array_equal(found, [200, 201, 400, 401])


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(-1, 1))
def test_run_decoding_equals_enumeration(seed, min_size, n_changes):
    table, bounds = np.random.default_rng(seed).normal(size=(3, 8)), np.array([0, 2, 8])

    def score(path):
        changes = [t for t in range(1, 8) if t != 2 and path[t] != path[t - 1]]
        runs = [
            b - a for a, b in pairwise(sorted([*changes, 0, 2, 8])) if (a, b) != (0, 2)
        ]
        valid = min(runs) >= min_size and n_changes in (-1, len(changes))
        return table[path, range(8)].sum() - 0.5 * len(changes) if valid else -np.inf

    best = max(map(score, product(range(3), repeat=8)))
    assert_allclose(score(decode_runs(table, bounds, min_size, 0.5, n_changes)), best)
