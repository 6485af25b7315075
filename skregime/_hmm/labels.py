"""Labels: those of the leading rows, those a user gives, and the states' numbers."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from skregime._core.design import Design, count_leading, modelled_rows, spread
from skregime._core.input.layout import Layout
from skregime._core.input.series import Series
from skregime._core.scaling import find_gross
from skregime._core.typing import Array
from skregime._hmm.model import HMM


def label_all_rows(path: Array, series: Series, model: HMM) -> Array:
    """Return labels in the order of X, given those of the modelled rows.

    A row that is only a lag gets its known state, or else the state of the next row. If
    that state cannot stay, it gets the one that most often leads there.
    """
    bounds = series.layout.bounds
    labels = spread(path, bounds, model.n_leading)
    can_stay = model.chain.average_matrix.diagonal() > 0
    if model.n_leading and not all(can_stay.tolist()):
        states = np.arange(model.n_states)
        before = np.where(can_stay, states, model.chain.matrix.argmax(axis=0))
        leading = count_leading(bounds, model.n_leading)
        for offset in reversed(range(model.n_leading)):
            rows = bounds[:-1][leading > offset] + offset
            labels[rows] = before[labels[rows + 1]]
    if series.states is not None:
        labels = np.where(series.states < 0, labels, series.states)
    return series.layout.restore(labels)


def read_labels(init: Any, series: Series, n_states: int, n_leading: int) -> Array:
    """Return a user's starting labels for the modelled rows."""
    labels = np.asarray(init)
    n_rows = len(series.table)
    if labels.shape != (n_rows,) or not np.isin(labels, np.arange(-1, n_states)).all():
        raise ValueError(
            f"As an array, init must hold one label for each of the {n_rows} rows: a "
            f"state from 0 to {n_states - 1}, or -1 where it is not known."
        )
    labels = series.layout.gather(labels.astype(np.intp))
    return labels[modelled_rows(series.layout.bounds, n_leading)]


def rank_states(design: Design, path: Array, n_states: int) -> Array:
    """Return the states by their mean of the first channel; empty ones come last."""
    values = design.targets[0]
    if len(gross := find_gross(values)):  # which must not outweigh a whole state
        ordinary = np.delete(values, gross)
        values = values.clip(ordinary.min(), ordinary.max())
    sizes = np.bincount(path, design.columns[0], n_states)
    totals = np.bincount(path, values, n_states)
    means = np.divide(totals, sizes, out=np.full(n_states, np.inf), where=sizes > 0)
    return np.argsort(means, kind="stable")


def follow_states(earlier: Array, path: Array, n_states: int) -> Array:
    """Return the states in the order that agrees best with an earlier labelling."""
    agreement = np.zeros((max(earlier.max() + 1, n_states), n_states))
    np.add.at(agreement, (earlier, path), 1)
    return linear_sum_assignment(agreement, maximize=True)[1]


def find_change_points(labels: Array, layout: Layout) -> Array:
    """Return the rows whose label differs from the one before in their sequence."""
    changed = np.diff(layout.gather(labels), prepend=-1) != 0
    changed[layout.bounds[:-1]] = False
    return np.flatnonzero(layout.restore(changed))
