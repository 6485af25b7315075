"""The members with several states: Markov-switching autoregressions."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array
from skregime._hmm.chain.markov import MarkovChain
from skregime._hmm.constraints import make_constraints
from skregime._hmm.emissions.regression import Regression
from skregime._hmm.fit.estimation import fit_hmm
from skregime._hmm.fit.parametrization import count_parameters
from skregime._hmm.fit.restarts import Settings
from skregime._hmm.forecast.horizon import make_horizon
from skregime._hmm.forecast.origin import Origin
from skregime._hmm.forecast.propagate import propagate
from skregime._hmm.forecast.rolling import predict_each_row
from skregime._hmm.model import HMM
from skregime.sktime._automatic.linear import Autoregression, largest_root
from skregime.sktime._automatic.medians import interpolate
from skregime.sktime._automatic.member import Components, Member, damp_drift

_COLUMNS = Columns.plain(1)

# The fits are averaged, so they need not be exact.
_MAX_ITER, _TOL, _N_INIT = 100, 1e-4, 3

# This many extra stays keep a state from being spent on a few rows.
_STICKINESS = 5.0


def as_series(values: Array, is_differenced: bool) -> Series:
    """Return the values, or their differences, as a series of one channel."""
    modelled = np.diff(values) if is_differenced else values
    return Series(modelled[:, None], _COLUMNS, Layout.single(len(modelled)))


@dataclass(frozen=True, kw_only=True)
class Regimes(Member):
    """States that share their lags, so that none can be explosive on its own."""

    weights: Array
    cholesky: Array
    transition_matrix: Array
    initial: Array
    mean_variance: float

    @classmethod
    def fit(
        cls,
        values: Array,
        like: Autoregression,
        switching: tuple[str, ...],
        n_states: int,
        seed: int,
    ) -> Self | None:
        """Give states to an autoregression; None if they degenerate."""
        series, order = as_series(values, like.is_differenced), like.order
        constraints = make_constraints(
            _COLUMNS, n_states, order, switching=switching, stickiness=_STICKINESS
        )
        settings = Settings(_MAX_ITER, _TOL, n_init=_N_INIT, random_state=seed)
        result = fit_hmm(series, [constraints], settings)
        weights, cholesky = result.model.emissions.as_regression()
        if result.collapsed or largest_root(weights[0, 0, 1:]) >= 1:
            return None
        return cls(
            order=order,
            n_states=n_states,
            is_differenced=like.is_differenced,
            n_parameters=count_parameters(result.model, constraints),
            weights=weights,
            cholesky=cholesky,
            transition_matrix=result.model.chain.matrix,
            initial=result.model.chain.initial,
            mean_variance=like.mean_variance,
        )

    def _make_model(self) -> HMM:
        emissions = Regression.normal(self.weights, self.order, self.cholesky)
        return HMM(MarkovChain(self.transition_matrix, self.initial), emissions)

    def predict_seen(self, values: Array) -> Components:
        """Return the distribution of each row; NaN where a lag is unknown."""
        series = as_series(values, self.is_differenced)
        forecast = predict_each_row(self._make_model(), series)
        parts = forecast.weights, forecast.means[:, :, 0], forecast.variances[:, :, 0]
        if not self.is_differenced:
            return Components(*parts)
        weights, means, variances = (np.vstack([part[:1], part]) for part in parts)
        means += np.append(np.nan, values[:-1])[:, None]
        return Components(weights, means, variances)

    def predict_ahead(self, values: Array, persistence: Array) -> Components:
        """Return the distribution of the next rows, by their latest state."""
        model = self._make_model()
        last = model.filter(model.design(as_series(values, self.is_differenced))).last
        modelled = as_series(interpolate(values), self.is_differenced).table
        origin = Origin(modelled[len(modelled) - self.order :], last, {})
        future = np.empty((len(persistence), 1))
        horizon = make_horizon(model, origin, future, _COLUMNS)
        mixture = propagate(horizon, int(self.is_differenced), self.n_states)
        means, variances = mixture.means[:, :, 0], mixture.variances[:, :, 0]
        if not self.is_differenced:
            return Components(mixture.weights, means, variances + self.mean_variance)
        lags = self.weights[0, 0, 1:]
        drift = self.initial @ self.weights[:, 0, 0] / (1 - lags.sum())
        forecast = Components(mixture.weights, means + values[-1], variances)
        return damp_drift(forecast, drift, self.mean_variance, persistence)
