"""A user's table, as labels and regressors."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, as_numbers, locate_columns
from skregime._core.typing import Array
from skregime._kernels.latent.observations import Softmax
from skregime.categorical._encoding import split_columns


class Rows(NamedTuple):
    """The rows of a series, gathered by sequence."""

    seen: Softmax
    exog: Array
    layout: Layout

    def list_recent(self, n_lags: int) -> Array:
        """Return the last codes of the last sequence, with gaps before its start."""
        codes = self.seen.rows[self.layout.bounds[-2] :]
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
