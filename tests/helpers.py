"""Series and slow, plain references that several test files use."""

import io
import pickle
from itertools import pairwise, product

import numpy as np
from numpy.testing import assert_allclose
from scipy.signal import sawtooth, square
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from skregime import (
    GapStateSelector,
    LavaCat,
    MarkovSwitchingAR,
    MixtureAR,
    ScloveSegmenter,
    ThreeStepSegmenter,
)
from skregime._hmm.fit.gradient import evaluate
from skregime._hmm.fit.objective import make_objective
from skregime._hmm.fit.parametrization import Parametrization, count_parameters

REGIME_ESTIMATORS = [
    MarkovSwitchingAR(random_state=0),
    MixtureAR(random_state=0),
    ScloveSegmenter(2, random_state=0),
    ThreeStepSegmenter(random_state=0),
    GapStateSelector(max_states=3, random_state=0),
]
ESTIMATORS = [*REGIME_ESTIMATORS, LavaCat(n_particles=20, random_state=0)]

STEP_LABELS = np.repeat([0, 1, 0], 100)


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        is_public = module in ("skregime", "skregime.sktime", "skregime.segmentation")
        assert is_public or module.split(".")[0] in ("builtins", "numpy"), module
        return super().find_class(module, name)


def load_plain(stored):
    """Open a pickle that names only built-ins, NumPy and our public classes."""
    return PlainUnpickler(io.BytesIO(stored)).load()


def make_waves(kinds, length, noise=0.2, seed=0):
    """Return segments of waves with a period of 25, and their states."""
    states = np.repeat(kinds, length)
    angles = np.arange(len(states)) * 2 * np.pi / 25
    shapes = np.sin(angles), square(angles), sawtooth(angles), sawtooth(angles, 0)
    x = np.choose(states, shapes)
    return x + np.random.default_rng(seed).normal(0, noise, len(x)), states


def make_steps(seed=0):
    return np.random.default_rng(seed).normal(5.0 * STEP_LABELS, 0.5)


def known_model(**changes):
    parameters = {
        "intercept": [0, 2],
        "coef": [[0.5], [-0.3]],
        "covariance": [1, 0.25],
        "transition_matrix": [[0.9, 0.1], [0.2, 0.8]],
    }
    return MarkovSwitchingAR.from_parameters(**parameters | changes)


def random_parameters(rng, n_states, n_channels, order):
    roots = rng.normal(size=(n_states, n_channels, n_channels))
    return {
        "intercept": rng.normal(size=(n_states, n_channels)),
        "coef": rng.normal(0, 0.3, size=(n_states, order, n_channels, n_channels)),
        "covariance": roots @ roots.swapaxes(1, 2) + 0.3 * np.eye(n_channels),
        "transition_matrix": rng.dirichlet(np.ones(n_states), n_states),
        "initial": rng.dirichlet(np.ones(n_states)),
    }


def log_densities(X, intercept, coef, covariance, **_):
    order = coef.shape[1]
    table = np.zeros((len(X) - order, len(intercept)))
    for t, k in product(range(order, len(X)), range(len(intercept))):
        if not np.isnan(X[t - order : t + 1]).any():
            mean = intercept[k] + sum(coef[k, i] @ X[t - 1 - i] for i in range(order))
            table[t - order, k] = multivariate_normal.logpdf(X[t], mean, covariance[k])
    return table


def enumerate_paths(table, initial, transition_matrix, **_):
    """Return every path, its posterior probability, and the log-likelihood."""
    paths = np.array(list(product(range(table.shape[1]), repeat=len(table))))
    with np.errstate(divide="ignore"):
        joint = np.log(np.asarray(initial)[paths[:, 0]])
        for before, after in pairwise(paths.T):
            joint += np.log(np.asarray(transition_matrix)[before, after])
    joint += table[np.arange(len(table)), paths].sum(axis=1)
    return paths, np.exp(joint - logsumexp(joint)), logsumexp(joint)


def marginals(paths, posterior, n_states):
    return np.array([np.bincount(row, posterior, n_states) for row in paths.T])


def objective_of(estimator, series):
    return make_objective(series, *estimator._list_options(series.columns))[0]


def assert_gradient_is_right(objective, start):
    coordinates = Parametrization(objective, start)
    assert coordinates.size == count_parameters(start, objective.constraints)
    point = 0.1 * np.random.default_rng(0).normal(size=coordinates.size)

    def at(point):
        return evaluate(objective, coordinates.model(point))

    steps = 1e-6 * np.eye(len(point))
    quotients = [(at(point + s).value - at(point - s).value) / 2e-6 for s in steps]
    assert_allclose(coordinates.gradient(at(point).gradient), quotients, atol=1e-4)


def assert_stream_follows(model, stream, X, n_seen, n_given=0, every=37):
    """Compare a stream, stored now and then, with its model on all the rows."""
    filtered = model.transform(X)
    exog = np.ones((2, n_given)) if n_given else None
    for t in range(n_seen, len(X)):
        assert_allclose(stream.update(X[t]), filtered[t], atol=1e-8)
        if (len(X) - 1 - t) % every == 0:
            stream = load_plain(pickle.dumps(stream))
            found = stream.forecast(2, exog=exog)
            expected = model.forecast(2, X[: t + 1], exog=exog)
            assert_allclose(found.to_frame(), expected.to_frame(), 1e-7, 1e-9)
            assert found.to_frame().index[0] == t + 1
    assert_allclose(stream.log_likelihood, np.nansum(model.score_samples(X)))
