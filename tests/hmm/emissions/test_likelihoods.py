"""Each family's likelihood and fit, against SciPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR
from skregime.sktime import RegimeForecaster
from tests.helpers import STEP_LABELS, enumerate_paths, marginals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COUNTS = ["poisson", "negative-binomial", "bernoulli"]


def draw(family, n_channels=1, seed=0):
    """Return channels that follow the steps, and then a regressor."""
    rng, level = np.random.default_rng(seed), np.tile(STEP_LABELS[:, None], n_channels)
    z = rng.normal(3, 2, (300, 1))
    rate = np.exp(1.5 * level + 0.2 * z)
    values = {
        "student": 5 * level + 0.2 * z + rng.standard_t(4, level.shape),
        "poisson": rng.poisson(rate),
        "negative-binomial": rng.negative_binomial(4, 4 / (4 + rate)),
        "bernoulli": rng.random(level.shape) < rate / (rate + 4),
    }
    return np.hstack([values[family], z])


def log_density(model, k, row, lags, z):
    lags = np.log1p(lags) if model.family_ in COUNTS[:2] else lags
    eta = model.intercept_[k] + model.exog_coef_[k] @ z
    eta = eta + sum(coef @ lag for coef, lag in zip(model.coef_[k], lags, strict=True))
    if model.family_ == "student":
        df = model.df_[k]
        return stats.multivariate_t(
            eta, model.covariance_[k] * (1 - 2 / df), df
        ).logpdf(row)
    if model.family_ == "bernoulli":
        return stats.bernoulli.logpmf(row, special.expit(eta)).sum()
    if model.family_ == "poisson":
        return stats.poisson.logpmf(row, np.exp(eta)).sum()
    size = 1 / model.dispersion_[k]
    return stats.nbinom.logpmf(row, size, size / (size + np.exp(eta))).sum()


@pytest.mark.parametrize("family", ["student", *COUNTS])
@pytest.mark.parametrize(
    "structure",
    [
        {},
        {"coef_structure": "diagonal"},
        {"covariance_type": "diag", "coef_structure": "diagonal"},
    ],
    ids=["full", "own-lags", "diagonal"],
)
def test_inference_equals_enumeration(family, structure):
    X, first = draw(family, 2), [0.3, 0.7]
    model = MarkovSwitchingAR(order=2, family=family, exog_features=[2], initial=first)
    model.set_params(**structure, init=STEP_LABELS).fit(X)
    values, z = X[95:104, :2], X[95:104, 2:]
    table = np.array(
        [
            [
                log_density(model, k, values[t], values[t - 2 : t][::-1], z[t])
                for k in (0, 1)
            ]
            for t in range(2, 9)
        ]
    )
    paths, posterior, total = enumerate_paths(table, first, model.transition_matrix_)
    assert np.nansum(model.score_samples(X[95:104])) == pytest.approx(total, rel=1e-9)
    assert_allclose(
        model.predict_proba(X[95:104])[2:], marginals(paths, posterior, 2), atol=1e-9
    )
    assert model.coef_[:, :, 0, 1].any() == (not structure)


@pytest.mark.parametrize("family", COUNTS)
def test_one_state_is_the_generalised_linear_model(family):
    X = draw(family)
    lags = X[:-1, 0] if family == "bernoulli" else np.log1p(X[:-1, 0])
    peer = dict(zip(COUNTS, [sm.Poisson, sm.NegativeBinomial, sm.Logit], strict=True))
    regressors = np.column_stack([np.ones(299), lags, X[1:, 1]])
    expected = peer[family](X[1:, 0], regressors).fit(
        disp=0, maxiter=500, method="newton"
    )
    model = MarkovSwitchingAR(1, family=family, exog_features=[1], tol=1e-12).fit(X)
    assert model.log_likelihood_ == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(model.summary()["estimate"], expected.params, atol=1e-4)
    assert_allclose(model.summary()["std_error"], expected.bse, rtol=2e-3)


def test_one_state_with_t_noise_is_scipys_fit():
    x = np.random.default_rng(0).standard_t(4, 2000) * 3 + 7
    df, centre, scale = stats.t.fit(x)
    model = MixtureAR(1, order=0, family="student", tol=1e-12).fit(x)
    found = [model.df_[0], model.intercept_.item(), model.covariance_.item()]
    assert_allclose(found, [df, centre, scale**2 * df / (df - 2)], rtol=1e-3)
    assert model.log_likelihood_ >= stats.t.logpdf(x, df, centre, scale).sum() - 1e-7


def test_each_state_has_its_own_tails_unless_the_variance_is_shared():
    rng, states = np.random.default_rng(0), np.arange(8000) // 500 % 2
    x = 20 * states + rng.standard_t(np.where(states, 12, 3))
    model = MarkovSwitchingAR(order=0, family="student", random_state=0)
    assert_allclose(1 / model.fit(x).df_, [1 / 3, 1 / 12], atol=0.04)
    assert np.ptp(model.set_params(switching=("intercept",)).fit(x).df_) == 0
    assert "df" in model.summary().index


@pytest.mark.parametrize(("df", "expected"), [(4, "student"), (1e6, "gaussian")])
def test_the_family_is_chosen_by_bic(df, expected):
    x = 5 * STEP_LABELS + np.random.default_rng(1).standard_t(df, 300)
    model = MarkovSwitchingAR(family="student", random_state=0).fit(x)
    assert model.set_params(family="auto").fit(x).family_ == expected
    assert hasattr(model, "df_") == (expected == "student")
    rivals = (
        MarkovSwitchingAR(family=own, random_state=0).fit(x)
        for own in ("gaussian", "student")
    )
    assert model.bic(x) == pytest.approx(min(own.bic(x) for own in rivals))


def test_the_second_step_of_t_noise_is_a_convolution():
    model = MarkovSwitchingAR(1, family="student").fit(draw("student")[:, 0])
    model.intercept_[:] = 0
    model.coef_[:] = 0.9
    model.covariance_[:] = 3
    model.df_[:] = 3
    forecast, noise = model.forecast(2, [0.0, 1.0]), stats.t(3)
    levels = [0.001, 0.05, 0.5, 0.99]
    assert_allclose(forecast.quantile(levels)[:, 0, 0], 0.9 + noise.ppf(levels))
    assert_allclose(forecast.variance[:, 0], [3, 3 * 1.81])
    for level, found in zip(levels, forecast.quantile(levels)[:, 1, 0], strict=True):

        def integrand(first, found=found):
            return noise.pdf(first) * noise.cdf(found - 0.81 - 0.9 * first)

        below = integrate.quad(integrand, -np.inf, np.inf)[0]
        assert abs(below - level) < 0.02 * np.sqrt(level * (1 - level))


def test_the_second_step_of_counts_sums_over_the_first():
    model = MarkovSwitchingAR(1, family="poisson").fit(draw("poisson")[:, 0])
    counts, (a, b) = np.arange(200), (model.intercept_.item(), model.coef_.item())
    first = stats.poisson.pmf(counts, np.exp(a + b * np.log1p(30)))
    second = first @ stats.poisson.pmf(
        counts, np.exp(a + b * np.log1p(counts))[:, None]
    )
    forecast, levels = model.forecast(2, [3, 30]), [0.05, 0.5, 0.95]
    assert_allclose(forecast.mean[:, 0], [first @ counts, second @ counts], rtol=3e-3)
    assert_array_equal(
        forecast.quantile(levels)[:, 1, 0], np.searchsorted(second.cumsum(), levels)
    )


@pytest.mark.parametrize("family", ["student", *COUNTS])
def test_sktime_gets_the_familys_distribution(family):
    y = draw(family)[:, 0]
    forecaster = RegimeForecaster(MarkovSwitchingAR(family=family, random_state=0))
    found = forecaster.fit(y[:-1]).predict_proba([0, 1, 3])
    scores = found.log_pdf(y[[-2, -1, -1], None])
    own = MarkovSwitchingAR(family=family, random_state=0).fit(y[:-1])
    assert_allclose(scores.to_numpy()[:2, 0], own.score_samples(y)[-2:])
    paths = own.forecast(3).sample(200_000, random_state=1)[:, 2, 0]
    assert found.energy().iloc[2, 0] == pytest.approx(
        np.abs(np.diff(paths)).mean(), rel=0.02
    )


@pytest.mark.parametrize("family", COUNTS[:2])
def test_the_selector_counts_the_states_of_counts(family):
    estimator = MarkovSwitchingAR(order=0, family=family, exog_features=[1])
    selector = GapStateSelector(estimator, max_states=3, random_state=0).fit(
        draw(family)
    )
    assert selector.n_states_ == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "poisson", "form": "mean"}, "Use form='intercept'"),
        ({"form": "mean", "missing": "marginalize"}, "states of its lags"),
        ({"family": "bernoulli", "outliers": "ignore"}, "no value is an outlier"),
        (
            {"family": "poisson", "order": 0, "fit_intercept": False},
            "only its intercept",
        ),
        ({"family": "poisson", "switching": ("variance",)}, "no variance of its own"),
    ],
)
def test_pairs_that_make_no_sense_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        MarkovSwitchingAR(**arguments).fit(STEP_LABELS)
