"""The estimator for series of labels."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skregime._core.base import SeriesEstimator
from skregime._core.checks import (
    COUNT,
    NATURAL,
    NON_NEGATIVE,
    check_count,
    check_not_all_missing,
)
from skregime._core.input.labels import UnknownLabelError, find_lookalikes
from skregime._core.input.layout import Layout, check_no_groups, read_layout
from skregime._core.input.series import Columns, has_rows
from skregime._core.input.table import read_table
from skregime._core.limits import MAX_PARTICLES, check_cells, check_limit
from skregime._core.parallel import SEED_CONSTRAINT, make_generator
from skregime._core.scaling import describe_gross
from skregime._core.sklearn import Interval, StrOptions
from skregime._core.storage.stored import public
from skregime._core.stream import RegimeStream
from skregime._core.typing import Array, Data, Seed
from skregime._kernels.latent.observations import Softmax
from skregime.categorical import _encoding, _report
from skregime.categorical._effects import Effects
from skregime.categorical._encoding import Rows, assign_roles, join_table, split_table
from skregime.categorical._fitting import Fit, fit_model
from skregime.categorical._latent import (
    Filtered,
    Latent,
    check_noise,
    draw_codes,
    factorise,
)
from skregime.categorical._model import SCORING_MULTIPLE, LabelFilter, LabelModel
from skregime.categorical._settings import Settings

_POSITIVE = Interval(Real, 0, None, closed="neither")

# For each argument: its default, and the methods that ignore it.
_UNUSED_BY = {
    "amor_penalty": (1, ("baseline", "bpem", "laplace")),
    "bayes_penalty": (1, ("bpem",)),
    "n_particles": (500, ("laplace",)),
}


@public("skregime")
class LavaCat(SeriesEstimator):
    """Labels driven by a latent vector autoregression, through a softmax.

    The latent vector follows ``x[t] = intercept + coef x[t - 1] + noise``. It holds the
    log odds of each category against the last category of its column [1]_. Earlier
    labels and regressors may add to those. Several columns share one latent process. No
    method uses later rows.

    Parameters
    ----------
    method : {"lamore", "amore", "baseline", "bpem", "laplace"}, default="lamore"
        "bpem" is particle EM with one batch update per pass, and no penalty.
        "baseline" updates row by row. "amore" also shrinks the latent mean to match the
        observed frequencies, and "lamore" also learns from every second row. "laplace"
        needs no particles: it maximises the likelihood of a deterministic filter.
    lags : int or "auto", default=0
        How many past labels enter the log odds. "auto" picks up to 8 by Laplace's
        approximation to the marginal likelihood, and stops when two more gain nothing.
    exog_features : list of str or int, default=None
        The numeric columns of X that enter the log odds, such as prices.
    coef_structure : {"full", "diagonal"}, default="full"
        Whether the latent dimensions may drive one another.
    noise : float, array-like of shape (q, q) or "estimate", default=1.0
        The variance or covariance of the latent noise.
    amor_penalty : float, default=1.0
        The strength of the shrinkage to the observed frequencies, as a multiple of the
        automatic one. For "amore" and "lamore".
    bayes_penalty : float, default=1.0
        The strength of a prior of moderate persistence, as a multiple of the automatic
        one. Above 1 it also ties each row's update closer to the last. Not for "bpem".
    n_particles : int, default=500
        The size of the particle filter in `fit`. Other methods use four times as many.
        Not for "laplace".
    categories : "auto" or list of lists, default="auto"
        Each column's labels, which may include unseen ones. "auto" takes those of a
        pandas categorical, and else the sorted labels that occur.
    handle_unknown : {"error", "missing"}, default="error"
        Whether a label outside the categories raises an error or counts as missing.
    max_iter : int, default=100
        The maximum number of passes over the data.
    tol : float, default=1e-4
        The fit stops when eight passes raise the mean log-likelihood by less than this,
        plus any Monte Carlo error.
    warm_start : bool, default=False
        If True, a fitted estimator continues from its parameters.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the fit. A fitted model always gives the same scores.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    categories_ : list of ndarray
        The labels of each column. All but the last have a latent dimension, q in all.
    intercept_ : ndarray of shape (q,)
        The constant term.
    coef_ : ndarray of shape (q, q)
        The latent dynamics, which are stable: the spectral radius is at most 0.998.
    covariance_ : ndarray of shape (q, q)
        The covariance of the latent noise.
    lags_ : int
        The number of past labels.
    lag_coef_ : ndarray of shape (lags, q, n_categories)
        ``lag_coef_[l, i, c]`` is what category c at lag l + 1 adds to log odds i,
        compared with an average label. A missing lag adds nothing.
    exog_coef_ : ndarray of shape (q, n_exog)
        What a unit of each regressor above its training mean adds. A missing value adds
        nothing.
    log_likelihood_ : float
        The total over the training series.
    trace_ : DataFrame
        The log-likelihood and the latent process at each pass.
    n_iter_ : int
        The number of passes.
    converged_ : bool
        Whether the fit met `tol`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they are all strings.

    Notes
    -----
    **The "laplace" method** is an assumed-density filter. It keeps a normal
    approximation to the latent vector, and matches its mean and covariance by a fixed
    quadrature rule. The likelihood is therefore smooth, and L-BFGS maximises it. If a
    rule with four times the points disagrees, the fit continues with that rule.

    **The particle methods** use a bootstrap particle filter with systematic resampling
    for the E-step, and keep 26 rows of particles however long the series is. They take
    the effects of lags and regressors from a "laplace" fit. They return the mean of the
    last eight passes. After a large drop in the likelihood, they return to the best
    parameters and take smaller steps. Fitted models all score with the same random
    numbers, so they compare fairly in a search.

    **Priors.** The entries of `coef_` have normal priors of 0.5 ± 0.3 on the diagonal
    and 0 ± 0.1 off it, which `bayes_penalty` scales. Under "laplace", the latter
    tightens near a unit root. The effect of a lagged label has a prior standard
    deviation of 1.5, and that of a standardised regressor 1. Weak priors keep the mean
    finite and an estimated noise above zero. With many categories, they hold that noise
    near 1. The priors depend a little on which category is last.

    **Standard errors** come from the curvature of the posterior, so they include the
    priors. Lower `bayes_penalty` to study the off-diagonal coefficients, and lower
    `tol` if the likelihood is flat. A parameter on its bound has no standard error. The
    estimator keeps the training series until the errors are computed, which happens at
    the latest when it is stored.

    **Differences from the paper.**

    - It gives no penalties. We tie each update to the last by 1.5 times the information
      in the whole series, and weight the mean by a tenth of a row's error.
    - It weights each row's particles by the rows so far. We look at least eight rows
      further, start from the best of a few persistences, and add momentum.
    - Our target for the mean allows for the latent variance, which the logit of the
      frequencies ignores.
    - The intercept for every second row is ``(I + coef) intercept``. That estimate is
      converted back by a matrix square root, and skipped if an eigenvalue has a real
      part below 0.3.
    - "bpem" adds up moments instead of storing every particle.
    - The paper takes the noise as known.

    References
    ----------
    .. [1] Y. Park, C. M. Carvalho and J. Ghosh, "LAMORE: A Stable, Scalable Approach to
       Latent Vector Autoregressive Modeling of Categorical Time Series", 2014.

    Examples
    --------
    >>> from skregime import LavaCat
    >>> weather = (["dry"] * 12 + ["wet"] * 8) * 5
    >>> model = LavaCat(random_state=0).fit(weather)
    >>> model.forecast(1).idxmax(axis=1).item()
    'wet'
    """

    _parameter_constraints: ClassVar[dict] = {
        "method": [StrOptions({"lamore", "amore", "baseline", "bpem", "laplace"})],
        "lags": [NATURAL, StrOptions({"auto"})],
        "exog_features": ["array-like", str, Integral, None],
        "coef_structure": [StrOptions({"full", "diagonal"})],
        "noise": [_POSITIVE, "array-like", StrOptions({"estimate"})],
        "amor_penalty": [NON_NEGATIVE],
        "bayes_penalty": [_POSITIVE],
        "n_particles": [Interval(Integral, 10, None, closed="left")],
        "categories": [StrOptions({"auto"}), "array-like"],
        "handle_unknown": [StrOptions({"error", "missing"})],
        "max_iter": [COUNT],
        "tol": [NON_NEGATIVE],
        "warm_start": ["boolean"],
        "random_state": SEED_CONSTRAINT,
        "verbose": ["verbose"],
    }

    categories_: list[Array]
    _columns: dict[str, Any]
    _cloud: dict[str, Any]  # the state of either filter after the last training row

    _no_scored_rows = "X has no row with a known label. Pass more rows."
    _why_no_states = "its latent process is continuous"
    _how_to_hurry = "To shorten it, merge rare labels, or lower max_iter or lags."

    def __init__(
        self,
        method: str = "lamore",
        *,
        lags: int | str = 0,
        exog_features: Sequence[str | int] | None = None,
        coef_structure: str = "full",
        noise: Any = 1.0,
        amor_penalty: float = 1.0,
        bayes_penalty: float = 1.0,
        n_particles: int = 500,
        categories: Any = "auto",
        handle_unknown: str = "error",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.method = method
        self.lags = lags
        self.exog_features = exog_features
        self.coef_structure = coef_structure
        self.noise = noise
        self.amor_penalty = amor_penalty
        self.bayes_penalty = bayes_penalty
        self.n_particles = n_particles
        self.categories = categories
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        return tags

    def _align_for_groups(self, X: Data) -> None:
        table, names = read_table(None, X, reset=True)
        # An infinite value should fail only the group that holds it.
        finite = pd.DataFrame(table).replace([np.inf, -np.inf], np.nan)
        columns, _ = split_table(finite, assign_roles(names, self.exog_features))
        self.categories = _encoding.find_categories(columns, self.categories)

    def _fit(self, X: Data, groups: Data) -> list[Warning]:
        check_limit("n_particles", self.n_particles, MAX_PARTICLES, "Use fewer.")
        is_warm = self.warm_start and hasattr(self, "categories_")
        rows = self._read_training(X, groups, is_warm)
        settings = Settings(
            method=self.method,
            noise=check_noise(self.noise, rows.obs.edges[-1]),
            is_diagonal=self.coef_structure == "diagonal",
            lags=None if isinstance(self.lags, str) else int(self.lags),
            amor_penalty=float(self.amor_penalty),
            bayes_penalty=float(self.bayes_penalty),
            n_particles=self.n_particles,
            max_iter=self.max_iter,
            tol=self.tol,
            verbose=bool(self.verbose),
        )
        earlier = self._get_model() if is_warm else None
        warm_start = (earlier.latent, earlier.effects) if earlier else None
        fit = fit_model(rows, settings, warm_start, self.random_state)
        self._store(fit, settings, rows)
        return self._list_warnings(rows)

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
        self.categories_ = categories
        self._columns = dict(vars(columns))
        rows = self._encode(labels, exog, layout)
        if (rows.obs.rows >= 0).any(axis=1).sum() < 2:
            raise ValueError(
                f"Too few rows: at least 2 with a known label are needed (n_samples="
                f"{len(table)}). Give more data, or check `categories`."
            )
        return rows

    def _store(self, fit: Fit, settings: Settings, rows: Rows) -> None:
        """Set the fitted attributes, and keep the filter's state after the last row."""
        noise = settings.noise
        self.intercept_ = fit.process.intercept
        self.coef_ = fit.process.coef
        self.covariance_ = fit.process.covariance if noise is None else noise
        self.lags_ = len(fit.effects.lag_coef)
        self.lag_coef_ = fit.effects.lag_coef
        self.exog_coef_ = fit.effects.exog_coef
        self._exog_means = fit.effects.exog_means
        self.trace_ = _report.tabulate_trace(fit.trace)
        self.n_iter_ = len(fit.trace)
        self.converged_ = fit.converged
        self._errors: dict[str, Any] | Array | str = fit.errors
        self._structure = settings.is_diagonal, noise is None
        n_particles = SCORING_MULTIPLE * self.n_particles
        self._n_particles = None if self.method == "laplace" else n_particles

        model = self._get_model()
        filtered, last = model.filter(rows)
        self.log_likelihood_ = float(filtered.log_evidence.sum())
        self._cloud = dict(vars(last))
        self._recent = rows.list_recent(self.lags_)
        self._end = rows.layout.end
        self._estimates = _report.flatten(model.latent, model.effects)

    def _list_warnings(self, rows: Rows) -> list[Warning]:
        columns = Columns(**self._columns)
        notes = list(rows.layout.warnings)
        if gross := describe_gross(rows.exog, columns.named(columns.exog), rows.layout):
            notes.append(UserWarning(f"{gross} Replace it by NaN if it is an error."))
        notes += find_lookalikes(self.categories_, columns.channel_names)
        for name, (default, methods) in _UNUSED_BY.items():
            if self.method in methods and getattr(self, name) != default:
                message = f"method={self.method!r} does not use {name}."
                notes.append(UserWarning(message))
        if not self.converged_:
            message = f"The fit did not converge in {self.max_iter} passes."
            notes.append(ConvergenceWarning(f"{message} Raise max_iter."))
        return notes

    def _get_model(self) -> LabelModel:
        """Return the model that the fitted attributes describe."""
        check_is_fitted(self)
        mean = np.linalg.solve(np.eye(len(self.coef_)) - self.coef_, self.intercept_)
        latent = Latent(mean, self.coef_, factorise(self.covariance_))
        effects = Effects(self.lag_coef_, self.exog_coef_, self._exog_means)
        columns = Columns(**self._columns)
        return LabelModel(latent, effects, self.categories_, columns, self._n_particles)

    def _get_errors(self) -> Array | str:
        """Return the standard errors, which are computed when first needed."""
        if isinstance(errors := self._errors, dict):
            self._errors = errors = _report.standard_errors(**errors)
        return errors

    def _export_state(self) -> dict[str, Any]:
        if hasattr(self, "_errors"):  # a pickle holds them, and not the training rows
            self._get_errors()
        return super()._export_state()

    @property
    def _is_strict(self) -> bool:
        return self.handle_unknown == "error"

    def _encode(self, labels: list[pd.Series], exog: Array, layout: Layout) -> Rows:
        codes = _encoding.encode_labels(labels, self.categories_, self._is_strict)
        obs = Softmax(layout.gather(codes), _encoding.latent_edges(self.categories_))
        return Rows(obs, layout.gather(exog), layout)

    def _read(self, X: Data, groups: Data) -> Rows:
        table, _ = read_table(self, X, reset=False)
        labels, exog = split_table(table, Columns(**self._columns))
        return self._encode(labels, exog, read_layout(X, groups, len(table)))

    def _filter(self, X: Data, groups: Data, *, predict: bool = False) -> Filtered:
        model = self._get_model()
        rows = self._read(X, groups)
        filtered, _ = model.filter(rows, predict=predict)
        filtered.log_evidence[(rows.obs.rows < 0).all(axis=1)] = np.nan
        return Filtered(*map(rows.layout.restore, filtered))

    def _resume(
        self, model: LabelModel, X: Data, groups: Data, *, last_only: bool = False
    ) -> tuple[LabelFilter, float, dict[str, Any]]:
        """Return the filter after a series, its log-likelihood and its index's end."""
        if X is None:
            check_no_groups(groups)
            last = model.latent_filter.State(**self._cloud)
            online = LabelFilter(model, last, self._recent, self._is_strict)
            return online, self.log_likelihood_, self._end
        rows = self._read(X, groups)
        filtered, last = model.filter(rows.last_sequence() if last_only else rows)
        online = LabelFilter(model, last, rows.list_recent(self.lags_), self._is_strict)
        return online, float(filtered.log_evidence.sum()), rows.layout.end

    def predict_proba(self, X: Data, *, groups: Data = None) -> Array:
        """Return the probability of each label in each row, given the earlier rows.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row of labels per time point. None and NaN are missing.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        proba : ndarray of shape (n_samples, n_categories)
            In the order of `categories_`, one column's after another's.
        """
        return self._filter(X, groups, predict=True).predicted

    def predict(self, X: Data, *, groups: Data = None) -> Array:
        """Return each row's most probable label, given the earlier rows.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row of labels per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        labels : ndarray of shape (n_samples,) or (n_samples, n_features)
            One-dimensional for one column.
        """
        proba = self.predict_proba(X, groups=groups)
        sizes = [len(labels) for labels in self.categories_]
        blocks = np.hsplit(proba, np.cumsum(sizes)[:-1])
        codes = np.column_stack([block.argmax(axis=1) for block in blocks])
        labels = _encoding.decode(codes, self.categories_)
        return labels[:, 0] if len(blocks) == 1 else labels

    def transform(self, X: Data, *, groups: Data = None) -> Array:
        """Return the mean of the latent vector, given each row and the earlier ones.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row of labels per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        means : ndarray of shape (n_samples, q)
            Log odds against each column's last category.
        """
        return self._filter(X, groups).means

    def score_samples(self, X: Data, *, groups: Data = None) -> Array:
        """Return the log probability of each row, given the earlier ones.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row of labels per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        log_proba : ndarray of shape (n_samples,)
            NaN where every label of the row is missing. A label that was not seen in
            `fit` counts as missing, with a warning if ``handle_unknown="error"``.
        """
        try:
            return self._filter(X, groups).log_evidence
        except UnknownLabelError as error:
            # A search must go on if a label first occurs in a test fold.
            warnings.warn(f"{error} Such labels are not scored.", stacklevel=2)
            return self._draft(handle_unknown="missing").score_samples(X, groups=groups)

    def forecast(
        self, steps: int, X: Data = None, *, exog: Data = None, groups: Data = None
    ) -> pd.DataFrame:
        """Return the probability of each label in the rows that follow a series.

        Parameters
        ----------
        steps : int
            How many rows.
        X : array-like of shape (n_samples,) or (n_samples, n_features), default=None
            The series to continue; by default, the one seen in `fit`. Of several
            sequences, the one that holds the last row is continued.
        exog : array-like of shape (steps, n_exog), default=None
            The future values of the regressors, if the model has any.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row of `X`.

        Returns
        -------
        proba : DataFrame of shape (steps, n_categories)
            Its index continues the series'. With several columns of labels, its own
            columns have two levels. With lags, later steps are simulated.
        """
        online, _, end = self._resume(self._get_model(), X, groups, last_only=True)
        return online.forecast(steps, exog, end)

    def stream(self, X: Data = None, *, groups: Data = None) -> RegimeStream:
        """Return a stream that continues a series, one row at a time.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features), default=None
            The series to continue, as in `forecast`. If empty, a new one begins.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row of `X`.

        Returns
        -------
        stream : RegimeStream
            Its `update` returns a row of `transform`, and its `forecast` a table.
        """
        model = deepcopy(self._get_model())
        if X is None or has_rows(X):
            return RegimeStream(*self._resume(model, X, groups))
        gaps = np.full_like(self._recent, -1)
        online = LabelFilter(model, model.latent_filter.begin(), gaps, self._is_strict)
        return RegimeStream(online, 0.0, None)

    def sample(
        self, n_samples: int, *, random_state: Seed = None, exog: Data = None
    ) -> tuple[Array, Array]:
        """Draw a new series from the model.

        Parameters
        ----------
        n_samples : int
            How many rows.
        random_state : int, RandomState, Generator or None, default=None
            By default, the estimator's own.
        exog : array-like of shape (n_samples, n_exog), default=None
            As in `forecast`.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The labels and any regressors, in the columns seen in `fit`.
        latent : ndarray of shape (n_samples, q)
            The latent vectors behind them.
        """
        model = self._get_model()
        n_samples = check_count(n_samples, "n_samples")
        check_cells("the sample", 8 * n_samples * len(self.coef_), "Draw fewer rows.")
        seed = self.random_state if random_state is None else random_state
        rng = make_generator(seed)
        future = model.read_future(exog, n_samples)
        path = model.latent.draw(n_samples, rng)
        logits = path + model.effects.of_regressors(future)
        if self.lags_:
            gaps = np.full_like(self._recent, -1)
            codes = model.draw_labels(logits[None], gaps, rng)[0][0]
        else:
            codes = draw_codes(logits, model.edges, rng)
        labels = _encoding.decode(codes, self.categories_)
        return join_table(labels, future, model.columns), path

    def _count_parameters(self) -> int:
        size = len(self.coef_)
        is_diagonal, estimates_noise = self._structure
        n_dynamics = size if is_diagonal else size**2
        n_noise = size * (size + 1) // 2 if estimates_noise else 0
        return size + n_dynamics + n_noise + self.lags_ * size**2 + self.exog_coef_.size

    def summary(self) -> pd.DataFrame:
        """Return a table with one row per parameter.

        Returns
        -------
        summary : DataFrame
            The ``estimate`` and, under "laplace", its ``std_error`` and a 95% interval
            from ``lower`` to ``upper``. A ``note`` says why an error is missing. Each
            row's name begins with the log odds that it belongs to.
        """
        model = self._get_model()
        estimates = _report.flatten(model.latent, model.effects)
        errors = self._get_errors()
        fitted = self._estimates
        if fitted is not None and not np.allclose(estimates, fitted, 1e-9, 0):
            errors = "given, not estimated"
        names = list(_report.list_rows(model, *self._structure))
        return _report.tabulate(names, estimates, errors)

    def get_feature_names_out(self, input_features: Data = None) -> Array:
        """Name the columns of `transform`.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the names seen in `fit`.

        Returns
        -------
        names : ndarray of str objects
            Each latent dimension's column and label, as in ``brand_nabisco``.
        """
        self._check_input_features(input_features)
        return np.array(self._get_model().join_names(slice(-1)), dtype=object)
