"""The members with several states: Markov-switching autoregressions."""

from dataclasses import dataclass
from typing import Self

import numpy as np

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
from skregime.sktime._automatic.member import Components, Member, damp_drift
from skregime.sktime._automatic.series import ONE_CHANNEL, as_series, interpolate

# The fits are averaged, so they need not be exact.
_MAX_ITER, _TOL, _N_INIT = 100, 1e-4, 3

# These pseudo-counts of self-transitions keep a state from fitting only a few rows.
_STICKINESS = 5.0


@dataclass(frozen=True, kw_only=True)
class Regimes(Member):
    """An autoregression whose states share the lag coefficients, so none explodes."""

    kind = "regimes"

    weights: Array  # the regression coefficients of each state, intercept first
    cholesky: Array
    transition_matrix: Array
    initial: Array
    mean_variance: float

    @classmethod
    def fit(
        cls,
        values: Array,
        switching: tuple[str, ...],
        n_states: int,
        seed: int,
        like: Autoregression | None = None,
    ) -> Self | None:
        """Fit a switching version of `like`, or of white noise if that is None.

        Returns None if a state collapses or the fit is explosive.
        """
        order, is_differenced = (
            (like.order, like.is_differenced) if like else (0, False)
        )
        series = as_series(values, is_differenced)
        constraints = make_constraints(
            ONE_CHANNEL, n_states, order, switching=switching, stickiness=_STICKINESS
        )
        settings = Settings(_MAX_ITER, _TOL, n_init=_N_INIT, random_state=seed)
        result = fit_hmm(series, [constraints], settings)
        weights, cholesky = result.model.emissions.as_regression()
        if result.collapsed or largest_root(weights[0, 0, 1:]) >= 1:
            return None
        return cls(
            order=order,
            n_states=n_states,
            is_differenced=is_differenced,
            n_parameters=count_parameters(result.model, constraints),
            weights=weights,
            cholesky=cholesky,
            transition_matrix=result.model.chain.matrix,
            initial=result.model.chain.initial,
            mean_variance=like.mean_variance if like else 0.0,
        )

    def _make_model(self) -> HMM:
        emissions = Regression.normal(self.weights, self.order, self.cholesky)
        return HMM(MarkovChain(self.transition_matrix, self.initial), emissions)

    def predict_in_sample(self, values: Array) -> Components:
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
        """Return the distribution of the next rows, with a component for each state."""
        model = self._make_model()
        last = model.filter(model.design(as_series(values, self.is_differenced))).last
        modelled = as_series(interpolate(values), self.is_differenced).table
        origin = Origin(modelled[len(modelled) - self.order :], last, {})
        future = np.empty((len(persistence), 1))
        horizon = make_horizon(model, origin, future, ONE_CHANNEL)
        mixture = propagate(horizon, int(self.is_differenced), self.n_states)
        means, variances = mixture.means[:, :, 0], mixture.variances[:, :, 0]
        if not self.is_differenced:
            return Components(mixture.weights, means, variances + self.mean_variance)
        lags = self.weights[0, 0, 1:]
        drift = self.initial @ self.weights[:, 0, 0] / (1 - lags.sum())
        forecast = Components(mixture.weights, means + values[-1], variances)
        return damp_drift(forecast, drift, self.mean_variance, persistence)
