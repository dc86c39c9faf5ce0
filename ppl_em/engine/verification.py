"""Check what was derived against the program's own density. A wrong answer is the one unacceptable outcome."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.compiling import jit_cold
from ppl_em.engine import bound
from ppl_em.engine.bound import State, Statistics
from ppl_em.engine.data import Data
from ppl_em.engine.shards import Shard
from ppl_em.engine.soundness import needs_origins
from ppl_em.engine.stepping import Solver
from ppl_em.program.density import Density, RowDensity
from ppl_em.program.reading import Program
from ppl_em.runtime import Array, Arrays

_ROWS = 1024
_TOLERANCE = 1e-6


def mismatched(solver: Solver, data: Data, state: State, statistics: Statistics) -> set[str]:
    """The sites whose derivation does not hold at the state's values, judged on a bounded sample of rows."""
    derivation, size = solver.derivation, len(solver.centre)
    values = bound.central_values(solver.problem, state)
    point = solver.point_mass(values, np.asarray(state.free)[:size])
    expected = bound.expectations(solver.problem, point, statistics)
    if needs_origins(expected):  # As at given values, before any step. Rounding would pass for a wrong derivation.
        statistics = statistics._replace(origins=bound.recentred(solver.problem, statistics, 0.0)[0])
        expected = bound.expectations(solver.problem, point, statistics)
    values |= {name: np.array(draws)[0, ...] for name, draws in expected.draws.items()}
    wrong = {name for name in derivation.block_sites if not derivation.prober.confirms(derivation.found[name], values)}
    log_prior, own, magnitude = own_density(derivation.program, data, values)
    nested = [[_head(part.rows.shards[0])] for part in data.parts]
    derived = float(
        data.total(expected.natural, expected.draws, statistics.origins, nested).log_likelihood
    ) + data.log_base_of(nested)
    if _differ(derived, own, magnitude):
        wrong |= {source.piece.site for table in derivation.tables for source in table.sources}
    if _differ(float(expected.log_prior), log_prior, abs(log_prior) + 1e3):
        wrong |= {piece.site for piece in derivation.program.priors}
    return wrong


def own_density(program: Program, data: Data, values: Arrays) -> tuple[float, ...]:
    """The log prior, the log likelihood of the first rows, and the size of that sum's terms."""
    sample = [_head(part.rows.shards[0]) for part in data.parts]
    return tuple(map(float, _own(Density.of(program), values, sample, data.hard)))


def _differ(derived: float, own: float, magnitude: float) -> bool:
    return bool(np.isfinite(derived) and not abs(derived - own) <= _TOLERANCE * np.nan_to_num(magnitude, posinf=0))


def _head(shard: Shard) -> Shard:
    blocks = min(int(shard.num_blocks), max(1, _ROWS // shard.weight.shape[1]))
    return replace(shard, num_blocks=jax.device_put(np.int64(blocks)))


@jit_cold
def _own(density: Density, values: Arrays, shards: list[Shard], hard: Array) -> tuple[Array, Array, Array]:
    totals = jnp.zeros(2)
    for table, shard in zip(density.tables, shards, strict=True):

        def add_block(total: Array, columns: Arrays, weight: Array, _: Array, table: RowDensity = table) -> Array:
            log_joint = table(values, columns, len(weight))
            rows = jnp.where(hard, log_joint.max(0), jax.nn.logsumexp(log_joint, 0))
            return total + jnp.stack([rows, 1 + jnp.abs(rows)]) @ weight

        totals = shard.reduce(add_block, totals)
    return density.log_prior(values), totals[0], totals[1]
