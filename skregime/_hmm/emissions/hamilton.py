"""Hamilton's (1989) form: an autoregression on deviations from a switching mean.

A row then depends on the states of its lags too. With a history of ``order + 1`` states
as the hidden state, it is an ordinary regression again.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from skregime._core.design import Design, check_width, make_design
from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_HISTORIES, MAX_WIDTH, check_limit
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.gaussian import Gaussian
from skregime._hmm.family import add_by_state
from skregime._hmm.missing import Gaps
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.regression import ABSENT


@lru_cache(maxsize=16)
def _histories(n_states: int, order: int) -> Array:
    """Return the states in each history, ``(n_hidden, order + 1)``, latest first."""
    numbers = np.arange(n_states ** (order + 1))[:, None]
    return numbers // n_states ** np.arange(order + 1) % n_states


def _with_lags(exog: Array, order: int) -> Array:
    return np.hstack([np.roll(exog, lag, axis=0) for lag in range(order + 1)])


def _without_lags(roles: Array, n_exog: int) -> Array:
    roles = roles.copy()
    roles[:, 1 : roles.shape[1] - n_exog] = ABSENT
    return roles


@dataclass(frozen=True)
class Hamilton(Gaussian):
    """The weights of the constant and the regressors give each state's mean."""

    form = "mean"
    has_m_step = False  # the means and the AR coefficients multiply one another
    can_marginalize = False  # a filter per history cannot run through a gap
    can_skip_rows = False  # a sequence's first history is tied to its first rows

    @property
    def memory(self) -> int:
        return self.order

    @property
    def _mean_weights(self) -> Array:
        return np.delete(self.weights, self.lag_columns, axis=2)

    @property
    def _lag_weights(self) -> Array:
        """Each state's AR coefficients, ``(K, order, d, d)``."""
        shape = self.n_states, self.n_channels, self.order, self.n_channels
        return self.weights[:, :, self.lag_columns].reshape(shape).swapaxes(1, 2)

    @classmethod
    def check_constraints(cls, constraints: Constraints, columns: Columns) -> None:
        check_width(constraints.order, columns)
        order, cure = constraints.order, "Lower the order, or use form='intercept'."
        what = "With form='mean', n_states ** (order + 1)"
        check_limit(what, constraints.n_states ** (order + 1), MAX_HISTORIES, cure)
        what = "With form='mean', the count of lagged regressors"
        check_limit(what, order * len(columns.exog), MAX_WIDTH, cure)

    @classmethod
    def _find_uncentred(cls, constraints: Constraints, columns: Columns) -> list[int]:
        # The lags are centred too, so any shift of theirs cancels.
        roles = _without_lags(constraints.roles, len(columns.exog))
        return super()._find_uncentred(replace(constraints, roles=roles), columns)

    @classmethod
    def make_design(
        cls, series: Series, order: int, n_states: int, gaps: Gaps
    ) -> Design:
        exog = _with_lags(series.exog, order)
        return make_design(series, order, n_states, exog, n_states ** (order + 1))

    def log_density(self, design: Design, out: Array) -> None:
        self.by_history().log_density(design, out)

    def measure(self, design: Design, out: Array) -> Array:
        return self.by_history().measure(design, out)

    @classmethod
    def simplify(cls, training: TrainingSet) -> TrainingSet:
        design, constraints = training.design, training.constraints
        lagged_exog = slice(constraints.roles.shape[1], design.n_regressors)
        design = replace(design, columns=np.delete(design.columns, lagged_exog, axis=0))
        return TrainingSet(
            design, replace(constraints, family=Gaussian.name, form=Gaussian.form)
        )

    @classmethod
    def initialise(cls, training: TrainingSet, proba: Array) -> Self:
        """Take the means from a regression without the lags."""
        training = cls.simplify(training)
        constraints, full = training.constraints, Gaussian.initialise(training, proba)
        n_exog = constraints.roles.shape[1] - full.lag_columns.stop
        roles = _without_lags(constraints.roles, n_exog)
        training = replace(training, constraints=replace(constraints, roles=roles))
        means = Gaussian.initialise(training, proba).weights
        weights = np.where(roles[:, None] == ABSENT, full.weights, means)
        return cls.from_regression(weights, full.cholesky, full.order)

    def _to_state_weights(self, by_history: Array) -> Array:
        states = _histories(self.n_states, self.order)
        (_, d, width) = self.weights.shape
        means, lags, n_hidden = self._mean_weights, self.lag_columns, len(states)
        # The gradient by each lag's term, coef @ mean, which enters with a minus.
        by_term = np.empty((n_hidden, self.order, d, means.shape[2]))
        by_term[..., 0] = -by_history[:, None, :, 0]
        shape = n_hidden, d, self.order, means.shape[2] - 1
        by_term[..., 1:] = -by_history[:, :, width:].reshape(shape).swapaxes(1, 2)

        own = by_history[:, :, :width].copy()
        by_coef = by_term @ means[states[:, 1:]].swapaxes(2, 3)
        own[:, :, lags] += by_coef.swapaxes(1, 2).reshape(n_hidden, d, -1)
        gradient, by_mean = add_by_state(own, self.n_states), np.zeros(means.shape)
        by_past_mean = self._lag_weights[states[:, 0]].swapaxes(2, 3) @ by_term
        np.add.at(by_mean, states[:, 1:], by_past_mean)
        gradient[:, :, 0] += by_mean[:, :, 0]
        gradient[:, :, lags.stop :] += by_mean[:, :, 1:]
        return gradient

    def _shift_of_intercept(self, by_regressor: Array) -> Array:
        # The lags are measured from their own means.
        return by_regressor[:, :, self.order * self.n_channels :].sum(axis=2)

    def by_history(self) -> Gaussian:
        states = _histories(self.n_states, self.order)
        weights, latest = self.weights[states[:, 0]], states[:, 0]
        past = -self._lag_weights[latest] @ self._mean_weights[states[:, 1:]]
        weights[:, :, 0] += past[..., 0].sum(axis=1)
        lagged = past[..., 1:].swapaxes(1, 2).reshape(*weights.shape[:2], -1)
        weights = np.ascontiguousarray(np.concatenate([weights, lagged], axis=2))
        return Gaussian(weights, self.order, self.cholesky[latest])

    def lag_exog(self, exog: Array) -> Array:
        return _with_lags(exog, self.order)
