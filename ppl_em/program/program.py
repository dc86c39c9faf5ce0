"""A model on its data, as priors and tables of rows."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import jax
import numpy as np
from numpyro.distributions import constraints

from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.derivatives import Derivatives, with_care, without_holds
from ppl_em.graph.nodes import sources_of
from ppl_em.program.accuracy import Accuracy
from ppl_em.program.coordinates import free_shape
from ppl_em.program.tables import Table
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import Kind, Site
from ppl_em.tracing.supports import base_constraint


@dataclass(frozen=True, eq=False)
class Program:
    """A model on its data, whose log density has this form:

    log p(data, θ) = Σ priors(θ) + Σ tables Σ rows frequency · log Σ components exp Σ pieces(θ, row)
    """

    call: Call
    sites: dict[str, Site]
    priors: tuple[Piece, ...]
    tables: tuple[Table, ...]
    left_out: frozenset[str] = frozenset()  # The sites whose priors have been dropped on purpose.
    derivatives: Derivatives = Derivatives.AS_IN_JAX

    @functools.cached_property
    def unknowns(self) -> dict[str, Site]:
        """The sites to fit: those that the density mentions."""
        needed = sources_of(self.pieces)
        sites = [site for site in self.sites.values() if site.is_unknown]
        needed |= sources_of([site.support for site in sites if site.name in needed])
        with_prior = {piece.site for piece in self.priors}
        return {site.name: site for site in sites if site.name in needed or site.name in with_prior}

    @property
    def pieces(self) -> list[Piece]:
        return [*self.priors, *(piece for table in self.tables for piece in table.all_pieces)]

    @functools.cached_property
    def may_jump(self) -> frozenset[str]:
        """The sites that pass through a branch in the model, or on which the support of given values depends."""
        supports = [site.support for site in self.sites.values() if not site.is_unknown]
        return sources_of(supports).union(*(piece.log_prob.kinked for piece in self.pieces))

    @property
    def latents(self) -> list[str]:
        """The unknowns that have a prior."""
        return [name for name, site in self.unknowns.items() if site.kind is Kind.LATENT]

    @property
    def levels(self) -> list[tuple[Table, int, Table]]:
        """Each level of each table, as (the table, the level's number in it, the level)."""
        return [(table, number, level) for table in self.tables for number, level in enumerate(table.levels)]

    @property
    def has_integrals(self) -> bool:
        """Whether some continuous site is integrated out."""
        return any(level.latents for _, _, level in self.levels)

    @functools.cached_property
    def allowed_error(self) -> float:
        """How far the log likelihood may be off. It is 0 if every structure removes its hidden values exactly."""
        return max(level.structure.allowed_error(self.total_frequency) for _, _, level in self.levels)

    @property
    def accuracies(self) -> list[Accuracy]:
        """The object that measures and lowers the log likelihood's error, for each method that is not exact."""
        found = (level.structure.accuracy for _, _, level in self.levels)
        return list(dict.fromkeys(each for each in found if each is not None))

    @property
    def shared_latents(self) -> list[str]:
        """The integrated sites whose values belong to no one unit, so that new rows may share them."""
        return [name for table in self.tables for name in table.structure.shared_latents]

    @property
    def keeps_rows(self) -> bool:
        """Whether the user's rows or groups are the rows of the tables."""
        return all(table.structure.keeps_rows for table in self.tables)

    @property
    def is_scored_at_params(self) -> bool:
        return all(table.structure.is_scored_at_params for table in self.tables)

    @property
    def observed(self) -> list[str]:
        return [name for table in self.tables for name in table.observed]

    @property
    def total_frequency(self) -> float:
        return sum(table.rows.total_frequency for table in self.tables)

    @functools.cached_property
    def hyperparameters(self) -> list[str]:
        """The unknowns that only priors mention."""
        in_rows = sources_of([table.all_pieces for table in self.tables])
        in_rows |= sources_of([site.support for name, site in self.unknowns.items() if name in in_rows])
        return [name for name in self.unknowns if name not in in_rows]

    @property
    def likelihood_sites(self) -> list[str]:
        """The unknowns that are not hyperparameters."""
        return [name for name in self.unknowns if name not in self.hyperparameters]

    @functools.cached_property
    def num_coordinates(self) -> int:
        return sum(math.prod(free_shape(site)) for site in self.unknowns.values())

    @property
    def num_params(self) -> int:
        """The number of free parameters in the likelihood."""
        of_priors = sum(math.prod(free_shape(self.sites[name])) for name in self.hyperparameters)
        return self.num_coordinates - of_priors - self.call.notes.num_unidentified

    @property
    def cells_per_pass(self) -> int:
        """A rough measure of the work in evaluating the density."""
        return sum(table.rows.count * table.width for table in self.tables)

    @property
    def weights(self) -> np.ndarray:
        """The frequency of each unit of each table."""
        return np.concatenate([table.structure.unit_weights for table in self.tables])

    @property
    def pointwise_weights(self) -> np.ndarray:
        """The frequency of each thing that LOO leaves out in turn."""
        return np.concatenate([table.structure.pointwise_weights for table in self.tables])

    @property
    def assigned(self) -> list[int]:
        """The indices of the tables that have an assignment, or of all of them if none has."""
        with_choices = [index for index, table in enumerate(self.tables) if table.choices]
        return with_choices or list(range(len(self.tables)))

    @property
    def main(self) -> int:
        """The index of the table that best stands for the model: the longest of `assigned` that hides anything.

        If none of them does, it is just the longest.
        """
        return max(self.assigned, key=lambda index: (self.tables[index].has_hidden, self.tables[index].num_rows))

    @property
    def num_missing(self) -> int:
        return sum(table.num_missing for table in self.tables)

    @property
    def is_ordered(self) -> bool:
        """Whether some site's entries must ascend, as is done to tell the components apart."""
        kinds = type(constraints.ordered_vector), type(constraints.positive_ordered_vector)
        return any(isinstance(base_constraint(site.support), kinds) for site in self.unknowns.values())

    @property
    def discrete_params(self) -> list[str]:
        return [name for name, site in self.unknowns.items() if site.value.dtype.kind != "f"]

    @property
    def is_in_memory(self) -> bool:
        return all(table.rows.are_in_memory for table in self.tables)

    def require_all_rows(self, job: str, remedy: str = "Pass rows that fit in memory, as NumPy arrays.") -> None:
        """Refuse the `job` unless all the rows are in memory."""
        for table in self.tables:
            table.rows.require_in_memory(job, list(table.observed), remedy)

    def require_independent_rows(self, job: str, remedy: str) -> None:
        """Refuse the `job` if some table's rows form a chain."""
        for table in self.tables:
            if not table.structure.rows_are_units:
                raise UnsupportedModel(
                    f"{job} takes rows one by one, and {quoted(list(table.choices))} form a chain. {remedy}"
                )

    def with_priors_of(self, sites: Collection[str]) -> "Program":
        """The program with the priors of only these sites."""
        dropped = {piece.site for piece in self.priors} - set(sites)
        kept = tuple(piece for piece in self.priors if piece.site in sites)
        return replace(self, priors=kept, left_out=self.left_out | dropped)

    def accounts_for(self, site: str) -> bool:
        """Whether a site of the model is in the program's density, or was left out on purpose."""
        # NumPyro splits a site with an `obs_mask` in two, and the half for the missing cells may have been dropped.
        observed_half = site.removesuffix("unobserved") + "observed"
        holds_missing_cells = observed_half in self.sites and site not in self.sites
        return holds_missing_cells or site in self.left_out or any(piece.site == site for piece in self.pieces)

    def differentiated(self, derivatives: Derivatives) -> "Program":
        """The program with the same density, whose derivatives are taken in this way."""
        if derivatives is Derivatives.AS_IN_JAX:
            return self

        def changed(pieces: tuple[Piece, ...]) -> tuple[Piece, ...]:
            pieces = without_holds(pieces) if derivatives is Derivatives.WITHOUT_RULES else pieces
            return tuple(map(careful, pieces))

        def careful(piece: Piece) -> Piece:
            # A form with a branch is dropped, as forms need forward derivatives and `with_care` allows none.
            has_branch = any(node.kinked for node in jax.tree.leaves(piece.form))
            return replace(piece, log_prob=with_care(piece.log_prob), form=None if has_branch else piece.form)

        tables = tuple(table.with_pieces(changed) for table in self.tables)
        return replace(self, priors=changed(self.priors), tables=tables, derivatives=derivatives)

    def of_rows(self, chosen: list[np.ndarray]) -> "Program":
        """The program on the `chosen` rows of each table, for scoring them."""
        tables = tuple(table.of_rows(rows) for table, rows in zip(self.tables, chosen, strict=True))
        return replace(self, tables=tables)
