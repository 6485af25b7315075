"""A fit of the default search, scored so that all specifications are comparable."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skregime._core.criteria import information_criteria
from skregime._core.design import partly_seen_rows, spread
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.fit.parametrization import count_parameters
from skregime._hmm.fit.result import FitResult
from skregime._hmm.missing import Gaps, find_prior
from skregime._hmm.model import HMM
from skregime.selection._candidates import Candidate
from skregime.selection._checks import Normality, are_regimes, check_normality
from skregime.selection._specifications import Specification


@dataclass(frozen=True)
class Trial:
    """A fit of one specification with one number of states."""

    spec: Specification
    candidate: Candidate
    series: Series
    log_densities: Array  # of each row, given the earlier rows

    @property
    def result(self) -> FitResult:
        """The fit."""
        return self.candidate.result

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.result.model.n_states

    @cached_property
    def log_likelihood(self) -> float:
        """The log density of all rows, whatever the order."""
        return float(self.log_densities.sum())

    @cached_property
    def n_parameters(self) -> int:
        """The number of parameters. A log transform counts as a Box-Cox parameter."""
        size = count_parameters(self.result.model, self.result.constraints)
        return size + self.spec.preprocessing.is_log

    @cached_property
    def n_rows(self) -> int:
        """The number of rows with at least one observed value."""
        return int(partly_seen_rows(self.series).sum())

    @cached_property
    def _criteria(self) -> dict[str, float]:
        return information_criteria(self.log_likelihood, self.n_parameters, self.n_rows)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._criteria["bic"]

    @property
    def corrected_bic(self) -> float:
        """BIC with the small-sample correction of AICc."""
        degrees_of_freedom = max(self.n_rows - self.n_parameters - 1, 1)
        size = self.n_parameters * self.n_rows / degrees_of_freedom
        return np.log(self.n_rows) * size - 2 * self.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._criteria["aic"]

    @cached_property
    def normality(self) -> Normality:
        """How its quantile residuals depart from the normal."""
        return check_normality(self.result, self.series)

    @cached_property
    def labels(self) -> Array:
        """The state of each row."""
        bounds = self.series.layout.bounds
        return spread(self.result.path, bounds, self.result.model.n_leading)

    @cached_property
    def has_only_regimes(self) -> bool:
        """Whether all its states are regimes."""
        return are_regimes(self.result, self.series)


def choose_trial(trials: Iterable[Trial | None]) -> Trial | None:
    """Return the trial of the lowest BIC among those whose states are regimes."""
    ranked = sorted(filter(None, trials), key=lambda t: (t.result.collapsed, t.bic))
    return next((trial for trial in ranked if trial.has_only_regimes), None)


def score_rows(model: HMM, series: Series, fallback: Array | None) -> Array:
    """Return the log density of every row, with missing lags integrated out.

    Hamilton's form cannot integrate them out. In those rows it takes the log densities
    of another model, `fallback`, less that model's mean advantage in the other rows.
    """
    if fallback is None:
        model = replace(model, gaps=Gaps(True, False, find_prior(series)))
    design = model.design(series)
    log_densities = np.where(design.observed, model.filter(design).log_evidence, np.nan)
    log_densities = spread(log_densities, series.layout.bounds, model.n_leading, np.nan)
    if fallback is None:
        return np.nan_to_num(log_densities, neginf=-np.inf)
    loss = max(np.nanmean(fallback - log_densities), 0.0)
    fallback = (fallback - loss) * partly_seen_rows(series)
    return np.where(np.isnan(log_densities), fallback, log_densities)
