"""The searches by name, and how they meet a requested number of changes or states."""

from collections.abc import Callable

import numpy as np

from skregime._changepoint.cost import Cost
from skregime._changepoint.search.dynamic_programming import Detector, find_counted
from skregime._changepoint.search.multiwindow import multiwindow
from skregime._changepoint.search.pelt import pelt
from skregime._core.typing import Array

DETECTORS: dict[str, Detector] = {"pelt": pelt, "multiwindow": multiwindow}

# A penalty that is lowered to meet a requested count stops at this share of itself.
MIN_PENALTY_SHARE = 2.5e-5


def find_edges(
    cost: Cost, detector: str, penalty: float, count: int | None, min_changes: int = 0
) -> Array:
    """Return the edges of segments with `count` changes, or at least `min_changes`."""
    detect = DETECTORS[detector]
    if count is not None:
        changes = find_counted(cost, count, detect, penalty)
    elif len(changes := detect(cost, penalty)) < min_changes:
        changes = find_counted(cost, min_changes, detect, penalty)
    return np.union1d(changes, cost.bounds)


def lower_penalty(
    label: Callable[[float], Array],
    n_states: int | None,
    penalty: float,
    floor: float,
    factor: float = 0.5,
) -> tuple[float, Array]:
    """Lower a penalty until `label` uses `n_states` labels, or `floor` is reached.

    Returns the last penalty, and its labels.
    """
    labels = label(penalty)
    while n_states and penalty > floor and len(np.unique(labels)) < n_states:
        penalty *= factor
        labels = label(penalty)
    return penalty, labels
