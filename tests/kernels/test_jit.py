import ctypes
import signal

import numba
import numpy as np
import pytest

from skregime._kernels.jit import _interruptible


def test_ctrl_c_inside_a_kernel_is_a_keyboard_interrupt():
    send = ctypes.pythonapi.PyErr_SetInterruptEx
    send.argtypes, send.restype, number = (
        [ctypes.c_int],
        ctypes.c_int,
        int(signal.SIGINT),
    )

    @numba.njit(nogil=True)
    def interrupted():
        return send(number), np.ones(2), np.ones(3)

    with pytest.raises(KeyboardInterrupt):
        _interruptible(interrupted)()
