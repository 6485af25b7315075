"""The three-step estimator."""

import zlib
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skregime._core.checks import COUNT, NATURAL, NON_NEGATIVE
from skregime._core.design import Design, make_design
from skregime._core.input import Series
from skregime._core.layout import Layout
from skregime._core.limits import MAX_DEPTH, check_limit
from skregime._core.parallel import SEED_CONSTRAINT, make_generator
from skregime._core.storage import public
from skregime._core.typing import Array, Seed
from skregime._kernels.chain import count_moves
from skregime.segmentation._context_tree import ContextTreeWeighting
from skregime.segmentation._preparation import CONSTRAINTS, prepare
from skregime.segmentation._steps import Labeller, Options, run_edges, segment
from skregime.switching._base import RegimeEstimator
from skregime.switching._em import Fit
from skregime.switching._fitting import review
from skregime.switching._labels import find_change_points, follow_states, rank_states
from skregime.switching._model import Model
from skregime.switching._problem import Problem
from skregime.switching._search import Search, continue_from
from skregime.switching._specification import specify
from skregime.switching._units import to_user_units


def _estimate(problem: Problem, path: Array) -> Model:
    """Return least squares within each state, and a chain that can make any move."""
    model = problem.from_labels(path, smoothing=0.0)
    moves = (
        count_moves(path, problem.design.bounds, model.n_states) + 1 / model.n_states
    )
    return problem.assemble(model.weights, model.cholesky, moves, model.initial)


def _follow(labeller: Labeller, model: Model) -> Labeller:
    """Return a labeller with the states of a model, and its mean price of a change."""
    stay, n_states = model.transition.diagonal(), model.n_states
    leave = model.initial * (1 - stay) + 1e-300
    odds = stay * max(n_states - 1, 1) / np.maximum(1 - stay, 1e-300)
    switch_cost = max(float(np.average(np.log(odds), weights=leave)), 0.0)
    states = model.weights, model.cholesky, np.zeros(n_states)
    return Labeller(*states, switch_cost, labeller.min_size, labeller.n_change_points)


def _checksum(design: Design) -> int:
    return zlib.crc32(design.targets.astype("<f8").tobytes())


@public("skregime")
class ThreeStepSegmenter(RegimeEstimator):
    """Find the changes in a series, the states that recur, and which comes next.

    Step 1 cuts the series where its autoregression changes, step 2 groups the segments
    into states, and step 3 learns the order of the states with a context tree [1]_.

    Parameters
    ----------
    order : int or "auto", default="auto"
        The number of lags. "auto" picks one up to 16.
    penalty : float, default=1.0
        The price of a change, as a multiple of the automatic one. Raise it for fewer.
    state_penalty : float, default=1.0
        The price of a state, likewise. It has no use if `n_states` is given.
    n_states : int, default=None
        The number of states, if known.
    n_change_points : int, default=None
        The number of changes in the training series, if known. In any other series,
        `penalty` decides how many `predict` finds.
    min_size : int or "auto", default="auto"
        The fewest complete rows in a segment, unless it is a whole sequence.
    detector : {"pelt", "multiwindow"}, default="pelt"
        Search by penalised likelihood, or by the paper's votes among windows.
    clustering : {"likelihood", "kmeans"}, default="likelihood"
        Merge segments by pooled likelihood, or by the paper's penalised k-means on
        their coefficients.
    refine : bool, default=False
        If True, run EM from the result: the paper's 3-step-EM. That suits short
        regimes of a true autoregression, and over-segments real recordings.
    depth : int, default=2
        How many past segments the context tree may look at.
    max_iter : int, default=300
        The most passes of relabelling, and of EM.
    tol : float, default=1e-8
        The tolerance of EM, as in `MarkovSwitchingAR`.
    random_state : int, RandomState, Generator or None, default=None
        Seeds k-means and `sample`. The default fit draws nothing.

    Attributes
    ----------
    order_ : int
        The number of lags.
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

    _parameter_constraints: ClassVar[dict] = {
        **CONSTRAINTS,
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
        tol: float = 1e-8,
        random_state: Seed = None,
    ) -> None:
        self.order = order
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

    def _fit_series(self, series: Series) -> list[Warning]:
        return self._segment(series, self.order, self.n_states, None)

    def _refit(self, series: Series) -> list[Warning]:
        earlier = replace(Labeller(**self._labeller), n_change_points=None)
        return self._segment(series, self.order_, self.n_states_, earlier)

    def _segment(
        self,
        series: Series,
        order: int | str,
        n_states: int | None,
        earlier: Labeller | None,
    ) -> list[Warning]:
        check_limit("depth", self.depth, MAX_DEPTH, "Use shorter contexts.")
        choices = self.n_change_points, self.detector, self.clustering
        options = Options(self.penalty, self.state_penalty, n_states, *choices)
        calibration, scaling = prepare(series, order, self.min_size, options)
        rng = make_generator(self.random_state)
        found = segment(calibration, options, self.max_iter, rng)

        labeller, order = found.labeller, calibration.cost.design.order
        n_states = len(labeller.weights)
        spec = specify(series.columns, n_states, order)
        problem = Problem(make_design(scaling.apply(series), order, n_states), spec)
        model = _estimate(problem, labeller.label(problem.design))
        gain = -np.inf if found.converged else np.inf
        fit = Fit(model, np.nan, found.n_iter, gain, np.zeros(n_states, dtype=bool))
        if self.refine:
            fit = continue_from(problem, model, Search(self.max_iter, self.tol))
            labeller = _follow(labeller, fit.model)

        model = to_user_units(fit.model, scaling, series.columns)
        states = replace(model, weights=labeller.weights, cholesky=labeller.cholesky)
        states = to_user_units(states, scaling, series.columns)
        labeller = replace(labeller, weights=states.weights, cholesky=states.cholesky)
        design = make_design(series, order, n_states)
        path = labeller.label(design)
        if earlier is None:
            ranks = rank_states(design, path, n_states)
        else:
            ranks = follow_states(earlier.label(design), path, n_states)
        self._labeller = dict(vars(labeller.select(ranks)))
        self._trained_on = _checksum(design)
        self._store(model.select(ranks), spec, series.columns)
        path = self._decode(model, design)
        self._store_training(series, design, path)
        self.order_, self.n_iter_ = order, fit.n_iter
        self.converged_ = bool(fit.gain < self.tol)
        at_floor = problem.at_floor(fit.model)[ranks]
        notes = review(fit, self.converged_, design, path, at_floor)
        if len(design.bounds) == 2 and design.n_observed < 2 * labeller.min_size:
            message = (
                f"No change can be found: two segments need {2 * labeller.min_size} "
                f"complete rows, and X has {design.n_observed}. Lower min_size or the "
                "order, or use fewer channels."
            )
            notes.append(UserWarning(message))
        if self.n_states is not None and self.state_penalty != 1:
            notes.append(UserWarning("state_penalty is not used if n_states is given."))
        return notes

    def _decode(self, model: Model, design: Design) -> Array:
        labeller = Labeller(**self._labeller)
        # A known count of changes says nothing about another series.
        if self._trained_on != _checksum(design):
            labeller = replace(labeller, n_change_points=None)
        return labeller.label(design)

    def _store_training(self, series: Series, design: Design, path: Array) -> None:
        super()._store_training(series, design, path)
        self.change_points_ = find_change_points(self.labels_, series.layout)
        self._store_segments(series.layout)

    def _store_segments(self, layout: Layout) -> None:
        labels = layout.gather(self.labels_)
        edges = run_edges(labels, layout.bounds)
        states, positions = labels[edges[:-1]], layout.gather(np.arange(len(labels)))
        limits = {"start": positions[edges[:-1]], "stop": positions[edges[1:] - 1] + 1}
        segments = pd.DataFrame(limits | {"state": states})
        self.segments_ = segments.sort_values("start", ignore_index=True)
        self.context_tree_ = ContextTreeWeighting(self.n_states_, depth=self.depth)
        for first, last in pairwise(np.searchsorted(edges, layout.bounds)):
            self.context_tree_.restart()
            for state in states[first:last]:
                self.context_tree_.update(state)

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
