"""What holds for every estimator, on inputs that trip similar libraries."""

import pickle
import re
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skregime import (
    GapStateSelector,
    LavaCat,
    MarkovSwitchingAR,
    MixtureAR,
    ScloveSegmenter,
    ThreeStepSegmenter,
)
from skregime._core.storage.stored import Stored
from tests.helpers import STEP_LABELS, make_steps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

REGIMES = {
    "markov": MarkovSwitchingAR(order=0),
    "hamilton": MarkovSwitchingAR(form="mean", n_init=3),
    "robust": MarkovSwitchingAR(
        order=0, family="auto", outliers="ignore", missing="marginalize", n_init=3
    ),
    "mixture": MixtureAR(order=0),
    "sclove": ScloveSegmenter(2),
    "three-step": ThreeStepSegmenter(),
    "selector": GapStateSelector(MarkovSwitchingAR(order=0, n_init=3), max_states=3),
}
ALL = REGIMES | {"lavacat": LavaCat(n_particles=20)}


def each(*names):
    return pytest.mark.parametrize("name", names)


every, regimes = each(*ALL), each(*REGIMES)
with_a_count = each("markov", "hamilton", "mixture", "sclove", "three-step")


def build(name, **changes):
    model = clone(ALL[name]).set_params(random_state=0)
    if name == "selector":
        changes = {
            key if hasattr(model, key) else f"estimator__{key}": value
            for key, value in changes.items()
        }
    return model.set_params(**changes)


def series_for(name, seed=0):
    """Return the steps, in halves that any dtype holds exactly, or their labels."""
    steps = make_steps(seed)
    return (
        np.digitize(steps, [0, 5]) * 1.0
        if name == "lavacat"
        else np.float32(steps) * np.float64(1)
    )


@cache
def fitted(name):
    """Return a fit to `series_for(name)`, which tests share and must not change."""
    return build(name).fit(series_for(name))


def assert_changes_at(name, model, rows):
    assert_array_equal(np.flatnonzero(np.diff(model.labels_)) + 1, rows)
    if name in ("sclove", "three-step"):
        assert_array_equal(model.change_points_, rows)


def assert_sound(model, X):
    proba = model.predict_proba(X)
    assert np.isfinite(model.transform(X)).all()
    assert np.isfinite([model.score(X), model.log_likelihood_]).all()
    assert np.isfinite(model.coef_).all()
    assert np.isfinite(model.covariance_).all()
    assert len(model.predict(X)) == len(X)
    assert (proba >= 0).all()
    assert_allclose(proba.sum(axis=1), len(getattr(model, "categories_", [0])))


@every
def test_filtered_output_ignores_later_rows(name):
    x = series_for(name)
    model = fitted(name)
    altered = np.append(x[:150], x[:150])
    for method in model.transform, model.score_samples:
        assert_array_equal(method(x)[:150], method(altered)[:150])


@regimes
def test_labels_do_not_depend_on_the_seed(name):
    for seed in range(10):
        assert_array_equal(
            build(name, random_state=seed).fit_predict(make_steps()), STEP_LABELS
        )


@regimes
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_labels_do_not_depend_on_the_units(name, scale, shift):
    model = build(name).fit(make_steps() * scale + shift)
    assert_array_equal(model.labels_, STEP_LABELS)
    assert_changes_at(name, model, [100, 200])


@every
def test_time_advances_through_a_gap(name):
    x = series_for(name)
    x[140:145] = np.nan
    model = build(name).fit(x)
    filtered = model.transform(x)
    assert len(filtered) == len(model.predict(x)) == 300
    assert np.isnan(model.score_samples(x)[140:145]).all()
    if name == "lavacat":
        assert_allclose(
            filtered[141], model.intercept_ + model.coef_ @ filtered[140], atol=0.3
        )
    else:
        assert_allclose(filtered[140:145], filtered[139:144] @ model.transition_matrix_)


def read_only(x):
    x = x.copy()
    x.setflags(write=False)
    return x


CONTAINERS = {
    "list": list,
    "float32": np.float32,
    "nullable": lambda x: pd.Series(x, dtype="Float64"),
    "object": lambda x: x.astype(object),
    "read-only": read_only,
    "strided": lambda x: np.repeat(x, 3)[::3],
    "polars": lambda x: pl.DataFrame({"value": x}),
}


@every
@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container(name, container):
    x = series_for(name)
    X = CONTAINERS[container](x)
    assert_array_equal(build(name).fit_predict(X), fitted(name).predict(x))
    assert_array_equal(np.asarray(X, dtype=float).ravel(), series_for(name))


@every
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=300),
        pd.period_range("2020", periods=300, freq="M"),
        pd.RangeIndex(1000, 1300),
    ],
)
def test_any_index(name, index):
    x = series_for(name)
    model = build(name).set_output(transform="pandas")
    assert model.fit_transform(pd.Series(x, index)).index.equals(index)
    assert_array_equal(model.predict(pd.Series(x, index)), fitted(name).predict(x))
    if name != "lavacat":
        assert_changes_at(name, model, [100, 200])


@every
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.arange(300)[::-1], "not in increasing order.*sort_index"),
        (
            np.random.default_rng(0).permutation(300),
            "not in increasing order.*sort_index",
        ),
        (np.arange(300) // 2, "repeated entries.*Drop or average"),
    ],
)
def test_dates_out_of_order(name, rows, message):
    X = pd.Series(series_for(name), pd.date_range("2020", periods=300)[rows])
    with pytest.raises(ValueError, match=message):
        build(name).fit(X)


@regimes
@pytest.mark.parametrize("column", [pd.date_range("2020", periods=300), "north", "1,5"])
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_column_that_is_not_numbers_is_named(name, column, frame):
    values = [column] * 300 if isinstance(column, str) else column.to_numpy()
    with pytest.raises(ValueError, match="Column 'when' must hold numbers"):
        build(name).fit(frame({"y": make_steps(), "when": values}))


@every
@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([0, 1, 0, np.inf] * 9, "[Ii]nfinite"),
        ([], "0 sample"),
        ([np.nan] * 40, "missing"),
        ([2.0] * 40, "constant"),
    ],
)
def test_nothing_to_fit(name, X, message):
    with pytest.raises(ValueError, match=message):
        build(name).fit(X)


@every
def test_a_repeated_channel(name):
    X = np.column_stack([series_for(name)] * 2)
    assert_sound(build(name).fit(X), X)


@regimes
def test_too_few_rows_for_the_order(name):
    with pytest.raises(ValueError, match=r"needs at least \d+ rows") as error:
        build(name, order=5).fit(make_steps()[:6])
    needed = int(re.search(r"at least (\d+)", str(error.value))[1])
    assert 6 < needed <= 12


@with_a_count
def test_five_states_on_three_values(name):
    x = np.repeat([0.0, 1, 50], [30, 30, 1])
    with pytest.warns(UserWarning, match=r"States \[.*\] are empty"):
        model = build(name, n_states=5).fit(x)
    assert_sound(model, x)
    assert_sound(model, [7.0, -3, 50, 0])


@each("markov", "mixture", "sclove", "three-step")
def test_one_state_is_least_squares(name):
    x = make_steps()
    model = build(name, n_states=1, order=2).fit(x)
    design = np.column_stack([np.ones(298), x[1:-1], x[:-2]])
    found = np.append(model.intercept_, model.coef_)
    assert_allclose(found, np.linalg.lstsq(design, x[2:])[0], atol=1e-8)


@every
def test_sequences_add_up_in_any_order(name):
    parts = [
        series_for(name, seed)[60 : 60 + size]
        for seed, size in enumerate([40, 75, 200])
    ]
    for order in [0, 1, 2], [2, 0, 1]:
        X = np.concatenate([parts[i] for i in order])
        groups = np.repeat(order, [len(parts[i]) for i in order])
        model = build(name).fit(X, groups=groups)
        total = sum(np.nansum(model.score_samples(part)) for part in parts)
        assert model.log_likelihood_ == pytest.approx(total, rel=1e-10)


@each("markov", "hamilton", "sclove")
def test_a_left_to_right_mask(name):
    x = np.random.default_rng(0).normal(np.repeat([0, 5, 10], 50), 0.5)
    mask = np.eye(3, dtype=bool) | np.eye(3, k=1, dtype=bool)
    model = build(name, n_states=3, transition_mask=mask).fit(x)
    assert_array_equal(model.labels_, np.repeat([0, 1, 2], 50))
    assert_array_equal(model.transition_matrix_[~mask], 0)
    backwards = model.predict(x[::-1])
    assert mask[backwards[:-1], backwards[1:]].all()
    counts = [
        (fit.aic(x) + 2 * fit.log_likelihood_) / 2
        for fit in (build(name, n_states=3).fit(x), model)
    ]
    assert counts[0] - counts[1] == pytest.approx(4)


@each("markov", "mixture", "sclove", "three-step", "selector")
def test_a_short_series_with_one_step(name):
    x = np.random.default_rng(0).normal(np.repeat([0, 4], [23, 27]), 0.1)
    model = build(name).fit(x)
    assert_array_equal(model.labels_, np.repeat([0, 1], [23, 27]))
    assert_changes_at(name, model, [23])


@each("three-step", "selector")
def test_white_noise_has_one_state(name):
    model = build(name, max_states=2) if name == "selector" else build(name)
    noise = np.random.default_rng(0).normal(size=(100, 300))
    assert sum(model.fit(x).n_states_ == 1 for x in noise) >= 95


@each("markov", "sclove", "three-step", "selector")
def test_blocks_that_differ_only_in_their_dynamics(name):
    x = np.random.default_rng(0).normal(size=1000)
    for t in range(1, 1000):
        x[t] += 0.8 * (-1) ** (t // 200) * x[t - 1]
    model = build(name, **{} if name == "three-step" else {"order": 1}).fit(x)
    assert model.n_states_ == 2
    assert_allclose(
        np.flatnonzero(np.diff(model.labels_)) + 1, [200, 400, 600, 800], atol=10
    )


@pytest.mark.parametrize("detector", ["pelt", "multiwindow"])
def test_a_blip_is_no_shorter_than_min_size(detector):
    x = make_steps()
    x[40:42] = 5
    model = build("three-step", min_size=10, detector=detector).fit(x)
    assert {100, 200} <= set(model.change_points_)
    assert np.diff([0, *model.change_points_, 300]).min() >= 10


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {"n_states": 10_000}) for name in REGIMES if name != "selector"),
        *((name, {"order": 10**6}) for name in REGIMES),
        ("selector", {"max_states": 10_000}),
        ("hamilton", {"order": 30}),
        ("markov", {"n_init": 10**9}),
        ("three-step", {"n_change_points": 10**6}),
        ("three-step", {"depth": 10**9}),
        ("lavacat", {"n_particles": 10**9}),
    ],
)
def test_a_limit_refuses_before_it_allocates(name, changes):
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"above the limit of \d"):
        build(name, **changes).fit(series_for(name))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@every
def test_predicting_changes_nothing_even_from_several_threads(name):
    first, second = series_for(name), series_for(name, 1)[::-1]
    model = build(name).fit(first)
    before = pickle.dumps(model)
    expected = [model.predict_proba(x) for x in (first, second)]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(
            list(pool.map(model.predict_proba, [first, second] * 8)), expected * 8
        )
    model.forecast(2, second), model.sample(5), model.predict(second)
    assert pickle.dumps(model) == before


@every
@pytest.mark.parametrize("fault", ["bad input", "interrupt"])
def test_a_fit_that_stops_changes_nothing(name, fault, monkeypatch):
    model = build(name).fit(series_for(name))
    before = pickle.dumps(model)
    other = pd.DataFrame({"a": series_for(name, 1), "b": series_for(name, 2)})

    class Interrupting(set):
        def __contains__(self, job):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        if fault == "interrupt":  # at the first checkpoint
            patch.setattr("skregime._core.parallel._abandoned", Interrupting())
        with pytest.raises(KeyboardInterrupt if fault == "interrupt" else ValueError):
            model.fit(other if fault == "interrupt" else other.assign(b=np.inf))
    assert pickle.dumps(model) == before


VALUES = st.one_of(st.floats(-1e9, 1e9), st.sampled_from([0.0, 1.0, 1e-12, np.nan]))
TABLES = arrays(
    float, st.tuples(st.integers(1, 40), st.integers(1, 2)), elements=VALUES
)


@every
@given(X=TABLES, order=st.integers(0, 2))
def test_a_fit_is_finite_or_a_clear_error(name, X, order):
    model = build(name) if name == "lavacat" else build(name, order=order)
    if name == "robust":  # on a degenerate table, its EM creeps up to any limit
        model.set_params(max_iter=100)
    X = np.sign(X) if name == "lavacat" else X
    try:
        model.fit(X)
    except ValueError as error:
        reason = str(error)
    else:
        return assert_sound(model, X)
    assert re.search("Too few rows|constant|is missing", reason)


@regimes
@settings(max_examples=8)
@given(seed=st.integers(0, 99), power=st.floats(-9, 9), shift=st.floats(-1e5, 1e5))
def test_any_units_give_the_same_labels(name, seed, power, shift):
    x = np.random.default_rng(seed).normal(3.0 * STEP_LABELS)
    assert_array_equal(
        build(name).fit_predict((x + shift) * 10**power), build(name).fit_predict(x)
    )


@every
@settings(max_examples=8)
@given(seed=st.integers(0, 99), cut=st.integers(1, 299))
def test_cutting_a_series_short_leaves_its_filtered_rows(name, seed, cut):
    x = series_for(name, seed)
    model = build(name).fit(x)
    assert_allclose(model.transform(x[:cut]), model.transform(x)[:cut], atol=1e-12)


@each("markov", "hamilton", "mixture", "sclove", "selector")
@settings(max_examples=5)
@given(seed=st.integers(0, 99))
def test_results_do_not_depend_on_n_jobs(name, seed):
    x = np.random.default_rng(seed).normal(STEP_LABELS)
    serial, parallel = (build(name, n_jobs=n, random_state=seed).fit(x) for n in (1, 2))
    assert_array_equal(serial.predict_proba(x), parallel.predict_proba(x))


def list_types(value):
    """Yield the type of everything that an estimator holds."""
    yield type(value)
    if isinstance(value, Stored | dict):
        value = list((value if isinstance(value, dict) else vars(value)).values())
    for item in value if isinstance(value, list | tuple) else ():
        yield from list_types(item)


@every
def test_fitted_state_holds_no_private_class_and_no_function(name):
    for kind in set(list_types(fitted(name))):
        is_plain = kind.__module__.split(".")[0] in ("builtins", "numpy", "pandas")
        assert issubclass(kind, Stored) or (is_plain and "__call__" not in vars(kind))
