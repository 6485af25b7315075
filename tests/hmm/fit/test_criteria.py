import numpy as np
import pytest

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR
from skregime.datasets import make_markov_switching_ar


@pytest.mark.parametrize("seed", range(6))
def test_one_state_takes_the_order_of_least_squares_on_common_rows(seed):
    rng, order = np.random.default_rng(seed), seed % 4
    x = rng.normal(size=400)
    for t in range(order, 400 * bool(order)):
        x[t] += 0.5 * x[t - order]
    x[0] = 6  # which only the lowest order would have to explain
    criteria = []
    for lags in range(9):
        design = np.column_stack(
            [np.ones(392), *(x[8 - i : -i] for i in range(1, lags + 1))]
        )
        criteria.append(
            392 * np.log(np.linalg.lstsq(design, x[8:])[1][0]) + lags * np.log(392)
        )
    model = MarkovSwitchingAR(1, order="auto").fit(1e3 * x)
    assert model.order_ == np.argmin(criteria) == order


@pytest.mark.parametrize("missing", ["skip", "marginalize"])
def test_three_filters_have_order_2_and_a_warm_start_keeps_it(missing):
    X = make_markov_switching_ar(800, random_state=0)[0]
    X[::17] = np.nan
    model = MarkovSwitchingAR(3, order="auto", missing=missing, random_state=0).fit(X)
    assert model.order_ == model.coef_.shape[1] == 2
    assert model.set_params(warm_start=True, tol=1e-3).fit(X[:400]).order_ == 2


def test_an_order_at_which_nothing_would_switch_is_passed_over():
    x = np.random.default_rng(0).normal(size=200)
    assert (
        MixtureAR(order="auto", switching=("coef",), random_state=0).fit(x).order_ == 1
    )


def test_the_selector_settles_the_order_before_it_counts():
    X = make_markov_switching_ar(800, random_state=0)[0]
    selector = GapStateSelector(
        MarkovSwitchingAR(order="auto"), max_states=4, random_state=0
    )
    assert (selector.fit(X).n_states_, selector.order_) == (3, 2)
    assert selector.results_["n_parameters"].tolist() == [4, 10, 18, 28]
