"""What the forecasters and the detector share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from skregime._core.storage.stored import Stored
from skregime.selection._selector import GapStateSelector
from skregime.switching._base import RegimeEstimator, clone_checked


class StoredAdapter(Stored):
    """A mixin that keeps sktime's own classes and defaults out of pickles."""

    def _export_state(self) -> dict[str, Any]:
        state = super()._export_state()
        for name in "_X_metadata", "_y_metadata":
            if kinds := state.get(name, {}).get("feature_kind"):  # an IntEnum each
                state[name] = state[name] | {"feature_kind": list(map(int, kinds))}
        return state

    def _import_state(self, state: dict[str, Any]) -> None:
        # A later sktime may expect attributes that the stored one did not set.
        self.__init__()  # type: ignore[misc]
        super()._import_state(state)
        # Versions of sktime differ in which of these two they keep.
        if state.get("_is_fitted") or state.get("_state") == "fitted":
            self._is_fitted = True


@contextmanager
def unchanged_on_failure(adapter: object) -> Iterator[None]:
    """Undo a fit that fails, since sktime begins one by resetting the estimator."""
    before = dict(vars(adapter))
    try:
        yield
    except BaseException:
        adapter.__dict__ = before
        raise


def order_columns(frame: pd.DataFrame, expected: list, name: str) -> pd.DataFrame:
    """Return a frame's columns in the expected order; raise if they differ."""
    if set(frame.columns) != set(expected):
        raise ValueError(f"{name} must have the columns {expected}, got {list(frame)}.")
    return frame[expected]


def clone_wrapped(estimator: Any, default: RegimeEstimator) -> Any:
    """Return an unfitted copy of an adapter's estimator, or of its default."""
    return clone_checked(default if estimator is None else estimator, GapStateSelector)


def unwrap(estimator: Any) -> Any:
    """Return the estimator that holds the model: a selector's choice or template."""
    if isinstance(estimator, GapStateSelector):
        return vars(estimator).get("best_estimator_", estimator.estimator)
    return estimator
