"""Parameters that a user hands to `from_parameters`, or may have edited since."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skregime._core.checks import as_finite
from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.chain import make_chain
from skregime._hmm.chain.markov import MarkovChain
from skregime._hmm.constraints import Constraints, check_probabilities
from skregime._hmm.emissions import make_emissions
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.emissions.constant_scale import factorise_covariance
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.emissions.protocols import Linear
from skregime._hmm.emissions.regression import Regression
from skregime._hmm.fit.result import FittedModel
from skregime._hmm.missing import make_gaps
from skregime._hmm.model import HMM
from skregime._hmm.parameters import join_weights, split_weights
from skregime._kernels.emissions.regression import ABSENT, SWITCHING

_PERSISTENT = 0.99  # short of a unit root, which has no level


def _check_shape(array: Array, shape: tuple[int, ...], name: str, axes: str) -> None:
    if array.shape != shape:
        raise ValueError(
            f"{name} must have the shape {axes}, here {shape}; got {array.shape}. "
            "With one channel, the channel axes may be left out."
        )


def read_emissions(
    intercept: Any, coef: Any, covariance: Any, exog_coef: Any
) -> Regression:
    """Return the emissions; with one channel, its axes may have been left out."""
    intercept = as_finite(intercept, "intercept")
    if intercept.ndim not in (1, 2) or not intercept.size:
        raise ValueError("intercept must have the shape (K,) or (K, n_channels).")
    intercept = intercept.reshape(len(intercept), -1)
    n_states, d = intercept.shape

    coef = np.empty((n_states, 0, d, d)) if coef is None else as_finite(coef, "coef")
    if d == 1 and coef.ndim in (1, 2) and len(coef):
        coef = coef.reshape(len(coef), coef.size // len(coef), 1, 1)
    order = coef.shape[1] if coef.ndim == 4 else 1
    _check_shape(coef, (n_states, order, d, d), "coef", "(K, order, d, d)")

    if exog_coef is None:
        exog_coef = np.empty((n_states, d, 0))
    exog_coef = np.atleast_1d(as_finite(exog_coef, "exog_coef"))
    if d == 1 and exog_coef.ndim < 3:
        exog_coef = exog_coef.reshape(len(exog_coef), 1, -1)
    shape = (n_states, d, exog_coef.shape[-1])
    _check_shape(exog_coef, shape, "exog_coef", "(K, d, n_exog)")

    covariance = as_finite(covariance, "covariance")
    if d == 1 and covariance.ndim < 2:
        covariance = covariance * np.ones(n_states if covariance.ndim == 0 else 1)
        covariance = covariance[:, None, None]
    _check_shape(covariance, (n_states, d, d), "covariance", "(K, d, d)")
    cholesky = factorise_covariance(covariance, "covariance")
    return Regression.normal(join_weights(intercept, coef, exog_coef), order, cholesky)


def add_markov_chain(emissions: Emissions, transition_matrix: Any) -> HMM:
    """Return the model, with every state equally likely at first."""
    n_states = emissions.n_states
    matrix = check_probabilities(
        transition_matrix, (n_states,) * 2, "transition_matrix"
    )
    return HMM(MarkovChain(matrix, np.full(n_states, 1 / n_states)), emissions)


def _guess_prior(emissions: Emissions) -> Array:
    """Return each channel's rough mean and variance, for a model that saw no data."""
    weights = emissions.full_weights
    means, variances = np.array(emissions.predict_moments(np.eye(weights.shape[2], 1)))[
        ..., 0
    ]
    if isinstance(emissions, Linear):  # treat each state and channel as an AR(1)
        coef = split_weights(weights, emissions.order)[1].sum(axis=1)
        persistence = coef.diagonal(axis1=1, axis2=2).clip(-_PERSISTENT, _PERSISTENT)
        means = means / (1 - persistence)
        variances = variances / (1 - persistence**2)
    return np.array([means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)])


def write_attributes(fitted: FittedModel) -> dict[str, Any]:
    """Return the fitted attributes that describe a model."""
    attributes = fitted.model.emissions.to_attributes()
    columns = fitted.columns
    if columns.n_terms:  # which all states share
        exog_coef, terms = np.split(
            attributes["exog_coef_"], [-columns.n_terms], axis=2
        )
        trend, seasons = np.hsplit(terms[0], [int(columns.has_trend)])
        attributes |= {"exog_coef_": exog_coef.copy(), "_seasonal_coef": seasons.copy()}
        if columns.has_trend:
            attributes["trend_coef_"] = trend[:, 0].copy()
    return attributes | fitted.model.chain.to_attributes(fitted.constraints)


def read_attributes(
    fitted: Mapping[str, Any], constraints: Constraints, columns: Columns
) -> HMM:
    """Return the model that fitted attributes describe; refuse a bad edit of them."""
    n_states = constraints.n_states
    d = constraints.n_channels
    shape = n_states, d, len(columns.exog) - columns.n_terms
    exog_coef = as_finite(fitted["exog_coef_"], "exog_coef_", shape)
    if columns.n_terms:
        terms = fitted["_seasonal_coef"]
        if columns.has_trend:
            terms = np.c_[as_finite(fitted["trend_coef_"], "trend_coef_", (d,)), terms]
        exog_coef = np.dstack([exog_coef, np.tile(terms, (n_states, 1, 1))])
    weights = join_weights(
        as_finite(fitted["intercept_"], "intercept_", (n_states, d)),
        as_finite(fitted["coef_"], "coef_", (n_states, constraints.order, d, d)),
        exog_coef,
    )
    emissions = make_emissions(constraints).from_attributes(
        weights, {**fitted, "exog_coef_": exog_coef}
    )
    chain = make_chain(constraints).from_attributes(constraints, fitted)
    prior = fitted["_prior"]
    gaps = make_gaps(
        constraints,
        lambda: _guess_prior(emissions) if prior is None else np.array(prior),
    )
    return HMM(chain, emissions, gaps)


def relax(constraints: Constraints, model: HMM) -> Constraints:
    """Return constraints that also admit what a user may have edited."""
    weights = model.emissions.full_weights
    variances = model.emissions.covariance
    is_edited = np.where(
        constraints.roles == ABSENT,
        weights.any(axis=1),
        np.ptp(weights, axis=0).any(axis=0),
    )
    is_pooled = not isinstance(model.emissions.noise, Elliptical) or np.allclose(
        variances, variances[0], atol=0
    )
    return replace(
        constraints,
        roles=np.where(is_edited, SWITCHING, constraints.roles).astype(np.int8),
        pooled=bool(constraints.pooled and is_pooled),
        allowed=constraints.allowed | model.chain.possible_moves,
    )
