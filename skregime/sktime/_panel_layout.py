"""Storing sktime's layout of a panel, in a form that each of its versions can read."""

from typing import Any

import pandas as pd
from sktime.datatypes._vectorize import VectorizedDF

# Older versions of sktime keep a panel's rows, and newer ones only its series' keys.
_KEEPS_ROWS = hasattr(VectorizedDF, "_init_iter_indices")
LAYOUT_NAME = "_yvec" if _KEEPS_ROWS else "_y_schema"


def export_layout(layout: VectorizedDF) -> dict[str, Any]:
    """Return the attributes of a layout, with those that newer versions need."""
    if not _KEEPS_ROWS:
        return vars(layout)
    index = layout.X_mi_index
    newer = {"X_mi_index_names": list(index.names), "X_mi_nlevels": index.nlevels}
    return {"freq": None} | vars(layout) | newer


def import_layout(attributes: dict[str, Any]) -> VectorizedDF:
    """Undo `export_layout`. Where rows are needed, one for each series will do."""
    layout = object.__new__(VectorizedDF)
    if _KEEPS_ROWS:
        keys = attributes["iter_indices"][0]
        levels = pd.DataFrame(index=[0]) if keys is None else keys.to_frame(index=False)
        levels[len(levels.columns)] = 0
        index = pd.MultiIndex.from_frame(levels, names=attributes["X_mi_index_names"])
        rows = pd.DataFrame(0.0, index, attributes["X_mi_columns"])
        vars(layout).update(X_mi_index=index, X_multiindex=rows)
    vars(layout).update(attributes)
    return layout
