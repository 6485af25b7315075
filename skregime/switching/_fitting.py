"""The fit that the estimators with restarts have in common."""

from abc import abstractmethod
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skregime._core.checks import COUNT
from skregime._core.design import Design
from skregime._core.input import Columns, Series
from skregime._core.parallel import JOBS_CONSTRAINT, SEED_CONSTRAINT, make_generator
from skregime._core.scaling import Scaling
from skregime._core.sklearn import StrOptions
from skregime._core.typing import Array
from skregime.switching._base import RegimeEstimator
from skregime.switching._em import Fit
from skregime.switching._labels import rank_states, read_labels
from skregime.switching._model import Model
from skregime.switching._posing import pose
from skregime.switching._problem import Problem
from skregime.switching._quasi_newton import maximise
from skregime.switching._search import Search, continue_from, find_best
from skregime.switching._specification import Specification
from skregime.switching._starts import plan_starts, split_starts
from skregime.switching._units import to_standard_units, to_user_units

_STRUCTURE = ("order", "form", "family", "n_features")

FEATURES_CONSTRAINT = ["array-like", str, Integral, None]


class RestartedEstimator(RegimeEstimator):
    """A regime estimator that iterates from several starts and keeps the best."""

    _parameter_constraints: ClassVar[dict] = {
        "n_states": [COUNT],
        "switching": ["array-like", str, set, frozenset],
        "max_iter": [COUNT],
        "n_init": [COUNT],
        "init": [
            StrOptions({"auto", "windows", "nearest-mean", "random", "three-step"}),
            "array-like",
        ],
        "warm_start": ["boolean"],
        "n_jobs": JOBS_CONSTRAINT,
        "random_state": SEED_CONSTRAINT,
        "verbose": ["verbose"],
    }

    max_iter: int
    tol: float
    n_init: int
    init: Any
    warm_start: bool
    n_jobs: int | None
    verbose: int

    @abstractmethod
    def _specify(self, columns: Columns) -> Specification:
        """Translate the constructor's arguments."""

    def _adopt(self, model: Model) -> Self:
        """Become fitted, with a model that the user gave."""
        n_exog = model.weights.shape[2] - model.lag_columns.stop
        columns = Columns.plain(model.n_channels, n_exog)
        if n_exog:
            self.set_params(exog_features=columns.exog)
        self.n_features_in_ = len(columns.names)
        self._store(model, self._specify(columns), columns)
        return self

    def _get_search(self) -> Search:
        settings = self.random_state, self.n_jobs, bool(self.verbose)
        return Search(self.max_iter, self.tol, *settings, maximise)

    def _given_start(
        self, series: Series, problem: Problem, scaling: Scaling, warm: bool
    ) -> Model | None:
        """Return the user's own start, which also fixes the states' numbers."""
        spec = problem.spec
        if warm:
            model = self._get_model()
            shape = (spec.n_states, spec.n_channels, spec.roles.shape[1])
            last = Specification(**self._spec)
            same = all(
                getattr(last, name) == getattr(spec, name) for name in _STRUCTURE
            )
            if hasattr(self, "labels_"):  # given parameters have no columns yet
                same &= self._columns["channels"] == series.columns.channels
            if model.weights.shape != shape or not same:
                raise ValueError(
                    "warm_start=True needs the states, order, form, family and columns "
                    "of the last fit. To change them, set warm_start=False."
                )
            return problem.conform(to_standard_units(model, scaling, series.columns))
        if isinstance(self.init, str):
            return None
        labels = read_labels(self.init, series, spec.n_states, spec.order)
        return problem.from_labels(labels)

    def _refit(self, series: Series) -> list[Warning]:
        return self._fit_series(series, warm=True)

    def _fit_series(self, series: Series, warm: bool = False) -> list[Warning]:
        warm = warm or (self.warm_start and hasattr(self, "n_states_"))
        spec = self._specify(series.columns)
        problem, scaling = pose(series, spec)
        given = self._given_start(series, problem, scaling, warm)
        search = self._get_search()
        if given is not None:
            fit = continue_from(problem, given, search)
        else:
            n_init = self.n_init if spec.n_states > 1 else 1
            fit = find_best(problem, plan_starts(self.init, n_init, problem), search)
        return self._keep(series, problem, scaling, fit, renumber=given is None)

    def _refit_from_splits(self, series: Series, smaller: Model) -> list[Warning]:
        """Set the present fit against starts that split a state of `smaller`."""
        problem, scaling = pose(series, self._specify(series.columns))
        own, smaller = (
            to_standard_units(model, scaling, series.columns)
            for model in (self._get_model(), smaller)
        )
        splits = split_starts(problem, smaller, make_generator(self.random_state))
        fit = find_best(problem, [own, *splits], self._get_search())
        return self._keep(series, problem, scaling, fit, renumber=True)

    def _keep(
        self,
        series: Series,
        problem: Problem,
        scaling: Scaling,
        fit: Fit,
        renumber: bool,
    ) -> list[Warning]:
        """Store a fit in the user's units."""
        spec, at_floor = problem.spec, problem.at_floor(fit.model)
        model = to_user_units(fit.model, scaling, series.columns)
        design = model.design(series)
        path = self._decode(model, design)
        states = rank_states(design, path, spec.n_states)
        if renumber and spec.is_symmetric(states):
            model, at_floor = model.select(states), at_floor[states]
            path = self._decode(model, design)  # ties may now break another way
        self._store(model, spec, series.columns)
        self._store_training(series, design, path)
        self.n_iter_, self._collapsed = fit.n_iter, fit.spiked
        self.converged_ = bool(fit.gain < self._get_search().tol)
        return review(fit, self.converged_, design, path, at_floor)


def review(
    fit: Fit, converged: bool, design: Design, path: Array, at_floor: Array
) -> list[Warning]:
    """Return what the user should know about a fit."""
    notes, sizes = [], np.bincount(path, design.columns[0], len(at_floor))
    if not converged:
        notes.append(
            f"The fit did not converge in {fit.n_iter} iterations. Raise max_iter, "
            "or ask for fewer states."
        )
    if not sizes.all():
        notes.append(
            f"States {np.flatnonzero(sizes == 0).tolist()} are empty: no row is "
            "labelled with them. The data may hold fewer states than n_states."
        )
    if len(exact := np.flatnonzero(at_floor.any(axis=1))):
        notes.append(
            f"The variance of states {exact.tolist()} rests on its floor, so the "
            "likelihood means little. Look for constant runs, a channel that repeats "
            "another, or a trend or wild value that dwarfs the noise."
        )
    elif fit.spiked and fit.model.family == "bernoulli":
        notes.append(
            "In every start a class came to hold only zeros or only ones, so the "
            "labels copy the data. Ask for fewer states, with the Viterbi decoder."
        )
    elif fit.spiked:
        notes.append(
            "In every start a state collapsed onto a few rows or tied values, so its "
            "variance was held up. Ask for fewer states, or leave 'variance' out of "
            "switching."
        )
    return [ConvergenceWarning(note) for note in notes]
