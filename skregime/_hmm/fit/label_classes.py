"""Starts for a column of labels, in which each label belongs to a single state.

The best maximum often lies near such a partition, and EM cannot carry a label from one
state to another once its probability there has vanished. The likelihood of a partition
needs only the counts of pairs of labels, so many can be searched, by the exchange
algorithm of Kneser and Ney (1993).
"""

import numpy as np
from scipy.special import xlogy

from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._kernels.chain.logarithmic import count_moves

# The search takes time in proportion to the labels, so it stops at this many.
MAX_SEARCHED_LABELS = 200

# It starts from random partitions until it has visited about this many labels.
_MAX_STARTS = 20
_VISITS = 200


def _log_likelihood(moves: Array, emitted: Array) -> Array:
    """Return the log-likelihood, up to a constant, from counts of moves.

    Those are on the last two axes. The last class stands for the start of a sequence.
    """
    leaving = moves.sum(axis=-1)
    totals = xlogy(leaving, leaving).sum(axis=-1) + xlogy(emitted, emitted).sum(axis=-1)
    return xlogy(moves, moves).sum(axis=(-2, -1)) - totals


def _exchange(pairs: Array, classes: Array, n_states: int) -> tuple[float, Array]:
    """Move each label to its best class in turn, until none moves."""
    members = np.eye(n_states + 1)[np.append(classes, n_states)]
    options = np.eye(n_states, n_states + 1)
    value = -np.inf
    while True:
        before = value
        for label in range(len(classes)):
            members[label] = 0.0
            moves = members.T @ pairs @ members
            moves = moves + options[:, :, None] * (pairs[label] @ members)
            moves += (pairs[:, label] @ members)[:, None] * options[:, None]
            moves += pairs[label, label] * options[:, :, None] * options[:, None]
            values = _log_likelihood(moves, moves.sum(axis=1))
            members[label] = options[values.argmax()]
            value = float(values.max())
        if value < before + 1e-6:
            return value, members[:-1].argmax(axis=1)


def label_by_classes(
    design: Design, n_labels: int, n_states: int, count: int, rng: np.random.Generator
) -> list[Array]:
    """Return the states of the rows under each of the `count` best partitions."""
    labels = np.where(design.observed, design.targets[0], -1).astype(np.intp)
    pairs = np.zeros((n_labels + 1, n_labels + 1))
    pairs[:-1, :-1] = count_moves(labels, design.bounds, n_labels)
    firsts = labels[design.bounds[:-1]]
    pairs[-1, :-1] = np.bincount(firsts[firsts >= 0], minlength=n_labels)
    found = {}
    for _ in range(int(np.clip(_VISITS // n_labels, 2, _MAX_STARTS))):
        value, classes = _exchange(
            pairs, rng.permutation(n_labels) % n_states, n_states
        )
        found[round(value, 4)] = classes
    best = sorted(found, reverse=True)[:count]
    return [np.append(found[value], -1)[labels] for value in best]
