"""How LavaCat is fitted, stored, and run over a series."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skregime._core.base import SeriesEstimator
from skregime._core.checks import (
    check_not_all_missing,
)
from skregime._core.input.layout import Layout, check_no_groups, read_layout
from skregime._core.input.series import Columns, read_future, read_table
from skregime._core.limits import (
    MAX_ERRORS,
    MAX_PARTICLES,
    check_cells,
    check_limit,
)
from skregime._core.parallel import draw_seeds, make_generator
from skregime._core.typing import Array, Data, Seed
from skregime._kernels.latent.observations import Softmax
from skregime.categorical import _encoding, _report
from skregime.categorical._coordinates import Coordinates
from skregime.categorical._effects import Effects
from skregime.categorical._filter import Cloud, Filtered
from skregime.categorical._lamore import find_start, fit_latent
from skregime.categorical._laplace import Posterior, fit_laplace, make_coordinates
from skregime.categorical._latent import Latent, check_noise, factorise
from skregime.categorical._model import SCORING_MULTIPLE, LabelModel
from skregime.categorical._normal_filter import Normal, Process
from skregime.categorical._table import Rows, assign_roles, split_table
from skregime.categorical._updates import Settings

# By argument: its default, and the methods that ignore it.
_UNUSED_BY = {
    "amor_penalty": (1, ("baseline", "bpem", "laplace")),
    "bayes_penalty": (1, ("bpem",)),
    "n_particles": (500, ("laplace",)),
}


class LatentEstimator(SeriesEstimator):
    """The private half of `LavaCat`, whose docstring explains the arguments."""

    method: str
    lags: int | str
    exog_features: Sequence[str | int] | None
    coef_structure: str
    noise: Any
    amor_penalty: float
    bayes_penalty: float
    n_particles: int
    categories: Any
    handle_unknown: str
    max_iter: int
    tol: float
    warm_start: bool
    random_state: Seed
    verbose: int

    _columns: dict[str, Any]
    categories_: list[Array]
    _errors: Any
    _estimates: Array | None
    _n_particles: int | None  # None for the deterministic filter

    def _align_for_groups(self, X: Data) -> None:
        table, names = read_table(None, X, reset=True)
        # An infinite value is for its own group to fail on.
        finite = pd.DataFrame(table).replace([np.inf, -np.inf], np.nan)
        columns, _ = split_table(finite, assign_roles(names, self.exog_features))
        self.categories = _encoding.find_categories(columns, self.categories)

    def _encode(self, labels: list[pd.Series], exog: Array, layout: Layout) -> Rows:
        codes = _encoding.encode(
            labels, self.categories_, self.handle_unknown == "error"
        )
        seen = Softmax(layout.gather(codes), _encoding.latent_edges(self.categories_))
        return Rows(seen, layout.gather(exog), layout)

    def _warm_start(self, noise: Array | None) -> Latent:
        start = self._get_latent()
        if self.coef_structure == "diagonal":
            start = replace(
                start, coef=np.diag(start.coef.diagonal().clip(-0.99, 0.99))
            )
        return start if noise is None else replace(start, factor=factorise(noise))

    def _read_training(self, X: Data, groups: Data, is_warm: bool) -> Rows:
        """Learn the columns and the categories, and return the encoded rows."""
        table, names = read_table(self, X, reset=True)
        columns = assign_roles(names, self.exog_features)
        labels, exog = split_table(table, columns)
        layout = read_layout(X, groups, len(table), fitting=True)
        categories = _encoding.find_categories(labels, self.categories)
        for name, column in zip(columns.named(columns.exog), exog.T, strict=True):
            check_not_all_missing(name, int(np.count_nonzero(~np.isnan(column))))
        if is_warm and (
            list(map(list, categories)) != list(map(list, self.categories_))
            or columns.exog != self._columns["exog"]
        ):
            raise ValueError(
                "warm_start=True needs the columns and categories of the last fit. "
                "List them in `categories`, or set warm_start=False."
            )
        self.categories_, self._columns = categories, dict(vars(columns))
        rows = self._encode(labels, exog, layout)
        if (rows.seen.rows >= 0).any(axis=1).sum() < 2:
            raise ValueError(
                f"Too few rows: at least 2 with a known label are needed (n_samples="
                f"{len(table)}). Give more data, or check `categories`."
            )
        return rows

    def _fit_deterministically(
        self, rows: Rows, noise: Array | None, is_warm: bool
    ) -> None:
        start = (
            (Process.of(self._warm_start(noise)), self._get_effects())
            if is_warm
            else None
        )
        lags = None if isinstance(self.lags, str) else int(self.lags)
        is_diagonal = self.coef_structure == "diagonal"
        weight = float(self.bayes_penalty)
        coordinates = make_coordinates(rows.seen, noise, is_diagonal, weight)
        data = rows.seen, rows.layout.bounds, rows.exog
        fit = fit_laplace(*data, lags, coordinates, start, **self._get_limits())
        self._store_effects(fit.effects)
        self._store_process(fit.process, noise, fit.trace, fit.converged)
        # Standard errors are computed when first needed.
        pending = (
            tuple(rows.seen[:2]),
            *data[1:],
            {own.name: getattr(coordinates, own.name) for own in fields(coordinates)},
            fit.point,
            fit.refinement,
        )
        self._errors = pending if fit.converged else "not converged"

    def _fit_by_particles(
        self, rows: Rows, noise: Array | None, warm: Latent | None
    ) -> None:
        seen, bounds = self._add_effects(rows).seen, rows.layout.bounds
        n_cells = (150 * self.n_particles + 3 * bounds[-1]) * (int(seen.edges[-1]) + 1)
        check_cells("the filter's tables", int(n_cells), "Use fewer particles or rows.")
        diagonal = self.coef_structure == "diagonal"
        penalties = float(self.amor_penalty), float(self.bayes_penalty)
        settings = Settings(
            self.method, diagonal, *penalties, self.n_particles, noise is None
        )
        rng = make_generator(self.random_state)
        start = warm or find_start(seen, bounds, noise, settings, *draw_seeds(rng, 1))
        fit = fit_latent(start, seen, bounds, settings, **self._get_limits(), rng=rng)
        trace = [(value, Process.of(latent)) for value, latent in fit.trace]
        converged = fit.converged and self.converged_  # as the effects must have
        self._store_process(Process.of(fit.latent), noise, trace, converged)
        self._errors = "needs method='laplace'"

    def _get_limits(self) -> dict[str, Any]:
        return {
            "max_iter": self.max_iter,
            "tol": self.tol,
            "verbose": bool(self.verbose),
        }

    def _store_effects(self, effects: Effects) -> None:
        self.lag_coef_, self.exog_coef_ = effects.lag_coef, effects.exog_coef
        self.lags_, self._exog_means = len(effects.lag_coef), effects.exog_means

    def _store_process(
        self,
        process: Process,
        noise: Array | None,
        trace: list[tuple[float, Process]],
        converged: bool,
    ) -> None:
        self.intercept_ = process.mean - process.coef @ process.mean
        self.coef_ = process.coef
        self.covariance_ = process.covariance if noise is None else noise
        self.trace_ = _report.tabulate_trace(trace)
        self.n_iter_, self.converged_ = len(trace), converged
        self._structure = self.coef_structure == "diagonal", noise is None

    def _fit(self, X: Data, groups: Data) -> list[Warning]:
        check_limit("n_particles", self.n_particles, MAX_PARTICLES, "Use fewer.")
        is_warm = self.warm_start and hasattr(self, "categories_")
        rows = self._read_training(X, groups, is_warm)
        noise = check_noise(self.noise, rows.seen.edges[-1])
        warm = self._warm_start(noise) if is_warm else None
        # The particle methods take the effects from the deterministic fit.
        if self.method == "laplace" or self.lags != 0 or rows.exog.size:
            self._fit_deterministically(rows, noise, is_warm)
        else:
            self._store_effects(Effects.none(rows.seen.edges))
            self.converged_ = True
        self._n_particles = None
        if self.method != "laplace":
            self._fit_by_particles(rows, noise, warm)
            self._n_particles = SCORING_MULTIPLE * self.n_particles
        filtered, last = self._get_model().run(
            self._add_effects(rows).seen, rows.layout.bounds
        )
        self.log_likelihood_ = float(filtered.log_evidence.sum())
        self._cloud, self._end = dict(vars(last)), rows.layout.end
        self._recent = rows.list_recent(self.lags_)
        self._estimates = _report.flatten(
            Process.of(self._get_latent()), self._get_effects()
        )

        notes = _encoding.find_lookalikes(self.categories_, self._label_names)
        for name, (default, methods) in _UNUSED_BY.items():
            if self.method in methods and getattr(self, name) != default:
                notes.append(
                    UserWarning(f"method={self.method!r} does not use {name}.")
                )
        if not self.converged_:
            message = (
                f"The fit did not level off in {self.max_iter} passes. Raise max_iter."
            )
            notes.append(ConvergenceWarning(message))
        return [*rows.layout.warnings, *notes]

    def _get_errors(self) -> Array | str:
        if isinstance(pending := self._errors, tuple):
            seen, bounds, exog, coordinates, point, refinement = pending
            data = Softmax(*seen), bounds, exog, self.lags_, Coordinates(**coordinates)
            if len(point) > MAX_ERRORS:
                self._errors = f"over {MAX_ERRORS} parameters"
            else:
                posterior = replace(Posterior.of(*data), refinement=refinement)
                self._errors = _report.standard_errors(posterior, point)
        return self._errors

    def _export_state(self) -> dict[str, Any]:
        if hasattr(self, "_errors"):  # they are stored in place of the series
            self._get_errors()
        return super()._export_state()

    @property
    def _label_names(self) -> list[str]:
        return Columns(**self._columns).channel_names

    def _get_effects(self) -> Effects:
        return Effects(self.lag_coef_, self.exog_coef_, self._exog_means)

    def _get_latent(self) -> Latent:
        check_is_fitted(self)
        mean = np.linalg.solve(np.eye(len(self.coef_)) - self.coef_, self.intercept_)
        return Latent(mean, self.coef_, factorise(self.covariance_))

    def _add_effects(self, rows: Rows) -> Rows:
        (codes, edges, _), bounds = rows.seen, rows.layout.bounds
        offsets = self._get_effects().offsets(codes, edges, rows.exog, bounds)
        return rows._replace(seen=Softmax(codes, edges, offsets))

    def _get_model(self) -> LabelModel:
        latent, columns = self._get_latent(), Columns(**self._columns)
        parts = self._get_effects(), self.categories_, columns, self._n_particles
        return LabelModel(latent, *parts)

    def _find_last(
        self, X: Data, groups: Data
    ) -> tuple[Cloud | Normal, Array, dict, float]:
        """Return the filter's state, the last labels, the index and the likelihood."""
        model = self._get_model()
        if X is None:
            check_no_groups(groups)
            return (
                model.read_last(self._cloud),
                self._recent,
                self._end,
                self.log_likelihood_,
            )
        rows = self._read(X, groups)
        filtered, last = model.run(rows.seen, rows.layout.bounds)
        log_likelihood = float(filtered.log_evidence.sum())
        return last, rows.list_recent(self.lags_), rows.layout.end, log_likelihood

    def _read(self, X: Data, groups: Data) -> Rows:
        check_is_fitted(self)
        table, _ = read_table(self, X, reset=False)
        labels, exog = split_table(table, Columns(**self._columns))
        return self._add_effects(
            self._encode(labels, exog, read_layout(X, groups, len(table)))
        )

    def _filter(self, X: Data, groups: Data, *, predict: bool = False) -> Filtered:
        seen, _, layout = self._read(X, groups)
        filtered, _ = self._get_model().run(seen, layout.bounds, predict=predict)
        filtered.log_evidence[(seen.rows < 0).all(axis=1)] = np.nan
        return Filtered(*map(layout.restore, filtered))

    def _read_future(self, exog: Data, n_rows: int) -> Array:
        """Return the regressors of some future rows."""
        columns = Columns(**self._columns)
        return read_future(exog, n_rows, columns)[:, columns.exog]
