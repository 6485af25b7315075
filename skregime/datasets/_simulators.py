"""Series drawn from each family of models."""

import numpy as np

from skregime._core.checks import as_finite, check_count
from skregime._core.limits import check_cells
from skregime._core.parallel import make_generator
from skregime._core.typing import Array, Data, Seed
from skregime._hmm.emissions.base import Conditions
from skregime.categorical._latent import (
    Latent,
    check_noise,
    draw_codes,
    factorise,
    spectral_radius,
)
from skregime.switching._forecast import check_finite
from skregime.switching._markov import MarkovSwitchingAR
from skregime.switching._mixture import MixtureAR
from skregime.switching._user_parameters import read_emissions

_DEFAULT_COEF = ((0.8, -0.5), (-0.6, -0.7), (0.0, 0.6))


def _emissions(coef: Data, intercept: Data, covariance: Data) -> dict[str, Data]:
    """Fill in zero intercepts and unit noise."""
    arrays = [part for part in (coef, intercept, covariance) if np.ndim(part)]
    if not arrays:
        raise ValueError(
            "Give coef, intercept or covariance, with one entry per state."
        )
    n_states = len(arrays[0])
    if intercept is None:
        intercept = np.zeros((n_states, *np.shape(coef)[3:]))
    if covariance is None:
        n_channels = np.size(intercept) // len(intercept)
        covariance = np.tile(np.eye(n_channels), (n_states, 1, 1))
    return {"coef": coef, "intercept": intercept, "covariance": covariance}


def make_markov_switching_ar(
    n_samples: int = 1000,
    *,
    coef: Data = _DEFAULT_COEF,
    intercept: Data = None,
    covariance: Data = None,
    transition_matrix: Data = None,
    random_state: Seed = None,
) -> tuple[Array, Array]:
    """Draw a Markov-switching autoregression.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    coef, intercept, covariance : array-like
        As in `MarkovSwitchingAR.from_parameters`. By default three AR(2) states,
        with no intercept and unit noise.
    transition_matrix : array-like of shape (n_states, n_states), default=None
        By default each state stays with probability 0.98.
    random_state : int, RandomState, Generator or None, default=None
        Pass an int for a repeatable series.

    Returns
    -------
    X : ndarray of shape (n_samples, n_channels)
        The series.
    states : ndarray of shape (n_samples,)
        The state of each row.

    Examples
    --------
    >>> from skregime.datasets import make_markov_switching_ar
    >>> X, states = make_markov_switching_ar(500, random_state=0)
    >>> X.shape, states.shape
    ((500, 1), (500,))
    """
    emissions = _emissions(coef, intercept, covariance)
    if transition_matrix is None:
        n_states = len(emissions["intercept"])
        leave = 0.02 / max(n_states - 1, 1)
        transition_matrix = leave + (1 - n_states * leave) * np.eye(n_states)
    model = MarkovSwitchingAR.from_parameters(
        **emissions, transition_matrix=transition_matrix
    )
    return model.sample(n_samples, random_state=random_state)


def make_mixture_ar(
    n_samples: int = 1000,
    *,
    coef: Data = _DEFAULT_COEF,
    intercept: Data = None,
    covariance: Data = None,
    weights: Data = None,
    random_state: Seed = None,
) -> tuple[Array, Array]:
    """Draw a mixture of autoregressions.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    coef, intercept, covariance : array-like
        As in `make_markov_switching_ar`.
    weights : array-like of shape (n_states,), default=None
        The probability of each state; by default equal.
    random_state : int, RandomState, Generator or None, default=None
        Pass an int for a repeatable series.

    Returns
    -------
    X : ndarray of shape (n_samples, n_channels)
        The series.
    states : ndarray of shape (n_samples,)
        The state of each row.

    Examples
    --------
    >>> from skregime.datasets import make_mixture_ar
    >>> make_mixture_ar(500, coef=[[0.8], [-0.8]], random_state=0)[0].shape
    (500, 1)
    """
    emissions = _emissions(coef, intercept, covariance)
    if weights is None:
        n_states = len(emissions["intercept"])
        weights = np.full(n_states, 1 / n_states)
    model = MixtureAR.from_parameters(**emissions, weights=weights)
    return model.sample(n_samples, random_state=random_state)


def make_segmented_ar(
    n_samples: int = 3000,
    *,
    coef: Data = _DEFAULT_COEF,
    intercept: Data = None,
    covariance: Data = None,
    sequence: Data = (0, 1, 2, 1) * 5,
    random_state: Seed = None,
) -> tuple[Array, Array]:
    """Draw an autoregression that passes through a given sequence of states.

    The segments' shares of the rows follow a Dirichlet distribution with concentration
    10. The defaults are the experiment of Ding, Shahrampour, Heal and Tarokh (2018).

    Parameters
    ----------
    n_samples : int, default=3000
        The number of rows.
    coef, intercept, covariance : array-like
        As in `make_markov_switching_ar`.
    sequence : array-like of int, default=(0, 1, 2, 1) * 5
        The state of each segment.
    random_state : int, RandomState, Generator or None, default=None
        Pass an int for a repeatable series.

    Returns
    -------
    X : ndarray of shape (n_samples, n_channels)
        The series.
    states : ndarray of shape (n_samples,)
        The state of each row.

    Examples
    --------
    >>> from skregime.datasets import make_segmented_ar
    >>> X, states = make_segmented_ar(random_state=0)
    >>> int((states[1:] != states[:-1]).sum())
    19
    """
    parameters = _emissions(coef, intercept, covariance)
    emissions = read_emissions(**parameters, exog_coef=None)
    n_states, n_channels = emissions.n_states, emissions.n_channels
    if np.ndim(sequence) != 1 or not set() < set(sequence) <= set(range(n_states)):
        raise ValueError(
            f"sequence must list one or more states from 0 to {n_states - 1}."
        )
    n_spare = check_count(n_samples, "n_samples", len(sequence)) - len(sequence)
    check_cells("the sample", 4 * n_samples * n_channels, "Draw fewer rows.")
    rng = make_generator(random_state)
    ends = np.round(n_spare * rng.dirichlet(np.full(len(sequence), 10)).cumsum())
    states = np.repeat(np.intp(sequence), 1 + np.diff(ends, prepend=0).astype(int))
    lags, exog = np.zeros((emissions.order, n_channels)), np.empty((n_samples, 0))
    conditions = Conditions(lags.reshape(1, -1), exog, lags[:0])
    X = emissions.draw(states[None], conditions, rng)[0]
    check_finite(X, "sample")
    return X, states


def make_lavacat(
    n_samples: int = 1000,
    *,
    coef: Data = 0.8,
    intercept: Data = 0.0,
    noise: Data = 1.0,
    random_state: Seed = None,
) -> tuple[Array, Array]:
    """Draw labels from a latent vector autoregression, as modelled by `LavaCat`.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    coef : float or array-like of shape (q,) or (q, q), default=0.8
        The stable latent dynamics, or their diagonal. There are q + 1 categories.
    intercept : float or array-like of shape (q,), default=0.0
        The constant term.
    noise : float or array-like of shape (q, q), default=1.0
        The variance or covariance of the latent noise.
    random_state : int, RandomState, Generator or None, default=None
        Pass an int for a repeatable series.

    Returns
    -------
    X : ndarray of shape (n_samples, 1)
        The labels, from 0 to q.
    latent : ndarray of shape (n_samples, q)
        The log odds of each label against the last.

    Examples
    --------
    >>> from skregime.datasets import make_lavacat
    >>> X, latent = make_lavacat(500, coef=[0.9, 0.5], random_state=0)
    >>> sorted(set(X[:, 0].tolist())), latent.shape
    ([0, 1, 2], (500, 2))
    """
    coef = np.atleast_1d(as_finite(coef, "coef"))
    intercept = as_finite(intercept, "intercept")
    coef, size = np.diag(coef) if coef.ndim == 1 else coef, len(coef)
    if coef.shape != (size, size) or not size or spectral_radius(coef) >= 1:
        raise ValueError(
            "coef must be square and stable, with eigenvalues of modulus below 1."
        )
    covariance = check_noise(noise, size)
    if covariance is None or np.shape(intercept) not in ((), (size,)):
        raise ValueError(
            f"noise and intercept must be numbers for {size} dimension(s)."
        )
    n_samples, rng = check_count(n_samples, "n_samples"), make_generator(random_state)
    check_cells("the sample", 8 * n_samples * size, "Draw fewer rows.")
    mean = np.linalg.solve(np.eye(size) - coef, intercept * np.ones(size))
    path = Latent(mean, coef, factorise(covariance)).draw(n_samples, rng)
    return draw_codes(path, np.array([0, size]), rng), path
