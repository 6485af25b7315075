"""Work arrays that one prediction hands on to the next.

Memory that is fresh from the operating system faults on its first use, which can take
longer than the passes that then run over it.
"""

import math
import threading

import numpy as np

from skregime._core.typing import Array

# Each thread keeps at most 32 MB. Smaller arrays are reused by the allocator anyway.
_MAX_CELLS, _LEAST_CELLS = 2**22, 2**13


class _Pool(threading.local):
    cells = np.empty(0)
    n_wanted = 0
    is_open = False


_pool = _Pool()


class Scratch:
    """Within this context `empty` reuses memory, so no such array may outlive it."""

    def __enter__(self) -> None:
        self._is_outermost, _pool.is_open = not _pool.is_open, True
        if self._is_outermost:
            _pool.n_wanted = 0

    def __exit__(self, *exception: object) -> None:
        _pool.is_open = not self._is_outermost
        if len(_pool.cells) < (size := min(_pool.n_wanted, _MAX_CELLS)):
            _pool.cells = np.empty(size)


def empty(*shape: int) -> Array:
    """Return an uninitialised array of floats."""
    size = math.prod(shape)
    if _LEAST_CELLS <= size <= _MAX_CELLS and _pool.is_open:
        _pool.n_wanted = stop = _pool.n_wanted + size
        if stop <= len(_pool.cells):
            return _pool.cells[stop - size : stop].reshape(shape)
    return np.empty(shape)
