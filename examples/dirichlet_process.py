"""A Dirichlet-process mixture is offered twelve components for the galaxies' velocities, and keeps a few."""

import jax
import numpy as np
from _shared import figure, load, save

import ppl_em as em
from ppl_em.models import dirichlet_process_mixture

LIMIT = 12

velocity = load("galaxies")["dat"] / 1000
fit = em.VBEM(dirichlet_process_mixture).run(jax.random.key(0), velocity, LIMIT)
sizes = fit.responsibilities().sum(0)
print(f"{(sizes > 1).sum()} of {LIMIT} components hold more than one galaxy: {sizes[sizes > 1].round(1)}")

canvas, (density, bars) = figure(1, 2, (10, 4))
grid = np.linspace(5, 38, 300)
density.hist(velocity, 40, density=True, color="lightgrey")
density.plot(grid, np.exp(fit.log_likelihood(grid, LIMIT)))
density.set(xlabel="velocity (1000 km/s)", title="Posterior predictive density")
bars.bar(np.arange(LIMIT), sizes)
bars.set(xlabel="component", ylabel="galaxies", title="Rows in each component")
save(canvas, "dirichlet_process")
