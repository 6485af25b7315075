"""The three-step estimator."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skregime._changepoint.context_tree import ContextTreeWeighting
from skregime._changepoint.dating import Dates
from skregime._changepoint.methods import METHODS
from skregime._changepoint.options import CONSTRAINTS, Options
from skregime._changepoint.runs import run_edges
from skregime._core.base import SeriesEstimator
from skregime._core.checks import COUNT, NATURAL, NON_NEGATIVE
from skregime._core.input.series import Columns, Series
from skregime._core.limits import MAX_DEPTH, check_limit
from skregime._core.parallel import SEED_CONSTRAINT
from skregime._core.sklearn import StrOptions
from skregime._core.storage.stored import public
from skregime._core.typing import Array, Data, Seed
from skregime._hmm.fit.restarts import Settings
from skregime._hmm.fit.result import FitResult
from skregime._hmm.labels import find_change_points
from skregime._hmm.model import HMM
from skregime.segmentation._decoder import RunDecoder
from skregime.segmentation._posterior import Posterior, filter_states, score_rows
from skregime.segmentation._three_step import fit_three_step
from skregime.switching._base import FitFunction, RegimeEstimator

_TOL = 1e-8


@public("skregime")
class ThreeStepSegmenter(RegimeEstimator):
    """Find the changes in a series, the states that recur, and which comes next.

    Step 1 cuts the series where its dynamics, level, trend or shape changes, step 2
    groups the segments into states, and step 3 learns their order with a context tree
    [1]_.

    Labels, probabilities and sampled paths all come from the cost used in these steps.
    Forecasts, streams and information criteria come from a Markov-switching
    autoregression that is fitted to the labels.

    Parameters
    ----------
    order : int or "auto", default="auto"
        The number of lags. "auto" picks one up to 16.
    cost : {"auto", "autoregressive", "level", "trend", "shape"}, default="auto"
        What sets a segment apart: its autoregression, its median, its straight line, or
        the patterns that repeat in it. "auto" chooses from the data, but takes
        "autoregressive" unless `order`, `detector`, `clustering` and `refine` all have
        their defaults.
    penalty : float, default=1.0
        The penalty for a change, as a multiple of the automatic one. Raise it for
        fewer changes.
    state_penalty : float, default=1.0
        The penalty for a state, likewise. It has no use if `n_states` is given.
    n_states : int, default=None
        The number of states, if known.
    n_change_points : int, default=None
        The number of changes in the training series, if known. `predict` keeps it for
        that series, even as float32. In any other series, and in probabilities and
        sampled paths, `penalty` decides.
    min_size : int or "auto", default="auto"
        The fewest complete rows in a segment, unless it is a whole sequence. "auto"
        depends on the cost: from a few rows for each coefficient of an autoregression,
        to 4% of the series for a shape that occurs once.
    detector : {"pelt", "multiwindow"}, default="pelt"
        Search by penalised likelihood, or by the paper's method, which compares the
        coefficients of adjacent windows of five sizes and is less sensitive to a change
        of variance.
    clustering : {"likelihood", "kmeans"}, default="likelihood"
        Merge segments by pooled likelihood, or by the paper's penalised k-means on
        their coefficients.
    refine : bool, default=False
        If True, run EM from the result: the paper's 3-step-EM. That suits short
        regimes of a true autoregression, and over-segments real recordings. It is
        refused with the other costs.
    depth : int, default=2
        How many past segments the context tree may look at.
    max_iter : int, default=300
        The most passes of relabelling, and of EM.
    tol : float, default=1e-8
        The tolerance of EM under `refine`, as in `MarkovSwitchingAR`.
    random_state : int, RandomState, Generator or None, default=None
        Seeds k-means and `sample`. The default fit uses no random numbers.

    Attributes
    ----------
    cost_ : str
        The cost that was used.
    order_ : int
        The number of lags in each state's autoregression, which scores and forecasts.
    change_points_ : ndarray of shape (n_changes,)
        The first row of each new segment within a sequence.
    segments_ : DataFrame
        Each segment's first row ``start``, the row after its last ``stop``, and its
        ``state``.
    context_tree_ : ContextTreeWeighting
        The tree of step 3; its ``contexts()`` shows what it learned.
    intercept_, coef_, exog_coef_, covariance_, transition_matrix_ : ndarray
        As in `MarkovSwitchingAR`.
    labels_, n_states_, log_likelihood_, n_iter_, converged_ : ndarray or scalar
        As in `MarkovSwitchingAR`.

    Notes
    -----
    **The search.** PELT is exact up to about 2,100 rows for one channel at order 2, and
    for fewer rows with more channels or lags. Longer sequences are searched at every
    third of `min_size`, and each change is then moved to its best row. With
    `n_change_points`, the search is exact up to 500 rows.

    **Outliers and seasons.** Isolated outliers are replaced by a running median, so
    that none gets its own segment. The level cost does not need this. The
    autoregressive cost keeps them, as the paper does, if you name it or it follows from
    your other settings. A season is subtracted if that improves the fit, except under
    the shape cost or the paper's settings. The index gives the phase of a new series.
    Without one, its rows are looked up in the training series, or else assumed to
    follow it, unless their first two cycles fit another phase far better. Those cycles
    are the only later rows that `transform` can see.

    **Many channels.** Beyond 8 channels, the series is also segmented along its slowly
    varying principal components, and that result is kept if it has more changes. A
    numeric `order` or the paper's settings turn this off. Beyond 16 channels, shapes
    are compared in the leading principal components. In both cases `score` comes from
    the states' autoregressions.

    **Probabilities.** If `min_size` is over 128 rows, sampled paths change state only
    on a grid, so take dates from `change_point_intervals`. `transform` has no minimum
    segment length. A stream's probabilities equal those of `transform` only under the
    autoregressive cost with no season. Editing the fitted attributes does not change
    the states by which `predict` segments a series.

    **Differences from the paper.** Of its two k-means penalties we use that of its
    experiments, ``2 log(T) / T`` for the shortest segment's length ``T``, and we
    cluster the intercepts too. It does not specify the window sizes, tolerance and
    penalty of the multi-window method, so we chose our own. Our context tree treats the
    start of a sequence as a context, instead of taking the first symbols as given.

    References
    ----------
    .. [1] J. Ding, S. Shahrampour, K. Heal and V. Tarokh, "Analysis of Multistate
       Autoregressive Models", 2018.

    Examples
    --------
    >>> from skregime import ThreeStepSegmenter
    >>> from skregime.datasets import load_nile
    >>> ThreeStepSegmenter().fit(load_nile()).segments_
       start  stop  state
    0      0    28      1
    1     28   100      0
    """

    _how_to_hurry = "To shorten it, name the cost and the order, or use fewer channels."

    _parameter_constraints: ClassVar[dict] = {
        **CONSTRAINTS,
        "cost": [StrOptions({"auto", *METHODS})],
        "refine": ["boolean"],
        "depth": [NATURAL],
        "max_iter": [COUNT],
        "tol": [NON_NEGATIVE],
        "random_state": SEED_CONSTRAINT,
    }

    def __init__(
        self,
        order: int | str = "auto",
        *,
        cost: str = "auto",
        penalty: float = 1.0,
        state_penalty: float = 1.0,
        n_states: int | None = None,
        n_change_points: int | None = None,
        min_size: int | str = "auto",
        detector: str = "pelt",
        clustering: str = "likelihood",
        refine: bool = False,
        depth: int = 2,
        max_iter: int = 300,
        tol: float = _TOL,
        random_state: Seed = None,
    ) -> None:
        self.order = order
        self.cost = cost
        self.penalty = penalty
        self.state_penalty = state_penalty
        self.n_states = n_states
        self.n_change_points = n_change_points
        self.min_size = min_size
        self.detector = detector
        self.clustering = clustering
        self.refine = refine
        self.depth = depth
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def _bind_fit(self, columns: Columns) -> FitFunction:
        check_limit("depth", self.depth, MAX_DEPTH, "Use shorter contexts.")
        if self.refine and self.cost != "auto" and not METHODS[self.cost].is_from_paper:
            raise ValueError(
                f"refine=True relabels by autoregressions, which would undo "
                f"cost={self.cost!r}. Drop one of the two."
            )
        options = Options.from_arguments(**vars(self))
        settings = Settings(self.max_iter, self.tol, random_state=self.random_state)
        return partial(
            fit_three_step, cost=self.cost, options=options, settings=settings
        )

    def _list_unused(self) -> Iterator[str]:
        if self.n_states is not None and self.state_penalty != 1:
            yield "state_penalty is not used if n_states is given."
        if self.tol != _TOL and not self.refine:
            yield "tol is not used unless refine=True."

    def _get_decoder(self) -> RunDecoder:
        check_is_fitted(self, "_decoder")
        return RunDecoder.from_state(self._decoder)

    def _describe_training(self, result: FitResult, series: Series) -> dict[str, Any]:
        assert isinstance(result.decode, RunDecoder)
        layout = series.layout
        labels = layout.gather(self.labels_)
        edges = run_edges(labels, layout.bounds)
        states = labels[edges[:-1]]
        positions = layout.gather(np.arange(len(labels)))
        limits = {"start": positions[edges[:-1]], "stop": positions[edges[1:] - 1] + 1}
        segments = pd.DataFrame(limits | {"state": states})
        dates = result.decode.dates and {
            name: values if name == "cumulative" else positions[values]
            for name, values in result.decode.dates.items()
        }
        tree = ContextTreeWeighting(self.n_states_, depth=self.depth)
        for first, last in pairwise(np.searchsorted(edges, layout.bounds)):
            tree.restart()
            for state in states[first:last]:
                tree.update(state)
        return {
            "_decoder": result.decode.to_state(),
            "_dates": dates,
            "cost_": result.decode.cost,
            "change_points_": find_change_points(self.labels_, layout),
            "segments_": segments.sort_values("start", ignore_index=True),
            "context_tree_": tree,
        }

    def predict_proba(self, X: Data, *, groups: Data = None) -> Array:
        """Return smoothed state probabilities, from the same cost as `predict`.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        proba : ndarray of shape (n_samples, n_states)
            The probability of each state, given the whole sequence.
        """
        if (decoder := self._get_decoder()).is_legacy:
            return super().predict_proba(X, groups=groups)
        series = self._read_series(X, groups)[1]
        return series.layout.restore(Posterior.read(decoder, series).smooth())

    def transform(self, X: Data, *, groups: Data = None) -> Array:
        """Return filtered state probabilities, which are safe in a backtest.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        proba : ndarray of shape (n_samples, n_states)
            The probability of each state, given no later row. So it follows a change
            some rows after `predict` does.
        """
        if (decoder := self._get_decoder()).filters_by_model:
            return np.asarray(super().transform(X, groups=groups))
        series = self._read_series(X, groups)[1]
        return series.layout.restore(filter_states(decoder, series))

    def score_samples(self, X: Data, *, groups: Data = None) -> Array:
        """Return how well each row is predicted, under the model of the cost.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_features)
            One row per time point.
        groups : array-like of shape (n_samples,), default=None
            The sequence of each row.

        Returns
        -------
        scores : ndarray of shape (n_samples,)
            The log density given the earlier rows, under the states' autoregressions,
            histograms or lines. The shape cost takes that of one autoregression, and
            adds how well the states predict each window's neighbours. NaN where a value
            or a lag is missing.
        """
        decoder = self._get_decoder()
        # After a projection, the labeller has no density for the whole row.
        if decoder.filters_by_model or decoder.channels.directions is not None:
            return super().score_samples(X, groups=groups)
        series = self._read_series(X, groups)[1]
        return series.layout.restore(score_rows(decoder, series))

    def _sum_scores(self, X: Data, groups: Data) -> tuple[float, int]:
        # `score` follows the cost, while AIC and BIC follow the fitted HMM.
        return SeriesEstimator._sum_scores(self, X, groups)

    def _sum_log_densities(self, X: Data, groups: Data) -> tuple[float, int]:
        return super()._sum_scores(X, groups)

    def _sample_paths(
        self, model: HMM, series: Series, n_paths: int, rng: np.random.Generator
    ) -> Array:
        if series.states is not None:
            raise ValueError(
                f"{type(self).__name__} does not accept known states, since "
                f"{self._why_no_states}. Leave them out, or use MarkovSwitchingAR."
            )
        if (decoder := self._get_decoder()).is_legacy:
            return super()._sample_paths(model, series, n_paths, rng)
        paths = Posterior.read(decoder, series).sample(n_paths, rng)
        return series.layout.restore(paths.T).T

    def change_point_intervals(self, coverage: float = 0.95) -> Array:
        """Return an interval for each of `change_points_`.

        It assumes that the change is real, and that its neighbours are correct.

        Parameters
        ----------
        coverage : float, default=0.95
            The probability that an interval holds its change, up to 0.999.

        Returns
        -------
        intervals : ndarray of shape (n_changes, 2)
            The earliest and the latest position of each change, both included.

        Examples
        --------
        >>> from skregime import ThreeStepSegmenter
        >>> from skregime.datasets import load_nile
        >>> ThreeStepSegmenter().fit(load_nile()).change_point_intervals().tolist()
        [[26, 29]]
        """
        check_is_fitted(self)
        if not (isinstance(coverage, Real) and 0 < float(coverage) <= 0.999):
            raise ValueError(
                f"coverage must be above 0, up to 0.999, got {coverage!r}."
            )
        if (dates := vars(self).get("_dates")) is None:
            raise ValueError(
                "This model was stored before there were intervals. Fit it again."
            )
        return Dates(**dates).intervals(self.change_points_, coverage)

    def summary(self) -> pd.DataFrame:
        """Return a table with one row per parameter, and then one per change.

        Returns
        -------
        summary : DataFrame
            The column ``estimate``, as in `MarkovSwitchingAR`. The rows ``change[i]``
            have the ends of their 95% intervals in ``lower`` and ``upper``.
        """
        table = super().summary()
        if vars(self).get("_dates") is None:
            return table
        changes = pd.DataFrame(
            np.column_stack([self.change_points_, self.change_point_intervals()]),
            [f"change[{i}]" for i in range(len(self.change_points_))],
            ["estimate", "lower", "upper"],
            dtype=float,
        )
        return pd.concat([table, changes]).rename_axis(table.index.name)

    def predict_next_state_proba(self) -> Array:
        """Return the probability of each state in the segment after the last.

        Returns
        -------
        proba : ndarray of shape (n_states,)
            From the context tree. A new segment has a new state, so the present one
            gets zero, unless it is the only one.
        """
        check_is_fitted(self)
        proba = self.context_tree_.predict_proba()
        if len(proba) > 1:
            proba[self.labels_[-1]] = 0.0
        return proba / proba.sum()
