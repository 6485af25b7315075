"""From a user's table to category codes and regressors, and back."""

from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skregime._core.checks import check_not_all_missing
from skregime._core.input.labels import (
    as_label_array,
    encode,
    find_observed,
    split_columns,
)
from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, locate_columns
from skregime._core.input.table import as_numbers
from skregime._core.limits import MAX_LATENT, check_limit
from skregime._core.typing import Array
from skregime._kernels.latent.observations import Softmax

_TOO_MANY = (
    f"the limit is {MAX_LATENT + 1} categories. Bin it, "
    "move dates to the index, or list its `categories`."
)


class Rows(NamedTuple):
    """The encoded rows of a series, gathered by sequence."""

    obs: Softmax
    exog: Array
    layout: Layout

    def last_sequence(self) -> "Rows":
        """Return the rows of the last sequence alone."""
        bounds = self.layout.bounds[-2:]
        layout = replace(self.layout, bounds=bounds - bounds[0], positions=None)
        obs = self.obs._replace(rows=self.obs.rows[bounds[0] :])
        return Rows(obs, self.exog[bounds[0] :], layout)

    def list_recent(self, n_lags: int) -> Array:
        """Return the last codes of the last sequence, with gaps before its start."""
        codes = self.obs.rows[self.layout.bounds[-2] :]
        padded = np.vstack([np.full((n_lags, codes.shape[1]), -1), codes])
        return padded[len(padded) - n_lags :].copy()


def assign_roles(names: list[str], exog_features: Any) -> Columns:
    """Return which columns hold labels, and which regressors."""
    exog = locate_columns(exog_features, names, "exog_features")
    labels = [i for i in range(len(names)) if i not in exog]
    if exog and not labels:
        raise ValueError(
            "exog_features names every column. Leave out those with labels."
        )
    return Columns(names, labels, exog, [])


def split_table(
    table: Array | pd.DataFrame, columns: Columns
) -> tuple[list[pd.Series], Array]:
    """Return the columns of labels, and the regressors as numbers."""
    if not columns.exog:
        return split_columns(table, columns.names), np.empty((len(table), 0))
    frame = pd.DataFrame(table)
    labels = split_columns(frame.iloc[:, columns.channels], columns.channel_names)
    exog = frame.iloc[:, columns.exog].infer_objects()
    return labels, as_numbers(exog, columns.named(columns.exog))


def join_table(labels: Array, exog: Array, columns: Columns) -> Array:
    """Undo `split_table`."""
    if not columns.exog:
        return labels
    kind = float if labels.dtype.kind == "f" else object
    table = np.empty((len(labels), len(columns.names)), kind)
    table[:, columns.channels], table[:, columns.exog] = labels, exog
    return table


def _declared_categories(declared: Any, n_columns: int) -> list[Array]:
    nested = all(map(pd.api.types.is_list_like, declared))
    entries = list(declared) if nested else [declared]
    if any(isinstance(entry, Set | Mapping) for entry in (declared, *entries)):
        raise ValueError("categories must be lists: the order of the labels matters.")
    categories = [as_label_array(entry) for entry in entries]
    if len(categories) != n_columns or not all(
        len(entry) and pd.Index(entry).is_unique and not pd.isna(entry).any()
        for entry in categories
    ):
        raise ValueError(
            f"categories must hold a list for each of the {n_columns} column(s) of X, "
            f"with no label missing or repeated; got {declared!r}."
        )
    return categories


def find_categories(columns: list[pd.Series], declared: Any) -> list[Array]:
    """Return each column's categories, the reference category last."""
    for column in columns:
        check_not_all_missing(column.name, column.count())
    if isinstance(declared, str):
        categories = [find_observed(column, _TOO_MANY) for column in columns]
    else:
        categories = _declared_categories(declared, len(columns))
    n_latent = int(latent_edges(categories)[-1])
    what = "The latent dimension, one less than the categories of each column,"
    cure = "Merge rare labels, bin continuous values, and pass ids as `groups`."
    check_limit(what, n_latent, MAX_LATENT, cure)
    if not n_latent:
        raise ValueError(
            f"X is constant, with one label throughout (n_samples={len(columns[0])}). "
            "If others are possible, list them in `categories`."
        )
    return categories


def latent_edges(categories: list[Array]) -> Array:
    """Return each column's first latent dimension, then their count."""
    return np.cumsum([0, *(len(labels) - 1 for labels in categories)])


def encode_labels(
    columns: list[pd.Series], categories: list[Array], strict: bool
) -> Array:
    """Return each label's code, and -1 for a gap or, unless `strict`, a new label."""
    cure = "List it in `categories`, or set handle_unknown='missing'."
    return encode(columns, categories, strict, cure)


def decode(codes: Array, categories: list[Array]) -> Array:
    """Return the labels of some codes, ``(n_rows, n_columns)``."""
    columns = [labels[codes[:, i]] for i, labels in enumerate(categories)]
    if len({column.dtype for column in columns}) > 1:
        columns = [column.astype(object) for column in columns]
    return np.column_stack(columns)
