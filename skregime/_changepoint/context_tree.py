"""Step 3: context tree weighting."""

from collections.abc import Hashable, Iterable
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import gammaln

from skregime._core.checks import check_count
from skregime._core.limits import MAX_DEPTH, check_cells, check_limit
from skregime._core.storage.stored import Stored, public
from skregime._core.typing import Array

# Stands in a context for the time before the sequence began.
_START = -1

Context = tuple[int, ...]  # positions in the alphabet, latest first


@public("skregime.segmentation")
class ContextTreeWeighting(Stored):
    """Predict the next symbol by averaging over all context trees up to a depth.

    Each context has a Krichevsky-Trofimov estimate of the next symbol, and is a leaf
    with prior probability one half [1]_. The start of a sequence is a separate
    context, so the first symbols count too.

    Parameters
    ----------
    alphabet : int or iterable of hashable
        The symbols, or their number if they are 0, 1 and so on.
    depth : int, default=2
        The longest context.

    Attributes
    ----------
    log_probability : float
        The log probability of all symbols so far.

    References
    ----------
    .. [1] F. Willems, Y. Shtarkov and T. Tjalkens, "The context-tree weighting method:
       basic properties", 1995.

    Examples
    --------
    >>> from skregime.segmentation import ContextTreeWeighting
    >>> tree = ContextTreeWeighting("abc", depth=2)
    >>> for symbol in "abcb" * 10:
    ...     tree = tree.update(symbol)
    >>> tree.predict_proba().round(2)
    array([0.9 , 0.05, 0.05])
    """

    def __init__(self, alphabet: int | Iterable[Hashable], *, depth: int = 2) -> None:
        if not isinstance(alphabet, Iterable):
            size = check_count(alphabet, "alphabet")
            check_cells("the alphabet", 50 * size, "Shrink it.")
            alphabet = range(alphabet)
        self.alphabet = list(alphabet)
        self.depth = check_count(depth, "depth", least=0)
        check_limit("depth", self.depth, MAX_DEPTH, "Use shorter contexts.")
        self._positions = {symbol: i for i, symbol in enumerate(self.alphabet)}
        if not self.alphabet or len(self._positions) < len(self.alphabet):
            raise ValueError("alphabet must hold at least one symbol, and each once.")
        self.log_probability = 0.0
        self._counts: dict[Context, Array] = {}
        # The log odds that a context is a leaf rather than split further.
        self._log_odds: dict[Context, float] = {}
        self.restart()

    def __repr__(self) -> str:
        return f"ContextTreeWeighting({self.alphabet!r}, depth={self.depth})"

    def restart(self) -> Self:
        """Begin a new sequence, keeping what was learned.

        Returns
        -------
        self : object
            The tree.
        """
        self._context: Context = (_START,) * self.depth
        return self

    def _estimate(self, context: Context) -> Array:
        counts = self._counts.get(context, np.zeros(len(self.alphabet))) + 0.5
        return counts / counts.sum()

    def _weighted(self) -> list[Array]:
        """Return the prediction at each depth of the present context, root first."""
        predictions = [self._estimate(self._context)]
        for length in range(self.depth - 1, -1, -1):
            context = self._context[:length]
            leaf = np.exp(-np.logaddexp(0, -self._log_odds.get(context, 0.0)))
            mixed = leaf * self._estimate(context) + (1 - leaf) * predictions[0]
            predictions.insert(0, mixed)
        return predictions

    def predict_proba(self) -> Array:
        """Predict the next symbol.

        Returns
        -------
        proba : ndarray of shape (n_symbols,)
            The probability of each, in the order of `alphabet`.
        """
        return self._weighted()[0]

    def update(self, symbol: Hashable) -> Self:
        """Learn from the next symbol.

        Parameters
        ----------
        symbol : hashable
            A member of `alphabet`.

        Returns
        -------
        self : object
            The tree.
        """
        if symbol not in self._positions:
            raise ValueError(f"{symbol!r} is not in the alphabet {self.alphabet}.")
        i = self._positions[symbol]
        weighted = self._weighted()
        seen = np.arange(len(self.alphabet)) == i
        self.log_probability += float(np.log(weighted[0][i]))
        for length in range(self.depth + 1):
            context = self._context[:length]
            if length < self.depth:
                evidence = np.log(self._estimate(context)[i] / weighted[length + 1][i])
                self._log_odds[context] = self._log_odds.get(context, 0.0) + evidence
            self._counts[context] = self._counts.get(context, 0.0) + seen
        self._context = (i, *self._context)[: self.depth]
        return self

    def _best_tree(self, context: Context) -> tuple[float, list[Context]]:
        """Return the leaves of the likeliest tree below a context, and its score."""
        counts = self._counts[context]
        half = len(self.alphabet) / 2
        leaf = (gammaln(counts + 0.5) - gammaln(0.5)).sum()
        leaf -= gammaln(counts.sum() + half) - gammaln(half)
        if len(context) == self.depth:
            return leaf, [context]
        children = [(*context, i) for i in range(_START, len(self.alphabet))]
        below = [self._best_tree(child) for child in children if child in self._counts]
        split = sum(score for score, _ in below)
        leaves = [context] if leaf >= split else [c for _, part in below for c in part]
        return max(leaf, split) - np.log(2), leaves

    def contexts(self) -> pd.DataFrame:
        """Return the contexts of the likeliest tree, with what follows each.

        Returns
        -------
        contexts : DataFrame
            One row per context that occurred: a tuple of symbols, oldest first, with
            None for the start. One column of probabilities per symbol.
        """
        leaves = self._best_tree(())[1] if self._counts else [()]
        symbols = [*self.alphabet, None]
        names = [tuple(symbols[i] for i in reversed(leaf)) for leaf in leaves]
        index = pd.Index(names, name="context", tupleize_cols=False)
        return pd.DataFrame(list(map(self._estimate, leaves)), index, self.alphabet)
