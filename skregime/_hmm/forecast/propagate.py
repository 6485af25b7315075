"""The predictive distribution of each row, as a mixture over paths of states."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from skregime._core.design import spread, stack_lags
from skregime._core.input import Series
from skregime._core.limits import check_cells
from skregime._core.typing import Array
from skregime._hmm.family import Emissions
from skregime._hmm.forecast.mixture import Mixture
from skregime._hmm.forecast.origin import Horizon
from skregime._hmm.model import HMM
from skregime._hmm.parameters import companion
from skregime._hmm.recursive import RecursiveEmissions
from skregime._hmm.transitions import advance

# The exact distribution at step h has K**h components. Paths that agree in their latest
# states are merged, keeping mean and covariance, so that the count stays within these.
_MAX_COMPONENTS = 256
_MAX_MOMENT_CELLS = 200_000


def _count_components(horizon: Horizon, size: int, most: int, has_past: bool) -> int:
    count, n_states = len(horizon.first), horizon.transitions.shape[1]
    limit = min(most, _MAX_MOMENT_CELLS // (size**2 * n_states))
    for _ in range(len(horizon.exog) - 1 if has_past else 0):
        if count * n_states <= limit:
            count *= n_states
    return count


def _merge_oldest(
    weights: Array, means: Array, covariances: Array, transition: Array
) -> tuple[Array, Array, Array]:
    """Add one state to each path and forget its oldest; results are (rest, K, ...)."""
    n_states, size = len(transition), means.shape[-1]
    joint = weights[:, None] * np.tile(transition, (len(weights) // n_states, 1))
    joint = joint.reshape(n_states, -1, n_states).transpose(1, 2, 0)
    merged = joint.sum(axis=2)
    # A path that cannot occur takes any finite moments.
    share = np.where(merged[:, :, None] > 0, joint, 1.0)
    share /= share.sum(axis=2, keepdims=True)
    means = means.reshape(n_states, -1, size).transpose(1, 0, 2)
    centre = share @ means
    offsets = means[:, None] - centre[:, :, None]
    within = share @ covariances.reshape(n_states, -1, size**2).transpose(1, 0, 2)
    between = (offsets * share[..., None]).swapaxes(2, 3) @ offsets
    return merged, centre, within.reshape(between.shape) + between


def _accumulator(n_lagged: int, d: int, n_sums: int) -> Array:
    """Return the matrix that adds the latest row to its running sum, and so on."""
    matrix = np.eye(n_lagged + n_sums * d)
    matrix[n_lagged:, :d] = np.tile(np.eye(d), (n_sums, 1))
    matrix[n_lagged:, n_lagged:] = np.kron(np.tri(n_sums), np.eye(d))
    return matrix


def propagate(
    horizon: Horizon,
    n_sums: int = 0,
    max_components: int = _MAX_COMPONENTS,
    variances: Array | None = None,
) -> Mixture:
    """Carry the first two moments of the stacked lags along each path of states.

    A component's index is its path, written as the histories in `chain` are. With
    `n_sums`, the result is for running sums, taken that many times. They are stacked
    after the lags. `variances`, by row and state, replace those of the noise.
    """
    (order, d), n_rows = horizon.lags.shape, len(horizon.exog)
    coefficients, cholesky = horizon.emissions.as_regression()
    dynamics, noise = companion(coefficients, order), cholesky @ cholesky.swapaxes(1, 2)
    n_hidden, n_lagged = dynamics.shape[:2]
    size, shown = n_lagged + n_sums * d, slice(-d, None) if n_sums else slice(d)
    if n_sums:
        dynamics = np.stack([block_diag(own, np.eye(n_sums * d)) for own in dynamics])
        accumulator = _accumulator(n_lagged, d, n_sums)
    count = _count_components(horizon, size, max_components, order + n_sums > 0)
    n_cells = count * (3 * n_rows * d + 4 * size**2)
    check_cells("the forecast", n_cells, "Forecast fewer steps.")
    intercept, exog_coef = coefficients[:, :, 0], coefficients[:, :, 1 + order * d :]

    weights, means = np.zeros(count), np.zeros((count, size))
    weights[:n_hidden], means[:, : order * d] = horizon.first, horizon.lags.ravel()
    covariances: Array = np.zeros((count, size, size))
    if horizon.lag_moments is not None:
        means[:n_hidden, :n_lagged] = horizon.lag_moments[0]
        covariances[:n_hidden, :n_lagged, :n_lagged] = horizon.lag_moments[1]
    moments = np.empty((n_rows, count, d)), np.empty((n_rows, count, d))
    result = Mixture(np.empty((n_rows, count)), *moments, family=horizon.emissions.name)
    for t in range(n_rows):
        if t > 0:
            transition = horizon.transitions[min(t, len(horizon.transitions) - 1)]
            weights, means, covariances = _merge_oldest(
                weights.ravel(), means, covariances, transition
            )
        means = (dynamics @ means.reshape(-1, n_hidden, size, 1))[..., 0]
        means[:, :, :d] += intercept + exog_coef @ horizon.exog[t]
        covariances = covariances.reshape(-1, n_hidden, size, size)
        covariances = dynamics @ covariances @ dynamics.swapaxes(1, 2)
        covariances[:, :, :d, :d] += (
            noise if variances is None else variances[t, :, None, None]
        )
        if t < len(horizon.known):
            seen = np.flatnonzero(~np.isnan(horizon.known[t]))
            means[:, :, seen] = horizon.known[t, seen]
            covariances[:, :, seen] = covariances[:, :, :, seen] = 0.0
        elif n_sums:
            means = means @ accumulator.T
            covariances = accumulator @ covariances @ accumulator.T
        result.weights[t] = weights.ravel()
        result.means[t] = means.reshape(count, size)[:, shown]
        result.variances[t] = covariances.diagonal(0, 2, 3).reshape(count, -1)[:, shown]
    return result.take(slice(len(horizon.known), None))


def predict_one_step(
    model: HMM, series: Series, filtered: Array, rows: Array
) -> Mixture:
    """Return the distribution of some `rows` of one sequence, given the earlier ones.

    `filtered` holds each row's hidden probabilities. Where a lag is unknown, it is NaN.
    """
    order, emissions = model.order, model.emissions.by_history()
    values = emissions.transform_lags(series.values)
    exog = model.emissions.lag_exog(series.exog)
    regressors = stack_lags(values, exog, order, rows)[: -emissions.n_channels]
    regressors[:, rows < order] = np.nan
    features = series.table[:, series.columns.transition]
    proba = advance(filtered[rows - 1], model.transitions.at(features[rows]))
    proba[rows <= model.n_leading] = model.start(features[None, : model.n_leading + 1])
    mixture = mix_states(emissions, proba, regressors)
    return with_filtered_variances(mixture, model, series, rows)


def with_filtered_variances(
    mixture: Mixture, model: HMM, series: Series, rows: Array
) -> Mixture:
    """Give some rows' distributions their own variances, if those are recursive."""
    if not isinstance(model.emissions, RecursiveEmissions):
        return mixture
    by_row = model.emissions.filter_variances(model.design(series))[0].T
    variances = spread(by_row, series.layout.bounds, model.n_leading)[rows, :, None]
    return replace(mixture, variances=variances + 0 * mixture.means)


def mix_states(emissions: Emissions, proba: Array, regressors: Array) -> Mixture:
    """Return the distribution of rows whose lags and regressors are known."""
    means, variances = (
        own.transpose(2, 0, 1) for own in emissions.predict_moments(regressors)
    )
    return Mixture(
        proba,
        means,
        variances,
        emissions.name,
        np.tile(emissions.shapes, (len(proba), 1)),
    )
