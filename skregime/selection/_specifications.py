"""Model specifications, and a quick estimate of their BIC given the states.

Given the state of each row, every specification with normal noise is a least-squares
fit. So hundreds can be rated in the time of one run of EM, and only the best need that
run.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from skregime._core.design import complete_rows, partly_seen_rows
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.constraints import PARTS
from skregime.selection._preprocessing import Preprocessing
from skregime.switching._search import MAX_AUTO_HISTORIES

# Lags that all states share can model stochastic seasonality, so they reach one row
# past a year of monthly data, or past a seasonal period of up to 24 rows. Lags that
# switch cover two years of quarterly data.
_MAX_ORDER = 13
_MAX_SEASONAL_LAG = 24
MAX_SWITCHING_ORDER = 8

# An order must leave this many complete rows for each lag of each channel, and this
# share of all rows.
_ROWS_PER_LAG = 10
_MIN_KEPT = 0.2

# A fit may skip the rows that lack a lag if at least this fraction of the rows remains.
# Hamilton's form always skips them.
_ENOUGH_COMPLETE = 0.8

# The rows of a long series are thinned evenly to about this many values.
_MAX_VALUES = 20_000


class Specification(NamedTuple):
    """Everything that defines a candidate model, except its number of states."""

    preprocessing: Preprocessing
    order: int = 0
    lags: str = "shared"  # or "switching", or "demeaned" as in Hamilton's form
    is_pooled: bool = True  # whether the states share one noise covariance
    is_student: bool = False
    n_components: int = 1

    @property
    def is_normal(self) -> bool:
        """Whether the noise is normal, after any log transform."""
        return not self.is_student and self.n_components == 1

    def as_arguments(self, series: Series, n_states: int) -> dict[str, Any]:
        """Return the arguments of `MarkovSwitchingAR`, for the preprocessed series."""
        is_shared = {
            "coef": self.order and self.lags != "switching",
            "variance": self.is_pooled,
        }
        family = "student" if self.is_student else "gaussian"
        return {
            "n_states": n_states,
            "order": self.order,
            "form": "mean" if self.lags == "demeaned" else "intercept",
            "switching": tuple(
                part for part in PARTS if n_states == 1 or not is_shared.get(part)
            ),
            "family": "lognormal" if self.preprocessing.is_log else family,
            "n_components": self.n_components,
            "trend": self.preprocessing.has_trend,
            "seasonal": series.columns.periods or None,
        }


def can_skip_gaps(series: Series, order: int) -> bool:
    """Tell whether few rows lack a value or a lag."""
    n_complete = complete_rows(series, order).sum()
    return bool(n_complete >= _ENOUGH_COMPLETE * partly_seen_rows(series).sum())


def find_max_order(series: Series) -> int:
    """Return the highest order for which a series has enough complete rows."""
    least = _MIN_KEPT * complete_rows(series, 0).sum()
    per_lag = _ROWS_PER_LAG * len(series.columns.channels)
    periods = [int(p) + 1 for p in series.columns.periods if p <= _MAX_SEASONAL_LAG]
    for order in range(highest := max([_MAX_ORDER, *periods])):
        if complete_rows(series, order + 1).sum() < max(least, per_lag * (order + 1)):
            return order
    return highest


def _by_state(columns: Array, members: Array) -> Array:
    """Return a copy of each column for each state, which is zero in the others."""
    return (columns[:, None] * members).reshape(-1, columns.shape[1])


def _fit_nested(regressors: Array, targets: Array, widths: Array) -> Array:
    """Regress the targets on the first `width` regressors, for each of `widths`.

    The coefficients have the shape ``(len(widths), n_channels, n_regressors)``.
    """
    gram = regressors @ regressors.T
    factor = np.linalg.cholesky(gram + np.diag(1e-10 * gram.diagonal() + 1e-300))
    inverse = solve_triangular(
        factor, np.eye(len(gram)), lower=True, check_finite=False
    )
    is_used = np.arange(len(gram)) < widths[:, None, None]
    return np.asarray((is_used * (targets @ regressors.T @ inverse.T)) @ inverse)


def _compute_deviances(residuals: Array, members: Array) -> tuple[Array, Array]:
    """Return each order's deviance with one covariance, and with one for each state."""
    n_rows = members.shape[1]
    sizes = members.sum(axis=1)
    squares = np.array([(residuals * row) @ residuals.mT for row in members])
    pooled = squares.sum(axis=0) / n_rows
    pooled += 1e-12 * pooled[0] * np.eye(residuals.shape[1])
    # One pseudo-observation of the pooled covariance keeps that of a small state
    # nonsingular.
    separate = (squares + pooled) / (sizes + 1)[:, None, None, None]
    return n_rows * np.linalg.slogdet(pooled)[1], sizes @ np.linalg.slogdet(separate)[1]


def rate_specifications(
    preprocessing: Preprocessing,
    series: Series,
    labels: Array,
    n_states: int,
    max_order: int,
) -> Iterator[tuple[float, Specification]]:
    """Yield each specification with normal noise at its best order, after its BIC.

    The labels are taken as known, and BIC omits a constant.
    """
    d = len(series.columns.channels)
    rows = np.flatnonzero(complete_rows(series, max_order))
    penalty = np.log(len(rows))
    stride = 1 + len(rows) * d // _MAX_VALUES
    rows = rows[::stride]
    jacobian = 2 * series.values[rows].sum() * preprocessing.is_log
    values = (series.values - series.values[rows].mean(axis=0)).T
    exog = (series.exog - series.exog[rows].mean(axis=0)).T
    members = 1.0 * (labels == np.arange(n_states)[:, None])
    given, added = np.split(exog, [len(exog) - series.columns.n_terms])
    levels = np.vstack([members, _by_state(given, members), added])
    members = members[:, rows]

    for lags in ("shared", "switching", "demeaned")[: 3 if n_states > 1 else 1]:
        orders = np.arange(lags != "shared", max_order + 1)
        targets = values
        if lags != "shared":
            orders = orders[orders <= MAX_SWITCHING_ORDER]
        if lags == "demeaned":
            orders = orders[n_states ** (orders + 1.0) <= MAX_AUTO_HISTORIES]
            while len(orders) and not can_skip_gaps(series, orders[-1]):
                orders = orders[:-1]
            width = np.array([len(levels)])
            [coef] = _fit_nested(levels[:, rows], values[:, rows], width)
            targets = values - coef @ np.nan_to_num(levels)
        if not len(orders):
            continue
        earlier = targets[:, rows - np.arange(1, orders[-1] + 1)[:, None]]
        earlier = earlier.swapaxes(0, 1).reshape(-1, len(rows))
        per_lag = d
        if lags == "switching":
            earlier = _by_state(earlier, members)
            per_lag *= n_states
        regressors = np.vstack([levels[:, rows], earlier])
        widths = len(levels) + per_lag * orders
        coef = _fit_nested(regressors, targets[:, rows], widths)
        deviances = _compute_deviances(targets[:, rows] - coef @ regressors, members)
        for is_pooled, deviance in zip((True, False), deviances, strict=True):
            n_noises = 1 if is_pooled else n_states
            # The log transform counts as a parameter, as it does in `Trial`.
            size = d * widths + n_noises * d * (d + 1) / 2 + preprocessing.is_log
            # This is the small-sample correction of AICc.
            size = size * len(rows) / (len(rows) - widths - d).clip(1e-9)
            bic = stride * (deviance + jacobian) + penalty * size
            best = int(bic.argmin())
            if is_pooled or n_states > 1:
                yield (
                    float(bic[best]),
                    Specification(preprocessing, int(orders[best]), lags, is_pooled),
                )
