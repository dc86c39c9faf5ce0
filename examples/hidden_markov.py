"""Old Faithful's eruptions in order: a short one is nearly always followed by a long one, which no mixture can say."""

import jax
from _shared import faithful, figure, save

import ppl_em as em
from ppl_em.models import gaussian_mixture, hidden_markov

key, x = jax.random.key(0), faithful()
chain, mixture = em.EM(hidden_markov).run(key, x, 2), em.EM(gaussian_mixture).run(key, x, 2)
print(chain)
print(f"BIC: {chain.bic:.1f} as a chain, and {mixture.bic:.1f} as a mixture")

canvas, (series, moves) = figure(1, 2, (13, 4), width_ratios=[3, 1])
chain.plot(features=[0], ax=series)
series.set(xlabel="eruption", ylabel="minutes", title="Each eruption's length, and its state")
names = ["long" if mean > x[:, 0].mean() else "short" for mean in chain.params["means"][:, 0]]
moves.imshow(chain.params["transitions"], cmap="Greys", vmin=0, vmax=2)
for before, row in enumerate(chain.params["transitions"]):
    for after, probability in enumerate(row):
        moves.text(after, before, f"{probability:.0%}", ha="center", va="center")
moves.set(xlabel="next", ylabel="this one", title="Transitions")
moves.set_xticks(range(2), names)
moves.set_yticks(range(2), names)
save(canvas, "hidden_markov")
