"""The nearest-neighbour graph of windows, in each view."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skregime._changepoint.shape.windows import Recording, View
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.changepoint.neighbours import count_edges, pick_neighbours

# A view stores at most this many windows, in about this many cells.
MAX_WINDOWS = 4096
_CELLS = 256

# About this many windows look for neighbours, but at least one in so many rows.
_QUERIES, _MAX_STRIDE = 1000, 16

# Each has this many edges. One more neighbour is sought, since it may find itself.
_EDGES = 3

# Queries per matrix product, so that the result stays in the processor's cache.
_CHUNK = 64

_TINY = 1e-12


class Library(NamedTuple):
    """The stored windows of one view, in order of time."""

    view: View
    starts: Array
    # Each ends with minus half its squared length. So its product with a query that
    # ends with 1 falls as their distance grows.
    points: Array

    @classmethod
    def collect(cls, recording: Recording, centres: Array, view: View) -> Self:
        """Store the windows around some rows."""
        starts = recording.place_windows(centres, view.width)
        starts = starts[starts >= 0]
        starts = starts[np.diff(starts, prepend=-1) > 0]
        starts = starts[:: -(-len(starts) // MAX_WINDOWS)]
        windows = recording.describe(starts, view)
        points = np.empty((len(starts), windows.shape[1] + 1), np.float32)
        points[:, :-1] = windows
        points[:, -1] = -0.5 * np.einsum("ij,ij->i", windows, windows)
        return cls(view, starts, points)

    @property
    def centres(self) -> Array:
        """The middle row of each window."""
        return self.starts + self.view.width // 2

    @property
    def cell_size(self) -> int:
        """The number of windows in a cell."""
        return max(len(self.starts) // _CELLS, 1)

    def overlap(self, starts: Array) -> Array:
        """Return the range of cells that overlap the window from each of `starts`."""
        reach = self.view.width - 1
        low = np.searchsorted(self.starts, starts - reach)
        high = np.searchsorted(self.starts, starts + reach, side="right")
        return np.column_stack([low // self.cell_size, -(-high // self.cell_size)])

    def search(self, recording: Recording, centres: Array) -> Array:
        """Return the neighbours of the window around each centre, or -1 for none."""
        starts = recording.place_windows(centres, self.view.width)
        windows = recording.describe(starts[starts >= 0], self.view)
        queries = np.ones((len(windows), self.points.shape[1]), np.float32)
        queries[:, :-1] = windows
        nearest = np.empty((len(queries), _EDGES + 1), np.int32)
        overlap = self.overlap(self.starts)
        for first in range(0, len(queries), _CHUNK):
            checkpoint()
            chunk = slice(first, first + _CHUNK)
            similarity = self.points @ queries[chunk].T
            pick_neighbours(similarity, self.cell_size, overlap, nearest[chunk])
        found = np.full((len(centres), _EDGES + 1), -1, np.int32)
        found[starts >= 0] = nearest
        return found


class Layer(NamedTuple):
    """The graph in one view. Neighbours are positions in the library, or -1."""

    library: Library
    found: Array  # the neighbours of each query, as a search of any series gives them
    edges: Array  # those that are no trivial match of the query itself
    barred: Array  # the range of windows that would be

    @classmethod
    def connect(cls, recording: Recording, queries: Array, library: Library) -> Self:
        """Join the windows around `queries` to their neighbours in the same series."""
        found = library.search(recording, queries)
        starts = recording.place_windows(queries, library.view.width)
        barred = library.overlap(starts) * library.cell_size
        barred = barred.clip(max=len(library.starts))
        is_edge = (found >= 0) & ((found < barred[:, :1]) | (found >= barred[:, 1:]))
        is_edge[:, -1] &= ~is_edge.all(axis=1)
        return cls(library, found, np.where(is_edge, found, np.int32(-1)), barred)


@dataclass(frozen=True)
class Graph:
    """The layers of all views, which share their queries."""

    layers: list[Layer]
    queries: Array  # the middle row of each query
    stride: float

    @classmethod
    def build(cls, recording: Recording) -> Self:
        """Return the graph of a recording."""
        stride = float(np.clip(recording.n_rows / _QUERIES, 1, _MAX_STRIDE))
        queries = recording.sample(stride)[1]
        stored = recording.sample(max(recording.n_rows / (MAX_WINDOWS - 1), 1))[1]
        layers = [
            Layer.connect(recording, queries, Library.collect(recording, stored, view))
            for view in recording.list_views()
        ]
        return cls(layers, queries, stride)

    @property
    def widths(self) -> Array:
        """The width of each layer's windows."""
        return np.array([layer.library.view.width for layer in self.layers], float)

    def count(self, labels: Array, chance: bool = True) -> tuple[Array, Array]:
        """Return the shares of edges between the labels of rows, and those by chance.

        Both are by layer, label of the query and label of its neighbour. Without
        `chance`, the second is left at zero.
        """
        n_labels, sources = labels.max() + 1, labels[self.queries]
        counts = np.zeros((len(self.layers), 2, n_labels, n_labels))
        for (library, _, edges, barred), own in zip(self.layers, counts, strict=True):
            count_edges(sources, labels[library.centres], edges, barred, chance, own)
        counts /= np.maximum(counts[:, :1].sum(axis=(2, 3), keepdims=True), 1)
        return counts[:, 0], counts[:, 1]


def cohesion(inside: Array, by_chance: Array, total: Array) -> Array:
    """Return the binomial log-likelihood ratio of the edges that stay in a group.

    Of the `total` that start there, `inside` stay. Fewer than by chance count as zero.
    """
    inside = np.maximum(inside, by_chance)
    outside = np.maximum(total - inside, 0.0)
    staying = (inside + _TINY) / (by_chance + _TINY)
    leaving = (outside + _TINY) / (np.maximum(total - by_chance, 0.0) + _TINY)
    return inside * np.log(staying) + outside * np.log(leaving)
