"""The predictive distribution of future rows, by the best method that a family allows.

Sums of normals are normal, so those forecasts are exact, as is any with known lags.
Otherwise paths are simulated up to the row before, and each gives that row's exact
conditional distribution (Rao-Blackwellisation). Paths with like means are then merged.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from skregime._core.limits import check_cells
from skregime._core.typing import Array
from skregime._hmm.emissions.base import Conditions
from skregime._hmm.emissions.protocols import HasComponents, Linear, Recursive
from skregime._hmm.forecast.horizon import Horizon
from skregime._hmm.forecast.mixture import Mixture
from skregime._hmm.forecast.propagate import describe_data, mix_states, propagate
from skregime._hmm.forecast.simulate import draw_paths, simulate

# This many paths put a central quantile within about a hundredth of a deviation. Long
# horizons get fewer, so that they draw about this many values.
_MAX_PATHS = 2**16
_MIN_PATHS = 2**8
_MAX_VALUES = 2**23

# The paths are merged into about this many components, finest in the tails, whose
# outermost start this many normal deviations out.
_COMPONENTS = 128
_MIN_BINS = 8
_OUTERMOST = 3.5

# The factor by which the variances must spread more than the means, to decide the bins.
_MOSTLY = 3


def predict_states(horizon: Horizon) -> Array:
    """Return the probability of each hidden state in each row."""
    proba = np.empty((len(horizon.exog), horizon.emissions.n_states))
    hidden = horizon.first[None]
    states = horizon.states
    for t in range(len(proba)):
        hidden = horizon.advance(hidden, t) if t else hidden
        proba[t] = np.bincount(states, hidden[0])
    return proba


def _stack_regressors(horizon: Horizon, lags: Array, exog: Array) -> Array:
    count = max(len(lags), len(exog))
    parts = np.ones((1, 1)), horizon.emissions.noise.transform_lags(lags), exog
    return np.vstack([np.broadcast_to(a, (count, a.shape[1])).T for a in parts])


def _merge(means: Array, variances: Array, edges: Array) -> tuple[Array, Array]:
    """Return the moments of the paths between given quantiles of their means.

    If they differ far more in their variances, they go by quantiles of those.
    """
    by_variance = _MOSTLY * means.var() < variances.std()
    order = np.argsort(variances if by_variance else means)
    centre = means.mean()
    offsets = means[order] - centre
    places = np.linspace(0, 1, len(means) + 1)
    totals = []
    for term in offsets, offsets**2, variances[order]:
        running = np.append(0.0, term.cumsum()) / len(means)
        totals.append(np.diff(np.interp(edges, places, running)) / np.diff(edges))
    merged = (centre + totals[0]).clip(means.min(), means.max())
    between = (totals[1] - totals[0] ** 2).clip(0)
    return merged, between + totals[2].clip(variances.min())


def _make_bins(n_bins: int) -> Array:
    """Return the levels that part some quantiles, most finely in the tails."""
    return np.concatenate([[0], ndtr(np.linspace(-1, 1, n_bins - 1) * _OUTERMOST), [1]])


def _count_paths(horizon: Horizon) -> int:
    order, d = horizon.lags.shape
    n_values = (len(horizon.exog) + order) * d
    return int(np.clip(_MAX_VALUES // n_values, _MIN_PATHS, _MAX_PATHS))


def _predict_by_simulation(horizon: Horizon, proba: Array) -> Mixture:
    emissions = horizon.emissions
    n_rows, n_hidden = proba.shape
    skipped = len(horizon.known)
    order, d = horizon.lags.shape
    n_bins = max(_COMPONENTS // n_hidden, _MIN_BINS)
    check_cells(
        "the forecast", 4 * n_rows * n_bins * n_hidden * d, "Forecast fewer steps."
    )
    n_paths = _count_paths(horizon)
    lags, hidden, values = draw_paths(horizon, n_paths, np.random.default_rng(0))
    traced = None
    if isinstance(emissions, Recursive):
        given = Conditions(lags, horizon.exog, horizon.known)
        traced = emissions.trace_variances(hidden, values, given)
    lags = np.broadcast_to(lags, (n_paths, order * d)).reshape(n_paths, order, d)
    paths = np.concatenate([lags[:, ::-1], values], axis=1)
    edges = _make_bins(n_bins)
    moments = np.empty((2, n_rows - skipped, n_bins, n_hidden, d))
    for k in range(n_hidden):
        in_state = emissions.select(np.array([k]))
        for t in range(skipped, n_rows):
            chosen = hidden[:, t] == k
            # A state too rare to be drawn is given the lags of all paths.
            past = paths[chosen if chosen.any() else slice(None), t : t + order]
            past = past[:, ::-1].reshape(len(past), -1)
            means, variances = in_state.predict_moments(
                _stack_regressors(horizon, past, horizon.exog[[t]])
            )
            if traced is not None and chosen.any():
                variances = traced[None, None, chosen, t]
                means = np.broadcast_to(means, variances.shape)
            for i in range(d):
                moments[:, t - skipped, :, k, i] = _merge(
                    means[0, i], variances[0, i], edges
                )
    weights = np.diff(edges)[:, None] * proba[skipped:, None]
    weights = weights.reshape(n_rows - skipped, -1)
    means, variances = moments.reshape(2, *weights.shape, d)
    shapes = np.resize(emissions.noise.shapes, weights.shape)
    return Mixture(weights, means, variances, emissions.noise.name, shapes)


def _is_normal(horizon: Horizon) -> bool:
    """Tell whether the rows are jointly normal along each path of states."""
    emissions = horizon.emissions
    has_one_normal = emissions.noise.is_normal and not isinstance(
        emissions, HasComponents
    )
    return has_one_normal and isinstance(emissions, Linear)


def _with_exact_moments(mixture: Mixture, horizon: Horizon, n_sums: int) -> Mixture:
    """Replace a simulation's means and variances, if the family has exact ones."""
    emissions = horizon.emissions
    variances = None
    if isinstance(emissions, Recursive) and np.isnan(horizon.known).all():
        chain = horizon.first, horizon.states, horizon.advance
        variances = emissions.expect_variances(*chain, len(horizon.exog))
    if not isinstance(emissions, Linear) and variances is None:
        return mixture
    exact = propagate(horizon, n_sums, variances=variances)
    return replace(mixture, moments=np.stack([exact.mean(), exact.variance()], axis=1))


def predict(horizon: Horizon) -> Mixture:
    """Return the distribution of each row that follows the gaps of a horizon."""
    return describe_data(_predict_on_model_scale(horizon), horizon.emissions)


def _predict_on_model_scale(horizon: Horizon) -> Mixture:
    emissions = horizon.emissions
    has_memory = emissions.order or isinstance(emissions, Recursive)
    if has_memory and _is_normal(horizon):
        return propagate(horizon)
    n_cells = 3 * len(horizon.exog) * emissions.n_states * emissions.n_channels
    check_cells("the forecast", n_cells, "Forecast fewer steps.")
    proba = predict_states(horizon)
    if not has_memory or (len(proba) == 1 and horizon.lag_moments is None):
        lags = horizon.lags.reshape(1, -1)
        regressors = _stack_regressors(horizon, lags, horizon.exog)
        mixture = mix_states(emissions, proba, regressors)
        return mixture.take(slice(len(horizon.known), None))
    return _with_exact_moments(_predict_by_simulation(horizon, proba), horizon, 0)


def predict_sums(horizon: Horizon, n_sums: int) -> Mixture:
    """Return the distribution of running sums, taken `n_sums` times.

    Sums that leave the family are simulated, and each bin of them becomes a normal.
    """
    noise = horizon.emissions.noise
    if _is_normal(horizon) and not noise.is_transformed:
        return propagate(horizon, n_sums)
    sums = simulate(horizon, _count_paths(horizon), np.random.default_rng(0))[0]
    sums = noise.to_data_scale(sums)
    for _ in range(n_sums):
        sums = sums.cumsum(axis=1)
    edges = _make_bins(2 * _COMPONENTS)
    _, n_rows, d = sums.shape
    moments = np.empty((2, n_rows, len(edges) - 1, d))
    for t, i in np.ndindex(n_rows, d):
        floor = np.full(len(sums), 1e-12 * sums[:, t, i].var() + 1e-300)
        moments[:, t, :, i] = _merge(sums[:, t, i], floor, edges)
    mixture = Mixture(
        np.tile(np.diff(edges), (n_rows, 1)), moments[0], moments[1], "gaussian"
    )
    return (
        mixture
        if noise.is_transformed
        else _with_exact_moments(mixture, horizon, n_sums)
    )
