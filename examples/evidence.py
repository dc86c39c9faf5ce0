"""The evidence chooses how much to shrink a flexible regression, with no rows held out."""

import jax
import numpy as np
from _shared import figure, load, save
from scipy.stats import multivariate_normal

import ppl_em as em
from ppl_em.models import bayesian_regression

data, key = load("ethanol"), jax.random.key(0)
x, y = data["E"], data["NOx"]


def bumps(points):
    return np.exp(-(((points[:, None] - np.linspace(x.min(), x.max(), 20)) / 0.08) ** 2))


fit = em.EM(bayesian_regression, latent=["coefficients", "intercept"]).run(key, bumps(x), y)
alpha, beta = fit.params["prior_precision"], fit.params["noise_precision"]
print(f"prior precision {alpha:.3f}, noise precision {beta:.3f}, log evidence {fit.objective:.3f}")

canvas, (curve, evidence) = figure(1, 2, (11, 4))
grid, draws = np.linspace(x.min(), x.max(), 200), fit.get_samples(key, 2000)
lines = draws["intercept"][:, None] + draws["coefficients"] @ bumps(grid).T
curve.scatter(x, y, s=12, c="grey")
curve.plot(grid, lines.mean(0))
curve.fill_between(grid, *np.quantile(lines, [0.05, 0.95], axis=0), alpha=0.3)
curve.set(xlabel="equivalence ratio", ylabel="nitric oxide", title="Twenty bumps, with a 90% band")

centred, alphas = bumps(x) - bumps(x).mean(0), alpha * np.logspace(-2, 2, 41)
covariances = [centred @ centred.T / each + np.eye(len(y)) / beta + 100 * y.var() for each in alphas]
evidence.semilogx(alphas, [multivariate_normal(cov=c).logpdf(y - y.mean()) for c in covariances], label="exact")
evidence.plot(alpha, fit.objective, "o", label="found by EM")
evidence.set(xlabel="prior precision", ylabel="log evidence", title="The evidence")
evidence.legend()
save(canvas, "evidence")
