"""The nearest-neighbour graph of windows, in each view."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from skregime._changepoint.methods.shape.windows import MAX_POINTS, Recording, View
from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.changepoint.neighbours import count_edges, pick_neighbours

# A view stores at most this many windows. They are grouped into about this many cells
# of consecutive windows, by which the search excludes overlapping matches.
_MAX_WINDOWS = 4096
_CELLS = 256

# About this many windows look for neighbours, but at least one in so many rows.
_QUERIES, _MAX_STRIDE = 1000, 16

# Each has this many edges. One more neighbour is sought, since it may find itself.
_EDGES = 3

# Queries per matrix product, so that the result stays in the processor's cache.
_CHUNK = 64

# The graph is embedded in this many dimensions, by this many power iterations.
_DIMENSIONS, _ITERATIONS = 8, 12

_TINY = 1e-12


class Library(NamedTuple):
    """The stored windows of one view, in order of time."""

    view: View
    starts: Array
    # Each ends with minus half its squared length. So its product with a query that
    # ends with 1 falls as their distance grows.
    points: Array

    @classmethod
    def collect(cls, recording: Recording, view: View) -> Self:
        """Store windows from all over a recording, two of their points apart."""
        stride = max(
            recording.n_rows / (_MAX_WINDOWS - 1), 2 * view.width / MAX_POINTS, 1
        )
        starts = recording.place_windows(recording.sample(stride)[1], view.width)
        starts = starts[starts >= 0]
        starts = starts[np.diff(starts, prepend=-1) > 0]
        starts = starts[:: -(-len(starts) // _MAX_WINDOWS)]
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
        neighbours = np.full((len(centres), _EDGES + 1), -1, np.int32)
        neighbours[starts >= 0] = nearest
        return neighbours


class Layer(NamedTuple):
    """The graph in one view. Neighbours are positions in the library, or -1."""

    library: Library
    neighbours: Array  # of each query, as a search of any series gives them
    edges: Array  # the neighbours that do not overlap their query
    banned: Array  # the exclusion zone: the stored windows that overlap each query

    @classmethod
    def connect(cls, recording: Recording, queries: Array, library: Library) -> Self:
        """Join the windows around `queries` to their neighbours in the same series."""
        nearest = library.search(recording, queries)
        starts = recording.place_windows(queries, library.view.width)
        banned = library.overlap(starts) * library.cell_size
        banned = banned.clip(max=len(library.starts))
        is_apart = (nearest < banned[:, :1]) | (nearest >= banned[:, 1:])
        is_edge = is_apart & (nearest >= 0)
        is_edge[:, -1] &= ~is_edge.all(axis=1)
        return cls(library, nearest, np.where(is_edge, nearest, np.int32(-1)), banned)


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
        libraries = (Library.collect(recording, v) for v in recording.list_views())
        layers = [Layer.connect(recording, queries, library) for library in libraries]
        return cls(layers, queries, stride)

    @property
    def widths(self) -> Array:
        """The width of each layer's windows."""
        return np.array([layer.library.view.width for layer in self.layers], float)

    def fits_into(self, length: float) -> Array:
        """Tell for each layer whether two of its windows fit into a segment."""
        return 2 * self.widths <= length

    def count(self, labels: Array, chance: bool = True) -> Array:
        """Return the shares of edges between the labels of rows, and those by chance.

        Both are by layer, label of the query and label of its neighbour. Without
        `chance`, the second is left at zero.
        """
        n_labels = labels.max() + 1
        sources = labels[self.queries]
        counts = np.zeros((len(self.layers), 2, n_labels, n_labels))
        for (library, _, edges, banned), out in zip(self.layers, counts, strict=True):
            count_edges(sources, labels[library.centres], edges, banned, chance, out)
        counts /= np.maximum(counts[:, :1].sum(axis=(2, 3), keepdims=True), 1)
        return counts.swapaxes(0, 1)

    def embed(self, labels: Array) -> Array:
        """Return a point for each label, by spectral embedding of their edges.

        Rows that are labelled -1 are left out.
        """
        n = labels.max() + 1
        is_labelled = labels[self.queries] >= 0
        sources = labels[self.queries[is_labelled], None]
        pairs, weights = [np.empty(0, np.intp)], [np.empty(0)]
        for library, _, edges, _ in self.layers:
            edges = edges[is_labelled]
            targets = labels[library.centres][edges]
            pairs.append((sources * n + targets)[(edges >= 0) & (targets >= 0)])
            weights.append(np.full(len(pairs[-1]), library.view.width**-0.5))
        ends, values = np.concatenate(pairs), np.concatenate(weights)
        if n**2 <= len(ends):
            links = np.bincount(ends, values, n**2).reshape(n, n)
        else:
            links = sparse.csr_array((values, np.divmod(ends, n)), (n, n))
        links = links + links.T
        degrees = links.sum(axis=1)[:, None] + 1e-9
        root = np.sqrt(degrees)
        points = np.random.RandomState(0).normal(size=(n, _DIMENSIONS))
        for _ in range(_ITERATIONS):
            points = np.linalg.qr(links @ (points / root) / root)[0]
        # Two steps of a random walk shrink the directions that only hold noise.
        points = links @ (links @ (points / root) / degrees) / degrees
        return points / (points.std() + 1e-12)


def cohesion(inside: Array, by_chance: Array, total: Array) -> Array:
    """Return the binomial log-likelihood ratio of the edges that stay in a group.

    Of the `total` that start there, `inside` stay. Fewer than by chance count as zero.
    """
    inside = np.maximum(inside, by_chance)
    outside = np.maximum(total - inside, 0.0)
    staying = (inside + _TINY) / (by_chance + _TINY)
    leaving = (outside + _TINY) / (np.maximum(total - by_chance, 0.0) + _TINY)
    return inside * np.log(staying) + outside * np.log(leaving)
