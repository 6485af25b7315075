"""Fit the latent process and the effects, by whichever method was asked for."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skregime._core.limits import check_cells
from skregime._core.parallel import draw_seeds, make_generator
from skregime._core.typing import Seed
from skregime.categorical._effects import Effects
from skregime.categorical._encoding import Rows
from skregime.categorical._lamore import find_start, fit_latent
from skregime.categorical._laplace import fit_laplace
from skregime.categorical._latent import Latent, Process, Trace, factorise
from skregime.categorical._report import defer_errors
from skregime.categorical._settings import Settings


class Fit(NamedTuple):
    """The result of any method."""

    process: Latent | Process
    effects: Effects
    trace: Trace
    converged: bool
    errors: dict[str, Any] | str  # what standard errors need, or why there are none


def _constrain(latent: Latent, settings: Settings) -> Latent:
    """Make the result of an earlier fit obey the present settings."""
    if settings.is_diagonal:
        latent = replace(latent, coef=np.diag(latent.coef.diagonal().clip(-0.99, 0.99)))
    if settings.noise is not None:
        latent = replace(latent, factor=factorise(settings.noise))
    return latent


def fit_model(
    rows: Rows,
    settings: Settings,
    warm_start: tuple[Latent, Effects] | None,
    random_state: Seed,
) -> Fit:
    """Fit a model to encoded rows, from an earlier fit if `warm_start` holds one."""
    if warm_start:
        warm_start = _constrain(warm_start[0], settings), warm_start[1]
    if settings.method == "laplace":
        fit = fit_laplace(rows, settings, warm_start)
        errors = defer_errors(rows, fit) if fit.converged else "not converged"
        return Fit(fit.process, fit.effects, fit.trace, fit.converged, errors)

    # Particle EM fits only the latent process, and takes the effects from "laplace".
    effects, effects_converged = Effects.none(rows.obs.edges), True
    if settings.lags != 0 or rows.exog.size:
        fit = fit_laplace(rows, settings, warm_start)
        effects, effects_converged = fit.effects, fit.converged
    bounds = rows.layout.bounds
    obs = effects.add_to(rows.obs, rows.exog, bounds)
    width = int(obs.edges[-1]) + 1
    n_cells = int(150 * settings.n_particles + 3 * bounds[-1]) * width
    check_cells("the filter's tables", n_cells, "Use fewer particles or rows.")
    rng = make_generator(random_state)
    if warm_start:
        start = warm_start[0]
    else:
        start = find_start(obs, bounds, settings, *draw_seeds(rng, 1))
    latent, trace, converged = fit_latent(start, obs, bounds, settings, rng)
    converged = converged and effects_converged
    return Fit(latent, effects, trace, converged, "needs method='laplace'")
