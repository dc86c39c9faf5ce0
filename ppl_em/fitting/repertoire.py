"""Which moves are worth trying on a model, at each stage of finishing."""

import functools
from dataclasses import dataclass

from ppl_em.checks.witness import Witness
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.direct import leave_a_stall
from ppl_em.fitting.jumps import can_cross_jumps, cross_kinks
from ppl_em.fitting.mending import Mender
from ppl_em.fitting.moves import is_exchangeable, prune, relabel
from ppl_em.fitting.plateaus import leave_plateaus
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.restarts import Restarts
from ppl_em.fitting.run import Move, Run
from ppl_em.fitting.vanishing import search_weak_scales
from ppl_em.updates.bound import central_point
from ppl_em.updates.simplex_block import SimplexBlock


@dataclass(frozen=True, eq=False)
class Repertoire:
    """Chooses the moves for the runs that `restarts` made.

    After a pilot, `context` is the user's problem and `restarts.context` is the pilot's.
    """

    context: SearchContext
    restarts: Restarts
    witness: Witness

    @functools.cached_property
    def for_finalists(self) -> list[Move]:
        """The moves that each of the best few starts gets."""
        derivation = self.context.derivation
        has_labels = any(table.num_components > 1 for table in derivation.program.tables)
        if derivation.numerical_sites("rows") or self.context.has_counts or not has_labels:
            return []
        # With closed forms alone, trying `relabel` is as quick as a test of exchangeability.
        return [] if derivation.numerical_sites() and self._is_exchangeable else [relabel]

    @property
    def for_scales(self) -> list[Move]:
        """The moves for variances that are best at zero, and for parameters that the latents pin down.

        The winner gets them on the sample and on all the rows.
        """
        settings = self.context.settings
        may_vanish = self.context.derivation.program.has_integrals and settings.tol and not settings.batch_size
        return [search_weak_scales, leave_a_stall] if may_vanish else []

    def for_winner(self, run: Run) -> list[Move]:
        """The moves that only the winner gets."""
        context, derivation = self.context, self.context.derivation
        moves: list[Move] = []
        if not context.settings.tol:
            return moves
        if derivation.numerical_sites() and not context.settings.init_params:
            moves.append(leave_plateaus)
        has_weights = any(isinstance(block, SimplexBlock) and block.variational for block in derivation.problem.blocks)
        if has_weights and not (derivation.numerical_sites("rows") or context.has_counts):
            moves.append(prune)
        if derivation.numerical_sites("statistics") and can_cross_jumps(context) and not context.settings.init_params:
            moves.append(cross_kinks)
        was_mended_as_pilot = self.restarts.context is not context
        if context.can_mend and not was_mended_as_pilot:
            moves += self._mendings(run)
        return moves

    def _mendings(self, run: Run) -> list[Move]:
        """The moves that give some rows other labels, and refit."""
        sample, outcomes = self.context.sample, self.restarts.outcomes
        without_cuts = Mender(sample, (), self.context.rng, self.restarts.tolerance, outcomes.margin)
        moves: list[Move] = []
        if self._may_swap_labels:
            moves.append(without_cuts.swap_labels)
        is_disputed = 2 * outcomes.num_agreeing() <= len(outcomes.runs)
        if sample.part.rows.members and sample.is_whole and is_disputed:
            moves.append(without_cuts.move_units)
        if sample.is_whole and (mender := self.restarts.last_mender(run)):
            moves.append(mender)
        return moves

    @property
    def _may_swap_labels(self) -> bool:
        """Whether to try swapping labels by refitting. With "rows" sites, `relabel` has no statistics to score."""
        derivation = self.context.derivation
        is_few = self.context.sample.num_components <= POLICY.most_components_to_swap
        if not (is_few and derivation.numerical_sites("rows")) or derivation.program.is_ordered:
            return False
        return not self._is_exchangeable

    @functools.cached_property
    def _is_exchangeable(self) -> bool:
        """Whether the labels make no difference to the density, both at the trial point and at the first run's.

        A trial point may saturate a link, and a start may have equal components. Either would hide the labels.
        """
        derivation = self.context.derivation
        fitted = [central_point(run.derivation, run.estimate.state) for run in self.restarts.outcomes.runs[:1]]
        return all(is_exchangeable(derivation, self.witness, point) for point in (derivation.point, *fitted))
