"""A candidate of the default search, scored so that all forms compare."""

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
from skregime.selection._checks import Shape, are_regimes, describe_noise
from skregime.selection._forms import Form


@dataclass(frozen=True)
class Trial:
    """One form with one count of states, fitted to the series of its view."""

    form: Form
    candidate: Candidate
    series: Series
    evidence: Array  # each row's log density

    @property
    def result(self) -> FitResult:
        """The fit."""
        return self.candidate.result

    @property
    def n_states(self) -> int:
        """The count of states."""
        return self.result.model.n_states

    @cached_property
    def log_likelihood(self) -> float:
        """The log density of all rows, whatever the order."""
        return float(self.evidence.sum())

    @cached_property
    def n_parameters(self) -> int:
        """The count of parameters. The logarithm is one: a power of Box and Cox."""
        size = count_parameters(self.result.model, self.result.constraints)
        return size + self.form.view.is_log

    @cached_property
    def n_rows(self) -> int:
        """The count of rows that are evidence."""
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
        """BIC with the correction of AICc, for models with few rows to a parameter."""
        spare = max(self.n_rows - self.n_parameters - 1, 1)
        size = self.n_parameters * self.n_rows / spare
        return np.log(self.n_rows) * size - 2 * self.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._criteria["aic"]

    @cached_property
    def residual_shape(self) -> Shape:
        """How its quantile residuals depart from the normal."""
        return describe_noise(self.result, self.series)

    @cached_property
    def labels(self) -> Array:
        """The state of each row."""
        bounds = self.series.layout.bounds
        return spread(self.result.path, bounds, self.result.model.n_leading)

    @cached_property
    def is_eligible(self) -> bool:
        """Whether all its states are regimes."""
        return are_regimes(self.result, self.series)


def choose(trials: Iterable[Trial | None]) -> Trial | None:
    """Return the trial of the lowest BIC among those whose states are regimes."""
    ranked = sorted(filter(None, trials), key=lambda t: (t.result.collapsed, t.bic))
    return next((trial for trial in ranked if trial.is_eligible), None)


def score_rows(model: HMM, series: Series, fallback: Array | None) -> Array:
    """Return the log density of every row, with missing lags integrated out.

    A model that cannot do so takes the `fallback` of another in those rows, less what
    it loses to that one in an average row.
    """
    if fallback is None:
        model = replace(model, gaps=Gaps(True, False, find_prior(series)))
    design = model.design(series)
    evidence = np.where(design.observed, model.filter(design).log_evidence, np.nan)
    evidence = spread(evidence, series.layout.bounds, model.n_leading, np.nan)
    if fallback is None:
        return np.nan_to_num(evidence, neginf=-np.inf)
    loss = max(np.nanmean(fallback - evidence), 0.0)
    fallback = (fallback - loss) * partly_seen_rows(series)
    return np.where(np.isnan(evidence), fallback, evidence)
