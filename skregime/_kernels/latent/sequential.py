"""The pseudo-Bayesian update of Park, Carvalho and Ghosh."""

import numpy as np

from skregime._kernels.compiler.jit import kernel
from skregime._kernels.emissions.regression import SWITCHING, sweep
from skregime._kernels.typing import Array


@kernel
def update_rows(
    weights: Array, moments: Array, free: Array, hold: Array, pull: Array, goal: Array
) -> None:
    """Move `weights` ``(q, 1 + q)`` in place, by one least-squares step per row.

    A step fits that row's `moments`, while `hold` ties each weight to its last value
    and `pull` draws it to its `goal`. Weights that are not `free` stay zero.
    """
    n_latent, width = weights.shape
    systems = np.zeros((1, width + 1, width + 1))
    roles = (SWITCHING * free).astype(np.int8)
    system = systems[0]
    for t in range(len(moments)):
        for i in range(n_latent):
            for a in range(width):
                for b in range(width):
                    system[a, b] = moments[t, a, b]
                system[a, a] += hold[a] + pull[i, a]
                system[a, width] = moments[t, a, width + i]
                system[a, width] += hold[a] * weights[i, a] + pull[i, a] * goal[i, a]
            sweep(systems, roles[i : i + 1], weights[i].reshape(1, 1, width))
