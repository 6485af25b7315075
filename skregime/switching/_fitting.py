"""The fit that the estimators with restarts have in common."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from inspect import signature
from numbers import Integral
from typing import Any, ClassVar, Self

from skregime._core.checks import COUNT
from skregime._core.input import Columns, read_series
from skregime._core.parallel import JOBS_CONSTRAINT, SEED_CONSTRAINT
from skregime._core.sklearn import StrOptions
from skregime._core.typing import Array, Data
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions import find_family
from skregime._hmm.fit.estimation import fit_hmm
from skregime._hmm.fit.restarts import Settings
from skregime._hmm.fit.result import FittedModel
from skregime._hmm.model import HMM
from skregime.switching._base import FitFunction, RegimeEstimator

FEATURES_CONSTRAINT = ["array-like", str, Integral, None]

# What a warm start cannot change, besides the shape of the coefficients.
_STRUCTURE = ("n_channels", "order", "form", "family", "n_features")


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

    # Whether the last fit forbade moves because its start gave them no probability.
    _mask_is_inherited = False

    n_states: int
    max_iter: int
    tol: float
    n_init: int
    init: Any
    warm_start: bool
    n_jobs: int | None
    verbose: int

    @abstractmethod
    def _make_constraints(self, columns: Columns, mask: Array | None) -> Constraints:
        """Translate the arguments that shape the model, with this transition mask."""

    def _make_settings(self) -> Settings:
        """Translate the arguments that shape the search."""
        shared = self.init, self.n_init, self.random_state, self.n_jobs
        return Settings(
            self.max_iter, getattr(self, "tol", 0.0), *shared, bool(self.verbose)
        )

    def _get_mask(self) -> Array | None:
        return getattr(self, "transition_mask", None)

    def _fit(self, X: Data, groups: Data) -> list[Warning]:
        series = read_series(X, groups, estimator=self)
        is_warm = self.warm_start and hasattr(self, "n_states_")
        start = self._get_fitted() if is_warm else None
        inherited = None if start is None else self._inherit_mask(start)
        mask = self._get_mask() if inherited is None else inherited
        constraints = self._make_constraints(series.columns, mask)
        if start is not None:
            self._check_warm_start(start, constraints, series.columns)
        settings, decode = self._make_settings(), self._get_decoder()
        result = fit_hmm(series, constraints, settings, decode, start=start)
        self._store_result(result, series)
        self._mask_is_inherited = inherited is not None
        unused = [] if is_warm else map(UserWarning, self._list_unused())
        return [*series.layout.warnings, *result.warnings, *unused]

    def _bind_fit(self, columns: Columns) -> FitFunction:
        return partial(
            fit_hmm,
            constraints=self._make_constraints(columns, self._get_mask()),
            settings=self._make_settings(),
            decode=self._get_decoder(),
        )

    def _inherit_mask(self, start: FittedModel) -> Array | None:
        """Return a mask that keeps a given matrix's zeros, unless the user set one."""
        allowed = start.model.transitions.matrix > 0
        is_given = start.constraints.allowed.all() or self._mask_is_inherited
        applies = self._get_mask() is None and len(allowed) == self.n_states
        return allowed if is_given and applies and not allowed.all() else None

    def _check_warm_start(
        self, start: FittedModel, constraints: Constraints, columns: Columns
    ) -> None:
        last = start.constraints
        same = last.roles.shape == constraints.roles.shape and all(
            getattr(last, name) == getattr(constraints, name) for name in _STRUCTURE
        )
        if hasattr(self, "labels_"):  # given parameters have no columns yet
            same &= start.columns.channels == columns.channels
        if not same:
            raise ValueError(
                "warm_start=True needs the states, order, form, family and columns "
                "of the last fit. To change them, set warm_start=False."
            )

    def _list_unused(self) -> Iterator[str]:
        is_single = not isinstance(self.init, str) or self.init == "three-step"
        default = signature(type(self)).parameters["n_init"].default
        if is_single and self.n_init not in (1, default):
            yield (
                f"n_init={self.n_init} is not used, since init gives a single start. "
                "Leave n_init out, or set init='auto'."
            )

    def _adopt(self, model: HMM) -> Self:
        """Become fitted, with a model that the user gave."""
        emissions = model.emissions
        n_exog = emissions.weights.shape[2] - emissions.lag_columns.stop
        columns = Columns.plain(emissions.n_channels, n_exog)
        if n_exog:
            self.set_params(exog_features=columns.exog)
        constraints = self._make_constraints(columns, None)
        family = find_family(constraints.family, constraints.form)
        family.check_constraints(constraints, columns)
        self.n_features_in_ = len(columns.names)
        self._store_model(FittedModel(model, constraints, columns, self._get_decoder()))
        return self
