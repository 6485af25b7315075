"""Hamilton's (1989) form: an autoregression on deviations from a switching mean.

A row then depends on the states of its lags too. With a history of ``order + 1`` states
as the hidden state, it is an ordinary regression again.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Self

import numpy as np

from skregime._core.design import Design, check_width
from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_HISTORIES, MAX_WIDTH, check_limit
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.base import add_by_state
from skregime._hmm.emissions.constant_scale import ConstantScale
from skregime._hmm.emissions.least_squares import fit_regression
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.emissions.noise.normal import Normal
from skregime._hmm.emissions.regression import Regression
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.regression import ABSENT


@lru_cache(maxsize=16)
def _histories(n_states: int, order: int) -> Array:
    """Return the states in each history, ``(n_hidden, order + 1)``, latest first."""
    numbers = np.arange(n_states ** (order + 1))[:, None]
    return numbers // n_states ** np.arange(order + 1) % n_states


def _without_lags(constraints: Constraints) -> Constraints:
    roles = constraints.roles.copy()
    roles[:, 1 : 1 + constraints.order * constraints.n_channels] = ABSENT
    return replace(constraints, roles=roles)


class Hamilton(ConstantScale):
    """The weights of the constant and the regressors give each state's mean.

    There is no M-step, because the means and the AR coefficients multiply one another.
    """

    name = "hamilton"
    priority = 3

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

    @property
    def _hidden_noise(self) -> Elliptical:
        return self.noise.apply(lambda a: a[_histories(len(a), self.order)[:, 0]])

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        return constraints.form == "mean"

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        if not issubclass(noise, Elliptical):
            raise ValueError(
                "form='mean' adds noise to a switching mean, which "
                f"family={noise.name!r} does not do. Use form='intercept'."
            )
        if constraints.missing == "marginalize":
            raise ValueError(
                "With form='mean' a row depends on the states of its lags, which "
                "missing='marginalize' does not track. Use missing='skip' or another "
                "form."
            )
        order = constraints.order
        check_width(order, columns)
        cure = "Lower the order, or use form='intercept'."
        what = "With form='mean', n_states ** (order + 1)"
        check_limit(what, constraints.n_states ** (order + 1), MAX_HISTORIES, cure)
        what = "With form='mean', the count of lagged regressors"
        check_limit(what, order * len(columns.exog), MAX_WIDTH, cure)

    def find_scaling(self, series: Series, constraints: Constraints) -> Scaling:
        # The lags are measured from their own means, so any shift of theirs cancels.
        return super().find_scaling(series, _without_lags(constraints))

    def log_density(self, design: Design, out: Array) -> None:
        self.expand().log_density(design, out)

    def measure(self, design: Design, out: Array) -> Array:
        return self.expand().measure(design, out)

    def simplify(self, training: TrainingSet) -> TrainingSet:
        design = training.design
        lagged_exog = slice(self.weights.shape[2], design.n_regressors)
        columns = np.delete(design.columns, lagged_exog, axis=0)
        return TrainingSet(
            replace(design, columns=columns, memory=0),
            replace(training.constraints, family=Normal.name, form="intercept"),
        )

    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        """Take the means from a regression without the lags."""
        simple = self.simplify(training)
        weights, cholesky = fit_regression(simple, proba)
        no_lags = _without_lags(simple.constraints)
        means = fit_regression(TrainingSet(simple.design, no_lags), proba)[0]
        weights = np.where(no_lags.roles[:, None] == ABSENT, weights, means)
        return self.from_regression(weights, cholesky)

    def _to_state_weights(self, by_hidden: Array) -> Array:
        states = _histories(self.n_states, self.order)
        _, d, width = self.weights.shape
        means = self._mean_weights
        lags = self.lag_columns
        n_hidden = len(states)
        # The gradient by each lag's term, coef @ mean, which enters with a minus.
        by_term = np.empty((n_hidden, self.order, d, means.shape[2]))
        by_term[..., 0] = -by_hidden[:, None, :, 0]
        shape = n_hidden, d, self.order, means.shape[2] - 1
        by_term[..., 1:] = -by_hidden[:, :, width:].reshape(shape).swapaxes(1, 2)

        direct = by_hidden[:, :, :width].copy()
        by_coef = by_term @ means[states[:, 1:]].swapaxes(2, 3)
        direct[:, :, lags] += by_coef.swapaxes(1, 2).reshape(n_hidden, d, -1)
        gradient = add_by_state(direct, self.n_states)
        by_mean = np.zeros(means.shape)
        by_past_mean = self._lag_weights[states[:, 0]].swapaxes(2, 3) @ by_term
        np.add.at(by_mean, states[:, 1:], by_past_mean)
        gradient[:, :, 0] += by_mean[:, :, 0]
        gradient[:, :, lags.stop :] += by_mean[:, :, 1:]
        return gradient

    def _shift_of_intercept(self, by_regressor: Array) -> Array:
        # The lags are measured from their own means.
        return by_regressor[:, :, self.order * self.n_channels :].sum(axis=2)

    def expand(self) -> Regression:
        states = _histories(self.n_states, self.order)
        latest = states[:, 0]
        weights = self.weights[latest]
        past = -self._lag_weights[latest] @ self._mean_weights[states[:, 1:]]
        weights[:, :, 0] += past[..., 0].sum(axis=1)
        lagged = past[..., 1:].swapaxes(1, 2).reshape(*weights.shape[:2], -1)
        weights = np.ascontiguousarray(np.concatenate([weights, lagged], axis=2))
        return Regression(
            weights, self.order, self._hidden_noise, self.cholesky[latest]
        )
