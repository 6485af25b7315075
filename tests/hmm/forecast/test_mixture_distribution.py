import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import brentq

from skregime._hmm.forecast.mixture import Mixture


def test_a_small_count_beside_a_huge_one():
    rates = np.array([[1e6, 1e6, 1e12, 1e12]])
    means = np.stack([0 * rates + 2, rates], axis=1)
    mixture = Mixture(np.array([[0.75, 0.25]]), means, means, "poisson")
    assert_array_equal(mixture.quantile(0.375), 2)
    assert_allclose(mixture.quantile(0.875), rates, atol=100, rtol=0)
    assert_allclose(mixture.self_distance(), 3 / 8 * rates, rtol=2e-3)
    found = mixture.distance_to(rates * [0, 2, 0, 2])
    assert_allclose(found, rates * [1, 7, 1, 7] / 4, rtol=2e-3)


@pytest.mark.parametrize("level", [1e-9, 0.05, 0.5, 0.999])
def test_quantiles_of_many_rows_equal_scipys_roots(level):
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(3), 300)
    means = rng.normal(0, 3, (300, 3, 2)) * [1, 1e6]
    variances = rng.uniform(0.3, 2, means.shape) * [1, 1e12]
    for part in weights, means, variances:
        part[40:50] = part[39]
    means[16] = np.nan  # a row that would give its neighbours their first guess
    found = Mixture(weights, means, variances, "gaussian").quantile(level)
    assert np.isnan(found[16]).all()
    for t, (i, scale) in zip(
        [0, 15, 17, 45, 50, 299], [(0, 1), (1, 1e6)] * 3, strict=True
    ):
        normals = stats.norm(means[t, :, i], np.sqrt(variances[t, :, i]))
        root = brentq(
            lambda x, t=t, normals=normals: weights[t] @ normals.cdf(x) - level,
            -30 * scale,
            30 * scale,
        )
        assert_allclose(found[t, i], root, atol=1e-9 * scale, rtol=0)


@pytest.mark.parametrize("level", [0.01, 0.3, 0.9])
def test_quantiles_of_counts_equal_a_table(level):
    rng = np.random.default_rng(0)
    weights, rates = rng.dirichlet(np.ones(2), 300), rng.uniform(0.1, 60, (300, 2, 1))
    cdf = (weights[:, :, None] * stats.poisson.cdf(np.arange(150), rates)).sum(axis=1)
    found = Mixture(weights, rates, rates, "poisson").quantile(level)
    assert_array_equal(found[:, 0], (cdf < level).sum(axis=1))
