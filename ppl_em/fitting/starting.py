"""A start: parameters that are fitted to a partition of the rows, or that the user gave."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.families.base import Opaque
from ppl_em.families.gaussian import Gaussian
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.incremental import IncrementalStepper
from ppl_em.fitting.labelled import fitted_afresh, with_hyperparameters_settled
from ppl_em.fitting.partitions import Partitions
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.stepping import Step, Stepper
from ppl_em.graph.nodes import fold
from ppl_em.program.tables import Table
from ppl_em.rows.members import labelled_members
from ppl_em.rows.shards import NEARLY_SURE, SURE, Shards
from ppl_em.rows.table_rows import Rows
from ppl_em.tracing.sites import Kind
from ppl_em.updates import bound
from ppl_em.updates.bound import State
from ppl_em.updates.domains import trial_points
from ppl_em.updates.gaussian_block import GaussianBlock
from ppl_em.updates.natural_block import NaturalBlock
from ppl_em.updates.scale_block import ScaleBlock


class Starter:
    """Makes the starts of one search, each as a first estimate with its stepper."""

    def __init__(self, context: SearchContext, tolerance: float) -> None:
        self.context = context
        self.tolerance = tolerance
        self.solver = context.solver
        self.sample = context.sample
        self.settings = context.settings
        self.rng = context.rng
        # The last start is kept, as its scales and numerical values suit another partition better than a vague prior's.
        self._last: Step | None = None

    def starts(self, partitions: Iterator[np.ndarray]) -> Iterator[Callable[[], Step]]:
        """Yield, without end, functions that each make a start. Calling one may raise `Failed`."""
        if self.context.is_given:
            yield from itertools.repeat(self._given)
        if self.context.has_counts:
            yield from (functools.partial(self._from_parameters, jitter) for jitter in itertools.cycle(POLICY.jitters))
        if self.settings.init_params:  # Clusters would not match the given values, so the first start has none.
            partitions = itertools.chain([self.sample.partitions.random(self.rng)], partitions)
        # An ordered site may rise with the data or fall with it, as a rate does, so some starts take each order.
        reversals = itertools.cycle([False, False, True, False])
        for labels, jitter, is_reversed in zip(partitions, itertools.cycle(POLICY.jitters), reversals, strict=False):
            yield functools.partial(self._from_partition, labels, jitter, is_reversed)

    def _from_partition(self, labels: np.ndarray, jitter: float, is_reversed: bool) -> Step:
        """Start from parameters that are fitted to these labels, with any of the user's values put in afterwards."""
        stepper = self._stepper()
        labelled = self._labelled(self._named(labels, is_reversed))
        state = self._jittered(jitter)
        if self._last and jitter < max(POLICY.jitters):
            state = state._replace(free=np.asarray(self._last.estimate.state.free))
            for kind, ascent in self._last.stepper.ascents.items():
                stepper = stepper.with_ascent(kind, stepper.ascents[kind].with_scales_of(ascent))
        start = fitted_afresh(stepper, self._within_support(stepper, state), labelled, self._seeded(labelled))
        if stepper.ascents and self.sample.num_components > 1:
            self._last = start
        if not self.settings.init_params:
            return _widened(start, POLICY.initial_spread_share)
        estimate = stepper.look(self._overridden(start.estimate.state), start.estimate.statistics)
        return _widened(Step(start.stepper, estimate), POLICY.unmeasured_spread_share)

    def _from_parameters(self, jitter: float) -> Step:
        """Start near the priors' centre, since a partition of the rows says nothing of a hidden count."""
        stepper, derivation = self._stepper(), self.solver.derivation
        state = self._within_support(stepper, self._jittered(jitter))
        block_sites = {name: derivation.program.sites[name] for name in derivation.block_sites}
        block_values = trial_points(block_sites, self.rng)[0]
        mean = np.asarray(state.free)[: len(self._centre)]
        state = self._overridden(self.solver.point_mass(block_values, mean))
        return _widened(Step(stepper, stepper.look(state, stepper.e_step.blank)), POLICY.unmeasured_spread_share)

    def _given(self) -> Step:
        """Start on all the rows from the user's values, with any hyperparameters that they left out settled."""
        stepper = dataclasses.replace(self._stepper(), e_step=self.context.all_rows)
        estimate = stepper.look(self._overridden(self._jittered(POLICY.jitters[0])), stepper.e_step.blank)
        if self.context.left_open:
            state = with_hyperparameters_settled(self.solver, estimate.state, estimate.statistics)
            estimate = stepper.look(self._overridden(state), stepper.e_step.blank)
        return _widened(Step(stepper, estimate), POLICY.unmeasured_spread_share)

    def _stepper(self) -> Stepper:
        solver, e_step = self.solver, self.sample.e_step
        ascents = solver.ascents(solver.scale, means_only=True)
        if self.settings.batch_size:
            return IncrementalStepper(solver, e_step, self.tolerance, ascents, batched=self.context.all_rows)
        return Stepper(solver, e_step, self.tolerance, ascents)

    def _named(self, labels: np.ndarray, is_reversed: bool) -> np.ndarray:
        """Rename the labels to suit known ones, or an ordered site, whose order is the data's or its reverse."""
        partitions = self.sample.partitions
        labels = partitions.agreeing(labels)
        if not self.solver.derivation.program.is_ordered or partitions.allowed is not None:
            return labels
        ascending = partitions.in_order(labels)
        return partitions.count - 1 - ascending if is_reversed else ascending

    def _labelled(self, labels: np.ndarray) -> list[Shards]:
        """Each table's shards, with these labels on the main table's rows.

        Another table gets a partition of its own if its components share no site with an earlier table's. Otherwise
        its rows favour no component.
        """
        derivation = self.solver.derivation
        # Any share of a far outlier would swamp a Gaussian, and under a learned prior one row is enough for it.
        are_gaussian = all(isinstance(term.family, Gaussian | Opaque) for term in derivation.problem.row_terms)
        can_be_sure = are_gaussian and derivation.program.hyperparameters and self.sample.part.kernel.remainder is None
        shards = self.sample.labelled(labels, SURE if can_be_sure else NEARLY_SURE)
        for index, partitions in self._other_partitions.items():
            shards[index] = shards[index].labelled(next(partitions), NEARLY_SURE)
        shards = [each if each.certainty else dataclasses.replace(each, certainty=NEARLY_SURE) for each in shards]
        return [
            labelled_members(each, [next(labels, None) for labels in levels]) if levels else each
            for each, levels in zip(shards, self._member_partitions, strict=True)
        ]

    @functools.cached_property
    def _other_partitions(self) -> dict[int, Iterator[np.ndarray]]:
        """Labels without end, for each table whose components share no site with those of an earlier one."""
        derivation = self.solver.derivation
        found: dict[int, Iterator[np.ndarray]] = {}
        taken = set(derivation.tables[derivation.program.main].sites_by_component)
        for index, terms in enumerate(derivation.tables):
            if terms.table.choices and index != derivation.program.main and taken.isdisjoint(terms.sites_by_component):
                partitions = self.sample.partitions_of(index)
                found[index] = map(partitions.agreeing, partitions.varied(self.rng))
                taken |= terms.sites_by_component
        return found

    @functools.cached_property
    def _member_partitions(self) -> list[list[Iterator[np.ndarray]]]:
        """For each table and each level below its top, labels without end, or none if it has no assignment."""

        def of_level(level: Table, rows: Rows) -> Iterator[np.ndarray]:
            if level.choices:
                partitions = Partitions(level, rows)
                yield from map(partitions.agreeing, partitions.varied(self.rng))

        tables = zip(self.solver.derivation.program.tables, self.sample.e_step.parts, strict=True)
        return [list(map(of_level, table.levels[1:], part.rows.levels[1:])) for table, part in tables]

    def _seeded(self, labelled: list[Shards]) -> list[list[Shards]]:
        """The shards for each first guess at the continuous latents.

        If the levels have different ways of guessing, all take the one that relies least on the data.
        """
        of_levels = [level.structure.seeding_powers for _, _, level in self.solver.derivation.program.levels]
        powers = min((each for each in of_levels if each is not None), default=())
        seeded = []
        for power in powers:
            seeded.append([dataclasses.replace(shards, seeding=(power, self.rng.uniform(1, 2))) for shards in labelled])
        return seeded

    def _jittered(self, jitter: float) -> State:
        """A state whose numerical coordinates are drawn about their centre, with this share of their spread."""
        return self._at(self._centre + jitter * self._spread * self.rng.normal(size=len(self._centre)))

    def _at(self, mean: np.ndarray) -> State:
        return self.solver.point_mass(self.solver.derivation.point | self._initial_params, mean)

    @functools.cached_property
    def _centre(self) -> np.ndarray:
        """The one of the solver's two centres that has the higher density.

        A large predictor may saturate a link, or may suit a response that is as large.
        """
        solver, stepper = self.solver, self._stepper()
        if np.array_equal(solver.centre, solver.unsaturated):
            return solver.centre
        return max(solver.unsaturated, solver.centre, key=lambda centre: stepper.log_joint(self._at(centre)))

    @functools.cached_property
    def _spread(self) -> np.ndarray:
        """The solver's spread, narrowed for each site whose prior is so vague that a start would be lost in it.

        Far enough out a link is saturated. The objective is then all kinks, and an optimizer stalls on one.
        """
        stepper, spread = self._stepper(), self.solver.spread.copy()
        coordinates = self.solver.derivation.problem.numerical.coordinates
        if not coordinates.size:
            return spread
        at_centre = stepper.log_joint(self._at(self._centre))
        magnitude = abs(at_centre) + self.solver.derivation.program.total_frequency
        direction = np.random.default_rng(0).normal(size=len(spread))

        def is_lost(is_moved: np.ndarray) -> bool:
            found = stepper.log_joint(self._at(self._centre + is_moved * spread * direction))
            return -np.inf < found < at_centre - POLICY.worst_start_factor * magnitude

        if is_lost(np.ones(len(spread), bool)):
            for name in coordinates.names:
                own = coordinates.select([name])
                while is_lost(own):
                    spread[own] /= POLICY.worst_start_factor
        return spread

    def _within_support(self, stepper: Stepper, first: State) -> State:
        """The first state that has some density, of `first` and ever wider jitters, or else `first`.

        Where the density is zero, as under a Uniform that misses some rows, no gradient shows the way out.
        """
        if not len(self.solver.centre):
            return first
        wider_jitters = np.geomspace(*POLICY.wider_jitter_range, POLICY.num_wider_jitters)
        states = itertools.chain([first], map(self._jittered, wider_jitters))
        return next((state for state in states if stepper.log_joint(state) > -np.inf), first)

    @functools.cached_property
    def _initial_params(self) -> HostArrays:
        """The values that the model gives its params, and a valid one for each natural parameter."""
        derivation = self.solver.derivation
        sites = [derivation.program.sites[name] for name in derivation.block_sites]
        values = fold({site.name: site.value.stands_for for site in sites if site.kind is Kind.PARAM})
        for block in derivation.problem.blocks:
            if isinstance(block, ScaleBlock) and block.event and block.sites[0] not in values:
                # Correlations would carry the rounding errors of large columns into small ones.
                values[block.sites[0]] = derivation.point[block.sites[0]] * np.eye(block.event[0])
            elif isinstance(block, GaussianBlock):  # Only from zero is a step precise at any scale.
                values |= {site: 0 * derivation.point[site] for site in block.sites if site not in values}
            elif isinstance(block, NaturalBlock):
                values[block.sites[0]] = np.broadcast_to(block.interior, derivation.point[block.sites[0]].shape)
        return values

    def _overridden(self, state: State) -> State:
        """A point mass at the state's central values, with the user's `init_params` in place of those sites' own."""
        given = self.settings.init_params
        coordinates = self.solver.derivation.problem.numerical.coordinates
        mean = np.asarray(state.free)[: coordinates.size]
        if not set(given).isdisjoint(coordinates.names):
            mean = coordinates.position_of(coordinates.values_at(mean) | given)
        return self.solver.point_mass(bound.central_values(self.solver.problem, state) | given, mean)


def _widened(start: Step, share: float) -> Step:
    """Give the variational numerical sites, which begin as points, this share of the spread that they seem to need."""
    stepper, estimate = start
    solver = stepper.solver
    numerical = solver.derivation.problem.numerical
    if not numerical.variational:
        return start
    size = len(solver.centre)
    scale = solver.scale
    for ascent in stepper.ascents.values():
        scale = np.where(ascent.measured[:size], ascent.scale[:size], scale)
    free = np.array(estimate.state.free)
    free[size : size + len(numerical.varying)] = np.log(share * scale[numerical.varying])
    stepper = dataclasses.replace(stepper, ascents=solver.ascents(scale, means_only=False), is_careful=True)
    return Step(stepper, estimate._replace(state=estimate.state._replace(free=free)))
