"""Refuse a missing observation that a loop carries on to later steps, as those of ARMA and GARCH models do."""

import numpy as np

from ppl_em.errors import DataError
from ppl_em.graph.evaluating import evaluate
from ppl_em.graph.nodes import Node, ancestry, fold, inputs_of
from ppl_em.program.coordinates import Coordinates
from ppl_em.tracing.sites import Site


def check_gaps(sites: list[Site], is_for_a_fit: bool) -> None:
    """Raise `DataError` if a seen step depends on a missing one. A fit cannot have missing steps at the end either."""
    for site in sites:
        if not (site.scan and site.is_data and site.piece and site.cells is not None and not site.cells.sources):
            continue
        if not any(node.kind == "scan" and _takes_nan(node) for node in ancestry([site.piece.log_prob])):
            continue
        # Only the values can tell, as the loop may test for NaN itself.
        outputs = site.piece.log_prob, site.mean
        lacks_density, lacks_mean = map(_steps_with_nan, evaluate(outputs, _trial_values(sites, outputs)))
        if lacks_density.any() and not lacks_density[0]:
            raise DataError(
                f"Step {lacks_density.argmax()} of site {site.name!r} depends on a missing value, which the loop"
                " carries on from an earlier step. Write the series as a hidden state, whose gaps are integrated out,"
                " or carry the prediction where the value is NaN, with jnp.where."
            )
        if is_for_a_fit and lacks_mean[-1] and not lacks_mean[0]:
            raise DataError(
                f"The last steps of site {site.name!r} are missing, and the loop carries their values on. Fit the seen"
                " steps alone, and then pass the longer series to sample_missing."
            )


def _steps_with_nan(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.isnan(values).reshape(len(values), -1).any(1))


def _takes_nan(loop: Node) -> bool:
    known = [each for each in loop.inputs if not each.sources and each.dtype.kind == "f"]
    return any(np.isnan(each).any() for each in fold(known))


def _trial_values(sites: list[Site], outputs: object) -> dict[str, np.ndarray]:
    """The data, and a valid value of each unknown."""
    coordinates = Coordinates.of(site for site in sites if site.is_unknown and site.value.dtype.kind == "f")
    known = {name: node.stands_for for name, node in inputs_of(outputs).items()}
    return fold(known) | coordinates.values_at(np.zeros(coordinates.size))
