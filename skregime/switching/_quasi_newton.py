"""Fit the extended models, whose M-step has no closed form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import Bounds, minimize

from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._kernels.regression import ABSENT
from skregime.switching._coordinates import Coordinates
from skregime.switching._em import Fit, run_em
from skregime.switching._extended import ExtendedModel, extend
from skregime.switching._model import Model
from skregime.switching._problem import Problem
from skregime.switching._score import score

# Iterations of EM in intercept form that go before a search for slopes.
_HEAD_START = 12


@dataclass(frozen=True)
class ExtendedProblem(Problem):
    """A problem in Hamilton's form or with transition features."""

    @cached_property
    def basic(self) -> Problem:
        """The problem in intercept form with constant transitions, for the starts."""
        design, spec = self.design, replace(self.spec, form="intercept", n_features=0)
        lagged_exog = slice(spec.roles.shape[1], design.n_regressors)
        columns = np.delete(design.columns, lagged_exog, axis=0)
        return Problem(
            Design(columns, design.bounds, design.n_channels, design.order), spec
        )

    def thinned(self, max_rows: int, n_stretches: int) -> Problem:
        """Return the problem whole, since its first histories tie it to its rows."""
        return self

    def conform(self, model: Model) -> Model:
        """Return the nearest model that obeys the specification."""
        spec = self.spec
        slopes = np.zeros((*spec.allowed.shape, spec.n_features))
        if isinstance(model, ExtendedModel):
            slopes, typical = model.slopes, np.zeros((1, spec.n_features))
            model = replace(model, transition=model.transitions(typical)[0])
        return extend(super().conform(model), spec, slopes, np.zeros(spec.n_features))

    def from_labels(self, labels: Array, smoothing: float = 1.0) -> Model:
        """Return a start from labelled rows."""
        basic = self.basic
        model = basic.from_labels(labels, smoothing)
        if self.spec.form == "intercept":
            return self.conform(run_em(basic, model, _HEAD_START, 0.0).model)
        # The levels are those of a regression without the lags.
        roles = basic.spec.roles.copy()
        roles[:, model.lag_columns] = ABSENT
        levels = replace(basic, spec=replace(basic.spec, roles=roles)).from_labels(
            labels
        )
        weights = np.where(roles[:, None] == ABSENT, model.weights, levels.weights)
        return self.conform(replace(model, weights=weights))


def climb(problem: Problem, model: Model, max_iter: int, tol: float) -> Fit:
    """Improve a model by L-BFGS, until a step gains well under `tol` per row."""
    coordinates, n_rows = Coordinates.around(problem, model), problem.design.n_observed

    def loss(point: Array) -> tuple[float, Array]:
        model = coordinates.model(point)
        found = score(problem, model)
        return -found.objective / n_rows, -coordinates.gradient(model, found) / n_rows

    # One short step says less than a round of EM does, hence the hundredth.
    options = {"maxiter": max_iter, "ftol": tol / 100, "gtol": 0.0, "maxcor": 30}
    start, bounds = np.zeros(coordinates.size), Bounds(*coordinates.bounds().T)
    result = minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    model = coordinates.model(result.x)
    found = score(problem, model)
    gain = tol / 2 if result.status != 1 else np.inf  # 1 means out of iterations
    spikes = problem.find_spikes(model, found.sizes)
    return Fit(model, found.objective, max(result.nit, 1), gain, spikes)


def maximise(problem: Problem, model: Model, max_iter: int, tol: float) -> Fit:
    """Maximise the likelihood by the method that suits the problem."""
    return (climb if problem.spec.is_extended else run_em)(
        problem, model, max_iter, tol
    )
