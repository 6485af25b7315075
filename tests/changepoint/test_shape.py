from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom

from skregime._changepoint.cost import GridCost
from skregime._changepoint.methods.shape.graph import Graph, cohesion
from skregime._changepoint.methods.shape.windows import Recording, View
from skregime._changepoint.search.dynamic_programming import find_counted
from skregime._changepoint.search.pelt import pelt
from skregime._core.input.series import read_series


@pytest.fixture(scope="module")
def recording():
    X = np.random.default_rng(0).normal(size=(200, 2))
    X[60:75, 0] = X[100:103, 1] = np.nan
    return Recording.read(read_series(X, np.arange(200) >= 150))


def test_short_gaps_are_bridged_and_long_ones_split():
    x = np.arange(40.0)
    x[[3, 4, 19, 20, *range(25, 34)]] = np.nan
    recording = Recording.read(read_series(x, np.arange(40) >= 20))
    kept = [*range(19), *range(21, 25), *range(34, 40)]
    assert_array_equal(recording.series.table[:, 0], kept)
    assert_array_equal(recording.pieces, [0, 19, 23, 29])
    assert_array_equal(recording.bounds, [0, 19, 29])


def test_windows_are_means_or_normalised_differences():
    x = np.random.default_rng(0).normal(size=100)
    recording, means = Recording.read(read_series(x)), x[7:71].reshape(32, 2).mean(1)
    raw, form = (recording.describe(np.array([7]), View(64, z))[0] for z in (0, 1))
    assert_allclose(raw, means, atol=0.01)
    assert_allclose(form, np.diff(means) / np.linalg.norm(np.diff(means)), atol=0.01)


def test_neighbours_equal_a_greedy_search_by_brute_force(recording):
    graph = Graph.build(recording)
    for library, nearest, *_ in graph.layers:
        view, stored = library.view, library.starts
        starts = recording.place_windows(graph.queries, view.width)
        windows = recording.describe(stored, view)
        pieces = np.searchsorted(
            recording.pieces, [stored, stored + view.width - 1], "right"
        )
        assert_array_equal(*pieces)
        for query, neighbours in zip(
            recording.describe(starts, view), nearest, strict=True
        ):
            distances = ((windows - query) ** 2).sum(axis=1)
            for j in neighbours:
                assert distances[j] == pytest.approx(distances.min(), abs=1e-4)
                distances[abs(stored - stored[j]) < view.width] = np.inf


def test_edges_are_counted_as_by_a_loop(recording):
    graph, labels = Graph.build(recording), np.arange(recording.n_rows) // 20 % 3
    observed, expected = graph.count(labels)
    for v, (library, _, edges, _) in enumerate(graph.layers):
        starts = recording.place_windows(graph.queries, library.view.width)
        counts, targets = np.zeros((2, 3, 3)), labels[library.centres]
        for source, start, neighbours in zip(
            labels[graph.queries], starts, edges, strict=True
        ):
            allowed = abs(library.starts - start) >= library.view.width
            assert allowed[neighbours[neighbours >= 0]].all()
            for j in neighbours[neighbours >= 0]:
                counts[0, source, targets[j]] += 1
                counts[1, source] += np.bincount(targets[allowed]) / allowed.sum()
        assert_allclose([observed[v], expected[v]], counts / counts[0].sum())


def test_cohesion_is_a_one_sided_binomial_likelihood_ratio():
    ratio = binom.logpmf(30, 50, 0.6) - binom.logpmf(30, 50, 0.2)
    assert_allclose(cohesion(np.array([30.0, 5.0]), 10.0, 50.0), [ratio, 0], atol=1e-9)


@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(0, 2))
def test_searches_of_a_table_equal_enumeration(seed, min_size, penalty):
    rng = np.random.default_rng(seed)
    grid, table = np.append(0, rng.integers(1, 5, 8).cumsum()), rng.normal(size=(9, 9))
    cost = GridCost(grid, table, None, grid[[0, 8]], min_size)
    totals = {
        tuple(grid[[*places]]): sum(table[span] for span in pairwise([0, *places, 8]))
        for count in range(8)
        for places in combinations(range(1, 8), count)
        if np.diff(grid[[0, *places, 8]]).min() >= min_size
    }
    best = min(totals, key=lambda changes: totals[changes] + penalty * len(changes))
    assert tuple(pelt(cost, penalty)) == best
    assert tuple(find_counted(cost, len(best), pelt, penalty)) == best
