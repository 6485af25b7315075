import numpy as np
import pytest
from numpy.testing import assert_allclose
from sktime.datasets import load_lynx

from skregime import MixtureAR
from tests.switching.references import STATA, closest_names, fit_stata


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", STATA)
def test_stata(name, seed):
    model, true = fit_stata(name, seed)
    assert model.converged_
    assert model.log_likelihood_ > true["llf"] - 1e-3
    if model.n_states == 2:  # with three, Stata stops at a lower maximum
        estimates = model.summary()["estimate"][closest_names(model, true["params"])]
        assert_allclose(estimates, true["params"], atol=2e-3)


def test_wong_and_li_on_lynx():
    x = np.log10(load_lynx())
    theirs = MixtureAR.from_parameters(
        intercept=[0.7107, 0.9784],
        coef=[[1.1022, -0.2835], [1.5279, -0.8871]],
        covariance=np.square([0.0887, 0.202]),
        weights=[0.3163, 0.6837],
    )
    assert np.nansum(theirs.score_samples(x)) == pytest.approx(17.537, abs=1e-3)
    ours = MixtureAR(order=2, random_state=0).fit(x)
    assert 17.537 < ours.log_likelihood_ < 18
    assert_allclose(np.sort(ours.weights_), theirs.weights_, atol=0.02)
