"""The three steps of `ThreeStepSegmenter`, to use one at a time."""

from skregime._changepoint.context_tree import ContextTreeWeighting
from skregime.segmentation._functions import (
    detect_change_points,
    identify_states,
    same_state_test,
)

__all__ = [
    "ContextTreeWeighting",
    "detect_change_points",
    "identify_states",
    "same_state_test",
]
