"""The predictive distribution of each row, as a mixture over paths of states."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from skregime._core.limits import check_cells
from skregime._core.typing import Array
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.emissions.protocols import HasComponents
from skregime._hmm.forecast.horizon import Horizon
from skregime._hmm.forecast.mixture import Mixture
from skregime._hmm.parameters import companion

# Paths are merged to keep their count, and the size of their moments, within these.
_MAX_COMPONENTS = 256
_MAX_MOMENT_CELLS = 200_000

# Every so many steps, a forecast is tested for changes below this share of its size.
_STEPS_PER_TEST = 32
_SETTLED = 1e-12


def _has_settled(latest: Mixture) -> bool:
    """Tell whether some rows are all the same, but for rounding."""
    scales = latest.weights[0], np.sqrt(latest.variances[0]), latest.variances[0]
    parts = latest.weights, latest.means, latest.variances
    return all(
        (np.ptp(part, axis=0) <= _SETTLED * scale).all()
        for part, scale in zip(parts, scales, strict=True)
    )


def _accumulator(n_lagged: int, d: int, n_sums: int) -> Array:
    """Return the matrix that adds the latest row to its running sum, and so on."""
    matrix = np.eye(n_lagged + n_sums * d)
    matrix[n_lagged:, :d] = np.tile(np.eye(d), (n_sums, 1))
    matrix[n_lagged:, n_lagged:] = np.kron(np.tri(n_sums), np.eye(d))
    return matrix


def _multiply(rows: Array, matrices: Array) -> Array:
    """Multiply ``(n_paths, K, n, size)`` by each state's transposed matrix.

    One product for each state is far quicker than one for each path.
    """
    by_state = rows.swapaxes(0, 1).reshape(len(matrices), -1, rows.shape[3])
    product = by_state @ matrices.swapaxes(1, 2)
    return product.reshape(len(matrices), len(rows), *rows.shape[2:]).swapaxes(0, 1)


def propagate(
    horizon: Horizon,
    n_sums: int = 0,
    max_components: int = _MAX_COMPONENTS,
    variances: Array | None = None,
) -> Mixture:
    """Carry the first two moments of the stacked lags along each path of states.

    With `n_sums`, the result is for running sums, taken that many times. They are
    stacked after the lags. `variances`, by row and state, replace those of the noise.
    """
    order, d = horizon.lags.shape
    n_rows = len(horizon.exog)
    n_states = horizon.transitions.shape[1]
    coefficients, cholesky = horizon.emissions.as_regression()
    dynamics = companion(coefficients, order)
    noise = cholesky @ cholesky.swapaxes(1, 2)
    n_hidden, n_lagged = dynamics.shape[:2]
    size = n_lagged + n_sums * d
    shown = slice(-d, None) if n_sums else slice(d)
    if n_sums:
        dynamics = np.stack([block_diag(a, np.eye(n_sums * d)) for a in dynamics])
        accumulator = _accumulator(n_lagged, d, n_sums)
    # If a row does not depend on earlier ones, its latest state is all that matters.
    limit = min(max_components, _MAX_MOMENT_CELLS // (size**2 * n_states))
    limit *= order + n_sums > 0
    paths = horizon.durations.track_paths(horizon.first, n_states, n_rows, limit)
    weights = paths.first_weights
    count = len(weights)
    n_cells = count * (3 * n_rows * d + 4 * size**2)
    check_cells("the forecast", n_cells, "Forecast fewer steps.")
    intercept = coefficients[:, :, 0]
    exog_coef = coefficients[:, :, 1 + order * d :]

    means: Array = np.zeros((count // n_hidden, n_hidden, size))
    covariances: Array = np.zeros((*means.shape, size))
    means[:, :, : order * d] = horizon.lags.ravel()
    if horizon.lag_moments is not None:
        means[:, :, :n_lagged] = horizon.lag_moments[0]
        covariances[:, :, :n_lagged, :n_lagged] = horizon.lag_moments[1]
    moments = np.empty((n_rows, count, d)), np.empty((n_rows, count, d))
    result = Mixture(np.empty((n_rows, count)), *moments, horizon.emissions.noise.name)
    can_settle = horizon.is_homogeneous and variances is None and not n_sums
    for t in range(n_rows):
        if t > 0:
            moved = weights.ravel(), means, covariances, horizon.matrix_into(t)
            weights, means, covariances = paths.extend(*moved)
        means = _multiply(means.reshape(-1, n_hidden, 1, size), dynamics)
        means = means[:, :, 0]
        means[:, :, :d] += intercept + exog_coef @ horizon.exog[t]
        covariances = covariances.reshape(-1, n_hidden, size, size)
        covariances = _multiply(_multiply(covariances, dynamics).mT, dynamics)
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
        # A chain forgets where it started, and then the later rows repeat this one.
        is_due = not t % _STEPS_PER_TEST and t > len(horizon.known) + order
        latest = slice(t - order - 1, t + 1)
        if can_settle and is_due and _has_settled(result.take(latest)):
            for part in result.weights, result.means, result.variances:
                part[t + 1 :] = part[t]
            break
    return result.take(slice(len(horizon.known), None))


def mix_states(emissions: Emissions, proba: Array, regressors: Array) -> Mixture:
    """Return the distribution of rows whose lags and regressors are known."""
    means, variances = np.transpose(emissions.predict_moments(regressors), (0, 3, 1, 2))
    shapes = np.full(proba.shape, emissions.noise.shapes)
    return Mixture(proba, means, variances, emissions.noise.name, shapes)


def describe_data(mixture: Mixture, emissions: Emissions) -> Mixture:
    """Give each term the components of its state's noise, and go to the data's scale.

    The state of a term of the mixture varies fastest, before and after.
    """
    if isinstance(emissions, HasComponents):
        shares, offsets, variances = emissions.list_components()
        overall = (shares[..., None] * (variances + offsets**2)).sum(axis=1)
        n_rows, n_terms, d = mixture.means.shape
        states = np.arange(n_terms) % emissions.n_states
        # What a term has beyond the noise's variance comes from its unknown lags.
        from_lags = (mixture.variances - overall[states]).clip(0)
        weights = mixture.weights[:, None] * shares[states].T
        means = mixture.means[:, None] + offsets[states].swapaxes(0, 1)
        variances = from_lags[:, None] + variances[states].swapaxes(0, 1)
        mixture = replace(
            mixture,
            weights=weights.reshape(n_rows, -1),
            means=means.reshape(n_rows, -1, d),
            variances=variances.reshape(n_rows, -1, d),
            shapes=None,
        )
    if emissions.noise.is_transformed:
        means, variances = emissions.noise.to_data_moments(
            mixture.means, mixture.variances
        )
        mixture = replace(mixture, means=means, variances=variances, moments=None)
    return mixture
