"""Any arguments either give a sound model, or are refused as the manual says."""

import pickle
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skregime import MarkovSwitchingAR, MixtureAR
from tests.helpers import assert_stream_follows, load_plain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N_DRAWS = 120
COUNTS = "poisson", "negative-binomial", "bernoulli"
STATES = np.arange(140) // 20 % 2

# The first choice is the likeliest, so that most draws can be fitted.
SHARED = {
    "family": ["gaussian", "student", "auto", "lognormal", *COUNTS],
    "order": [1, 0, 2, "auto"],
    "switching": [
        ("intercept", "coef", "exog", "variance"),
        ("intercept",),
        ("variance",),
    ],
    "trend": [False, True, "auto"],
    "seasonal": [None, 7, "auto"],
    "fit_intercept": [True, False],
    "alpha": [0.0, 2.0],
    "covariance_type": ["full", "diag", "diag"],
    "coef_structure": ["full", "diagonal", "diagonal"],
    "missing": ["skip", "marginalize"],
    "outliers": ["keep", "ignore"],
    "exog_features": [None, [-1], [-1]],
}
MARKOV = {
    "form": ["intercept", "mean"],
    "volatility": ["constant", "constant", "garch", "gjr"],
    "n_components": [1, 1, 2],
    "stickiness": [0.0, 3.0],
    "initial": ["stationary", "estimated", [0.7, 0.3]],
    "transition_mask": [None, [[1, 1], [0, 1]]],
    "min_duration": [1, 4, [6, 2]],
    "transition_features": [None, [-1]],
    "durations": ["geometric", "geometric", "poisson", "negative-binomial"],
}
OTHERS = {
    "n_channels": [1, 2],
    "frozen": [(), ("intercept",), ("coef", "variance"), ("exog", "transitions")],
    "is_warm": [True, True, False],
    "states": [None, np.where(np.arange(140) % 9, -1, STATES), STATES],
    "groups": [None, np.arange(140) // 80],
}

# What each phrase of the table means.
PHRASES = {
    '`form="mean"`': lambda a: a.form == "mean",
    "Counts": lambda a: a.family in COUNTS,
    '`missing="marginalize"`': lambda a: a.missing == "marginalize",
    "`min_duration`": lambda a: a.min_duration != 1,
    "`durations`": lambda a: a.durations != "geometric",
    "`stickiness`": lambda a: a.stickiness > 0,
    "`transition_features`": lambda a: a.transition_features is not None,
    "`volatility`": lambda a: a.volatility != "constant",
    "Several channels": lambda a: a.n_channels > 1,
    '`outliers="ignore"`': lambda a: a.outliers == "ignore",
    "`alpha`": lambda a: a.alpha > 0,
    '`family="bernoulli"`': lambda a: a.family == "bernoulli",
    "`fit_intercept=False`": lambda a: not a.fit_intercept,
    "Counts with no lags or regressors": lambda a: (
        a.family in COUNTS and not (a.order or has_regressors(a))
    ),
    '`family="lognormal"`': lambda a: a.family == "lognormal",
    '`family="student"`': lambda a: a.family == "student",
    "`n_components`": lambda a: a.n_components > 1,
    "An intercept that is absent, shared or frozen": lambda a: (
        not a.fit_intercept or "intercept" not in a.switching or "intercept" in a.frozen
    ),
    "`switching`": lambda a: True,
    "Only parameters that the model lacks": lambda a: (
        not list_parts(a) & set(a.switching)
    ),
    "`frozen`": lambda a: bool(a.frozen),
    "No warm start": lambda a: not a.is_warm,
    "`states`": lambda a: a.states is not None,
    "A forbidden transition between them": lambda a: a.transition_mask is not None,
}
PAGE = (Path(__file__).parents[1] / "docs" / "combinations.md").read_text("utf-8")
REFUSED = re.findall(r"^\| (.+?) \| (.+?) \| .+ \|$", PAGE, re.MULTILINE)[1:]


def has_regressors(a):
    return a.exog_features or a.trend is True or a.seasonal == 7


def list_parts(a):
    has = {"intercept": a.fit_intercept, "coef": a.order, "exog": a.exog_features}
    has["variance"] = a.family not in ("poisson", "bernoulli")
    return {part for part, value in has.items() if value}


def draw_arguments(rng):
    def draw(choices):
        return {
            name: own[rng.integers(len(own)) * (rng.random() < 0.6)]
            for name, own in choices.items()
        }

    is_markov, shared = rng.random() < 0.8, draw(SHARED)
    chain = (
        draw(MARKOV) if is_markov else {name: own[0] for name, own in MARKOV.items()}
    )
    model = MarkovSwitchingAR(**shared, **chain) if is_markov else MixtureAR(**shared)
    model.set_params(n_init=2, max_iter=15, random_state=0)
    return model, SimpleNamespace(**shared, **chain, **draw(OTHERS))


def draw_series(a, rng):
    level = np.tile(2.0 + 5 * STATES[:, None], a.n_channels)
    X = rng.poisson(level) * 1.0 if a.family in COUNTS else rng.normal(level)
    X = 1.0 * (X > 4) if a.family == "bernoulli" else X
    X = np.exp(X / 4) if a.family == "lognormal" else X
    if a.outliers == "ignore" and a.family != "bernoulli":
        X[110] = 300
    if a.exog_features or a.transition_features:
        X = np.column_stack([X, rng.normal(size=len(X))])
    return np.where(rng.random(X.shape) < 0.06, np.nan, X)


def fit(model, X, a):
    if a.frozen and a.is_warm:
        model.fit(X, groups=a.groups, states=a.states).set_params(warm_start=True)
    return model.set_params(frozen=a.frozen).fit(X, groups=a.groups, states=a.states)


def test_the_table_uses_every_phrase_and_the_page_names_every_argument():
    assert {phrase for pair in REFUSED for phrase in pair} == set(PHRASES)
    assert all(f"`{name}`" in PAGE for name in SHARED | MARKOV)


@pytest.mark.parametrize("seed", range(N_DRAWS))
def test_a_combination_works_or_is_refused_as_the_table_says(seed):
    rng = np.random.default_rng(seed)
    model, a = draw_arguments(rng)
    X = draw_series(a, rng)
    if any(PHRASES[first](a) and PHRASES[second](a) for first, second in REFUSED):
        with pytest.raises(
            ValueError,
            match=r"form=|volatility=|family=|switching|frozen=|n_components=|no path|"
            r"durations=",
        ):
            fit(model, X, a)
        return
    stored = load_plain(pickle.dumps(fit(model, X, a)))
    assert np.isfinite([model.log_likelihood_, model.score(X), model.bic(X)]).all()
    assert_array_equal(stored.predict(X), model.predict(X))
    assert_allclose(stored.predict_proba(X).sum(axis=1), 1)
    assert not stored.summary()["estimate"].isna().any()
    if a.states is not None:
        assert ((model.labels_ == a.states) | (a.states < 0)).all()
    n_given = X.shape[1] - a.n_channels
    exog = np.ones((3, 1)) if n_given else None
    assert np.isfinite(stored.forecast(3, exog=exog).interval()).all()
    assert np.isfinite(stored.sample(3, exog=exog)[0]).all()
    n_seen = rng.choice([0, 2, 90])
    stream = stored.stream(X[:n_seen])
    assert_stream_follows(model, stream, X, n_seen, n_given, every=29)
