import gc
import importlib
import pkgutil
import subprocess
import sys
from typing import get_args

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.errors import TypingError
from numba.extending import is_jitted

from skregime import _kernels
from skregime._core.typing import Array
from skregime._kernels import simulate, vector
from skregime._kernels.chain import scaled
from skregime._kernels.compiler import jit, lanes


def test_no_kernel_that_python_calls_returns_arrays_in_a_tuple():
    # Numba would mishandle a Ctrl-C that arrives during such a call.
    returns = {
        name: function.py_func.__annotations__["return"]
        for module in pkgutil.walk_packages(_kernels.__path__, "skregime._kernels.")
        for name, function in vars(importlib.import_module(module.name)).items()
        if is_jitted(function) and not name.startswith("_")
    }
    assert "filter_rows" in returns
    assert [name for name, kind in returns.items() if Array in get_args(kind)] == []


def test_compiling_leaves_the_garbage_collector_as_it_was():
    with pytest.raises(TypingError):
        jit.kernel(lambda text: text + 1)("a")
    assert gc.isenabled()


@pytest.mark.parametrize("rows", [2, (0, 0), np.empty(2)], ids=type)
def test_an_array_on_the_stack_has_the_shape_asked_for(rows):
    def add_up(rows):
        table = jit.on_stack((rows, (0, 0, 0)))
        for i, j in np.ndindex(table.shape):
            table[i, j] = 10 * i + j
        return table.shape, table[1].sum(), table[:, 2].sum()

    assert numba.njit(add_up)(rows) == add_up(rows) == ((2, 3), 33, 14)


def test_the_fit_of_a_short_series_compiles_no_version_per_count_of_states():
    code = (
        "import skregime, skregime.datasets\n"
        "from skregime._kernels.chain import scaled\n"
        "skregime.MarkovSwitchingAR(3).fit(skregime.datasets.load_nile())\n"
        "kernels = scaled.choose_passes([()]) + scaled.choose_passes([])\n"
        "print([len(k.signatures) for k in kernels])"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.strip() == "[0, 0, 1, 1]"


def test_an_occasional_kernel_gives_the_same_bits_before_it_is_compiled(monkeypatch):
    monkeypatch.setattr(jit, "_CACHE_FOLDER", None)
    run = jit.Occasional(simulate._add_means.interpreted.__wrapped__)
    rng = np.random.default_rng(0)
    interpreted = rng.normal(size=(1, 50, 2))
    compiled, states = interpreted.copy(), np.zeros((1, 50), np.intp)
    model = rng.normal(0, 0.4, (1, 2, 3)), np.tril(rng.random((1, 2, 2)))
    given = np.ones((1, 2)), np.empty((50, 0)), np.empty((0, 2))
    with event.install_recorder("numba:compile") as recorder:
        run(1, interpreted, states, *model, *given)
        assert not recorder.buffer
        run(10**9, compiled, states, *model, *given)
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
    found = numba.njit(lambda values: [vector.fast_log(x) for x in values])(values)
    assert np.abs(found / np.log(values) - 1).max() < 1e-15
