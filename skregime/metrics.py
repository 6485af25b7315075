"""Scores for change points, for state labels and for searches."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix, pair_confusion_matrix
from sklearn.utils.metadata_routing import MetadataRequest

from skregime._core.checks import check_change_points, check_count
from skregime._core.design import complete_rows
from skregime._core.input.layout import read_layout
from skregime._core.input.series import Columns, Series
from skregime._core.typing import Array, Data

__all__ = [
    "change_point_f1_score",
    "covering_score",
    "make_log_scorer",
    "match_states",
    "underfit_overfit_rates",
]


def _annotations(true: Data, n_samples: float) -> list[Array]:
    is_list = hasattr(true, "__len__") and len(true)
    annotations = true if is_list and all(map(np.ndim, true)) else [true]
    return [check_change_points(changes, n_samples) for changes in annotations]


def covering_score(true: Data, predicted: Data, n_samples: int) -> float:
    """Return how well the predicted segments cover the true ones.

    Each true segment scores its best Jaccard overlap with a predicted one, weighted
    by its length (van den Burg and Williams, 2020).

    Parameters
    ----------
    true : array-like of int, or a list of them
        The true change points. Several annotators' lists are scored separately
        and averaged.
    predicted : array-like of int
        The predicted change points.
    n_samples : int
        The length of the series.

    Returns
    -------
    covering : float
        Between 0 and 1; higher is better.

    Examples
    --------
    >>> from skregime.metrics import covering_score
    >>> covering_score([50], [], 100)
    0.5
    """
    n_samples = check_count(n_samples, "n_samples")
    detected = np.array([0, *check_change_points(predicted, n_samples), n_samples])
    scores = []
    for changes in _annotations(true, n_samples):
        edges = np.array([0, *changes, n_samples])
        pieces = np.union1d(edges, detected)
        segment, other = (
            np.searchsorted(e, pieces[:-1], "right") - 1 for e in (edges, detected)
        )
        shared, best = np.diff(pieces), np.zeros(len(edges) - 1)
        overlap = shared / (np.diff(edges)[segment] + np.diff(detected)[other] - shared)
        np.maximum.at(best, segment, overlap)
        scores.append(np.diff(edges) @ best / n_samples)
    return float(np.mean(scores))


def _count_hits(true: Array, predicted: Array, margin: float) -> int:
    unused = predicted.astype(float)
    for point in true:
        nearest = np.abs(unused - point).argmin()
        if abs(unused[nearest] - point) <= margin:
            unused[nearest] = np.inf
    return int(np.isinf(unused).sum())


def change_point_f1_score(true: Data, predicted: Data, *, margin: float = 5) -> float:
    """Return the F1 score of predicted change points.

    Position 0 is added to both sets. Each true point is then matched to the nearest
    unused prediction within the margin (van den Burg and Williams, 2020).

    Parameters
    ----------
    true : array-like of int, or a list of them
        The true change points. With several annotators' lists, precision is against
        their union and recall is averaged.
    predicted : array-like of int
        The predicted change points.
    margin : float, default=5
        The largest error, in rows, that counts as a hit.

    Returns
    -------
    f1 : float
        Between 0 and 1; higher is better.

    Examples
    --------
    >>> from skregime.metrics import change_point_f1_score
    >>> change_point_f1_score([50, 80], [52])
    0.8
    """
    if not 0 <= margin < np.inf:
        raise ValueError(
            f"margin must be a number of rows, not negative; got {margin}."
        )
    detected = np.append(0, check_change_points(predicted, np.inf))
    truths = [np.append(0, changes) for changes in _annotations(true, np.inf)]
    union = np.unique(np.concatenate(truths))
    precision = _count_hits(union, detected, margin) / len(detected)
    recall = np.mean([_count_hits(one, detected, margin) / len(one) for one in truths])
    return float(2 * precision * recall / (precision + recall))


def _check_labels(true: Data, predicted: Data) -> tuple[Array, Array]:
    true, predicted = np.asarray(true), np.asarray(predicted)
    if true.ndim != 1 or true.shape != predicted.shape or not len(true):
        raise ValueError(
            "true and predicted must each hold one label for the same rows; their "
            f"shapes are {true.shape} and {predicted.shape}."
        )
    if pd.isna(true).any() or pd.isna(predicted).any():
        raise ValueError("Some labels are missing. Drop those rows from both.")
    return true, predicted


def match_states(true: Data, predicted: Data) -> Array:
    """Rename predicted states after the true ones, to agree on the most rows.

    Parameters
    ----------
    true : array-like of shape (n_samples,)
        The true labels.
    predicted : array-like of shape (n_samples,)
        The predicted labels.

    Returns
    -------
    renamed : ndarray of shape (n_samples,)
        The predicted labels under their new names. States left without a partner
        get unused integers.

    Examples
    --------
    >>> from skregime.metrics import match_states
    >>> match_states([0, 0, 1, 1, 1], [1, 1, 0, 0, 2])
    array([0, 0, 1, 1, 2])
    """
    true, predicted = _check_labels(true, predicted)
    names, codes = np.unique(true), np.unique(predicted, return_inverse=True)[1]
    agreement = contingency_matrix(true, codes)
    rows, columns = linear_sum_assignment(agreement, maximize=True)
    numeric = names.dtype.kind in "iuf"
    dtype = np.result_type(names, int) if numeric else object
    renamed = np.zeros(codes.max() + 1, dtype)
    spare = np.setdiff1d(np.arange(len(renamed)), columns)
    first_unused = names.max() + 1 if numeric else len(names)
    renamed[spare] = first_unused + np.arange(len(spare))
    renamed[columns] = names[rows]
    return renamed[codes]


def underfit_overfit_rates(true: Data, predicted: Data) -> tuple[float, float]:
    """Return how often states are wrongly joined, and wrongly kept apart.

    These are equation 6 of Ding, Shahrampour, Heal and Tarokh (2018).

    Parameters
    ----------
    true : array-like of shape (n_segments,)
        The true state of each segment or row.
    predicted : array-like of shape (n_segments,)
        The predicted states.

    Returns
    -------
    underfit : float
        Among pairs with different true states, the share predicted alike.
    overfit : float
        Among pairs with one true state, the share predicted apart.

    Examples
    --------
    >>> from skregime.metrics import underfit_overfit_rates
    >>> underfit_overfit_rates([0, 0, 1, 1], [0, 1, 2, 2])
    (0.0, 0.5)
    """
    pairs = pair_confusion_matrix(*_check_labels(true, predicted))
    shares = pairs / np.maximum(pairs.sum(axis=1, keepdims=True), 1)
    return float(shares[0, 1]), float(shares[1, 0])


def _unwrap_pipeline(estimator: Any, X: Data, groups: Data) -> tuple[Any, Data]:
    """Return the last step of any pipeline, and X as that step sees it.

    A pipeline's own `score_samples` cannot pass on the groups.
    """
    if not hasattr(estimator, "steps"):
        return estimator, X
    for _, step in estimator.steps[:-1]:
        if step not in (None, "passthrough"):
            step, X = _unwrap_pipeline(step, X, groups)
            takes_groups = "groups" in signature(step.transform).parameters
            X = step.transform(X, **({"groups": groups} if takes_groups else {}))
    return _unwrap_pipeline(estimator[-1], X, groups)


@dataclass(frozen=True)
class _LogScorer:
    """The scorer of `make_log_scorer`. Stored searches name it, so keep its name."""

    skip: int

    def __call__(
        self, estimator: Any, X: Data, y: None = None, *, groups: Data = None
    ) -> float:
        model, transformed = _unwrap_pipeline(estimator, X, groups)
        routed = {} if groups is None else {"groups": groups}
        scores = model.score_samples(transformed, **routed)
        layout = read_layout(X, groups, len(scores))
        scores = layout.gather(scores)
        # X may hold labels, so a column that only marks its gaps stands in for it.
        is_gap = pd.isna(np.asarray(X)).reshape(len(scores), -1).any(axis=1)
        gaps = layout.gather(np.where(is_gap, np.nan, 0.0))[:, None]
        is_scored = complete_rows(Series(gaps, Columns.plain(1), layout), self.skip)
        if (order := getattr(model, "order_", 0)) > self.skip:
            raise ValueError(
                f"A model of order {order} cannot score the rows after skip="
                f"{self.skip}. Set skip to the highest order of the search."
            )
        is_scored &= ~np.isnan(scores)
        if not is_scored.any():
            raise ValueError(
                f"X has no row to score after {self.skip} complete ones. Use longer "
                "test folds, or a smaller skip."
            )
        return float(scores[is_scored].mean())

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="groups", alias=True)
        return request


def make_log_scorer(skip: int) -> Callable[..., float]:
    """Return a scorer that judges models of different orders on the same rows.

    A model's own `score` leaves out as many first rows as it has lags. So if a large
    value comes first in a test fold, the higher orders skip it and win unfairly.

    Parameters
    ----------
    skip : int
        How many rows to leave out at the start of each sequence and after each gap: the
        highest order of the search.

    Returns
    -------
    scorer : callable
        For the `scoring` of a search. It gives the mean of `score_samples` in the rest.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
    >>> from skregime import MarkovSwitchingAR
    >>> from skregime.datasets import make_markov_switching_ar
    >>> from skregime.metrics import make_log_scorer
    >>> X, _ = make_markov_switching_ar(900, random_state=0)
    >>> search = GridSearchCV(
    ...     MarkovSwitchingAR(3, random_state=0), {"order": [0, 2]},
    ...     scoring=make_log_scorer(2), cv=TimeSeriesSplit(2))
    >>> search.fit(X).best_params_
    {'order': 2}
    """
    return _LogScorer(check_count(skip, "skip", 0))
