"""A series: a table of numbers, the roles of its columns, and its sequences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skregime._core.checks import as_floats
from skregime._core.input.labels import find_labels, number_table
from skregime._core.input.layout import Layout, read_layout
from skregime._core.input.table import as_numbers, as_table, read_table
from skregime._core.typing import Array, Data

ROLES = ("exog_features", "transition_features")


@dataclass(frozen=True)
class Columns:
    """The names of the columns of X, and the positions of those with each role."""

    names: list[str]
    channels: list[int]
    exog: list[int]
    transition: list[int]
    # A model with a trend or a season adds columns after the user's, the first of which
    # is the time. `terms` says how, in the plain values of `_seasonality.terms.Terms`.
    n_added: int = 0
    terms: dict[str, Any] | None = None
    # In continuous time the one added column is the time since the row before. This
    # holds the `usual` such interval, and whether the index `is_dated`.
    intervals: dict[str, Any] | None = None
    # By position, the labels of each column that a series holds as their numbers.
    labels: dict[int, list] = field(default_factory=dict)

    @classmethod
    def plain(cls, n_channels: int, n_exog: int = 0) -> "Columns":
        """Return unnamed channels followed by regressors."""
        positions = list(range(n_channels + n_exog))
        names = [f"x{position}" for position in positions]
        return cls(names, positions[:n_channels], positions[n_channels:], [])

    @property
    def given(self) -> list[int]:
        """The columns that the model takes as given, regressors first."""
        n_user = len(self.names) - self.n_added
        return [i for i in dict.fromkeys(self.exog + self.transition) if i < n_user]

    @property
    def user_names(self) -> list[str]:
        """The names of the columns of X."""
        return self.names[: len(self.names) - self.n_added]

    @property
    def has_trend(self) -> bool:
        """Whether the time is a regressor."""
        return self.terms is not None and self.terms["has_trend"]

    @property
    def periods(self) -> list[float]:
        """The periods of the seasons, in rows."""
        return [period for period, _ in self.terms["seasons"]] if self.terms else []

    @property
    def n_terms(self) -> int:
        """How many of the regressors, the last ones, are for a trend or a season."""
        return max(self.n_added - (not self.has_trend), 0)

    @property
    def channel_names(self) -> list[str]:
        """The names of the modelled channels."""
        return self.named(self.channels)

    def for_channels(self, channels: Sequence[int]) -> "Columns":
        """Return the roles in a model of some of the channels."""
        return replace(self, channels=[self.channels[i] for i in channels])

    def list_families(self, family: Any) -> list[str]:
        """Return each channel's family, from a name, a list or a dict by column."""
        if isinstance(family, str):
            return [family] * len(self.channels)
        if not isinstance(family, Mapping):
            if len(family) == len(self.channels):
                return list(family)
            raise ValueError(
                f"family must list one name for each channel, {self.channel_names}; "
                f"got {family!r}."
            )
        positions = locate_columns(list(family), self.user_names, "family")
        if given := sorted(set(positions) - set(self.channels)):
            raise ValueError(
                f"family names {self.named(given)[0]!r}, which is a regressor and is "
                "not modelled. Leave it out of one of the two."
            )
        by_position = dict(zip(positions, family.values(), strict=True))
        return [by_position.get(position, "gaussian") for position in self.channels]

    def named(self, positions: Sequence[int]) -> list[str]:
        """Return the names at some positions."""
        return [self.names[position] for position in positions]


def _take_columns(table: Array, positions: list[int]) -> Array:
    if not positions:
        return table[:, :0]
    first = positions[0]
    stop = first + len(positions)
    is_slice = positions == list(range(first, stop))  # which needs no copy
    taken = table[:, first:stop] if is_slice else table[:, positions]
    taken.flags.writeable = False
    return taken


@dataclass(frozen=True)
class Series:
    """One or more sequences of numbers, with NaN for what is missing."""

    table: Array  # (n_rows, n_features), in the order of `layout`
    columns: Columns
    layout: Layout
    states: Array | None = None  # that the user knows, with -1 for the others

    @property
    def values(self) -> Array:
        """The modelled channels, read-only."""
        return _take_columns(self.table, self.columns.channels)

    @property
    def exog(self) -> Array:
        """The regressors, read-only."""
        return _take_columns(self.table, self.columns.exog)

    def with_values(self, values: Array) -> "Series":
        """Return a copy with other values in the modelled channels."""
        table = self.table.copy()
        table[:, self.columns.channels] = values
        return replace(self, table=table)

    def with_channels(self, channels: Sequence[int]) -> "Series":
        """Return the series in which only some of the channels are modelled."""
        return replace(self, columns=self.columns.for_channels(channels))

    def last_sequence(self, n_rows: int | None = None) -> "Series":
        """Return the last sequence, or its first rows."""
        first = self.layout.bounds[-2]
        rows = slice(first, None if n_rows is None else first + n_rows)
        table = self.table[rows]
        states = None if self.states is None else self.states[rows]
        return Series(table, self.columns, Layout.single(len(table)), states)


def has_rows(X: Data) -> bool:
    """Tell whether X is other than empty."""
    return len(as_table(X)) > 0


def locate_columns(features: Any, names: list[str], argument: str) -> list[int]:
    """Return the positions of the columns that a constructor argument names."""
    if features is None:
        return []
    positions = []
    for feature in [features] if isinstance(features, str | Integral) else features:
        is_position = isinstance(feature, Integral) and not isinstance(feature, bool)
        if is_position and feature in range(-len(names), len(names)):
            positions.append(int(feature) % len(names))
        elif isinstance(feature, str | tuple) and names.count(str(feature)) == 1:
            positions.append(names.index(str(feature)))
        else:
            raise ValueError(
                f"{argument} holds {feature!r}, which is neither the name nor the "
                f"position of one column of X. The columns are {names}."
            )
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} names a column twice. List each one once.")
    return positions


def _assign_roles(names: list[str], estimator: BaseEstimator | None) -> Columns:
    exog, transition = (
        locate_columns(getattr(estimator, argument, None), names, argument)
        for argument in ROLES
    )
    channels = [i for i in range(len(names)) if i not in exog + transition]
    if not channels:
        raise ValueError(
            f"All {len(names)} feature(s) of X are named as regressors, which leaves "
            "nothing to model. Put the series itself in X as well."
        )
    return Columns(names, channels, exog, transition)


def _check_numbered_columns(table: Array | pd.DataFrame, columns: Columns) -> None:
    """Refuse a position that is also the label of another column."""
    labels = list(getattr(table, "columns", []))
    for position in columns.given:
        if position in labels and labels[position] != position:
            raise ValueError(
                f"The regressor at position {position} is ambiguous, since another "
                f"column has the label {position}. Use X.rename(columns=str), and name "
                "the regressors."
            )


def read_series(
    X: Data,
    groups: Data = None,
    *,
    estimator: BaseEstimator | None = None,
    columns: Columns | None = None,
    labels: dict[int, list] | None = None,
    is_strict: bool = True,
) -> Series:
    """Check and convert a user's data.

    `columns` are those seen in `fit`. Without them this is `fit`: the estimator's
    arguments give the roles, and it records the number and names of the features.
    A warm start passes the `labels` of its last fit. Unless `is_strict`, a label that
    is not among those of the fit counts as missing.
    """
    fitting = columns is None
    table, names = read_table(estimator, X, reset=fitting)
    if not len(table):
        raise ValueError("X has no rows (0 samples). Pass one row per time point.")
    if not names:
        raise ValueError(
            f"X has 0 feature(s) (shape={table.shape}) while a minimum of 1 is "
            "required. Pass at least one column."
        )
    if columns is None:
        columns = _assign_roles(names, estimator)
        _check_numbered_columns(table, columns)
        families = columns.list_families(getattr(estimator, "family", "gaussian"))
        pairs = zip(columns.channels, families, strict=True)
        positions = [position for position, family in pairs if family == "categorical"]
        if not (labels and list(labels) == positions):
            labels = find_labels(table, names, positions)
        columns = replace(columns, labels=labels)
    if columns.labels:
        table = number_table(table, names, columns.labels, is_strict)
    numbers = as_numbers(table, names, copy=fitting)  # only a fit may keep it
    needs_even_times = fitting and getattr(estimator, "time", None) != "continuous"
    layout = read_layout(X, groups, len(numbers), fitting=needs_even_times)
    return Series(layout.gather(numbers), columns, layout)


def read_future(exog: Data, n_rows: int, columns: Columns) -> Array:
    """Return rows in the layout of X that hold the given regressors, and else NaN."""
    table = np.full((n_rows, len(columns.names)), np.nan)
    needed = columns.named(columns.given)
    if exog is None and not needed:
        return table
    if not needed:
        raise ValueError("exog was given, but the model has no regressors. Omit it.")
    if exog is None:
        raise ValueError(f"The model needs {n_rows} rows of {needed}. Pass `exog`.")

    if isinstance(exog, list | tuple):
        exog = as_floats(exog, "exog")
    if np.ndim(exog) not in (1, 2):
        raise ValueError(f"exog needs {n_rows} rows of {needed}, got {exog!r}.")
    future, names = read_table(None, exog, reset=True)
    has_names = names != Columns.plain(len(names)).names
    if has_names and set(needed) <= set(names):
        future, names = pd.DataFrame(future).set_axis(names, axis=1)[needed], needed
    elif (
        has_names and columns.user_names != Columns.plain(len(columns.user_names)).names
    ):
        raise ValueError(f"exog needs the columns {needed}, but has {names}.")
    if future.shape != (n_rows, len(needed)):
        raise ValueError(
            f"exog needs {n_rows} rows of {needed}, but its shape is {future.shape}."
        )
    numbers = as_numbers(future, names)
    if np.isnan(numbers).any():
        raise ValueError("exog has missing values. Give a value for every step.")
    table[:, columns.given] = numbers
    return table
