"""Which rows form which sequence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.time.continuation import describe_end
from skregime._core.time.index import is_misaligned, read_index
from skregime._core.time.order import check_time_is_last
from skregime._core.typing import Array, Data


@dataclass(frozen=True)
class Layout:
    """The rows of X, gathered by sequence. The last row's sequence comes last."""

    bounds: Array  # the first row of each sequence, then the row count
    positions: Array | None  # where each row stood in X; None if it has not moved
    end: dict[str, Any]  # how the index of the last sequence continues
    warnings: tuple[Warning, ...] = ()  # about the index, for `fit` to pass on
    times: pd.Index | None = None  # the index, read as time and in our order
    has_default_index: bool = False  # whether it is pandas' default RangeIndex

    @classmethod
    def single(cls, n_rows: int) -> "Layout":
        """Return the layout of one sequence without an index."""
        return cls(np.array([0, n_rows]), None, describe_end(None, n_rows))

    def gather(self, rows: Array) -> Array:
        """Reorder per-row values from the caller's order to ours."""
        return rows if self.positions is None else rows[self.positions]

    def restore(self, rows: Array) -> Array:
        """Reorder per-row values from our order to the caller's."""
        if self.positions is None:
            return rows
        restored = np.empty_like(rows)
        restored[self.positions] = rows
        return restored


def positions_in_sequence(bounds: Array) -> Array:
    """Return each row's position in its sequence, counted from 0."""
    return np.arange(bounds[-1]) - bounds[:-1].repeat(bounds[1:] - bounds[:-1])


def index_of(X: Data) -> pd.Index | None:
    """Return the index of pandas input."""
    return X.index if isinstance(X, pd.Series | pd.DataFrame) else None


def check_aligned(argument: Data, expected: pd.Index, name: str) -> None:
    """Raise if an argument's index shows that it is for other rows."""
    if (index := index_of(argument)) is not None and is_misaligned(index, expected):
        raise ValueError(
            f"The rows of {name} must be those of the forecast, {expected[0]} to "
            f"{expected[-1]}, in that order. Reindex it, or pass its values."
        )


def _find_ids(X: Data, groups: Data, n_rows: int) -> pd.Index | None:
    index = index_of(X)
    if groups is None:
        check_time_is_last(index)
        return index.droplevel(-1) if isinstance(index, pd.MultiIndex) else None
    if isinstance(groups, str) or not hasattr(groups, "__len__"):
        raise ValueError(
            f"groups must hold one id per row, got {groups!r}. To use a column, pass "
            "its values and drop it from X."
        )
    if len(groups) != n_rows or getattr(groups, "ndim", 1) != 1:
        raise ValueError(
            f"groups must hold one id for each of the {n_rows} rows of X, but its "
            f"shape is {getattr(groups, 'shape', (len(groups),))}."
        )
    groups_index = index_of(groups)
    is_indexed = index is not None and groups_index is not None
    if is_indexed and is_misaligned(groups_index, index):
        raise ValueError(
            "groups has the index of X in another order. Align it, as with "
            "groups.loc[X.index], or pass its values."
        )
    return pd.Index(groups if isinstance(groups, list) else np.asarray(groups))


def read_groups(X: Data, groups: Data, n_rows: int) -> pd.Index | None:
    """Return each row's sequence id, from `groups` or else from a MultiIndex."""
    ids = _find_ids(X, groups, n_rows)
    if ids is not None and ids.to_frame(index=False).isna().to_numpy().any():
        raise ValueError("Some sequence ids are missing. Give every row an id.")
    return ids


def read_layout(X: Data, groups: Data, n_rows: int, *, fitting: bool = False) -> Layout:
    """Find the sequences of X and check that time rises within each.

    Only if `fitting` is the index searched for gaps.
    """
    bounds, positions = np.array([0, n_rows]), None
    ids = read_groups(X, groups, n_rows)
    if ids is not None:
        backwards = ids[::-1].factorize()[0][::-1]
        codes = backwards.max() - backwards
        bounds = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        if (np.diff(codes) < 0).any():
            positions = np.argsort(codes, kind="stable")

    index = index_of(X)
    times, end, notes = read_index(index, bounds, positions, with_gaps=fitting)
    is_default = (
        isinstance(index, pd.RangeIndex)
        and index.name is None
        and (index.start, index.step) == (0, 1)
    )
    return Layout(bounds, positions, end, tuple(notes), times, is_default)


def check_no_groups(groups: Data) -> None:
    """Raise if `groups` was given without X."""
    if groups is not None:
        raise ValueError("groups describes the rows of X. Pass X as well.")
