import numpy as np
import pytest

from skregime._hmm.forecast.mixture import Mixture


@pytest.mark.parametrize("rate", [1e6, 1e12])
def test_a_small_count_beside_a_huge_one(rate):
    means = np.array([[[2.0], [rate]]])
    mixture = Mixture(np.array([[0.75, 0.25]]), means, means, "poisson")
    assert mixture.quantile(0.375).item() == 2
    assert mixture.quantile(0.875).item() == pytest.approx(rate, abs=100)
    assert mixture.self_distance().item() == pytest.approx(3 / 8 * rate, rel=2e-3)
    for x, share in (0, 1 / 4), (2 * rate, 7 / 4):
        found = mixture.distance_to(np.array([[x]])).item()
        assert found == pytest.approx(share * rate, rel=2e-3)
