"""The estimator for series of labels."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skregime._core.base import SeriesEstimator
from skregime._core.checks import COUNT, NON_NEGATIVE, check_count
from skregime._core.input import read_table
from skregime._core.layout import Layout, read_layout
from skregime._core.limits import MAX_PARTICLES, MAX_STEPS, check_cells, check_limit
from skregime._core.parallel import SEED_CONSTRAINT, draw_seeds, make_generator
from skregime._core.sklearn import Interval, StrOptions
from skregime._core.storage import public
from skregime._core.time.continuation import continue_index
from skregime._core.typing import Array, Data, Seed
from skregime._kernels.observations import Softmax
from skregime.categorical import _encoding
from skregime.categorical._filter import Cloud, Filtered, Window, run_filter
from skregime.categorical._lamore import LatentFit, find_start, fit_latent
from skregime.categorical._latent import Latent, check_noise, draw_codes, factorise
from skregime.categorical._updates import Settings

# A fitted model filters with this many times the particles of its fit.
_SCORING_MULTIPLE = 4

_UNUSED_BY = {"amor_penalty": ("baseline", "bpem"), "bayes_penalty": ("bpem",)}


def _tabulate(fit: LatentFit) -> pd.DataFrame:
    rows = [{"log_likelihood": value} for value, _ in fit.trace]
    for row, (_, latent) in zip(rows, fit.trace, strict=True):
        for name in "intercept", "coef", "covariance":
            entries = np.ndenumerate(getattr(latent, name))
            row |= {f"{name}{list(place)}": value for place, value in entries}
    return pd.DataFrame(rows).rename_axis("iteration")


@public("skregime")
class LavaCat(SeriesEstimator):
    """Labels driven by a latent vector autoregression, through a softmax.

    The latent vector follows ``x[t] = intercept + coef x[t - 1] + noise``. It holds
    the log odds of each category against its column's last [1]_. Nothing looks ahead.

    Parameters
    ----------
    method : {"lamore", "amore", "baseline", "bpem"}, default="lamore"
        "bpem" is particle EM with one batch update per pass, and no penalty.
        "baseline" updates row by row. "amore" also draws the latent mean to the
        observed frequencies, and "lamore" also learns from every second row.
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
    categories : "auto" or list of lists, default="auto"
        Each column's labels, which may include unseen ones. "auto" takes those of a
        pandas categorical, and else the sorted labels that occur.
    handle_unknown : {"error", "missing"}, default="error"
        Whether to refuse a label outside the categories, or treat it as a gap.
    max_iter : int, default=100
        The most passes over the data.
    tol : float, default=1e-4
        The fit stops when eight passes raise the mean log-likelihood by less than this
        plus its Monte Carlo error.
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
    log_likelihood_ : float
        The total over the training series.
    trace_ : DataFrame
        The log-likelihood and every parameter at each pass.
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

    categories_: list[Array]

    _parameter_constraints: ClassVar[dict] = {
        "method": [StrOptions({"lamore", "amore", "baseline", "bpem"})],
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
        # An infinite value is for its own group to fail on.
        finite = pd.DataFrame(table).replace([np.inf, -np.inf], np.nan)
        columns = _encoding.split_columns(finite, names)
        self.categories = _encoding.find_categories(columns, self.categories)

    def _encode(self, columns: list[pd.Series], layout: Layout) -> Softmax:
        codes = _encoding.encode(
            columns, self.categories_, self.handle_unknown == "error"
        )
        return Softmax(layout.gather(codes), _encoding.latent_edges(self.categories_))

    def _warm_start(self, noise: Array | None) -> Latent:
        start = self._get_latent()
        if self.coef_structure == "diagonal":
            start = replace(
                start, coef=np.diag(start.coef.diagonal().clip(-0.99, 0.99))
            )
        return start if noise is None else replace(start, factor=factorise(noise))

    def _fit(self, X: Data, groups: Data) -> list[Warning]:
        check_limit("n_particles", self.n_particles, MAX_PARTICLES, "Use fewer.")
        table, self._names = read_table(self, X, reset=True)
        columns = _encoding.split_columns(table, self._names)
        layout = read_layout(X, groups, len(table), fitting=True)
        categories = _encoding.find_categories(columns, self.categories)
        warm = self.warm_start and hasattr(self, "categories_")
        if warm and list(map(list, categories)) != list(map(list, self.categories_)):
            raise ValueError(
                "warm_start=True needs the columns and categories of the last fit. "
                "List them in `categories`, or set warm_start=False."
            )
        self.categories_ = categories
        seen = self._encode(columns, layout)
        if (seen.rows >= 0).any(axis=1).sum() < 2:
            raise ValueError(
                f"Too few rows: at least 2 with a known label are needed (n_samples="
                f"{len(table)}). Give more data, or check `categories`."
            )
        noise = check_noise(self.noise, seen.edges[-1])
        n_cells = (150 * self.n_particles + 3 * len(table)) * (int(seen.edges[-1]) + 1)
        check_cells("the filter's tables", n_cells, "Use fewer particles or rows.")
        diagonal = self.coef_structure == "diagonal"
        penalties = float(self.amor_penalty), float(self.bayes_penalty)
        settings = Settings(
            self.method, diagonal, *penalties, self.n_particles, noise is None
        )
        rng = make_generator(self.random_state)
        if warm:
            start = self._warm_start(noise)
        else:
            start = find_start(
                seen, layout.bounds, noise, settings, *draw_seeds(rng, 1)
            )
        limits: dict[str, Any] = {
            "max_iter": self.max_iter,
            "tol": self.tol,
            "verbose": self.verbose,
        }
        fit = fit_latent(start, seen, layout.bounds, settings, **limits, rng=rng)

        self.intercept_, self.coef_ = fit.latent.intercept, fit.latent.coef
        self.covariance_ = fit.latent.covariance if noise is None else noise
        self.trace_ = _tabulate(fit)
        self.n_iter_ = len(fit.trace)
        self.converged_ = fit.converged
        self._n_particles = _SCORING_MULTIPLE * self.n_particles
        window = self._open_window()
        self.log_likelihood_ = float(
            run_filter(window, seen, layout.bounds).log_evidence.sum()
        )
        self._cloud, self._end = dict(vars(window.cloud())), layout.end
        notes = _encoding.find_lookalikes(self.categories_, self._names)
        for name, methods in _UNUSED_BY.items():
            if self.method in methods and getattr(self, name) != 1:
                notes.append(
                    UserWarning(f"method={self.method!r} does not use {name}.")
                )
        if not fit.converged:
            message = (
                f"The fit did not level off in {self.max_iter} passes. Raise max_iter."
            )
            notes.append(ConvergenceWarning(message))
        return [*layout.warnings, *notes]

    def _get_latent(self) -> Latent:
        check_is_fitted(self)
        mean = np.linalg.solve(np.eye(len(self.coef_)) - self.coef_, self.intercept_)
        return Latent(mean, self.coef_, factorise(self.covariance_))

    def _open_window(self) -> Window:
        return Window(self._get_latent(), self._n_particles)

    def _read(self, X: Data, groups: Data) -> tuple[Softmax, Layout]:
        check_is_fitted(self)
        table, _ = read_table(self, X, reset=False)
        columns = _encoding.split_columns(table, self._names)
        layout = read_layout(X, groups, len(table))
        return self._encode(columns, layout), layout

    def _filter(self, X: Data, groups: Data, *, predict: bool = False) -> Filtered:
        seen, layout = self._read(X, groups)
        edges = seen.edges if predict else seen.edges[:1]
        filtered = run_filter(self._open_window(), seen, layout.bounds, edges)
        filtered.log_evidence[(seen.rows < 0).all(axis=1)] = np.nan
        return Filtered(*map(layout.restore, filtered))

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
        self, steps: int, X: Data = None, *, groups: Data = None
    ) -> pd.DataFrame:
        """Return the probability of each label in the rows that follow a series.

        Parameters
        ----------
        steps : int
            How many rows.
        X : array-like of shape (n_samples,) or (n_samples, n_features), default=None
            The series to continue; by default, the one seen in `fit`. Of several
            sequences, the one that holds the last row is continued.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row of `X`.

        Returns
        -------
        proba : DataFrame of shape (steps, n_categories)
            Its index continues the series'. With several columns of labels, its own
            columns have two levels.
        """
        window, steps = self._open_window(), check_count(steps, "steps")
        check_limit("steps", steps, MAX_STEPS, "Forecast fewer steps.")
        cloud, end = Cloud(**self._cloud), self._end
        if X is not None:
            seen, layout = self._read(X, groups)
            run_filter(window, seen, layout.bounds[-2:])
            cloud, end = window.cloud(), layout.end
        elif groups is not None:
            raise ValueError("groups describes the rows of X. Pass X as well.")
        edges = _encoding.latent_edges(self.categories_)
        unseen = Softmax(np.full((steps, len(self.categories_)), -1), edges)
        proba = run_filter(window, unseen, np.array([0, steps]), edges, cloud).predicted
        columns = pd.Index(self.categories_[0], tupleize_cols=False)
        if len(self.categories_) > 1:
            columns = pd.MultiIndex.from_tuples(self._name_labels(slice(None)))
        return pd.DataFrame(proba, continue_index(end, steps), columns)

    def sample(
        self, n_samples: int, *, random_state: Seed = None
    ) -> tuple[Array, Array]:
        """Draw a new series from the model.

        Parameters
        ----------
        n_samples : int
            How many rows.
        random_state : int, RandomState, Generator or None, default=None
            By default, the estimator's own.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The labels.
        latent : ndarray of shape (n_samples, q)
            The latent vectors behind them.
        """
        latent, n_samples = self._get_latent(), check_count(n_samples, "n_samples")
        check_cells("the sample", 8 * n_samples * len(latent.mean), "Draw fewer rows.")
        rng = make_generator(
            self.random_state if random_state is None else random_state
        )
        path = latent.draw(n_samples, rng)
        codes = draw_codes(path, _encoding.latent_edges(self.categories_), rng)
        return _encoding.decode(codes, self.categories_), path

    def _name_labels(self, part: slice) -> list[tuple[str, Any]]:
        pairs = zip(self._names, self.categories_, strict=True)
        return [(name, label) for name, labels in pairs for label in labels[part]]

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
        names = [f"{name}_{label}" for name, label in self._name_labels(slice(-1))]
        return np.array(names, dtype=object)
