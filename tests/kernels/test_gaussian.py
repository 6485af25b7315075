"""The kernels that work in lanes, at sizes around those of their tiles."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from skregime._kernels.emissions import gaussian

ROWS = st.sampled_from([1, 7, 8, 9, 511, 512, 513, 1100])


def draw_columns(rng, width, n_rows):
    columns = rng.normal(size=(width, n_rows))
    columns[0] = 1.0
    return columns * (rng.random(n_rows) < 0.9)


@given(st.integers(1, 5), st.integers(1, 12), ROWS)
def test_gram_matrices_equal_their_definition(n_states, width, n_rows):
    rng = np.random.default_rng(width)
    columns = draw_columns(rng, width, n_rows)
    proba = rng.random((n_states, n_rows))
    expected = np.einsum("kt,at,bt->kab", proba, columns, columns)
    assert_allclose(gaussian.weighted_gram(columns, proba), expected, atol=1e-11)


@given(st.integers(1, 9), st.integers(1, 3), st.integers(1, 5), ROWS)
def test_log_densities_equal_scipys_and_stay_in_their_table(n_states, d, width, n_rows):
    rng = np.random.default_rng(width)
    columns = draw_columns(rng, width + d, n_rows)
    weights = rng.normal(size=(n_states, d, width))
    cholesky = np.tril(rng.random((n_states, d, d))) + np.eye(d)
    memory = np.full((n_states + 2, n_rows), np.nan)
    gaussian.log_density(columns, weights, cholesky, memory[1:-1])
    for densities, coef, factor in zip(memory[1:-1], weights, cholesky, strict=True):
        residuals = (columns[width:] - coef @ columns[:width]).T
        expected = multivariate_normal.logpdf(residuals, cov=factor @ factor.T)
        assert_allclose(densities, expected * columns[0])
    assert np.isnan(memory[[0, -1]]).all()


def test_window_grams_equal_their_definition_across_chunks():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(5, 900))
    windows = rng.integers(900, size=(70, 800))[:, ::2]
    expected = [columns[:, rows] @ columns[:, rows].T for rows in windows]
    assert_allclose(gaussian.window_grams(columns, windows), expected, atol=1e-11)
