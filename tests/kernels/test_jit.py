import importlib
import pkgutil
from typing import get_args

from numba.extending import is_jitted

from skregime import _kernels
from skregime._core.typing import Array


def test_no_kernel_that_python_calls_returns_arrays_in_a_tuple():
    # Numba would mishandle a Ctrl-C that arrives during such a call.
    returns = {
        name: function.py_func.__annotations__["return"]
        for module in pkgutil.iter_modules(_kernels.__path__, "skregime._kernels.")
        for name, function in vars(importlib.import_module(module.name)).items()
        if is_jitted(function) and not name.startswith("_")
    }
    assert "filter_rows" in returns
    assert [name for name, kind in returns.items() if Array in get_args(kind)] == []
