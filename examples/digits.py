"""A Bernoulli mixture finds the handwritten digits 2, 3 and 4 without their labels."""

import jax
import numpy as np
from _shared import figure, load, save

import ppl_em as em
from ppl_em.models import bernoulli_mixture

data = load("digits234")
pixels = np.column_stack([data[name] for name in data.dtype.names if name != "digit"])
fit = em.EM(bernoulli_mixture).run(jax.random.key(0), pixels, 3)
responsibilities = fit.responsibilities()

canvas, axes = figure(3, 7, (9, 4.6), subplot_kw={"xticks": [], "yticks": []})
for k, row in enumerate(axes):
    (members,) = np.nonzero(responsibilities.argmax(1) == k)
    counts = np.bincount(data["digit"][members].astype(int))
    print(f"Component {k}: {len(members)} images, {counts.max() / len(members):.0%} of them {counts.argmax()}s")
    row[0].imshow(fit.params["probs"][k].reshape(8, 8), cmap="Blues", vmin=0, vmax=1)
    row[0].set_ylabel(f"weight {fit.params['weights'][k]:.2f}")
    for axis, member in zip(row[1:], members, strict=False):
        axis.imshow(pixels[member].reshape(8, 8), cmap="Greys")
canvas.suptitle("Each component's pixel probabilities, and its first six images")
save(canvas, "digits")
