"""Segment and compress a photograph by vector quantization: K colours, and an index for each pixel."""

import jax
import matplotlib.cbook
import matplotlib.image
import numpy as np
from _shared import figure, options, save

import ppl_em as em
from ppl_em.models import kmeans

# Matplotlib ships this portrait of Grace Hopper.
photograph = matplotlib.image.imread(matplotlib.cbook.get_sample_data("grace_hopper.jpg"))
photograph, sizes = (photograph[::10, ::10], [3]) if options().small else (photograph, [2, 3, 10])
pixels = photograph.reshape(-1, 3)

canvas, axes = figure(1, len(sizes) + 1, (3 * len(sizes) + 3, 4.4), subplot_kw={"xticks": [], "yticks": []})
for axis, size in zip(axes, sizes, strict=False):
    fit = em.EM(kmeans, hard=True).run(jax.random.key(0), pixels, size)
    quantized = fit.params["means"][fit.responsibilities().argmax(1)]
    bits = 24 * size + len(pixels) * int(np.ceil(np.log2(size)))
    axis.imshow(quantized.reshape(photograph.shape).round().astype(np.uint8))
    axis.set_title(f"K = {size}\n{bits:,} bits ({bits / (24 * len(pixels)):.1%})")
axes[-1].imshow(photograph)
axes[-1].set_title(f"Original\n{24 * len(pixels):,} bits")
save(canvas, "photograph")
