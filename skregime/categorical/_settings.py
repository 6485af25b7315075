"""The options and the prior that all methods of fitting share."""

from dataclasses import dataclass

from skregime._core.typing import Array

# Labels say so little about the dynamics that short series need a prior. It is normal,
# with this mean on the diagonal and these deviations on and off the diagonal.
PRIOR_PERSISTENCE = 0.5
PRIOR_DEVIATION = 0.3
PRIOR_CROSS_DEVIATION = 0.1


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `LavaCat`, whose docstring explains them."""

    method: str
    noise: Array | None  # None if it is to be estimated
    is_diagonal: bool
    lags: int | None = 0  # None if it is to be chosen
    amor_penalty: float = 1.0
    bayes_penalty: float = 1.0
    n_particles: int = 500
    max_iter: int = 100
    tol: float = 1e-4
    verbose: bool = False
