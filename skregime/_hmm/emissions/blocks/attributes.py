"""Between the fitted attributes of each block and those of the whole model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skregime._core.checks import as_finite
from skregime._core.typing import Array

# The axes that run over the channels. Where a channel lacks a parameter, it has zero.
_CHANNEL_AXES = {
    "intercept_": (1,),
    "coef_": (2, 3),
    "exog_coef_": (1,),
    "covariance_": (1, 2),
    "dispersion_": (1,),
    "concentration_": (1,),
    "zero_proba_": (1,),
}


def _locate(name: str, shape: tuple[int, ...], channels: Sequence[int]) -> tuple:
    axes = _CHANNEL_AXES[name]
    return np.ix_(*(channels if i in axes else range(n) for i, n in enumerate(shape)))


def _widen(name: str, block: Array, n_channels: int) -> tuple[int, ...]:
    axes = _CHANNEL_AXES[name]
    return tuple(n_channels if i in axes else n for i, n in enumerate(block.shape))


def join_attributes(
    by_block: Sequence[dict[str, Any]], channels: Sequence[Sequence[int]]
) -> dict[str, Any]:
    """Return the whole model's attributes. Lists are joined, one entry a column."""
    n_channels = sum(map(len, channels))
    joined: dict[str, Any] = {"_blocks": [{} for _ in by_block]}
    for i, attributes in enumerate(by_block):
        for name, value in attributes.items():
            if name in _CHANNEL_AXES:
                shape = _widen(name, value, n_channels)
                joined.setdefault(name, np.zeros(shape))[
                    _locate(name, shape, channels[i])
                ] = value
            elif name.startswith("_"):
                joined["_blocks"][i][name] = value
            else:
                joined[name] = (
                    joined.get(name, []) + value if isinstance(value, list) else value
                )
    return joined


def split_attributes(
    fitted: Mapping[str, Any],
    templates: Sequence[dict[str, Any]],
    channels: Sequence[Sequence[int]],
) -> list[dict[str, Any]]:
    """Undo `join_attributes`, given attributes with each block's names and shapes."""
    n_channels = sum(map(len, channels))
    expected = join_attributes(templates, channels)
    queues = {}
    for name, value in expected.items():
        if isinstance(value, list) and name != "_blocks":
            if len(fitted[name]) != len(value):
                raise ValueError(
                    f"{name} must be a list with an array for each of the "
                    f"{len(value)} column(s) of labels."
                )
            queues[name] = list(fitted[name])
    by_block = []
    for i, template in enumerate(templates):
        attributes = dict(fitted.get("_blocks", expected["_blocks"])[i])
        for name, value in template.items():
            if name in _CHANNEL_AXES:
                shape = _widen(name, value, n_channels)
                attributes[name] = as_finite(fitted[name], name, shape)[
                    _locate(name, shape, channels[i])
                ]
            elif name in queues:
                attributes[name] = [queues[name].pop(0)]
            elif not name.startswith("_"):
                attributes[name] = fitted[name]
        by_block.append(attributes)
    return by_block
