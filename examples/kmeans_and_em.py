"""K-means beside EM on Old Faithful, step by step from the same poor start."""

import jax
from _shared import ellipse, faithful, figure, save

import ppl_em as em
from ppl_em.models import gaussian_mixture, kmeans

x, key, means = faithful(), jax.random.key(0), [[-1.4, 1.5], [1.5, -1.4]]
x = (x - x.mean(0)) / x.std(0)
methods = {
    "K-means": (kmeans, {"hard": True}, {"variance": 1.0}, [1, 2, 3, 5]),
    "EM": (
        gaussian_mixture,
        {"prior": False},
        {"weights": [0.5, 0.5], "covariances": [[1, 0], [0, 1]]},
        [1, 10, 30, 60],
    ),
}

canvas, axes = figure(2, 4, (12, 6), sharex=True, sharey=True)
for row, (name, (model, options, start, steps)) in zip(axes, methods.items(), strict=True):
    for axis, step in zip(row, steps, strict=True):
        fit = em.EM(model, max_steps=step, tol=0, init_params=start | {"means": means}, **options).run(key, x, 2)
        axis.scatter(*x.T, c=fit.responsibilities()[:, 0], cmap="coolwarm", vmin=0, vmax=1, s=10)
        axis.scatter(*fit.params["means"].T, c="k", marker="x", s=80)
        for mean, covariance in zip(fit.params["means"], fit.params.get("covariances", []), strict=False):
            ellipse(axis, mean, covariance)
        axis.set_title(f"{name}, step {step}")
canvas.supxlabel("eruption, standardized")
canvas.supylabel("wait, standardized")
save(canvas, "kmeans_and_em")
