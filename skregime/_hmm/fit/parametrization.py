"""The free parameters of a model, as one vector."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.fit.frozen import find_frozen_weights
from skregime._hmm.fit.objective import Objective
from skregime._hmm.model import HMM
from skregime._hmm.parameters import Block


def _pack_emissions(
    emissions: Emissions, constraints: Constraints, floor: Array
) -> list[Block]:
    """Return the emissions' blocks, in which no frozen entry is free."""
    weights, *noise = emissions.pack(constraints, floor)
    if constraints.frozen:
        is_frozen = find_frozen_weights(emissions, constraints)
        weights = replace(weights, free=weights.free & ~is_frozen)
    if "variance" in constraints.frozen:
        noise = [replace(block, free=False) for block in noise]
    return [weights, *noise]


def count_emission_parameters(emissions: Emissions, constraints: Constraints) -> int:
    """Return the number of free parameters in the emissions."""
    any_floor = np.ones(constraints.n_channels)
    return sum(
        block.size for block in _pack_emissions(emissions, constraints, any_floor)
    )


def count_parameters(model: HMM, constraints: Constraints) -> int:
    """Return the number of free parameters."""
    in_chain = sum(block.size for block in model.chain.pack(constraints))
    return count_emission_parameters(model.emissions, constraints) + in_chain


def _join(arrays: Iterable[Array]) -> Array:
    return np.concatenate(list(arrays), axis=None)


class Parametrization:
    """Coordinates whose origin is a model, each in a unit that suits its curvature.

    An entry of a block is moved by at most one coordinate, its owner.
    """

    def __init__(self, objective: Objective, model: HMM) -> None:
        self._constraints = objective.constraints
        self._model = model
        blocks = _pack_emissions(model.emissions, self._constraints, objective.floor)
        self.n_emission_blocks = len(blocks)
        self.blocks = blocks = blocks + model.chain.pack(self._constraints)
        self._origin = _join(block.values for block in blocks)
        self._edges = np.cumsum([0, *(block.values.size for block in blocks)])
        keys = [np.array([-1])]
        by_block = self._split(np.arange(self._edges[-1]))
        for block, indices in zip(blocks, by_block, strict=True):
            indices = np.where(block.shared, indices[0], indices)
            keys.append(np.where(block.free, indices, -1))
        self._owner = np.unique(_join(keys), return_inverse=True)[1][1:] - 1
        self._unit = _join(block.spread(block.unit) for block in blocks)
        self._unit[self._owner < 0] = 0.0

    @cached_property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self._owner.max()) + 1

    def _split(self, entries: Array) -> list[Array]:
        spans = zip(self.blocks, self._edges, self._edges[1:], strict=False)
        return [entries[a:b].reshape(block.values.shape) for block, a, b in spans]

    def _add_by_owner(self, entries: Array) -> Array:
        return np.bincount(self._owner + 1, entries)[1:]

    def model(self, point: Array) -> HMM:
        """Return the model at a point."""
        values = self._split(
            self._origin + self._unit * np.append(point, 0)[self._owner]
        )
        split = self.n_emission_blocks
        chain = self._model.chain.unpack(self._constraints, values[split:])
        return HMM(chain, self._model.emissions.unpack(values[:split]))

    def gradient(self, by_block: list[Array]) -> Array:
        """Return a gradient by the coordinates, given that by the blocks."""
        return self._add_by_owner(self._unit * _join(by_block))

    def mark(self, by_block: list) -> Array:
        """Mark the coordinates that move a marked entry."""
        marks = map(Block.spread, self.blocks, by_block)
        return self._add_by_owner(_join(marks)) > 0

    def bounds(self) -> Array:
        """Return the lowest and the highest value of each coordinate; both allow 0."""
        low = _join(block.spread(block.low) for block in self.blocks) - self._origin
        high = _join(block.spread(block.high) for block in self.blocks) - self._origin
        free = self._owner >= 0
        bounds = np.empty((2, self.size))
        limits = np.array([low.clip(max=0), high.clip(min=0)])
        bounds[:, self._owner[free]] = limits[:, free] / self._unit[free]
        return bounds
