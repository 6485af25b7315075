import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.stats import ks_2samp

from skregime._kernels.medoids import medoid_costs
from skregime.selection import filter_distance, reference_curve, sample_stable_filters
from skregime.selection._reference import _mean_costs


def polynomial(coef):
    return np.append(1, -coef)


def by_roots(true, other):
    a, b = np.roots(polynomial(true)), np.roots(polynomial(other))
    total = 0
    for k, root in enumerate(a):
        residue = np.prod(root - b) / (root * np.prod(root - np.delete(a, k)))
        total += residue * (
            np.prod(1 - root * b.conj()) / np.prod(1 - root * a.conj()) - 1
        )
    return total.real


def by_spectrum(true, other):
    z = np.exp(2j * np.pi * np.arange(8192) / 8192)
    p, q = (np.polyval(polynomial(coef), z) for coef in (true, other))
    return np.mean(np.abs((p - q) / p) ** 2)


def resultant(p, q):
    def band(coef, n_rows):
        return toeplitz(
            np.append(coef[0], np.zeros(n_rows - 1)), np.pad(coef, (0, n_rows - 1))
        )

    return np.linalg.det(np.vstack([band(p, len(q) - 1), band(q, len(p) - 1)]))


def sum_over_roots(p, top, bottom):
    """Sum top / bottom over the roots of p from resultants alone, as in Lemma 2.

    Res(p, bottom + t top) is the product over the roots, so its slope at zero is the
    lemma's numerator. A complex step reads that slope without rounding.
    """
    stepped = resultant(p, np.polyadd(bottom, 1e-30j * top))
    return stepped.imag / 1e-30 / stepped.real


def by_resultants(true, other):
    p, q = polynomial(true), polynomial(other)
    slope = np.polyder(np.append(p, 0))
    both = sum_over_roots(p, np.polymul(q, q[::-1]), np.polymul(slope, p[::-1]))
    return both - sum_over_roots(p, q, slope)


@pytest.mark.parametrize("formula", [by_roots, by_spectrum, by_resultants])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_distance_equals_the_other_formulas(formula, order):
    true, other = sample_stable_filters(10, order, radius=0.95, random_state=0).reshape(
        2, 5, -1
    )
    expected = [formula(*pair) for pair in zip(true, other, strict=True)]
    assert_allclose(filter_distance(true, other), expected, rtol=1e-7)


def test_distance_with_intercepts_and_unequal_orders():
    assert filter_distance([0.5], [0.5, 0], intercepts=(2, 2)) == 0
    # The mean is 4 and the variance 4/3, and a constant 1 predicts.
    assert filter_distance([0.5], [0], intercepts=(2, 1)) == pytest.approx(9 + 1 / 3)
    with pytest.raises(ValueError, match="must be stable"):
        filter_distance([0.5, 0.6], [0, 0])


def sample_roots(order, rng, size=400_000):
    """Draw filters by their roots, by rejection on the Vandermonde determinant."""
    filters = []
    for n_pairs, measure in enumerate({2: [2, np.pi], 3: [4 / 3, 2 * np.pi]}[order]):
        count = int(size * measure / 7)
        roots = rng.uniform(-1, 1, (count, order)).astype(complex)
        if n_pairs:
            roots[:, 0] = np.sqrt(rng.random(count)) * np.exp(
                2j * np.pi * rng.random(count)
            )
            roots[:, 1] = roots[:, 0].conj()
        i, j = np.triu_indices(order, 1)
        kept = np.abs(roots[:, i] - roots[:, j]).prod(axis=1) > 5.2 * rng.random(count)
        filters += [-np.poly(row).real[1:] for row in roots[kept]]
    return np.array(filters)


@pytest.mark.parametrize("order", [2, 3])
def test_sampler_has_the_law_of_the_root_domain_sampler(order):
    theirs = sample_roots(order, np.random.default_rng(0), 40_000)
    ours = sample_stable_filters(20_000, order, random_state=0)
    for direction in [*np.eye(order), np.ones(order)]:
        assert ks_2samp(ours @ direction, theirs @ direction).pvalue > 0.005


def roots_of(filters):
    order = filters.shape[1]
    matrices = np.tile(np.eye(order, k=-1), (len(filters), 1, 1))
    matrices[:, 0] = filters
    return np.linalg.eigvals(matrices)


@pytest.mark.parametrize(
    ("order", "real_share"), [(2, 1 / 3), (3, 1 / 15), (4, 1 / 175)]
)
def test_known_volumes(order, real_share):
    # Selberg's integral over Fam's volume: (4/3) / 4, (16/45) / (16/3), and so on.
    roots = roots_of(sample_stable_filters(40_000, order, radius=0.8, random_state=0))
    largest = np.abs(roots).max(axis=1)
    assert largest.max() < 0.8
    assert np.mean(largest < 0.72) == pytest.approx(
        0.9 ** sum(range(order + 1)), abs=0.01
    )
    assert np.isreal(roots).all(axis=1).mean() == pytest.approx(real_share, rel=0.12)


def test_medoids_equal_brute_force():
    rng = np.random.default_rng(0)
    points = rng.normal(np.repeat([0, 10, 20], 4))
    distance = np.subtract.outer(points, points) ** 2 * rng.uniform(1, 2, (12, 1))
    triples = np.indices((12, 12, 12)).reshape(3, -1)
    costs = medoid_costs(distance, 3)
    assert costs[0] == pytest.approx(distance.mean(axis=1).min())
    assert costs[2] == pytest.approx(distance[triples].min(axis=0).mean(axis=1).min())


def test_reference_curve_starts_at_its_closed_form_and_is_reused():
    curve = reference_curve(1, 4, radius=0.6)
    assert curve[0] == pytest.approx(np.log1p(0.6**2 / 3), abs=0.002)
    assert (np.diff(curve) < 0).all()
    hits, curve[0] = _mean_costs.cache_info().hits, 0
    assert reference_curve(1, 4, radius=0.6)[0] > 0
    assert _mean_costs.cache_info().hits == hits + 1
