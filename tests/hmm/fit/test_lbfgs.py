import warnings

import pytest
from sklearn.exceptions import ConvergenceWarning

from skregime import MarkovSwitchingAR
from skregime._hmm.fit import lbfgs


def test_a_failed_line_search_is_named(steps, monkeypatch):
    evaluate = lbfgs.evaluate

    def mislead(*given):
        found = evaluate(*given)
        return found._replace(gradient=[-block for block in found.gradient])

    monkeypatch.setattr(lbfgs, "evaluate", mislead)
    with pytest.warns(ConvergenceWarning, match="line search failed") as caught:
        model = MarkovSwitchingAR(form="mean", random_state=0).fit(steps)
    assert not model.converged_
    assert not any("max_iter" in str(warning.message) for warning in caught)
    assert set(model.summary()["note"]) == {"not converged"}


@pytest.mark.parametrize("seed", range(3))
def test_with_no_tolerance_the_search_ends_at_the_maximum_in_silence(steps, seed):
    model = MarkovSwitchingAR(form="mean", random_state=seed)
    usual = model.fit(steps).log_likelihood_
    with warnings.catch_warnings(action="error"):
        model.set_params(tol=0).fit(steps)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(usual, abs=1e-4)


def test_running_out_of_iterations_names_max_iter(steps):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        MarkovSwitchingAR(form="mean", max_iter=2, random_state=0).fit(steps)
