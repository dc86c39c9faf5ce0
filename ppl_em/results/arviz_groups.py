"""Assemble the ArviZ groups of a fit, for `Fit.to_arviz`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.posterior import export
from ppl_em.posterior.approximations import Sampled
from ppl_em.posterior.arviz_statistics import grouped
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.posterior.refinement import Refined
from ppl_em.program.scoring import Scorer

if TYPE_CHECKING:
    from ppl_em.results.fit import Fit

_DEFAULT_NUM_SAMPLES = 1000  # In draws, as `Fit.to_arviz` documents.


def assemble(
    fit: "Fit",
    *,
    named: NamedLatents,
    get_scorer: Callable[[], Scorer],
    sample: Callable[[np.random.Generator, int], HostArrays],
    num_samples: int | None,
    pointwise: bool | None,
) -> Any:
    """Return the fit's groups as an `InferenceData` under ArviZ 0.x, or a `DataTree` under ArviZ 1.x.

    Args:
        fit: The fit to export.
        named: Its sites that `latent=` names, whose draws are added to those of any chains.
        get_scorer: Gives the scorer of its fitted rows. That lays the rows out, so it is called after drawing.
        sample: Makes a given number of draws, where the fit's own chains are not used.
        num_samples: As for `Fit.to_arviz`.
        pointwise: As for `Fit.to_arviz`.
    """
    rng = np.random.default_rng(0)
    approximation = fit.__outcome__.approximation
    program = approximation.program
    groups: export.Groups = {}

    is_redrawn = isinstance(approximation, Refined) and num_samples is not None
    if isinstance(approximation, Sampled) and not is_redrawn:
        chains = approximation.chains
        groups["sample_stats"] = {name: (("chain", "draw"), each.copy()) for name, each in chains.diagnostics.items()}
        copies = {name: each.copy() for name, each in chains.draws.items()}
        num_chains = chains.num_chains
        draws = named.added_to(copies, rng)
    else:
        by_default = approximation.num_distinct_draws or _DEFAULT_NUM_SAMPLES
        draws = sample(rng, by_default if num_samples is None else num_samples)
        num_chains = 1

    groups |= export.draw_groups(program, get_scorer(), draws, num_chains, rng, pointwise)
    if program.is_in_memory:
        groups["responsibilities"] = {"responsibilities": export.of_assigned(program, fit.responsibilities())}
    groups["history"] = {"objective": (("step",), fit.history.copy())}

    attributes = _attributes(fit)
    return grouped({name: export.dataset(program, variables, attributes) for name, variables in groups.items()})


def _attributes(fit: "Fit") -> dict[str, Any]:
    """Return the attributes that every group carries."""
    outcome = fit.__outcome__
    attributes = {"inference_library": "ppl_em", "method": outcome.method, "converged": int(fit.converged)}
    if fit.pareto_k is not None:
        attributes["pareto_k"] = fit.pareto_k
    if fit.log_evidence is not None:
        attributes["log_evidence"] = fit.log_evidence
    attributes["sampling_time"] = outcome.seconds
    return attributes
