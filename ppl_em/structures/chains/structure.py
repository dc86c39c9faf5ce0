"""Chains: tables whose rows are the steps of sequences."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays
from ppl_em.families.base import OPAQUE
from ppl_em.graph.nodes import Function, Node, sources_of
from ppl_em.program.program import Program
from ppl_em.program.scenarios import Scenario
from ppl_em.program.structure import Dimensions, Structure
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import Rows
from ppl_em.structures.chains import axes
from ppl_em.structures.chains.cellwise import by_cell
from ppl_em.structures.chains.density import ChainDensity
from ppl_em.structures.chains.kernel import ChainKernel
from ppl_em.structures.chains.partitions import SequencePartitions
from ppl_em.structures.chains.recognition import chains_among
from ppl_em.structures.chains.scoring import ChainScorer
from ppl_em.structures.chains.sequences import Sequences
from ppl_em.structures.chains.steps import ChainDescription, Steps
from ppl_em.structures.independent.plain_tables import by_itself, summed_by_the_model
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import Site
from ppl_em.updates.table_terms import TableTerms

# The fewest and the most steps for the witness. NumPy takes steps in turn, so it gets fewer than of independent rows.
_WITNESSED_STEPS = 64, 512


@dataclass(frozen=True, eq=False)
class HiddenChains(Structure):
    """Hidden Markov chains, whose components are those of one step.

    A unit is a sequence, or a step if there is only one sequence.
    """

    description: ChainDescription

    rows_are_units: ClassVar[bool] = False
    hides_only_assignments: ClassVar[bool] = False
    has_transitions: ClassVar[bool] = True
    rows_in_a_stretch: ClassVar[int] = 4
    no_source: ClassVar[str] = "no state that is within reach"

    @classmethod
    def claimed(cls, sites: list[Site]) -> tuple[list[Table], list[Site]]:
        chains, others = chains_among(sites)
        tables = []
        for chain in chains:
            structure_of = functools.partial(cls, description=chain.description)
            tables.append(replace(chain.table, structure_of=structure_of))
        return tables, others

    @functools.cached_property
    def steps(self) -> Steps:
        """The table's rows as steps, which is how the rest of this folder sees them."""
        return Steps(self.table, self.description)

    @property
    def parts(self) -> list[list[Piece]]:
        return self.steps.parts

    def density(self, summands: list[list[Node]]) -> ChainDensity:
        own, looking_back = summands
        _, of_pairs = self.plain_tables
        moves = of_pairs.structure.density([looking_back])
        return ChainDensity((Function.of(own),), dict(self.table.choices), moves, self.description.order)

    def kernel(self, terms: TableTerms) -> ChainKernel:
        return ChainKernel.of_steps(terms, self.steps)

    def scorer(self, progress_bar: bool = False) -> ChainScorer:
        return ChainScorer(self.steps, progress_bar)

    @property
    def width(self) -> int:
        return super().width + 3 * self.steps.num_pairs

    @property
    def hard_gain(self) -> float:
        return self.description.hard_gain

    @property
    def plain_tables(self) -> list[Table]:
        """A table of the pieces that do not look back, and a table of those that do, whose components are the pairs."""
        own, looking_back = self.parts
        return [self._as_plain(own, self.table.choices), self._as_plain(looking_back, self.steps.pairs)]

    def inner_choices(self, part: int) -> HostArrays:
        """For the part that looks back, each lag's value in each memory. The other part has no inner choices."""
        if not part:
            return {}
        table = self.table
        return {
            name: each[:: table.num_components] for name, each in self.steps.pairs.items() if name not in table.choices
        }

    def for_reduction(self, piece: Piece, plain: Table, values: HostArrays) -> Piece:
        """Give an entry for each level to cells that each pick their own parameter.

        Other structures keep strata for such cells, as their saved fits have that layout.
        """
        return by_cell(piece, plain, values)

    def shared_strata(self, piece: Piece) -> set[str]:
        """All the transitions share their strata, so that they add up to one matrix in each."""
        _, looking_back = self.parts
        forms = {each: each.form for each in looking_back if each.form and each.form.family is OPAQUE}
        if piece not in forms:
            return set()
        columns = self.table.columns
        return {name for name in sources_of(list(forms.values())) & columns.keys() if columns[name].dtype.kind != "f"}

    @property
    def unit_weights(self) -> np.ndarray:
        rows = self.steps.rows
        found = np.zeros(rows.unit_number.max() + 1)
        found[rows.unit_number[rows.is_observed]] = rows.weights[rows.is_observed]
        return found

    @property
    def independent_unit_of_row(self) -> np.ndarray | None:
        return self.steps.rows.unit_number if self.description.num_sequences > 1 else None

    def by_unit(self, of_rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.steps.rows.unit_number, np.where(self.table.weights > 0, of_rows, 0.0))

    @property
    def num_observations(self) -> float:
        return float(self.table.weights @ self.steps.rows.is_observed)

    def of_some_units(self, count: int) -> Table:
        """The table with at most `count` units: random whole sequences, or the beginning of the only one."""
        units = np.flatnonzero(self.unit_weights)
        unit_of_row = self.steps.rows.unit_number
        if self.description.num_sequences == 1:
            is_kept = unit_of_row <= units[:count].max()
        else:
            is_kept = np.isin(unit_of_row, np.random.default_rng(0).permutation(units)[:count])
        return self.table.of_rows(np.flatnonzero(is_kept))

    def sampled_rows(self, count: int) -> np.ndarray:
        return self.steps.rows.windows(count)

    def varied_rows(self, count: int) -> np.ndarray:
        return self.steps.varied_rows(count, self.rows_in_a_stretch)

    def repeated_rows(self, count: int) -> np.ndarray:
        """The first `count` steps that have weight, one sequence after another."""
        line = self.steps.rows.line
        is_counted = self.steps.is_step & (self.table.weights > 0)
        return line[is_counted[line]][:count]

    def with_neighbours(self, rows: np.ndarray) -> np.ndarray:
        return self.steps.rows.with_following(rows, 1)

    def partitions(self, rows: Rows) -> SequencePartitions:
        assert isinstance(rows, Sequences)
        return SequencePartitions(self.steps, rows)

    def conditioned(self, program: Program, rng: np.random.Generator) -> tuple[list[Table], HostArrays]:
        table, steps = self.table, self.steps
        path = self._random_path(rng)
        declared = [name for name in (*table.choices, *self.description.first_states) if name in program.sites]
        values = steps.assignments({name: program.sites[name].value.shape for name in declared}, path)
        summed = summed_by_the_model(table, program)
        columns = {name: each[path] for name, each in steps.pairs.items() if name not in summed}
        return [by_itself(table, columns, summed, table.weights)], values

    def witnessed_rows(self, most_cells: int) -> np.ndarray:
        table = self.table
        count = int(np.clip(most_cells // self.width, *_WITNESSED_STEPS))
        if table.num_rows <= 2 * count:
            return np.arange(table.num_rows)
        return self.with_neighbours(table.telling_rows(count))

    @property
    def row_by_row(self) -> Table:
        return self._as_plain(list(self.table.pieces), self.steps.pairs)

    @np.errstate(invalid="ignore")
    def filtered(self, log_joints: np.ndarray, is_hard: bool) -> np.ndarray:
        """This is the forward recursion in plain NumPy, by which the compiled sweeps are checked."""
        total: Any = np.max if is_hard else np.logaddexp.reduce
        rows = self.steps.rows
        num_states = self.table.num_components
        num_memories = num_states**self.description.order
        log_pairs = log_joints.reshape(-1, num_memories, num_states)
        uniform = -total(np.zeros(num_memories))
        joints = np.zeros((rows.count, num_memories))
        messages = np.full((rows.count + 1, num_memories), uniform)  # The last serves rows that follow no other.

        _, depth = rows.runs
        in_order_of_depth = np.argsort(depth, kind="stable")
        rows_by_depth = np.split(in_order_of_depth, np.cumsum(np.bincount(depth))[:-1])
        for step in rows_by_depth:
            with_moves = messages[rows.previous[step], :, None] + log_pairs[step]
            joints[step] = total(with_moves.reshape(-1, num_states, num_memories), 1)
            log_normalizer = total(joints[step], 1)[:, None]
            messages[step] = np.where(log_normalizer > -np.inf, joints[step] - log_normalizer, uniform)
        by_state = joints.reshape(rows.count, -1, num_states)
        return np.max(by_state, 1) if is_hard else logsumexp(by_state, 1)

    def in_runs_of(self, length: int) -> Table:
        rows = self.steps.rows
        _, depth = rows.runs
        return self.table.with_rows(previous=np.where(depth % length == 0, -1, rows.previous))

    def declared(self, values: np.ndarray, combine: Callable[..., Any]) -> np.ndarray:
        """Reduce (rows, components) to what the user declared: the sequences' classes if any, or else the states."""
        count = self.steps.num_lasting_values if self.description.lasting else self.table.num_reported
        values = values[self.steps.reported_rows]
        return combine(values.reshape(len(values), count, -1), -1)

    @property
    def reported_weights(self) -> np.ndarray:
        return self.table.weights[self.steps.reported_rows]

    @property
    def unit_of_reported_row(self) -> np.ndarray | None:
        return None if self.description.lasting else self.sequence_of_row[self.steps.reported_rows]

    def scenarios(self, program: Program, params: HostArrays, level: int, given: Collection[str]) -> Iterator[Scenario]:
        """Paths that repeat a cycle as long as a pair. In each row they take every pair once."""
        table, steps = self.table, self.steps
        log_pairs = self.scorer().log_predicted_pairs(params, given)
        declared = [name for name in (*table.choices, *self.description.first_states) if name in program.sites]
        shapes = {name: program.sites[name].value.shape for name in declared}
        rows = np.arange(table.num_rows)
        lags = np.arange(self.description.order + 1)
        places = (rows[:, None] // math.prod(table.sizes[1:]) - lags) % len(lags)
        for cycle in itertools.product(range(table.num_components), repeat=len(lags)):
            path = np.array(cycle)[places] @ table.num_components**lags
            yield Scenario(steps.assignments(shapes, path), log_pairs[rows, path])

    def size_in_words(self, level: Table) -> str:
        count = int(self.steps.is_step.sum())
        return f"{count:,} steps" if count > 1 else f"{count:,} step"

    def hidden_in_words(self, level: Table, program: Program) -> list[str]:
        order = self.description.order
        count = self.description.num_sequences
        states = " and ".join(name for name in level.choices if name in program.sites)
        looking_back = f", that looks {order} steps back" if order > 1 else ""
        return [
            f"{count:,} sequences" if count > 1 else f"{count:,} sequence",
            f"a chain of {level.num_reported} states, assigned by {states}{looking_back}",
        ]

    def row_dims(self, program: Program, of_plates: tuple[str, ...], count: int, other: str) -> Dimensions:
        return axes.row_dims(program, self.steps, of_plates, count, other)

    def unit_dims(self, program: Program, plain: Dimensions) -> Dimensions:
        return axes.unit_dims(program, self.steps, plain)

    def labels(self, program: Program) -> dict[str, np.ndarray]:
        return axes.labels(program, self.table)

    @property
    def sequence_of_row(self) -> np.ndarray:
        units = self.steps.rows.unit_number
        return units.copy() if self.description.num_sequences > 1 else np.zeros_like(units)

    def _as_plain(self, pieces: list[Piece], choices: HostArrays) -> Table:
        return replace(by_itself(self.table, {}, choices, self.table.weights), pieces=tuple(pieces))

    def _random_path(self, rng: np.random.Generator) -> np.ndarray:
        """Each row's pair on a random path. A row that follows no other gets random lags, so a missed link shows."""
        table = self.table
        previous = self.steps.rows.previous
        num_changing = table.num_components // self.steps.num_lasting_values
        of_sequences = rng.integers(self.steps.num_lasting_values, size=math.prod(table.sizes[1:]))
        of_steps = rng.integers(num_changing, size=(self.description.order + 1, table.num_rows))
        lags = num_changing * np.resize(of_sequences, table.num_rows) + of_steps
        for later, earlier in itertools.pairwise(lags):
            earlier[previous >= 0] = later[previous[previous >= 0]]
        place_values = table.num_components ** np.arange(len(lags))
        return place_values @ lags
