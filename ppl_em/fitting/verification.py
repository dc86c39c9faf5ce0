"""Check what was derived against the model. A wrong answer is the one unacceptable outcome.

The witness ties the program to the user's function, and on the same rows the derived pass is tied to the program.
"""

import numpy as np

from ppl_em.checks.row_comparison import ProgramDensities
from ppl_em.checks.witness import Witness
from ppl_em.fitting.solver import Solver
from ppl_em.updates import bound
from ppl_em.updates.bound import State, Statistics
from ppl_em.updates.e_step import EStep
from ppl_em.updates.operations import Operation
from ppl_em.updates.soundness import needs_origins

_TOLERANCE = 1e-6  # Two log densities may differ by this share of the size of their terms.
_LEAST_PRIOR_SIZE = 1e3  # A log prior's terms may cancel, so their size is taken to be this much more than their sum.
_NEARBY = 0.01  # The second point that is checked lies about this share of each coordinate's scale away.


def mismatched(
    witness: Witness, solver: Solver, e_step: EStep, state: State, statistics: Statistics, is_result: bool
) -> set[str]:
    """The sites whose derivation does not hold at the state's values. If the program itself does not, it raises."""
    derivation = solver.derivation
    size = len(solver.centre)
    values = bound.central_values(solver.problem, state)
    mean = np.asarray(state.free)[:size]
    point = solver.point_mass(values, mean)
    expected = bound.expectations(solver.problem, point, statistics)
    if needs_origins(expected):
        # This happens at given values, before any step. Rounding would pass for a wrong derivation.
        statistics = statistics._replace(origins=bound.recentred(solver.problem, statistics, 0.0)[0])
        expected = bound.expectations(solver.problem, point, statistics)
    values |= {name: np.array(draws)[0, ...] for name, draws in expected.draws.items()}
    recorded = witness.recorded(values)
    witness.confirm(values, is_result, recorded)
    if size and is_result:  # Densities that also agree nearby have the same gradient.
        radius = _NEARBY * np.minimum(solver.scale, np.abs(mean))
        nearby = mean + radius * np.random.default_rng(0).normal(size=size)
        witness.confirm(values | derivation.problem.numerical.coordinates.values_at(nearby))

    wrong = derivation.prober.unconfirmed([derivation.found[name] for name in derivation.block_sites], values)
    some = e_step.on([terms.rows.at(rows) for terms, rows in zip(derivation.tables, witness.rows, strict=True)])
    derived = float(some.total(expected, statistics.origins, some.shards).log_likelihood) + some.log_base_of_rows
    own, magnitude = _log_likelihood(witness, recorded, e_step.operation)
    if _differ(derived, own, magnitude):
        wrong |= {term.piece.site for table in derivation.tables for term in table.symbolic}
    log_prior = sum(float(each.sum()) for each in recorded.priors)
    if _differ(float(expected.log_prior), log_prior, abs(log_prior) + _LEAST_PRIOR_SIZE):
        wrong |= {piece.site for piece in derivation.program.priors}
    return wrong


@np.errstate(all="ignore")
def _log_likelihood(witness: Witness, recorded: ProgramDensities, operation: Operation) -> tuple[float, float]:
    """The model's own log likelihood of the witnessed rows, and the size of that sum's terms."""
    weights = np.concatenate([t.weights[rows] for t, rows in zip(witness.program.tables, witness.rows, strict=True)])
    rows = np.concatenate([operation.reference(each) for each in recorded.log_joints(not operation.sums_out)])
    rows = np.where(weights > 0, rows, 0.0)
    return weights @ rows, weights @ (1 + np.abs(rows))


def _differ(derived: float, own: float, magnitude: float) -> bool:
    """Whether a derived log density is finite, and further from the model's own than rounding would explain."""
    return bool(np.isfinite(derived) and not abs(derived - own) <= _TOLERANCE * np.nan_to_num(magnitude, posinf=0))
