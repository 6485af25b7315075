import gc
import importlib
import pkgutil
from typing import NamedTuple, get_args

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.errors import TypingError

from skregime import MarkovSwitchingAR, _kernels
from skregime._core.typing import Array
from skregime._kernels import em, simulate, vector
from skregime._kernels.chain import scaled, viterbi
from skregime._kernels.compiler import jit, lanes
from skregime.datasets import load_nile


def test_no_kernel_that_python_calls_returns_arrays_in_a_tuple():
    # Numba would mishandle a Ctrl-C that arrives during such a call.
    returns = {
        name: function.py_func.__annotations__["return"]
        for module in pkgutil.walk_packages(_kernels.__path__, "skregime._kernels.")
        for name, function in vars(importlib.import_module(module.name)).items()
        if jit.is_jitted(function) and not name.startswith("_")
    }
    assert "filter_rows" in returns
    assert [name for name, kind in returns.items() if Array in get_args(kind)] == []


def test_compiling_leaves_the_garbage_collector_as_it_was():
    with pytest.raises(TypingError):
        jit.kernel(lambda text: text + 1)("a")
    assert gc.isenabled()


def test_an_array_on_the_stack_has_the_shape_asked_for():
    def add_up(n_rows):
        table = jit.on_stack((n_rows, 3))
        for i, j in np.ndindex(table.shape):
            table[i, j] = 10 * i + j
        return table.shape, table[1].sum(), table[:, 2].sum()

    assert numba.njit(add_up)(2) == add_up(2) == ((2, 3), 33, 14)


def test_a_short_series_compiles_no_version_per_count_of_states(monkeypatch):
    requested = set()

    def unroll(n_states, n_rows):
        requested.add(states := lanes.unroll(n_states, n_rows))
        return states

    for module in em, scaled, viterbi:
        monkeypatch.setattr(module, "unroll", unroll)
    MarkovSwitchingAR(3, random_state=0).fit(load_nile())
    assert requested == {()}


def test_dispatch_follows_the_class_in_python_and_in_a_kernel():
    class Shift(NamedTuple):
        amount: float

    class Scale(NamedTuple):
        amount: float

    apply = jit.dispatch_on_class(
        {
            Shift: numba.njit(lambda change, x: x + change.amount),
            Scale: numba.njit(lambda change, x: x * change.amount),
        }
    )

    def both(shift, scale):
        return apply(shift, 2.0), apply(scale, 2.0)

    changes = Shift(3.0), Scale(3.0)
    assert numba.njit(both)(*changes) == both(*changes) == (5, 6)


def test_an_occasional_kernel_gives_the_same_bits_before_it_is_compiled(monkeypatch):
    monkeypatch.setattr(jit, "_CACHE_FOLDER", None)
    run = jit.Occasional(simulate._add_means.interpreted.__wrapped__)
    rng = np.random.default_rng(0)
    interpreted = rng.normal(size=(1, 50, 2))
    compiled, states = interpreted.copy(), np.zeros((1, 50), np.intp)
    model = rng.normal(0, 0.4, (1, 2, 3)), np.tril(rng.random((1, 2, 2)))
    conditions = np.ones((1, 2)), np.empty((50, 0)), np.empty((0, 2))
    with event.install_recorder("numba:compile") as recorder:
        run(1, interpreted, states, *model, conditions)
        assert not recorder.buffer
        run(10**9, compiled, states, *model, conditions)
        assert recorder.buffer
    assert interpreted.tobytes() == compiled.tobytes()


def test_the_exponential_in_lanes_is_exact_to_rounding_down_to_its_cutoff():
    logs = np.append(-np.geomspace(1e-9, 399, 1000), [-401, -1e300, -np.inf])
    table, shifts = np.array([np.zeros(1003), logs]), np.empty((1, 1003))
    scaled.exponentiate(table, np.array([0, 1003]), np.ones(2), shifts)
    assert np.abs(table[1, :-3] / np.exp(logs[:-3]) - 1).max() < 1e-13
    assert not table[1, -3:].any()
    assert not shifts.any()


@pytest.mark.parametrize("length", [1, 8, 9, 512])
def test_aligned_rows_start_on_cache_lines_and_end_in_zeros(length):
    table = np.arange(1.0, 3 * length + 1).reshape(3, length)
    padded = lanes.align_rows(table)
    assert [row.ctypes.data % 64 for row in padded] == [0, 0, 0]
    assert np.array_equal(padded[:, :length], table)
    assert not padded[:, length:].any()


def test_the_vectorised_logarithm_is_exact_to_rounding():
    values = 1 + np.geomspace(1e-15, 1e250, 3000)
    logs = numba.njit(lambda values: [vector.fast_log(x) for x in values])(values)
    assert np.abs(logs / np.log(values) - 1).max() < 1e-15
