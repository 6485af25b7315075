"""Stable autoregressive filters: how far apart they are, and how to draw them."""

from numbers import Real

import numpy as np

from skregime._core.checks import COUNT
from skregime._core.limits import MAX_WIDTH, check_cells, check_limit
from skregime._core.parallel import SEED_CONSTRAINT, make_generator
from skregime._core.sklearn import Interval, validate_params
from skregime._core.typing import Array, Data, Seed

RADIUS = Interval(Real, 0, 1, closed="right")


def autocovariance_matrix(coef: Array) -> Array:
    """Return the covariance of the lags under each filter, with unit noise.

    Levinson's recursion, run down and up again, also tells whether a filter is stable.
    """
    order = coef.shape[-1]
    stages, variance = [coef], np.ones(coef.shape[:-1])
    for _ in range(order):
        head, last = stages[0][..., :-1], stages[0][..., -1:]
        if (np.abs(last) >= 1).any():
            raise ValueError(
                "The filter that generates the series must be stable, with all roots "
                "inside the unit circle. Otherwise the prediction error is unbounded."
            )
        variance = variance / (1 - last[..., 0] ** 2)
        stages.insert(0, (head + last * head[..., ::-1]) / (1 - last**2))
    lagged = variance[..., None]
    for stage in stages[1:-1]:
        following = (stage * lagged[..., ::-1]).sum(axis=-1, keepdims=True)
        lagged = np.concatenate([lagged, following], axis=-1)
    return lagged[..., np.abs(np.subtract.outer(range(order), range(order)))]


def filter_distance(
    true: Data, other: Data, *, intercepts: tuple[Data, Data] = (0.0, 0.0)
) -> Array | float:
    """Return how much the squared prediction error grows under the wrong filter.

    The series follows ``x[t] = sum_l true[l] x[t - 1 - l] + noise`` with unit noise,
    and `other` predicts it. The distance is not symmetric.

    Parameters
    ----------
    true : array-like of shape (..., order)
        The coefficients of a stable filter.
    other : array-like of shape (..., order)
        Those of any filter. Leading axes broadcast, and the shorter of the two is
        padded with zeros.
    intercepts : pair of float or array-like, default=(0, 0)
        The intercepts of the two.

    Returns
    -------
    distance : float or ndarray
        The mean squared error less the noise variance.

    Examples
    --------
    >>> from skregime.selection import filter_distance
    >>> print(filter_distance([0.6], [0.0]), filter_distance([0.0], [0.6]))
    0.5625 0.36
    """
    filters = [np.atleast_1d(np.asarray(coef, dtype=float)) for coef in (true, other)]
    if not all(coef.size and np.isfinite(coef).all() for coef in filters):
        raise ValueError("Each filter needs at least one coefficient, all finite.")
    paired = isinstance(intercepts, tuple | list) and len(intercepts) == 2
    if not paired or not all(np.isfinite(value).all() for value in intercepts):
        raise ValueError("intercepts must be a pair of finite values, one per filter.")
    order = max(coef.shape[-1] for coef in filters)
    first, second = (coef @ np.eye(coef.shape[-1], order) for coef in filters)
    error = first - second
    spread = np.einsum("...i,...ij,...j", error, autocovariance_matrix(first), error)
    mean = intercepts[0] / (1 - first.sum(axis=-1))
    return spread + (np.subtract(*intercepts) + error.sum(axis=-1) * mean) ** 2


@validate_params(
    {
        "n_filters": [COUNT],
        "order": [COUNT],
        "radius": [RADIUS],
        "random_state": SEED_CONSTRAINT,
    },
    prefer_skip_nested_validation=True,
)
def sample_stable_filters(
    n_filters: int, order: int, *, radius: float = 1.0, random_state: Seed = None
) -> Array:
    """Draw filters uniformly among those whose roots lie within a radius.

    Parameters
    ----------
    n_filters : int
        How many.
    order : int
        The number of coefficients in each.
    radius : float, default=1.0
        The bound on the roots, at most 1.
    random_state : int, RandomState, Generator or None, default=None
        Pass an int for repeatable draws.

    Returns
    -------
    coef : ndarray of shape (n_filters, order)
        With the sign of ``x[t] = sum_l coef[l] x[t - 1 - l] + noise``.

    Examples
    --------
    >>> from skregime.selection import sample_stable_filters
    >>> coef = sample_stable_filters(1000, 1, radius=0.5, random_state=0)
    >>> print(coef.min().round(1), coef.max().round(1))
    -0.5 0.5
    """
    check_limit("order", order, MAX_WIDTH, "Lower it.")
    check_cells("the filters", 3 * n_filters * order, "Draw fewer.")
    rng, coef = make_generator(random_state), np.empty((n_filters, 0))
    for k in range(1, order + 1):
        # This distribution of the partial autocorrelation cancels the Jacobian of
        # Levinson's recursion.
        last = 1 - 2 * rng.beta(k // 2 + 1, (k + 1) // 2, size=(n_filters, 1))
        coef = np.hstack([coef - last * coef[:, ::-1], last])
    return coef * radius ** np.arange(1, order + 1)
