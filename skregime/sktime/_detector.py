"""The sktime detector."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sktime.detection.base import BaseDetector

from skregime._changepoint.runs import run_edges
from skregime._core.checks import check_inner_estimator
from skregime._core.input.layout import index_of
from skregime._core.storage.stored import public
from skregime._core.typing import Array, Data
from skregime.segmentation._segmenter import ThreeStepSegmenter
from skregime.sktime._grid import find_step, times_after
from skregime.sktime._input import lacks_times, read_pandas
from skregime.sktime._wrapping import (
    StoredAdapter,
    clone_wrapped,
    order_columns,
    unchanged_on_failure,
    unwrap,
)
from skregime.switching._markov import MarkovSwitchingAR


@public("skregime.sktime")
class RegimeDetector(StoredAdapter, BaseDetector):
    """Segment and label a series inside sktime.

    `predict` gives the segments as left-closed intervals of positions with their
    labels, `predict_points` the change points, and `transform` a label for each row.

    Parameters
    ----------
    estimator : estimator, default=None
        Any estimator of `skregime` but `LavaCat`; by default ``ThreeStepSegmenter()``.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy.

    Examples
    --------
    >>> from skregime.datasets import load_nile
    >>> from skregime.sktime import RegimeDetector
    >>> RegimeDetector().fit_predict(load_nile())
           ilocs  labels
    0    [0, 28)       1
    1  [28, 100)       0
    """

    _tags: ClassVar[dict] = {
        "authors": "skregime developers",
        "maintainers": "skregime developers",
        "task": "segmentation",
        "learning_type": "unsupervised",
        "capability:multivariate": True,
        "capability:missing_values": True,
        "X_inner_mtype": "pd.DataFrame",
        "fit_is_empty": False,
    }

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator
        super().__init__()

    def set_params(self, **params: Any) -> Any:
        """Set arguments, as in sktime."""
        check_inner_estimator(self, params, "ThreeStepSegmenter()")
        return super().set_params(**params)

    def _fit(self, X: Data, y: Data = None) -> Self:
        self.estimator_ = clone_wrapped(self.estimator, ThreeStepSegmenter()).fit(X)
        self._X = X  # as converted, for update
        return self

    def _check_X(self, X: Data) -> pd.DataFrame:
        if np.ndim(X) > 2 or getattr(index_of(X), "nlevels", 1) > 1:
            raise ValueError(
                "X must be one series. For a panel, use the estimator itself."
            )
        frame = super()._check_X(read_pandas(X, "X"))
        is_unnamed = np.ndim(X) == 1 or isinstance(X, np.ndarray)
        if self.is_fitted and is_unnamed and frame.shape[1] == self._X.shape[1]:
            return frame.set_axis(self._X.columns, axis=1)
        return frame

    def fit(self, X: Data, y: Data = None) -> Self:
        """Fit to X, or change nothing if that fails; `y` is ignored."""
        with unchanged_on_failure(self):
            self._is_fitted = False  # or X would get the last fit's column names
            return super().fit(X, y)

    def update(self, X: Data, y: Data = None) -> Self:
        """Refit to the rows so far and those of X; `y` is ignored.

        Rows are merged by their index, and an array is appended. The states keep
        their numbers as far as they can.
        """
        self.check_is_fitted()
        frame = self._check_X(X)
        known = self._X
        if lacks_times(X):
            times = times_after(known.index[-1], find_step(known.index), len(frame))
            frame = frame.set_axis(times)
        frame = order_columns(frame, list(known), "X")
        merged = frame.combine_first(known)[known.columns]
        estimator = clone_wrapped(self.estimator, ThreeStepSegmenter()).fit(merged)
        is_old = merged.index.isin(known.index)
        earlier = np.where(is_old, self.estimator_.predict(merged), -1)
        unwrap(estimator)._renumber(merged, earlier)
        self.estimator_, self._X = estimator, merged
        return self

    def _label(self, X: Data) -> Array:
        self.check_is_fitted()
        return self.estimator_.predict(self._check_X(X))

    def _predict(self, X: pd.DataFrame) -> pd.DataFrame:
        labels = self.estimator_.predict(X)
        edges = run_edges(labels, np.array([0, len(labels)]))
        spans = pd.IntervalIndex.from_breaks(edges, closed="left")
        return pd.DataFrame({"ilocs": spans, "labels": labels[edges[:-1]]})

    # The inherited versions of these methods report a change at 0, skip the conversion
    # of the input, or read positions as labels of the index.

    def predict_segments(self, X: Data) -> pd.DataFrame:
        """Return the segments of X, as `predict` does."""
        return self.predict(X)

    def predict_points(self, X: Data) -> pd.DataFrame:
        """Return the position of each segment of X but the first, as ``ilocs``."""
        return pd.DataFrame({"ilocs": np.flatnonzero(np.diff(self._label(X))) + 1})

    def transform(self, X: Data) -> pd.DataFrame:
        """Return the ``labels`` of the rows of X, on its index."""
        return pd.DataFrame({"labels": self._label(X)}, index_of(X))

    def fit_transform(self, X: Data, y: Data = None) -> pd.DataFrame:
        """Fit to X and label its rows; `y` is ignored."""
        return self.fit(X, y).transform(X)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict]:
        """Return the settings for sktime's checks."""
        return [{}, {"estimator": MarkovSwitchingAR(order=0, n_init=2, random_state=0)}]
