"""What every noise must do in every structure. A new one of either is tested here."""

import contextlib
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from skregime import Forecast, MarkovSwitchingAR
from skregime._core.input.series import Columns, read_series
from skregime._hmm.chain.markov import MarkovChain
from skregime._hmm.constraints import make_constraints
from skregime._hmm.emissions import (
    check_emissions,
    choose_structure,
    make_emissions,
)
from skregime._hmm.emissions.noise import NOISES
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.emissions.protocols import FindsOutliers, HasComponents, Marginalises
from skregime._hmm.emissions.registry import list_structures
from skregime._hmm.fit.estimation import fit_hmm
from skregime._hmm.fit.objective import make_objective
from skregime._hmm.fit.parametrization import count_parameters
from skregime._hmm.fit.restarts import Settings, maximise
from skregime._hmm.forecast.horizon import make_horizon
from skregime._hmm.forecast.origin import find_origin
from skregime._hmm.forecast.predict import predict
from skregime._hmm.forecast.rolling import predict_each_row, quantile_residuals
from skregime._hmm.forecast.simulate import simulate, simulate_series
from skregime._hmm.missing import Gaps
from skregime._hmm.model import HMM
from skregime._hmm.report.standard_errors import standard_errors
from skregime._hmm.report.summary import list_entries
from tests.helpers import assert_gradient_is_right, assert_stream_follows, load_plain

# The count of channels and the arguments that lead to each structure.
ARGUMENTS = [
    (1, {}),
    (2, {}),
    (2, {"covariance_type": "diag", "coef_structure": "diagonal"}),
    (1, {"n_components": 2}),
    (2, {"n_components": 2}),
    (1, {"form": "mean"}),
    (1, {"volatility": "garch"}),
    (1, {"volatility": "gjr"}),
]

# A family on another scale is tested against the family of the transformed values.
# What lives only in blocks is tested in test_blocks.py.
FAMILIES = [
    name
    for name, noise in NOISES.items()
    if not (noise.is_transformed or noise.needs_own_block or name == "mixed")
]
STRUCTURES = [
    name for name, kind in list_structures().items() if "blocks" not in kind.__module__
]


def list_kinds():
    """Return the constraints of each noise in each structure, by count of channels."""
    kinds = {}
    for family, (d, arguments) in product(FAMILIES, ARGUMENTS):
        # No covariance ties the channels of a generalised linear model.
        if d > 1 and not issubclass(NOISES[family], Elliptical):
            continue
        constraints = make_constraints(
            Columns.plain(d), 2, 1, family=family, **arguments
        )
        with contextlib.suppress(ValueError):
            check_emissions(constraints, Columns.plain(d))
            structure = choose_structure(constraints).name
            kinds.setdefault((family, structure, str(d)), constraints)
    return kinds


KINDS = list_kinds()


def test_every_noise_and_every_structure_is_covered():
    families, structures, _ = map(set, zip(*KINDS, strict=True))
    assert (families, structures) == (set(FAMILIES), set(STRUCTURES))


@pytest.mark.parametrize(
    "family", [name for name, kind in NOISES.items() if issubclass(kind, Elliptical)]
)
def test_the_density_of_two_channels_integrates_to_that_of_one(family):
    noise = NOISES[family].start(1, 2)

    def density(*row):
        distance = np.full((1, 1), np.square(row).sum())
        log_density = noise.bind_log_density(len(row))(distance).item()
        return np.exp(log_density) / (2 * np.pi) ** (len(row) / 2)

    for x in 0.1, 1.0, 3.0:
        marginal = 2 * integrate.quad(density, 0, np.inf, args=(x,))[0]
        assert marginal == pytest.approx(density(x), rel=1e-5)


class Case:
    """A model of two states and one lag, a series from it, and its fit."""

    def __init__(self, constraints):
        d, order = constraints.n_channels, constraints.order
        self.constraints, self.columns = constraints, Columns.plain(d)
        blank, identity = make_emissions(constraints), np.eye(d)
        # Through a link, the states must lie further apart to be told apart.
        levels = [0.1, 0.7] if isinstance(blank.noise, Elliptical) else [-1.5, 1.5]
        weights = [np.hstack([np.full((d, 1), x), 0.2 * identity]) for x in levels]
        emissions = blank.from_regression(
            np.array(weights), np.array([0.2 * identity] * 2)
        )
        chain = MarkovChain(np.array([[0.97, 0.03], [0.03, 0.97]]), np.full(2, 0.5))
        self.model = HMM(chain, emissions)
        future, lags = np.full((3000, d), np.nan), np.zeros((order, d))
        rng = np.random.default_rng(0)
        self.X, self.states = simulate_series(
            self.model, future, self.columns, lags, rng
        )
        self.X[100] = np.nan
        self.series = read_series(self.X)
        self.objective, self.scaling = make_objective(self.series, self.constraints)
        settings = Settings(1000, 1e-10, n_init=6, random_state=0)
        self.result = fit_hmm(self.series, [self.constraints], settings)

    def forecast(self, steps):
        future = np.nan * self.X[:steps]
        origin = find_origin(self.series, self.model)
        return make_horizon(self.model, origin, future, self.columns)


@pytest.fixture(scope="module", params=KINDS, ids="-".join)
def case(request):
    return Case(KINDS[request.param])


def test_a_gap_gives_no_evidence(case):
    design = case.model.design(case.series)
    table = case.model.log_density(design)
    assert_array_equal(table[:, ~design.observed], 0)
    assert (table[:, design.observed] != 0).all()


def test_the_density_is_that_of_the_one_step_forecast(case):
    # With several channels, the forecast is marginal, so the others must be missing.
    mixture, model = predict(case.forecast(1)), case.model
    if case.constraints.n_channels > 1:
        model = replace(model, gaps=Gaps(True, False, np.ones((2, 2))))
    for value in np.unique(case.X[:30]):
        row = np.nan * case.X[:1]
        row[0, 0] = value
        found = model.filter(model.design(read_series(np.vstack([case.X, row]))))
        assert found.log_evidence[-1] == pytest.approx(mixture.log_density(row)[0, 0])


def test_forecasts_describe_the_draws(case):
    horizon, level = case.forecast(3), np.full((3, case.X.shape[1]), 0.5)
    mixture = predict(horizon)
    paths = simulate(horizon, 200_000, np.random.default_rng(0))[0]
    assert_allclose(mixture.mean(), paths.mean(axis=0), atol=0.01, rtol=0.01)
    assert_allclose(mixture.variance(), paths.var(axis=0), rtol=0.04)
    assert_allclose(mixture.cdf(level), (paths <= level).mean(axis=0), atol=0.01)
    # Between two modes a sample's quantile is loose, so its level gets three errors.
    low, high = np.quantile(paths, [0.9485, 0.9515], axis=0)
    quantile = mixture.quantile(0.95)
    assert_allclose(quantile, quantile.clip(low, high), atol=0.02)
    assert_allclose(
        mixture.distance_to(level),
        abs(paths - level).mean(axis=0),
        atol=0.01,
        rtol=0.01,
    )
    assert_allclose(
        mixture.self_distance(),
        abs(np.diff(paths, axis=0)).mean(axis=0),
        atol=0.01,
        rtol=0.01,
    )


def test_the_fit_recovers_the_parameters_within_their_errors(case):
    fitted = case.result.model
    assert case.result.converged
    assert case.result.log_likelihood > case.model.log_likelihood(
        fitted.design(case.series)
    )
    errors = standard_errors(fitted, case.constraints, case.series)
    truth = list_entries(case.model, case.constraints, case.columns)
    found = list_entries(fitted, case.constraints, case.columns)
    if not fitted.emissions.noise.is_smooth:
        assert errors == "density not smooth"
        for true, entry in zip(truth, found, strict=True):
            expected = pytest.approx(true.value, rel=0.3, abs=0.1)
            assert entry.value == expected, entry.name
        return
    checked = 0
    for true, entry in zip(truth, found, strict=True):
        error, note, _ = errors[entry.name]
        if not note:
            assert abs(entry.value - true.value) < 4 * error, entry.name
            checked += 1
    assert checked >= len(truth) - 2


def test_the_objective_never_falls(case):
    labels = np.arange(case.objective.design.n_rows) // 40 % 2
    start = case.objective.conform(case.objective.from_labels(labels))
    values = [maximise(case.objective, start, count, 0).value for count in range(1, 13)]
    assert np.diff(values).min() > -1e-8
    assert values[-1] > values[0]


def test_the_gradient_equals_difference_quotients(case):
    objective = make_objective(read_series(case.X[:200]), case.constraints)[0]
    labels = case.states[case.constraints.order : 200]
    assert_gradient_is_right(
        objective, objective.conform(objective.from_labels(labels))
    )


@pytest.mark.parametrize("share", [0.02, 0.5])
def test_missing_values_leave_the_gradient_exact_and_the_objective_rising(case, share):
    constraints = replace(case.constraints, missing="marginalize")
    if not isinstance(case.model.emissions, Marginalises):
        with pytest.raises(ValueError, match="missing='skip'"):
            make_objective(case.series, constraints)
        return
    X = np.where(np.random.default_rng(0).random(case.X.shape) < share, np.nan, case.X)
    series = read_series(X[:200], np.arange(200) // 70)
    objective, _ = make_objective(series, constraints)
    start = objective.from_labels(case.states[:200])
    assert_gradient_is_right(objective, start)
    values = [maximise(objective, start, count, 0).value for count in range(1, 13)]
    assert np.diff(values).min() > -1e-8
    assert values[-1] > values[0]


def test_packing_loses_nothing_and_counts_each_row_of_the_summary(case):
    emissions = case.result.model.emissions
    blocks = emissions.pack(case.constraints, np.full(case.X.shape[1], 1e-13))
    again = emissions.unpack([block.values for block in blocks])
    for name, array in emissions.arrays.items():
        assert_allclose(again.arrays[name], array)
    n_rows = len(list(emissions.summarise(case.constraints, case.columns)))
    if isinstance(emissions, HasComponents):
        # One weight, one offset and the overall covariance follow from the others.
        # The covariances between a component's channels have no rows.
        d = emissions.n_channels
        n_rows -= 2 * (1 + d + d * (d + 1) // 2)
        n_rows += 4 * d * (d - 1) // 2
    assert count_parameters(case.result.model, case.constraints) == n_rows + 2


def test_neither_the_numbering_nor_the_units_change_the_posterior(case):
    model, design = case.model, case.model.design(case.series)
    expected = model.by_state(model.smooth(design).proba)
    swapped = model.select(np.array([1, 0]))
    assert_allclose(model.by_state(swapped.smooth(design).proba)[::-1], expected)
    standard = model.rescale(case.scaling.inverse(), case.columns)
    assert_allclose(
        model.by_state(standard.smooth(case.objective.design).proba), expected
    )


def test_a_bad_value_is_refused_or_has_a_finite_density(case):
    series = replace(case.series, table=np.where(case.X > 0.3, -2.5, case.X))
    try:
        case.model.emissions.noise.check_values(series)
    except ValueError:
        with pytest.raises(ValueError, match="column 'x0'"):
            make_objective(series, case.constraints)
    else:
        assert np.isfinite(case.model.log_density(case.model.design(series))).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_estimator_keeps_the_family_in_plain_values(case):
    names = "order", "family", "form", "volatility", "covariance_type", "coef_structure"
    names += ("n_components",)
    arguments = {name: getattr(case.constraints, name) for name in names}
    model = MarkovSwitchingAR(**arguments, init=case.states).fit(case.X)
    copy = load_plain(pickle.dumps(model))
    assert np.nansum(copy.score_samples(case.X)) == pytest.approx(model.log_likelihood_)
    forecast = load_plain(pickle.dumps(copy.forecast(2)))
    assert_array_equal(forecast.interval(0.9), model.forecast(2).interval(0.9))
    draws = (own.sample(5, random_state=0) for own in (forecast, model.forecast(2)))
    assert_array_equal(*draws)
    assert_stream_follows(model, model.stream(case.X[:90]), case.X[:110], 90)


def test_the_true_model_has_normal_residuals(case):
    mixture = predict_each_row(case.model, case.series)
    residuals = quantile_residuals(mixture, case.X, np.random.default_rng(1))
    for column in residuals.T:
        assert stats.kstest(column[~np.isnan(column)], "norm").pvalue > 0.01


def test_the_expected_shortfall_is_the_mean_of_the_lowest_draws(case):
    forecast = Forecast(case.forecast(3), {}, case.columns)
    for own in forecast, forecast.cumulative():
        lowest = np.sort(own.sample(200_000, random_state=1), axis=0)[:40_000]
        assert_allclose(own.expected_shortfall(0.2), lowest.mean(axis=0), atol=0.02)


def test_the_share_of_extreme_rows_is_at_most_the_level(case):
    if not isinstance(emissions := case.model.emissions, FindsOutliers):
        with pytest.raises(ValueError, match="outliers='ignore'"):
            make_objective(case.series, replace(case.constraints, outliers="ignore"))
        return
    one_state = HMM(MarkovChain(np.ones((1, 1)), np.ones(1)), emissions.select([1]))
    rng, lags = np.random.default_rng(0), np.zeros((1, case.X.shape[1]))
    X = simulate_series(one_state, np.nan * case.X, case.columns, lags, rng)[0]
    design = one_state.design(read_series(X))
    share = one_state.emissions.find_extreme(design, 0.1).mean()
    assert share < 0.12
    if isinstance(emissions, HasComponents):  # a row must be extreme in all of them
        return
    if isinstance(noise := emissions.noise, Elliptical):
        # The default is Bonferroni's bound, which is exact only for one channel.
        is_default = type(noise).critical_distance is Elliptical.critical_distance
        assert share > 0.06 or (is_default and X.shape[1] > 1)
