"""Which parameters of a model are free, shared or fixed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from skregime._core.checks import as_floats
from skregime._core.design import check_width
from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_CHANNELS, MAX_DURATION, MAX_STATES, check_limit
from skregime._core.scaling import Scaling, find_scaling
from skregime._core.typing import Array
from skregime._kernels.emissions.regression import ABSENT, SHARED, SWITCHING

PARTS = ("intercept", "coef", "exog", "variance")
_FREEZABLE = (*PARTS, "transitions")

# These arguments say how to read a series, so they take effect without a new fit.
READING_ARGUMENTS = ("missing", "outliers", "min_duration")

# Published tables are rounded, so their rows need not sum to one exactly.
_SUM_TOLERANCE = 2e-3


@dataclass(frozen=True)
class Constraints:
    """The form of one model: which parameters switch, are shared or are fixed.

    Stored estimators hold these fields.
    """

    roles: Array  # (K, n_regressors): ABSENT, SWITCHING or SHARED
    pooled: bool  # whether the states share one covariance
    allowed: Array  # (K, K)
    start: str  # of the chain: "stationary", "estimated" or "fixed"
    initial: Array  # (K,), used if start is "fixed"
    n_channels: int
    order: int
    alpha: float = 0.0
    stickiness: float = 0.0
    family: str = "gaussian"
    form: str = "intercept"
    n_features: int = 0  # that drive the transitions
    covariance_type: str = "full"
    coef_structure: str = "full"
    missing: str = "skip"
    outliers: str = "keep"
    volatility: str = "constant"
    frozen: tuple[str, ...] = ()  # the parts that keep the values of the start
    min_duration: Array | None = None  # (K,), unless every stay may be one row
    chain: str = "markov"  # the name of its kind
    n_components: int = 1  # of each state's noise
    zero_inflated: bool = False
    durations: str = "geometric"
    interval: float = 1.0  # the usual time between rows, if time is continuous
    n_labels: int = 0  # of a single channel of labels
    # If the family is "mixed": each block's `channels`, `family` and `n_labels`.
    blocks: tuple[dict[str, Any], ...] = ()

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.roles)

    @property
    def has_own_lags(self) -> bool:
        """Whether the channels differ in their regressors."""
        return (
            self.coef_structure == "diagonal" and self.order > 0 and self.n_channels > 1
        )

    def used_by(self, channel: int) -> Array:
        """Mark the regressors that a channel may have."""
        used = np.ones(self.roles.shape[1], dtype=bool)
        if self.coef_structure == "diagonal":
            lags = np.arange(self.order * self.n_channels)
            used[1 + lags] = lags % self.n_channels == channel
        return used

    @property
    def weight_roles(self) -> Array:
        """The role of every weight, ``(K, n_channels, n_regressors)``."""
        used = np.array([self.used_by(i) for i in range(self.n_channels)])
        return self.roles[:, None] * used

    def find_roles(self, weights: Array) -> Array:
        """Return roles that broadcast to `weights`, which may lack the cross lags."""
        if weights.shape[2] < self.roles.shape[1]:
            return self.for_one_channel().roles[:, None]
        return self.weight_roles if self.has_own_lags else self.roles[:, None]

    def with_free_states(self, n_states: int) -> "Constraints":
        """Return a Markov chain of states that share no weight, on these regressors."""
        present = np.where((self.roles != ABSENT).any(axis=0), SWITCHING, ABSENT)
        return replace(
            self,
            roles=present.astype(np.int8)[None].repeat(n_states, axis=0),
            allowed=np.ones((n_states, n_states), dtype=bool),
            start="fixed",
            initial=np.full(n_states, 1 / n_states),
            n_features=0,
            min_duration=None,
            chain="markov",
        )

    def with_reading(self, arguments: Mapping[str, Any]) -> "Constraints":
        """Return the constraints under the present values of `READING_ARGUMENTS`."""
        changes = {
            name: arguments[name] for name in arguments.keys() & READING_ARGUMENTS
        }
        if "min_duration" in changes:
            changes["min_duration"] = _check_min_duration(
                changes["min_duration"], self.n_states, self.form
            )
        return replace(self, **changes)

    def for_one_channel(self) -> "Constraints":
        """Return the constraints on the regression of a channel on its own lags."""
        used = replace(self, coef_structure="diagonal").used_by(0)
        return replace(self, roles=self.roles[:, used].copy(), n_channels=1)

    def split(self) -> list["Constraints"]:
        """Return the constraints on each block, which sees its own lags alone."""
        shape = self.n_channels, self.order, self.roles.shape[1]
        return [
            replace(
                self,
                roles=self.roles[
                    :, locate_regressors(block["channels"], *shape)
                ].copy(),
                n_channels=len(block["channels"]),
                family=block["family"],
                n_labels=block["n_labels"],
                frozen=(),
                blocks=(),
            )
            for block in self.blocks
        ]

    @property
    def frozen_regressors(self) -> Array:
        """Which regressors keep their coefficients."""
        n_lags = self.order * self.n_channels
        sizes = [1, n_lags, self.roles.shape[1] - 1 - n_lags]
        return np.repeat([part in self.frozen for part in PARTS[:3]], sizes)

    @property
    def n_regressors(self) -> Array:
        """The number of regressors that each state has for a channel."""
        return np.asarray((self.roles[:, self.used_by(0)] != ABSENT).sum(axis=1))

    @property
    def pseudo_moves(self) -> Array:
        """What stickiness adds to the counts of moves."""
        return self.stickiness * np.diag(self.allowed.diagonal())

    def is_symmetric(self, states: Array) -> bool:
        """Tell whether reordering the states leaves the user's settings intact."""
        minimum = self.min_duration
        return (
            (minimum is None or np.array_equal(minimum[states], minimum))
            and np.array_equal(self.roles[states], self.roles)
            and np.array_equal(self.allowed[np.ix_(states, states)], self.allowed)
            and np.array_equal(self.initial[states], self.initial)
        )


def locate_regressors(
    channels: list[int], n_channels: int, order: int, width: int
) -> Array:
    """Return where the regressors of all channels hold those that some channels see."""
    lags = 1 + n_channels * np.arange(order)[:, None] + channels
    return np.r_[0, lags.ravel(), 1 + order * n_channels : width].astype(np.intp)


def all_communicate(allowed: Array) -> bool:
    """Tell whether every state can reach every other."""
    return bool(
        allowed.all() or connected_components(allowed, connection="strong")[0] == 1
    )


def check_probabilities(values: Any, shape: tuple[int, ...], name: str) -> Array:
    """Return probabilities that sum to one along the last axis, or refuse."""
    proba = as_floats(values, name)
    if proba.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {proba.shape}.")
    totals = proba.sum(axis=-1, keepdims=True)
    if not (proba.min() >= 0 and np.abs(totals - 1).max() <= _SUM_TOLERANCE):
        raise ValueError(
            f"{name} must hold probabilities, none negative, that sum to one in each "
            f"row; the sums are {totals.ravel().round(4).tolist()}."
        )
    return proba / totals


def _check_mask(mask: Any, n_states: int, can_stay: bool) -> Array:
    """Return the allowed moves. If a state `can_stay` anyway, its own entry is moot."""
    if mask is None:
        return np.ones((n_states, n_states), dtype=bool)
    allowed = as_floats(mask, "transition_mask")
    if allowed.shape != (n_states, n_states) or not np.isin(allowed, (0, 1)).all():
        raise ValueError(
            f"transition_mask must hold booleans in the shape ({n_states}, "
            f"{n_states}), one row and column per state; got {mask!r}."
        )
    allowed = np.maximum(allowed, can_stay * np.eye(n_states))
    stuck = np.flatnonzero(~allowed.any(axis=1))
    if len(stuck):
        raise ValueError(
            f"transition_mask forbids every transition from state {stuck[0]}. Allow at "
            "least one, such as staying."
        )
    return allowed.astype(bool, order="C")


def _check_orders(order: Any, n_states: int, parts: set[str]) -> Array:
    orders = np.asarray(order)
    if orders.ndim == 0:
        return np.full(n_states, orders)
    if orders.shape != (n_states,) or orders.dtype.kind not in "iu" or orders.min() < 0:
        raise ValueError(
            f"order must be one whole number, or one for each of the {n_states} "
            f"states, and not negative; got {order!r}."
        )
    if np.ptp(orders) and "coef" not in parts:
        raise ValueError("With one order per state, switching must include 'coef'.")
    return orders


def _check_parts(value: Any, known: tuple[str, ...], name: str) -> set[str]:
    parts = [value] if isinstance(value, str) else list(value)
    if not all(isinstance(part, str) and part in known for part in parts):
        raise ValueError(f"{name} may hold only {known}, got {value!r}.")
    return set(parts)


def _check_min_duration(value: Any, n_states: int, form: str) -> Array | None:
    """Return each state's minimum duration, or None if that forbids nothing."""
    if type(value) is int and value == 1:
        return None
    minimum = as_floats(value, "min_duration")
    if (
        minimum.shape not in ((), (n_states,))
        or not ((minimum >= 1) & (minimum == minimum.round())).all()
    ):
        raise ValueError(
            f"min_duration must be one whole number of rows, or one for each of the "
            f"{n_states} states, and at least 1; got {value!r}."
        )
    cure = "Average or thin the rows first."
    check_limit("min_duration", int(min(minimum.max(), 1e19)), MAX_DURATION, cure)
    if minimum.max() > 1 and form == "mean":
        raise ValueError(
            "With form='mean' the chain tracks the states of the lags, and cannot also "
            "track how long a regime has lasted. Use form='intercept', or leave out "
            "min_duration."
        )
    if minimum.max() == 1:
        return None
    return np.full(n_states, minimum).astype(np.intp)


def make_constraints(
    columns: Columns,
    n_states: int,
    order: Any,
    *,
    form: str = "intercept",
    fit_intercept: bool = True,
    switching: Any = PARTS,
    initial: Any = "stationary",
    transition_mask: Any = None,
    alpha: float = 0.0,
    stickiness: float = 0.0,
    frozen: Any = (),
    min_duration: Any = 1,
    **options: Any,
) -> Constraints:
    """Check an estimator's arguments against one another and against the columns."""
    check_limit("n_states", n_states, MAX_STATES, "Ask for fewer states.")
    parts = _check_parts(switching, PARTS, "switching")
    orders = _check_orders(order, n_states, parts)
    order = int(orders.max())
    n_channels = len(columns.channels)
    if options.get("covariance_type") == "diag":  # the structure checks its width
        check_limit("The count of channels", n_channels, MAX_CHANNELS, "Use fewer.")
        check_width(order, columns.for_channels([0]))
    else:
        check_width(order, columns)

    sizes = [1, order * n_channels, len(columns.exog)]
    row = np.repeat(
        [SWITCHING if part in parts else SHARED for part in PARTS[:3]], sizes
    )
    roles = np.tile(row.astype(np.int8), (n_states, 1))
    for state, state_order in enumerate(orders):
        roles[state, 1 + state_order * n_channels : 1 + order * n_channels] = ABSENT
    roles[:, roles.shape[1] - columns.n_terms :] = SHARED  # the trend and the seasons
    if not fit_intercept:
        roles[:, 0] = ABSENT
    pooled = "variance" not in parts
    if n_states > 1 and pooled and not (roles == SWITCHING).any():
        raise ValueError(
            f"With switching={switching!r} nothing in this model differs between "
            "states. Name a part that it has, such as 'intercept' or 'variance'."
        )

    is_learned = options.get("durations", "geometric") != "geometric"
    allowed = _check_mask(
        transition_mask, n_states, is_learned or bool(columns.intervals)
    )
    if is_learned:
        # A stay that ends leads elsewhere, so only an absorbing state repeats.
        np.fill_diagonal(allowed, allowed.sum(axis=1) == 1)
    elif (
        set(columns.transition) & set(columns.given)
        and n_states > 1
        and allowed.sum() == n_states
    ):
        raise ValueError(
            "transition_mask leaves each state one transition, so transition_features "
            "have nothing to drive. Drop one of the two."
        )
    start = initial
    first = np.full(n_states, 1 / n_states)
    if not isinstance(initial, str):
        start = "fixed"
        first = check_probabilities(initial, (n_states,), "initial")
    elif initial == "even" or (
        initial == "stationary" and not all_communicate(allowed)
    ):
        start = "fixed"
    return Constraints(
        roles,
        pooled,
        allowed,
        start,
        first,
        n_channels,
        order,
        alpha=float(alpha),
        stickiness=float(stickiness),
        form=form,
        n_features=len(columns.transition),
        interval=columns.intervals["usual"] if columns.intervals else 1.0,
        frozen=tuple(sorted(_check_parts(frozen, _FREEZABLE, "frozen"))),
        min_duration=_check_min_duration(min_duration, n_states, form),
        **options,
    )


def find_uncentred(constraints: Constraints, columns: Columns) -> list[int]:
    """Return the columns that cannot be centred without changing the model.

    Centring a column moves each intercept by that state's slope times the mean. So the
    intercept must be free, and must switch if the slope does. A frozen slope moves it
    by a known constant, which does no harm.
    """
    roles = constraints.roles
    if "intercept" in constraints.frozen:
        is_free = roles.any(axis=0) & ~constraints.frozen_regressors
        if is_free.any():
            return columns.channels + columns.exog
    if roles[0, 0] != SHARED:
        return columns.channels + columns.exog if roles[0, 0] == ABSENT else []
    lags, exog = np.split(
        roles == SWITCHING, [roles.shape[1] - len(columns.exog)], axis=1
    )
    return columns.channels * int(lags.any()) + columns.exog * int(exog.any())


def scale_regressors(series: Series, constraints: Constraints) -> Scaling:
    """Return a change of units that leaves the channels as they are."""
    channels = series.columns.channels
    uncentred = set(find_uncentred(constraints, series.columns)) - set(channels)
    scaling = find_scaling(series, list(uncentred))
    scaling.centre[channels] = 0.0
    scaling.scale[channels] = 1.0
    return scaling
