"""The fit that the estimators with restarts have in common."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from inspect import signature
from itertools import product
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from skregime._core.checks import COUNT, NATURAL
from skregime._core.input.series import Columns, Series, read_series
from skregime._core.parallel import JOBS_CONSTRAINT, SEED_CONSTRAINT
from skregime._core.sklearn import StrOptions
from skregime._core.typing import Array, Data
from skregime._hmm.constraints import Constraints, make_constraints
from skregime._hmm.emissions import FAMILY_NAMES, choose_family
from skregime._hmm.fit.estimation import fit_hmm, match_start
from skregime._hmm.fit.frozen import ATTRIBUTES, agree
from skregime._hmm.fit.restarts import Settings
from skregime._hmm.fit.result import FitResult, FittedModel
from skregime._hmm.known_states import add_states
from skregime._hmm.model import HMM
from skregime._hmm.report.diagnostics import find_trouble
from skregime.switching._base import FitFunction, RegimeEstimator
from skregime.switching._user_parameters import convert_given

FEATURES_CONSTRAINT = ["array-like", str, Integral, None]

# What a warm start cannot change, besides the shape of the coefficients.
# Parameters that the user gave may start another family.
_STRUCTURE = "n_channels", "order", "form", "n_features"
_FAMILY = "family", "volatility", "is_diagonal"

_AUTO_FAMILIES = "gaussian", "student"

# An automatic order covers two years of quarters, or a week of days. It stops sooner
# where rows would depend on more than this many histories of states.
_MAX_AUTO_ORDER, _MAX_AUTO_HISTORIES = 8, 64


class RestartedEstimator(RegimeEstimator):
    """A regime estimator that iterates from several starts and keeps the best."""

    _parameter_constraints: ClassVar[dict] = {
        "n_states": [COUNT],
        "order": [NATURAL, StrOptions({"auto"})],
        "family": [StrOptions({*FAMILY_NAMES, "auto"})],
        "covariance_type": [StrOptions({"full", "diag"})],
        "coef_structure": [StrOptions({"full", "diagonal"})],
        "missing": [StrOptions({"skip", "marginalize"})],
        "outliers": [StrOptions({"keep", "ignore"})],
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
    family: str
    switching: Any
    covariance_type: str
    coef_structure: str
    missing: str
    outliers: str
    max_iter: int
    tol: float
    n_init: int
    init: Any
    warm_start: bool
    n_jobs: int | None
    verbose: int

    @abstractmethod
    def _get_own_structure(self) -> dict[str, Any]:
        """Return the arguments of `make_constraints` that this class alone sets."""

    def _list_options(self, columns: Columns, mask: Array | None) -> list[Constraints]:
        """Return the constraints of each family and order to try, lowest first."""
        shared = "switching", "covariance_type", "coef_structure", "missing", "outliers"
        structure = {
            name: getattr(self, name) for name in shared
        } | self._get_own_structure()
        make = partial(
            make_constraints, columns, self.n_states, transition_mask=mask, **structure
        )
        families = _AUTO_FAMILIES if self.family == "auto" else [self.family]
        if not isinstance(self.order, str):
            return [make(order=self.order, family=family) for family in families]
        options, refusals = list[Constraints](), []
        for order, family in product(range(_MAX_AUTO_ORDER + 1), families):
            try:
                option = make(order=order, family=family)
                choose_family(option).check_constraints(option, columns)
            except ValueError as error:  # as when only the lags switch, at order 0
                refusals.append(error)
                continue
            is_large = (
                option.form == "mean"
                and self.n_states ** (order + 1) > _MAX_AUTO_HISTORIES
            )
            if not is_large or not options or order == options[0].order:
                options.append(option)
        if not options:
            raise refusals[0]
        return options

    def _make_settings(self) -> Settings:
        """Translate the arguments that shape the search."""
        shared = self.init, self.n_init, self.random_state, self.n_jobs
        return Settings(
            self.max_iter, getattr(self, "tol", 0.0), *shared, bool(self.verbose)
        )

    def _get_mask(self) -> Array | None:
        return getattr(self, "transition_mask", None)

    def _fit(self, X: Data, groups: Data, states: Data = None) -> list[Warning]:
        series = read_series(X, groups, estimator=self)
        series = add_states(series, states, X, self.n_states)
        is_warm = self.warm_start and hasattr(self, "n_states_")
        start = self._get_fitted() if is_warm else None
        inherited = None if start is None else self._inherit_mask(start)
        mask = self._get_mask() if inherited is None else inherited
        options = self._list_options(series.columns, mask)
        if start is not None:
            constraints = match_start(options, start.constraints)
            start = self._check_warm_start(start, constraints, series.columns)
        result = fit_hmm(
            series, options, self._make_settings(), self._get_decoder(), start=start
        )
        self._store_result(result, series)
        self._mask_is_inherited = inherited is not None
        unused = [] if is_warm else map(UserWarning, self._list_unused())
        trouble = find_trouble(result, series)
        return [*series.layout.warnings, *result.warnings, *trouble, *unused]

    def _store_model(self, fitted: FittedModel) -> None:
        super()._store_model(fitted)
        self.family_, self.order_ = fitted.constraints.family, fitted.constraints.order

    def _store_result(self, result: FitResult, series: Series) -> None:
        names = [
            name for block in result.constraints.frozen for name in ATTRIBUTES[block]
        ]
        frozen = {
            name: np.array(vars(self)[name], float)
            for name in names
            if name in vars(self)
        }
        super()._store_result(result, series)
        for name, given in frozen.items():  # to the last digit
            if name in vars(self) and agree(given, vars(self)[name]):
                setattr(self, name, given)
        wild = (
            np.zeros(0)
            if result.outliers is None
            else series.layout.restore(result.outliers)
        )
        self.outliers_ = np.flatnonzero(wild)

    def _bind_fit(self, columns: Columns) -> FitFunction:
        return partial(
            fit_hmm,
            options=self._list_options(columns, self._get_mask()),
            settings=self._make_settings(),
            decode=self._get_decoder(),
        )

    def _inherit_mask(self, start: FittedModel) -> Array | None:
        """Return a mask that keeps a given matrix's zeros, unless the user set one."""
        allowed = start.model.transitions.matrix > 0
        is_given = start.constraints.allowed.all() or self._mask_is_inherited
        applies = (
            getattr(self, "transition_mask", False) is None
            and len(allowed) == self.n_states
        )
        return allowed if is_given and applies and not allowed.all() else None

    def _check_warm_start(
        self, start: FittedModel, constraints: Constraints, columns: Columns
    ) -> FittedModel:
        """Return the start in the family of the fit, or refuse it."""
        last = start.constraints
        is_kin = all(
            getattr(last, name) == getattr(constraints, name) for name in _FAMILY
        )
        same = last.roles.shape == constraints.roles.shape and all(
            getattr(last, name) == getattr(constraints, name) for name in _STRUCTURE
        )
        if hasattr(self, "labels_"):  # given parameters have no columns yet
            same &= is_kin and start.columns.channels == columns.channels
        if not same:
            raise ValueError(
                "warm_start=True needs the states, order, form, family, volatility and "
                "columns of the last fit. To change them, set warm_start=False."
            )
        return start if is_kin else convert_given(start, constraints)

    def _list_unused(self) -> Iterator[str]:
        if isinstance(self.init, str) and self.init != "three-step":
            return
        if self.n_init not in (1, signature(type(self)).parameters["n_init"].default):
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
        [constraints] = self._list_options(columns, None)
        family = choose_family(constraints)
        family.check_constraints(constraints, columns)
        self.n_features_in_ = len(columns.names)
        self._store_model(FittedModel(model, constraints, columns, self._get_decoder()))
        return self
