"""Hamilton's form, and transitions that features drive.

In Hamilton's form a row depends on the states of its lags too. With a history of
``order + 1`` states as the hidden state, it is an ordinary regression again.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from skregime._core.design import Design, count_leading, make_design, modelled_rows
from skregime._core.input import Series
from skregime._core.limits import check_cells
from skregime._core.typing import Array
from skregime._kernels.transitions import stationary
from skregime.switching._model import Model, Posterior
from skregime.switching._specification import Specification

# The odds of an allowed move against the likeliest never fall below exp of this.
_LEAST_LOG_ODDS = -60.0


@dataclass(frozen=True)
class ExtendedDesign(Design):
    """A design with transition features, and in Hamilton's form lagged regressors."""

    features: Array  # (n_rows, n_features)
    opening: Array  # (n_sequences, order + 1, n_features), to the first modelled row


@lru_cache(maxsize=16)
def histories(n_states: int, order: int) -> Array:
    """Return the states in each history, ``(n_hidden, order + 1)``, latest first."""
    return (
        np.arange(n_states ** (order + 1))[:, None]
        // n_states ** np.arange(order + 1)
        % n_states
    )


def _with_lags(exog: Array, order: int) -> Array:
    return np.hstack([np.roll(exog, lag, axis=0) for lag in range(order + 1)])


def extend_design(
    series: Series, order: int, n_states: int, form: str
) -> ExtendedDesign:
    """Lay out a series for an extended model."""
    columns, bounds = series.columns, series.layout.bounds
    features = series.table[:, columns.transition]
    if columns.transition:
        check_cells(
            "the transitions", 4 * len(features) * n_states**2, "Use fewer states."
        )
    if form == "mean":
        table = np.hstack([series.values, _with_lags(series.exog, order)])
        n_channels, n_states = len(columns.channels), n_states ** (order + 1)
        plain = columns.plain(n_channels, table.shape[1] - n_channels)
        series = replace(series, table=table, columns=plain)
    steps = np.minimum(np.arange(order + 1), count_leading(bounds, order)[:, None])
    design = make_design(series, order, n_states)
    parts = design.columns, design.bounds, design.n_channels, order
    opening = features[bounds[:-1, None] + steps]
    return ExtendedDesign(*parts, features[modelled_rows(bounds, order)], opening)


@dataclass(frozen=True, kw_only=True)
class ExtendedModel(Model):
    """A model in either form, whose `transition` holds at the `typical` features."""

    form: str
    slopes: Array  # (K, K, n_features), of the log odds
    typical: Array  # (n_features,); they also stand in for missing ones
    starts_stationary: bool

    @property
    def depth(self) -> int:
        """How many earlier states a row depends on."""
        return self.order if self.form == "mean" else 0

    @property
    def n_hidden(self) -> int:
        """The number of histories."""
        return self.n_states ** (self.depth + 1)

    @property
    def levels(self) -> Array:
        """Each state's weights of the constant and the regressors."""
        return np.delete(self.weights, self.lag_columns, axis=2)

    @property
    def lag_weights(self) -> Array:
        """Each state's AR coefficients, ``(K, order, d, d)``."""
        n_states, d = self.n_states, self.n_channels
        lags = self.weights[:, :, self.lag_columns]
        return lags.reshape(n_states, d, self.order, d).swapaxes(1, 2)

    def select(self, states: Array) -> Self:
        """Return the model with its states in another order."""
        return replace(
            super().select(states), slopes=self.slopes[np.ix_(states, states)]
        )

    def design(self, series: Series) -> Design:
        """Lay out a series for this model."""
        return extend_design(series, self.order, self.n_states, self.form)

    def lag_exog(self, exog: Array) -> Array:
        """Return the regressors, in Hamilton's form with their lags."""
        return _with_lags(exog, self.depth)

    def emissions(self) -> tuple[Array, Array]:
        """Return the weights and the noise factor of each history."""
        states = histories(self.n_states, self.depth)
        weights, latest = self.weights[states[:, 0]], states[:, 0]
        if self.depth:
            past = -self.lag_weights[latest] @ self.levels[states[:, 1:]]
            weights[:, :, 0] += past[..., 0].sum(axis=1)
            lagged = past[..., 1:].swapaxes(1, 2).reshape(*weights.shape[:2], -1)
            weights = np.concatenate([weights, lagged], axis=2)
        return np.ascontiguousarray(weights), self.cholesky[latest]

    def offsets(self, features: Array) -> Array:
        """Return how far features are from the typical ones."""
        return np.nan_to_num(features - self.typical)

    @cached_property
    def _log_transition(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.transition)

    def transitions(self, features: Array) -> Array:
        """Return the matrix that leads into each row, or a single one for all."""
        if not len(self.typical):
            return self.transition[None]
        logits = self._log_transition + np.einsum(
            "ijr,tr->tij", self.slopes, self.offsets(features)
        )
        logits = (logits - logits.max(axis=2, keepdims=True)).clip(_LEAST_LOG_ODDS)
        odds = np.exp(logits) * (self.transition > 0)
        return np.ascontiguousarray(odds / odds.sum(axis=2, keepdims=True))

    def opening_transitions(self, features: Array) -> list[Array]:
        """Return the matrices into the rows of the first history, oldest first."""
        rows = range(self.order - self.depth, self.order + 1)
        return [self.transitions(features[:, row]) for row in rows]

    def start(self, features: Array) -> Array:
        """Return the probabilities of the first history, by sequence or for all."""
        first, *later = self.opening_transitions(features)
        proba = self.initial[None]
        if self.starts_stationary and len(self.typical):
            proba = np.array([stationary(matrix) for matrix in first])
        for matrices in later:
            joint = proba.reshape(len(proba), -1, self.n_states, 1) * matrices[:, None]
            proba = joint.reshape(len(joint), -1)
        return proba

    def chain(self, design: Design) -> tuple[Array, Array]:
        """Return `start` and `transitions` for a design."""
        assert isinstance(design, ExtendedDesign)
        return self.start(design.opening), self.transitions(design.features)

    def smooth(self, design: Design, out: Array) -> Posterior:
        """Write each row's probabilities of the histories, given all rows, to `out`."""
        return self.smooth_in_logs(design, out)


def extend(
    model: Model, spec: Specification, slopes: Array, typical: Array
) -> ExtendedModel:
    """Return a model in the specification's form, with slopes for its transitions."""
    parts = model.weights, model.cholesky, model.transition, model.initial, model.order
    return ExtendedModel(
        *parts,
        form=spec.form,
        slopes=slopes,
        typical=typical,
        starts_stationary=spec.start == "stationary",
    )


def reference_moves(allowed: Array) -> Array:
    """Return the move that each row's odds are against: staying, if it may."""
    return (allowed * (1 + np.eye(len(allowed)))).argmax(axis=1)


def against_reference(slopes: Array, allowed: Array) -> Array:
    """Return the same slopes, with zero for the reference and the forbidden moves."""
    reference = slopes[np.arange(len(slopes)), reference_moves(allowed)]
    return np.where(allowed[:, :, None], slopes - reference[:, None], 0.0)
