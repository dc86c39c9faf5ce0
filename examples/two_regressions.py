"""An engine gives off the same nitric oxide on a lean mixture of fuel as on a rich one: two lines, not one."""

import jax
import numpy as np
from _shared import figure, load, save

import ppl_em as em
from ppl_em.models import regression_mixture

data, key = load("ethanol"), jax.random.key(0)
x, y = data["NOx"], data["E"]
print(em.explain(regression_mixture, x, y, 2))
fit = em.VBEM(regression_mixture).run(key, x, y, 2)

draws, grid = fit.get_samples(key, 2000), np.linspace(x.min(), x.max(), 50)
lines = draws["intercepts"][..., None] + draws["coefficients"] * grid

canvas, axis = figure(1, 1, (6.5, 4.5))
axis.scatter(x, y, c=fit.responsibilities()[:, 1], cmap="coolwarm", s=16)
for k, colour in enumerate(["tab:blue", "tab:red"]):
    axis.plot(grid, lines[:, k].mean(0), color=colour)
    axis.fill_between(grid, *np.quantile(lines[:, k], [0.05, 0.95], axis=0), color=colour, alpha=0.2)
axis.set(xlabel="nitric oxide", ylabel="equivalence ratio", title="A mixture of regressions, with 90% bands")
save(canvas, "two_regressions")
