"""The options and the prior that all methods of fitting share."""

from dataclasses import dataclass

from skregime._core.typing import Array

# Labels carry little information on the dynamics, so short series need a prior. It is
# normal, with this mean on the diagonal and these standard deviations on and off it.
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

    @property
    def is_batch(self) -> bool:
        """Whether particle EM makes one unpenalised update per pass."""
        return self.method == "bpem"

    @property
    def penalises_mean(self) -> bool:
        """Whether particle EM shrinks the latent mean to match the frequencies."""
        return self.method in ("amore", "lamore")

    @property
    def strides(self) -> tuple[int, ...]:
        """The resolutions at which particle EM learns; 2 is every second row."""
        return (1, 2) if self.method == "lamore" else (1,)
