import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.signal import lfilter
from scipy.stats import kurtosis

from skregime import (
    GapStateSelector,
    MarkovSwitchingAR,
    MixtureAR,
    ScloveSegmenter,
    ThreeStepSegmenter,
)
from skregime.datasets import make_markov_switching_ar
from skregime.selection import _bootstrap, reference_curve
from skregime.selection._selector import choose_by_gap
from tests.helpers import known_model


@pytest.fixture(scope="module")
def X():
    return make_markov_switching_ar(800, random_state=0)[0]


def select(estimator=None, **arguments):
    return GapStateSelector(
        estimator, **{"max_states": 4, "random_state": 0} | arguments
    )


@pytest.mark.parametrize("arguments", [{}, {"criterion": "bic"}, {"rule": "largest"}])
def test_three_states_are_found(X, arguments):
    selector = select(MarkovSwitchingAR(order=2), **arguments).fit(X)
    assert selector.n_states_ == selector.best_estimator_.n_states == 3
    assert selector.results_.loc[3, "bic"] == pytest.approx(selector.bic(X))
    assert selector.results_.loc[3, "aic"] == pytest.approx(selector.aic(X))
    assert_array_equal(selector.labels_, selector.predict(X))
    assert_allclose(
        selector.forecast(2).mean, selector.best_estimator_.forecast(2, X).mean
    )


@pytest.mark.parametrize(
    "estimator",
    [MarkovSwitchingAR(alpha=5), MixtureAR(), ScloveSegmenter(decoder="greedy")],
)
def test_noise_has_one_state_and_the_likelihood_never_falls(estimator):
    selector = select(estimator).fit(np.random.default_rng(1).normal(size=200))
    assert selector.n_states_ == 1
    assert np.diff(selector.results_["log_likelihood"]).min() > -1e-8


def test_counts_with_gaps_and_groups():
    x = np.random.default_rng(0).poisson(np.tile(np.repeat([2, 12], 40), 3)) * 1.0
    x[5:9] = np.nan
    selector = select(ScloveSegmenter(family="poisson")).fit(
        x, groups=np.arange(240) // 80
    )
    assert selector.n_states_ == 2


def test_draws_do_not_depend_on_n_jobs(X, capsys):
    serial, parallel = (
        select(MarkovSwitchingAR(), n_jobs=n, verbose=n - 1).fit(X[:300])
        for n in (1, 2)
    )
    assert_frame_equal(serial.results_, parallel.results_, check_exact=True)
    assert "draws from" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:The chosen number")
def test_the_papers_references(X):
    unit, bounded = (
        select(MarkovSwitchingAR(order=2), reference=reference).fit(X).results_
        for reference in ("unit", "bounded")
    )
    assert_allclose(unit["reference"], reference_curve(2, 4))
    assert (bounded["reference"] <= unit["reference"]).all()
    variance = MarkovSwitchingAR(1, order=2).fit(X).covariance_.item()
    assert unit.loc[1, "observed"] == pytest.approx(np.log(variance))


def test_stopping_rules():
    assert choose_by_gap(np.array([0, 2, 1, 3, 2.0]), "first") == 2
    assert choose_by_gap(np.array([0, 2, 1, 3, 2.0]), "largest") == 4
    assert choose_by_gap(np.array([0, 1, 2.0]), "first") == 3


def test_a_split_state_is_the_same_process(steps):
    model = known_model()
    duplicated = MarkovSwitchingAR(3)._adopt(model._get_fitted().model.split(1, 0.2))
    assert duplicated.score(steps) == pytest.approx(model.score(steps))


def test_the_top_of_the_range_gets_a_warning(X):
    with pytest.warns(UserWarning, match="max_states=2"):
        select(max_states=2).fit(X)


def test_refusals(X):
    with pytest.raises(ValueError, match="2 channel"):
        select(reference="bounded").fit(np.hstack([X, X[::-1]]))
    with pytest.raises(ValueError, match="order 0"):
        select(ScloveSegmenter(), reference="unit").fit(X)
    with pytest.raises(ValueError, match="order is an array"):
        select(MixtureAR(order=[1, 2])).fit(X)


@pytest.mark.parametrize("seed", [None, 0])
def test_samples_repeat_only_with_a_seed(X, seed):
    selector = select(criterion="bic", random_state=seed).fit(X)
    repeats = np.array_equal(selector.sample(5)[0], selector.sample(5)[0])
    assert repeats == (seed is not None)


def test_what_only_the_chosen_estimator_has_is_passed_on(steps):
    selector = select(ThreeStepSegmenter(), criterion="bic").fit(steps)
    assert_array_equal(selector.predict_next_state_proba(), [0, 1])
    assert "segments_" in dir(selector)
    assert not hasattr(select(), "predict_next_state_proba")


def test_an_unused_rule_is_reported(steps):
    with pytest.warns(UserWarning, match="does not use rule"):
        select(criterion="bic", rule="largest").fit(steps)


@pytest.mark.parametrize("reference", ["bounded", "unit"])
def test_bic_needs_no_reference_at_order_0(steps, reference):
    given = {
        "estimator": MarkovSwitchingAR(order=0),
        "criterion": "bic",
        "max_states": 3,
    }
    plain = GapStateSelector(**given, random_state=0).fit(steps)
    with pytest.warns(UserWarning, match="does not use reference"):
        found = GapStateSelector(**given, reference=reference, random_state=0).fit(
            steps
        )
    assert found.n_states_ == 2
    assert found.results_.equals(plain.results_)


@pytest.mark.parametrize(
    ("df", "levels", "deviations", "n_wild", "family"),
    [
        (3, [0], [1], 0, "student"),
        (1e6, [0], [1], 10, "gaussian"),
        (4, [0, 3], [1, 1], 0, "student"),
        (1e6, [0, 0], [1, 2], 0, "gaussian"),
    ],
)
def test_the_default_tells_regimes_from_noise(df, levels, deviations, n_wild, family):
    rng, states = np.random.default_rng(0), np.arange(1000) // 50 % len(levels)
    driven = np.take(levels, states) + np.take(deviations, states) * rng.standard_t(
        df, 1000
    )
    x, wild = lfilter([1], [1, -0.5], driven), np.sort(rng.choice(1000, n_wild, False))
    x[wild] += 8
    selector = GapStateSelector(max_states=3, random_state=0).fit(x)
    assert (selector.n_states_, selector.family_) == (len(levels), family)
    assert selector.outliers_.tolist() == wild.tolist()


def test_the_reference_is_drawn_from_the_fitted_family(monkeypatch):
    drawn, bootstrap = [], _bootstrap.bootstrap_series

    def record(*arguments):
        drawn.append(bootstrap(*arguments))
        return drawn[-1]

    monkeypatch.setattr(_bootstrap, "bootstrap_series", record)
    x = np.random.default_rng(0).standard_t(3, 1000)
    estimator = MarkovSwitchingAR(family="auto")
    GapStateSelector(estimator, max_states=2, random_state=0).fit(x)
    assert np.median([kurtosis(own.table[:, 0]) for own in drawn]) > 3


def test_an_idle_argument_of_the_estimator_is_reported(steps):
    selector = GapStateSelector(
        ThreeStepSegmenter(tol=1e-3), criterion="bic", max_states=3
    )
    with pytest.warns(UserWarning, match="tol is not used"):
        selector.fit(steps)
