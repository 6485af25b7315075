"""Chains in continuous time, against enumeration with SciPy's matrix exponential."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import expm
from sklearn.base import clone

from skregime import GapStateSelector, MarkovSwitchingAR
from skregime._hmm.fit.objective import make_objective
from tests.helpers import assert_gradient_is_right, load_plain, marginals

MEANS = np.array([0.0, 1.5, 3.0])
INITIAL = np.array([0.5, 0.3, 0.2])
X = pd.Series([0.3, 1.1, np.nan, 2.4, 3.2, 2.9], [0, 0.2, 1.5, 1.6, 4.0, 4.7])
RATES = {
    "complex eigenvalues": [[-1, 1, 0], [0, -0.8, 0.8], [0.6, 0, -0.6]],
    "too few eigenvectors": [[-0.5, 0.5, 0], [0, -0.5, 0.5], [0, 0, 0]],
}


@pytest.fixture(params=RATES)
def rates(request):
    return np.array(RATES[request.param])


def make_model(**chain):
    return MarkovSwitchingAR.from_parameters(
        intercept=MEANS, covariance=1, initial=INITIAL, **chain
    )


def test_the_passes_equal_enumeration(rates):
    model = make_model(rate_matrix=rates)
    paths = np.array(list(product(range(3), repeat=len(X))))
    density = np.nan_to_num(stats.norm.pdf(X.to_numpy()[:, None], MEANS), nan=1.0)
    joint = INITIAL[paths[:, 0]] * density[np.arange(len(X)), paths].prod(axis=1)
    for t, interval in enumerate(np.diff(X.index)):
        joint *= expm(rates * interval)[paths[:, t], paths[:, t + 1]]
    expected = marginals(paths, joint / joint.sum(), 3)
    assert_allclose(np.nansum(model.score_samples(X)), np.log(joint.sum()))
    assert_allclose(model.predict_proba(X), expected, atol=1e-10)
    assert_array_equal(model.predict(X), paths[joint.argmax()])
    drawn = model.sample_states(X, n_paths=20_000, random_state=0)
    shares = marginals(drawn, np.full(len(drawn), 1 / len(drawn)), 3)
    assert_allclose(shares, expected, atol=0.015)


@pytest.mark.parametrize(
    "index", [0.25 * np.arange(6), pd.date_range("2020-01-01", periods=6, freq="6h")]
)
def test_an_even_grid_equals_the_discrete_chain(rates, index):
    discrete = make_model(transition_matrix=expm(rates / 4).clip(0))
    scores = make_model(rate_matrix=rates).score_samples(X.set_axis(index))
    assert_allclose(scores, discrete.score_samples(X.to_numpy()))


def test_forecasts_and_streams_take_any_later_times(rates):
    model = make_model(rate_matrix=rates)
    filtered = np.asarray(model.transform(X))
    expected = [filtered[-1] @ expm(rates * ahead) for ahead in (0.3, 5.3)]
    forecast = model.forecast([5, 10], X)
    assert_allclose(forecast.state_proba, expected, atol=1e-10)
    assert list(forecast.to_frame().index) == [5, 10]
    stream = model.stream(X.iloc[:2])
    for (time, value), proba in zip(X.iloc[2:].items(), filtered[2:], strict=True):
        stream = load_plain(pickle.dumps(stream))
        assert_allclose(stream.update(value, time=time), proba, atol=1e-10)
    assert_allclose(stream.forecast([5, 10]).state_proba, expected, atol=1e-10)
    with pytest.raises(ValueError, match="times must rise"):
        stream.update(1.0, time=4.7)
    with pytest.raises(ValueError, match="needs its time"):
        stream.update(1.0)
    with pytest.raises(ValueError, match="times must rise"):
        model.forecast([4, 10], X)


@pytest.fixture(scope="module")
def visits():
    """Patients who fall ill for good at the rate 0.2, or at twice that if exposed."""
    rng = np.random.default_rng(0)
    patients = {}
    for patient in range(300):
        years = np.append(0, rng.exponential(1.0, 5).cumsum())
        is_ill = years > rng.exponential(5 / (1 + patient % 2))
        columns = {"y": rng.normal(3.0 * is_ill), "exposed": patient % 2, "ill": is_ill}
        patients[patient] = pd.DataFrame(columns, years)
    return pd.concat(patients)


ILLNESS = MarkovSwitchingAR(
    order=0,
    time="continuous",
    transition_mask=[[0, 1], [0, 0]],
    initial=[1, 0],
    transition_features=["exposed"],
    random_state=0,
)


@pytest.mark.parametrize("is_known", [False, True])
def test_the_fit_recovers_a_hazard_ratio(visits, is_known):
    table = visits[["y", "exposed"]]
    model = clone(ILLNESS).fit(table, states=1 * visits["ill"] if is_known else None)
    rows = load_plain(pickle.dumps(model)).summary().filter(like="0->1", axis=0)
    errors = (rows["estimate"] - [0.2 * np.sqrt(2), np.log(2)]) / rows["std_error"]
    assert abs(errors).max(skipna=False) < 3
    assert_array_equal(model.rate_matrix_[1], 0)


@pytest.mark.parametrize("initial", ["stationary", "estimated"])
@pytest.mark.parametrize("features", [None, ["exposed"]])
def test_the_gradient_is_exact(visits, initial, features):
    table = visits[["y", *(features or [])]].iloc[:240]
    model = clone(ILLNESS).set_params(
        transition_mask=None, initial=initial, transition_features=features
    )
    fitted, series, _ = model.fit(table)._read_series(table, None)
    objective, _ = make_objective(series, fitted.constraints)
    start = objective.conform(objective.from_labels(np.arange(240) // 4 % 2))
    assert_gradient_is_right(objective, start)


@pytest.mark.parametrize("criterion", ["bic", "gap"])
def test_the_selector_counts_the_states(visits, criterion):
    model = MarkovSwitchingAR(order=0, time="continuous", initial="estimated")
    selector = GapStateSelector(
        model, max_states=3, criterion=criterion, random_state=0
    )
    assert selector.fit(visits["y"].iloc[:480]).n_states_ == 2


@pytest.mark.parametrize("scale", [1.0, 1000])
def test_uneven_times_draw_a_warning_in_discrete_time(visits, scale):
    y = visits["y"].iloc[:120].rename(lambda t: type(scale)(t * scale), level=1)
    with pytest.warns(UserWarning, match="time='continuous'"):
        MarkovSwitchingAR(order=0, random_state=0).fit(y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 1}, "lags are refused"),
        ({"volatility": "garch"}, "volatility is refused"),
        ({"stickiness": 2}, "stickiness is refused"),
        ({"min_duration": 2}, "min_duration is refused"),
        ({"durations": "poisson"}, "durations is refused"),
        ({"trend": True}, "trend and seasonal are refused"),
    ],
)
def test_refusals(visits, arguments, message):
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR(**{"order": 0, "time": "continuous"} | arguments).fit(
            visits["y"]
        )


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (np.arange(6, 0, -1, dtype="uint32"), "times must rise"),
        ([0, 1, np.nan, 3, 4, 5], "such as .*nan"),
        ([np.arange(6) / 2, [0, 0, 0, 1, 1, 1]], "time must be the last level"),
    ],
)
def test_bad_times_are_refused(index, message):
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR(order=0, time="continuous").fit(pd.Series(X.array, index))
