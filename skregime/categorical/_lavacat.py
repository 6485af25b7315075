"""The estimator for series of labels."""

from collections.abc import Sequence
from copy import deepcopy
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skregime._core.checks import (
    COUNT,
    NATURAL,
    NON_NEGATIVE,
    check_count,
)
from skregime._core.input.series import Columns, has_rows
from skregime._core.limits import (
    check_cells,
)
from skregime._core.parallel import SEED_CONSTRAINT, make_generator
from skregime._core.sklearn import Interval, StrOptions
from skregime._core.storage.stored import public
from skregime._core.stream import RegimeStream
from skregime._core.typing import Array, Data, Seed
from skregime._hmm.fit.criteria import information_criteria
from skregime.categorical import _encoding, _report
from skregime.categorical._fitting import LatentEstimator
from skregime.categorical._latent import draw_codes
from skregime.categorical._model import LabelFilter
from skregime.categorical._normal_filter import Process
from skregime.categorical._simulation import draw_labels
from skregime.categorical._table import join_table


@public("skregime")
class LavaCat(LatentEstimator):
    """Labels driven by a latent vector autoregression, through a softmax.

    The latent vector follows ``x[t] = intercept + coef x[t - 1] + noise``. It holds
    the log odds of each category against its column's last [1]_. The last labels
    and regressors may add to those. Nothing looks ahead.

    Parameters
    ----------
    method : {"lamore", "amore", "baseline", "bpem", "laplace"}, default="lamore"
        "bpem" is particle EM with one batch update per pass, and no penalty.
        "baseline" updates row by row. "amore" also draws the latent mean to the
        observed frequencies, and "lamore" also learns from every second row. "laplace"
        needs no particles: it maximises the likelihood of a deterministic filter.
    lags : int or "auto", default=0
        How many past labels enter the log odds. "auto" picks up to 8 by their evidence.
    exog_features : list of str or int, default=None
        The numeric columns of X that enter the log odds, such as prices.
    coef_structure : {"full", "diagonal"}, default="full"
        Whether the latent dimensions may drive one another.
    noise : float, array-like of shape (q, q) or "estimate", default=1.0
        The variance or covariance of the latent noise.
    amor_penalty : float, default=1.0
        The pull to the observed frequencies, as a multiple of the automatic one. For
        "amore" and "lamore".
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
        Whether to refuse a label outside the categories, or treat it as a gap.
    max_iter : int, default=100
        The most passes over the data.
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
        The latent dynamics, which are always stable.
    covariance_ : ndarray of shape (q, q)
        The covariance of the latent noise.
    lags_ : int
        The number of past labels.
    lag_coef_ : ndarray of shape (lags, q, n_categories)
        What each label, at each lag, adds to the log odds. A gap adds nothing.
    exog_coef_ : ndarray of shape (q, n_exog)
        What a unit of each regressor above its training mean adds.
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
        "noise": [
            Interval(Real, 0, None, closed="neither"),
            "array-like",
            StrOptions({"estimate"}),
        ],
        "amor_penalty": [NON_NEGATIVE],
        "bayes_penalty": [Interval(Real, 0, None, closed="neither")],
        "n_particles": [Interval(Integral, 10, None, closed="left")],
        "categories": [StrOptions({"auto"}), "array-like"],
        "handle_unknown": [StrOptions({"error", "missing"})],
        "max_iter": [COUNT],
        "tol": [NON_NEGATIVE],
        "warm_start": ["boolean"],
        "random_state": SEED_CONSTRAINT,
        "verbose": ["verbose"],
    }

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
        blocks = np.hsplit(
            proba, np.cumsum([len(own) for own in self.categories_[:-1]], dtype=int)
        )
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
            NaN where every label of the row is missing.
        """
        return self._filter(X, groups).log_evidence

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
        last, recent, end, _ = self._find_last(X, groups)
        return self._get_model().forecast(last, recent, end, steps, exog)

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
            last, recent, end, log_likelihood = self._find_last(X, groups)
        else:
            last, recent = model.begin(), np.full_like(self._recent, -1)
            end, log_likelihood = None, 0.0
        online = LabelFilter(model, last, recent, self.handle_unknown == "error")
        return RegimeStream(online, log_likelihood, end)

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
        latent, n_samples = self._get_latent(), check_count(n_samples, "n_samples")
        check_cells("the sample", 8 * n_samples * len(latent.mean), "Draw fewer rows.")
        rng = make_generator(
            self.random_state if random_state is None else random_state
        )
        future = self._read_future(exog, n_samples)
        edges = _encoding.latent_edges(self.categories_)
        path = latent.draw(n_samples, rng)
        logits = path + self._get_effects().of_regressors(future)
        if self.lags_:
            gaps = np.full_like(self._recent, -1)
            codes = draw_labels(logits[None], edges, self.lag_coef_, gaps, rng)[0][0]
        else:
            codes = draw_codes(logits, edges, rng)
        labels = _encoding.decode(codes, self.categories_)
        return join_table(labels, future, Columns(**self._columns)), path

    def _get_criteria(self, X: Data, groups: Data) -> dict[str, float]:
        total, n_rows = self._sum_scores(X, groups)
        if not n_rows:
            raise ValueError("X has no row with a known label. Pass more rows.")
        size, (is_diagonal, estimates_noise) = len(self.coef_), self._structure
        n_parameters = size * (1 + (1 if is_diagonal else size) + self.lags_ * size)
        n_parameters += self.exog_coef_.size + estimates_noise * size * (size + 1) // 2
        return information_criteria(total, n_parameters, n_rows)

    def aic(self, X: Data, *, groups: Data = None) -> float:
        """Return Akaike's information criterion; lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row of labels per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        aic : float
            Twice the count of free parameters, less twice the log-likelihood.
        """
        return self._get_criteria(X, groups)["aic"]

    def bic(self, X: Data, *, groups: Data = None) -> float:
        """Return the Bayesian information criterion; lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row of labels per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        bic : float
            As `aic`, with the log of the count of scored rows per parameter.
        """
        return self._get_criteria(X, groups)["bic"]

    def summary(self) -> pd.DataFrame:
        """Return a table with one row per parameter.

        Returns
        -------
        summary : DataFrame
            The ``estimate`` and, under "laplace", its ``std_error`` and a 95% interval
            from ``lower`` to ``upper``. A ``note`` says why an error is missing. Each
            row's name begins with the log odds that it belongs to.
        """
        estimates = _report.flatten(Process.of(self._get_latent()), self._get_effects())
        latent, labels = (
            [f"{name}_{label}" for name, label in self._get_model().name_labels(part)]
            for part in (slice(-1), slice(None))
        )
        columns, errors = Columns(**self._columns), self._get_errors()
        if self._estimates is not None and not np.allclose(
            estimates, self._estimates, 1e-9, 0
        ):
            errors = "given, not estimated"
        exog = columns.named(columns.exog)
        names = _report.list_rows(latent, labels, exog, self.lags_, *self._structure)
        return _report.tabulate(list(names), estimates, errors)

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
        names = [
            f"{name}_{label}"
            for name, label in self._get_model().name_labels(slice(-1))
        ]
        return np.array(names, dtype=object)
