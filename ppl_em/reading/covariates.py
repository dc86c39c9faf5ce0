"""Refuse a missing covariate, and name the argument that holds it."""

from collections.abc import Mapping

import numpy as np

from ppl_em.errors import quoted
from ppl_em.graph.nodes import ancestry, inputs_of
from ppl_em.program.tables import Table
from ppl_em.tracing.argument_checks import check_complete, check_each, incomplete_arguments
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.loops import partly_known_states
from ppl_em.tracing.sites import Site, observed_value

_FILL = "A step needs its covariates even if nothing is observed in it. Fill them in, as by interpolation."
_GAP = (
    "A step that uses an earlier observation takes it as a covariate. Mask the sites that use a missing one, and"
    " forecast several steps of an autoregression with NumPyro's Predictive."
)


def check_covariates(call: Call, table: Table, sites: list[Site]) -> None:
    """Refuse a NaN in a covariate, unless its row is masked. An infinity may be meant, as a bound or a log of zero."""
    by_name = {site.name: site for site in sites}
    masked = [cells.all(1) for name, cells in table.cells.items() if by_name[name].is_masked]
    in_steps = any(by_name[name].scan for name in table.observed)
    for name, column in table.columns.items():
        if name not in table.data.values() and column.dtype.kind == "f" and np.isnan(column.min()):
            trailing_axes = tuple(range(-column.ndim + 1, 0))
            is_masked_row = np.expand_dims(~np.all(masked, 0), trailing_axes)
            valid = ~np.isnan(column) | is_masked_row
            if valid.all():
                continue
            observed = [observed_value(site) for site in sites if site.is_data]
            check_complete(call, observed, _FILL if in_steps else None)
            _check_states(call, table, by_name)
            subject = f"A covariate of {quoted(list(table.observed))}"
            if holders := incomplete_arguments(call):
                subject += f", from the argument {' or '.join(map(repr, holders))},"
            remedy = f"{_FILL} {_GAP}" if in_steps else None
            check_each(subject, column, valid, "is missing, and only observed values may be", (), remedy)


def _check_states(call: Call, table: Table, sites: Mapping[str, Site]) -> None:
    """Refuse a discrete site of a loop that lacks some values, if another site of the same step uses them."""
    for name in sorted(call.incomplete.intersection(table.observed)):
        site = sites[name]
        if not (site.scan and site.piece and site.piece.label in ("Bernoulli", "Categorical")):
            continue
        given = inputs_of(site.value)[name].stands_for
        others = [other.piece.log_prob for other in sites.values() if other.piece and other is not site]
        users = [node for node in ancestry(others) if given in node.inputs]
        # An earlier step's value is gathered from the series, and the same step's is used as it is.
        if any(node.kind != "gather" for node in users):
            raise partly_known_states([name])
