from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregime.segmentation import ContextTreeWeighting


def trees(branches, depth, context=()):
    """Yield the leaves and the prior of every tree; contexts are latest first."""
    yield [context], 0.5 if len(context) < depth else 1.0
    if len(context) < depth:
        below = [list(trees(branches, depth, (*context, b))) for b in branches]
        for parts in product(*below):
            leaves = [leaf for part, _ in parts for leaf in part]
            yield leaves, 0.5 * np.prod([prior for _, prior in parts])


def mixture(sequence, alphabet, depth):
    total = 0.0
    for leaves, proba in trees([*alphabet, None], depth):
        seen = {leaf: [] for leaf in leaves}
        for t, symbol in enumerate(sequence):
            past = (*sequence[:t][::-1], *[None] * depth)
            [earlier] = [seen[leaf] for leaf in leaves if past[: len(leaf)] == leaf]
            proba *= (earlier.count(symbol) + 0.5) / (len(earlier) + len(alphabet) / 2)
            earlier.append(symbol)
        total += proba
    return total


@pytest.mark.parametrize(("alphabet", "depth"), [("ab", 0), ("ab", 3), ("xyz", 2)])
def test_equals_the_explicit_mixture_over_trees(alphabet, depth):
    sequence = np.random.default_rng(0).choice(list(alphabet), 12).tolist()
    tree = ContextTreeWeighting(alphabet, depth=depth)
    for symbol in sequence:
        tree.update(symbol)
    proba = mixture(sequence, alphabet, depth)
    assert tree.log_probability == pytest.approx(np.log(proba))
    extended = [mixture([*sequence, symbol], alphabet, depth) for symbol in alphabet]
    assert_allclose(tree.predict_proba(), np.array(extended) / proba)


def test_contexts_are_as_long_as_needed():
    tree = ContextTreeWeighting(3, depth=4)
    for symbol in [0, 1, 2, 1] * 50:
        tree.update(symbol)
    following = tree.contexts().idxmax(axis=1).to_dict()
    assert following == {(None,): 0, (0,): 1, (2,): 1, (0, 1): 2, (2, 1): 0}
    with pytest.raises(ValueError, match="not in the alphabet"):
        tree.update(3)
