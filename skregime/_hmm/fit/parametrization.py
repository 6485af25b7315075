"""The free parameters of a model, as one vector."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.objective import Objective
from skregime._hmm.model import HMM
from skregime._hmm.parameters import Block
from skregime._hmm.transitions import Transitions

# Log odds stay within this, short of the least probability of a move.
_MAX_LOGIT = 25.0

# A row says little about a rare move: 1 / sqrt(p (1 - p)) is about 3 at p = 0.1.
_LOGIT_UNIT = 3.0


def _pack_transitions(chain: Transitions, constraints: Constraints) -> list[Block]:
    """Return the log odds of moves, with their slopes, and those of the first state.

    The likeliest entry of each row stays fixed.
    """
    states = np.arange(constraints.n_states)
    movable = constraints.allowed & (states != chain.matrix.argmax(axis=1)[:, None])
    is_frozen = "transitions" in constraints.frozen
    movable &= constraints.start != "mixture" and not is_frozen
    logits = np.dstack([np.log(chain.matrix + 1e-300), chain.slopes])
    limit = np.append(_MAX_LOGIT, np.full(constraints.n_features, np.inf))
    moves = Block(logits, movable[..., None], False, _LOGIT_UNIT, -limit, limit)
    is_estimated = constraints.start == "estimated" or (
        constraints.start == "mixture" and not is_frozen
    )
    free = (states != chain.initial.argmax()) & is_estimated
    logits = np.log(chain.initial + 1e-300)
    return [moves, Block(logits, free, False, _LOGIT_UNIT, -_MAX_LOGIT, _MAX_LOGIT)]


def pack(model: HMM, constraints: Constraints, floor: Array) -> list[Block]:
    """Return the emissions' blocks, then the two of the transitions."""
    blocks = model.emissions.pack(constraints, floor)
    if constraints.frozen:
        noise = ["variance" in constraints.frozen] * (len(blocks) - 1)
        frozen: list = [model.emissions.find_frozen(constraints), *noise]
        blocks = [
            replace(block, free=np.logical_and(block.free, np.logical_not(own)))
            for block, own in zip(blocks, frozen, strict=True)
        ]
    return blocks + _pack_transitions(model.transitions, constraints)


def _join(arrays: Iterable[Array]) -> Array:
    return np.concatenate(list(arrays), axis=None)


class Parametrization:
    """Coordinates whose origin is a model, each in a unit that suits its curvature.

    An entry of a block is moved by at most one coordinate, its owner.
    """

    def __init__(self, objective: Objective, model: HMM) -> None:
        self._constraints, self._model = objective.constraints, model
        self.blocks = blocks = pack(model, objective.constraints, objective.floor)
        self._origin = _join(block.values for block in blocks)
        self._edges = np.cumsum([0, *(block.values.size for block in blocks)])
        keys = [np.array([-1])]
        for block, own in zip(
            blocks, self._split(np.arange(self._edges[-1])), strict=True
        ):
            keys.append(np.where(block.free, np.where(block.shared, own[0], own), -1))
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
        constraints = self._constraints
        moved = self._origin + self._unit * np.append(point, 0.0)[self._owner]
        *own, logits, initial_logits = self._split(moved)
        moves, first = np.exp(logits[..., 0]), np.exp(initial_logits)
        if constraints.start == "mixture":
            moves = np.tile(first, (len(first), 1))
        transitions = Transitions.from_counts(constraints, moves, first)
        transitions = transitions.with_slopes(constraints, logits[..., 1:])
        transitions = transitions.with_frozen(self._model.transitions, constraints)
        return HMM(transitions, self._model.emissions.unpack(own))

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
        free, bounds = self._owner >= 0, np.empty((2, self.size))
        limits = np.array([low.clip(max=0), high.clip(min=0)])
        bounds[:, self._owner[free]] = limits[:, free] / self._unit[free]
        return bounds
