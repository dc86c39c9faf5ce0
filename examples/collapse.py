"""Under maximum likelihood a component can shrink onto one galaxy, without limit. A prior prevents it."""

import jax
import numpy as np
from _shared import figure, load, save
from scipy.stats import norm

import ppl_em as em
from ppl_em.models import gaussian_mixture

velocity, key = load("galaxies")["dat"] / 1000, jax.random.key(0)
start = {"weights": [0.98, 0.02], "means": [[21.0], [velocity.max()]], "variances": [[20.0], [0.3]]}
grid = np.linspace(5, 38, 4000)

canvas, (spreads, *densities) = figure(1, 3, (14, 4))
for axis, (name, prior) in zip(densities, {"Maximum likelihood": False, "With a prior": True}.items(), strict=True):
    path = [np.sqrt(start["variances"][1][0])]
    try:
        for step in range(1, 9):
            method = em.EM(gaussian_mixture, prior=prior, max_steps=step, tol=0, init_params=start)
            params = method.run(key, velocity, 2, "diag").params
            path.append(np.sqrt(params["variances"][1, 0]))
    except em.FitError as error:
        print(f"{name}, step {step}: {error}")
        name += f": fails at step {step}"
    spreads.semilogy(path, "o-", label=name)
    axis.hist(velocity, 40, density=True, color="lightgrey")
    axis.plot(grid, params["weights"] @ norm.pdf(grid, params["means"], np.sqrt(params["variances"])))
    axis.set(xlabel="velocity (1000 km/s)", title=name, ylim=(0, 0.3))
spreads.set(xlabel="step", ylabel="standard deviation", title="The component on the fastest galaxy")
spreads.legend()
save(canvas, "collapse")
