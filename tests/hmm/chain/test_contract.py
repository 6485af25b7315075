"""What every kind of chain must do, with any durations. A new kind is tested here."""

from dataclasses import replace
from itertools import groupby, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series
from skregime._hmm.chain import CHAINS, make_chain
from skregime._hmm.constraints import make_constraints
from skregime._hmm.emissions.regression import Regression
from skregime._hmm.fit.estimation import fit_hmm
from skregime._hmm.fit.objective import make_objective
from skregime._hmm.fit.parametrization import Parametrization
from skregime._hmm.fit.restarts import Settings, maximise
from skregime._hmm.forecast.horizon import Horizon, make_horizon
from skregime._hmm.forecast.online import ChainFilter
from skregime._hmm.forecast.origin import find_origin
from skregime._hmm.forecast.predict import predict
from skregime._hmm.forecast.simulate import simulate, simulate_series
from skregime._hmm.model import HMM
from skregime._hmm.report.standard_errors import standard_errors
from skregime._hmm.report.summary import list_entries
from tests.helpers import assert_gradient_is_right, marginals

# The second column is a feature, which a kind may ignore.
COLUMNS = Columns(["y", "z"], [0], [], [1])
N_STATES = 3

# These have other parameters than a matrix for each row, and test files of their own.
TESTED_APART = {"semi-markov", "continuous"}

# A chain that is not persistent has no stays, so it takes no minimum duration.
KINDS = [
    (name, minimum)
    for name, minimum in product(CHAINS, (1, 3))
    if (minimum == 1 or CHAINS[name].is_persistent) and name not in TESTED_APART
]


def as_series(table):
    return Series(table, COLUMNS, Layout.single(len(table)))


class Case:
    """A chain at random values of its free parameters, and a series from it."""

    def __init__(self, name, minimum):
        rng = np.random.default_rng(0)
        self.minimum = minimum
        self.constraints = make_constraints(
            COLUMNS, N_STATES, 0, chain=name, min_duration=minimum
        )
        chain = make_chain(self.constraints)
        values = [
            block.values
            + block.spread(block.free) * rng.normal(0, 0.5, block.values.shape)
            for block in chain.pack(self.constraints)
        ]
        means = 3.0 * np.arange(N_STATES).reshape(-1, 1, 1)
        emissions = Regression.normal(means, 0, np.ones((N_STATES, 1, 1)))
        self.model = HMM(chain.unpack(self.constraints, values), emissions)
        table = rng.normal(size=(2000, 2))
        lags = np.empty((0, 1))
        table[:, :1], self.states = simulate_series(
            self.model, table, COLUMNS, lags, rng
        )
        self.series = as_series(table)

    def enumerate_paths(self, n_rows):
        """Return each path through the first rows, with its log joint probability."""
        design = self.model.design(as_series(self.series.table[:n_rows]))
        table, _, [first], matrices, _ = self.model.unroll(design)
        table = table()
        matrices = np.broadcast_to(matrices, (n_rows, N_STATES, N_STATES))
        paths = np.array(list(product(range(N_STATES), repeat=n_rows)))
        joint = []
        for path in paths:
            ages = np.concatenate(
                [1 + np.arange(len([*run])) for _, run in groupby(path)]
            )
            proba = first[path[0]]
            for t in range(1, n_rows):
                matrix = (
                    matrices[t] if ages[t - 1] >= self.minimum else np.eye(N_STATES)
                )
                proba *= matrix[path[t - 1], path[t]]
            density = table[path, np.arange(n_rows)].sum()
            joint.append(np.log(proba) + density if proba else -np.inf)
        return design, paths, np.array(joint)


@pytest.fixture(scope="module", params=KINDS, ids=str)
def case(request):
    return Case(*request.param)


def test_the_passes_equal_enumeration(case):
    design, paths, joint = case.enumerate_paths(6)
    expected = marginals(paths, np.exp(joint - logsumexp(joint)), N_STATES)
    assert case.model.log_likelihood(design) == pytest.approx(logsumexp(joint))
    assert_allclose(case.model.smooth(design).proba.T, expected, atol=1e-12)
    assert_allclose(case.model.filter(design).proba[:, -1], expected[-1], atol=1e-12)
    assert_array_equal(case.model.decode(design), paths[joint.argmax()])


def test_streams_and_forecasts_continue_the_filter(case):
    model, table = case.model, case.series.table[:30].copy()
    table[25:, 0] = np.nan
    design = model.design(as_series(table))
    expected = model.filter(design).proba.T
    predicted = model.chain.durations.predict(model.unroll(design))
    assert_allclose(predicted[25:], expected[25:], atol=1e-12)

    online = ChainFilter(model, COLUMNS)
    for row, proba in zip(table, expected, strict=True):
        online.update(row, is_complete=not np.isnan(row).any())
        assert_allclose(online.memory.belief.state_proba, proba, atol=1e-12)

    origin = find_origin(as_series(table[:25]), model)
    horizon = Horizon.from_dict(
        make_horizon(model, origin, table[25:], COLUMNS).to_dict()
    )
    assert_allclose(predict(horizon).weights, expected[25:], atol=1e-12)
    drawn = simulate(horizon, 20_000, np.random.default_rng(0))[1]
    shares = marginals(drawn, np.full(len(drawn), 1 / len(drawn)), N_STATES)
    assert_allclose(shares, expected[25:], atol=0.015)


def test_the_gradient_is_exact_and_the_objective_never_falls(case):
    objective, _ = make_objective(as_series(case.series.table[:200]), case.constraints)
    start = objective.conform(objective.from_labels(case.states[:200]))
    assert_gradient_is_right(objective, start)
    values = [maximise(objective, start, count, 0).value for count in range(1, 9)]
    assert np.diff(values).min() > -1e-8
    assert values[-1] > values[0]


def test_the_fit_recovers_the_parameters_within_their_errors(case):
    settings = Settings(500, 1e-9, n_init=3, random_state=0)
    result = fit_hmm(case.series, [case.constraints], settings)
    design = case.model.design(case.series)
    assert result.converged
    assert result.log_likelihood > case.model.log_likelihood(design)
    fitted = result.model.chain  # an M-step that left the kind would not pack
    values = [block.values for block in fitted.pack(case.constraints)]
    again = fitted.unpack(case.constraints, values)
    assert_allclose(again.matrix, fitted.matrix, atol=1e-9)
    errors = standard_errors(result.model, case.constraints, case.series)
    truth = list_entries(case.model, case.constraints, COLUMNS)
    for entry in truth:
        error, note, estimate = errors[entry.name]
        assert note or abs(estimate - entry.value) < 4 * error, entry.name
    assert sum(not note for _, note, _ in errors.values()) > len(truth) / 2


def test_a_frozen_chain_has_no_free_parameter(case):
    frozen = replace(case.constraints, frozen=("transitions",))
    assert not any(block.size for block in case.model.chain.pack(frozen))


def test_other_forms_of_the_chain_give_the_same_likelihood(case):
    model, constraints = case.model, case.constraints
    design = model.design(case.series)
    attributes = model.chain.to_attributes(constraints)
    objective, scaling = make_objective(case.series, constraints)
    coordinates = Parametrization(objective, model)
    forms = [
        model.select(np.array([1, 2, 0])),
        model.split(1),
        model.rescale(scaling.inverse(), COLUMNS).rescale(scaling, COLUMNS),
        coordinates.model(np.zeros(coordinates.size)),
        replace(
            model,
            chain=make_chain(constraints).from_attributes(constraints, attributes),
        ),
        replace(model, chain=make_chain(constraints).replace(**model.chain.arrays)),
    ]
    for form in forms:
        assert form.log_likelihood(design) == pytest.approx(
            model.log_likelihood(design)
        )
