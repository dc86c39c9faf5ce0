"""Build a table from the sites that share its rows."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import depth_first
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.nodes import Node, constant, fold, inputs_of
from ppl_em.graph.recording import apply
from ppl_em.graph.slicing import Entangled, Order, RowSlicer
from ppl_em.program.tables import Table
from ppl_em.reading.frequencies import scale_of, scaled
from ppl_em.reading.grouping import Group, group_along, longest_axes, opens
from ppl_em.reading.indices import check_group_codes
from ppl_em.reading.masks import depends_on
from ppl_em.reading.recognition import plainest_structure, with_structure
from ppl_em.rows.table_rows import Rows
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.handler import ACROSS_ROWS
from ppl_em.tracing.integration import NeedsIntegrating
from ppl_em.tracing.pieces import MASK, Piece, on_some_rows
from ppl_em.tracing.sites import Kind, Site, batch_of


class TableBuilder:
    """Slices the sites of one group, trying each place where their rows might lie.

    Attributes:
        above: The builders of the tables to whose rows these rows belong, the outermost first.
        inner: The builders of the rows that belong to these.
        frequency: How many times each row counts, or one number for all.
        tempering: For each site, its scale relative to `frequency`, or None if they are equal.
        num_declared: The number of components before any mixture distribution adds its own assignment, or 0 if the
            group starts with no assignments.
    """

    def __init__(self, group: Group, sites: list[Site], outer: "TableBuilder | None" = None) -> None:
        self.group = replace(group, assignments=list(group.assignments), members=[])
        self.sites = sites
        self.kinds = {site.name: site.kind for site in sites}
        self.above: list[TableBuilder] = [*outer.above, outer] if outer else []
        self.inner: list[TableBuilder] = []
        hidden = {site.hidden.name for site in sites if site.hidden} | {site.name for site in sites if site.is_hidden}
        observed = {name for name, kind in self.kinds.items() if kind in (Kind.OBSERVED, Kind.FIXED)}
        observed |= {name + MASK for name in self.kinds}
        latents = {name for name, kind in self.kinds.items() if kind is Kind.INTEGRATED}
        self.slicer: RowSlicer = RowSlicer(group.sizes, hidden, observed, latents, [each.slicer for each in self.above])
        self.latents: dict[str, Node] = {}
        self.pieces: list[Piece] = []
        self.axes: dict[str, tuple[int, ...]] = {}
        self.cells: dict[str, np.ndarray] = {}
        self.means: dict[str, Node] = {}
        self.site_rows: dict[str, np.ndarray] = {}
        self.frequency = np.ones(())
        self.tempering: list[np.ndarray | None] = []
        self.num_declared = group.num_components if group.assignments else 0

    @property
    def levels(self) -> list["TableBuilder"]:
        return depth_first(self, lambda builder: builder.inner)

    def add_below(self, site: Site) -> None:
        """Add a site whose rows each belong to one of these, as in `z[unit]`. Raises `Entangled` if they do not."""
        failures = []
        groups = [group_along(site, axis) for axis in longest_axes(site)]
        if 1 in batch_of(site):
            groups.append(Group((None,), (1,)))
        fresh = [TableBuilder(group, self.sites, self) for group in groups]
        for builder in [each for each in self.inner if each.group.holds(site)] + fresh:
            try:
                builder.add(site)
                if not builder.slicer.owners and builder in fresh:  # Nothing ties its rows to these.
                    raise Entangled
            except Entangled as error:
                failures.append(error)
                continue
            if builder in fresh:
                self.inner.append(builder)
            return
        # A latent that ties the rows is reported first, since integrating it out may separate them.
        due_to_latents = (each for each in failures if self.kinds.get(each.site or "") is Kind.LATENT)
        raise next(due_to_latents, failures[-1])

    def add(self, site: Site) -> None:
        """Add a site to these rows, or raise `Entangled` if it does not separate by rows.

        After a failure the site is not a member, though the slicer keeps what it noted on the way.
        """
        failures = []
        in_own_order = ((axes, None) for axes in self.group.layouts(site))
        for axes, order in itertools.chain(in_own_order, self._orders(site)):
            try:
                return self._add_along(site, axes, order)
            except Entangled as error:
                failures.append(error)
        if failures:
            raise failures[0]
        raise Entangled(next((each.name for each in self.group.hidden), None))

    def _orders(self, site: Site) -> Iterator[tuple[tuple[int, ...], Order]]:
        """Yield each axis along which the site uses the assignments in another order, together with that order.

        The site may leave out some rows, but may not use any twice.
        """
        assert site.piece is not None
        is_plain = len(self.group.sizes) == 1 and not (self.above or self.group.latents)
        is_linked = is_plain and self.group.assignments and not site.is_hidden
        if not is_linked:
            return
        for axis, length in enumerate(batch_of(site)):
            try:
                RowSlicer((length,), self.slicer.assignments, self.slicer.observed)(site.piece.log_prob, (axis,))
            except Entangled as error:
                used = error.order
                if used and used.rows.min() >= 0 and len(np.unique(used.rows)) == length:
                    own = np.full(used.length, -1)
                    own[used.rows] = np.arange(length)
                    if self.group.sizes == (used.length,):
                        yield (axis,), Order(own, length)

    def refusal(self, site: Site, error: Entangled) -> Exception:
        """Make the error that says why a site could not be added."""
        kind = self.kinds.get(error.site or "")
        if kind in (Kind.LATENT, Kind.PARAM):
            return NeedsIntegrating(error.site or "")
        if site.is_total and not site.plates:
            return UnsupportedModel(
                f"The `log_prob` of site {site.name!r} is a total, which ties together the hidden values of all its"
                " rows. Return one log density for each value, and leave the sum out."
            )
        through = f" through the operation `{error.operation}`" if error.operation else ""
        if error.site is not None:
            check_group_codes(site, self.slicer.assignments)
            noun = "latent" if kind is Kind.INTEGRATED else "assignment"
            return UnsupportedModel(
                f"One row of site {site.name!r} depends on the {noun} {error.site!r} of other rows{through}, or on"
                f" those of several groups. {ACROSS_ROWS} If rows share one value, index it by their group, as in"
                f" {error.site}[group]."
            )
        return UnsupportedModel(
            f"The rows of site {site.name!r} cannot be separated{through}, which ties them together or is not"
            " known to act row by row. Write that step with elementwise operations, indexing and matrix products."
        )

    @property
    def _observed(self) -> tuple[str, ...]:
        return tuple(site.name for site in self.group.members if not site.is_hidden)

    def build(self, call: Call) -> Table:
        """Make the finished table, with its structure and the tables below it."""
        inner = tuple(builder.build(call) for builder in self.inner)
        # Where `obs_mask` gives a label, the model uses that in place of the assignment.
        masked = [site for site in self.group.assignments if site.is_masked and not site.name.endswith("_unobserved")]
        self.pieces += [self._still_used(site) for site in masked]
        table = with_structure(self.as_table(inner), self.group.latents, call)
        num_missing = round(table.count_missing(table.rows)) + sum(each.num_missing for each in inner)
        return replace(table, rows=self.without_empty(table.rows), num_missing=num_missing)

    def as_table(self, inner: tuple[Table, ...] = ()) -> Table:
        """Make a table of the pieces and the rows just as they were added."""
        names = [name for name in inputs_of([self.pieces, self.means, self.latents]) if name in self.slicer.columns]
        fold([self.slicer.columns[name][0] for name in names])
        choices = self._choices()
        owner = self._owner()
        weights = self._frequencies
        if self.above:
            of_owner = self.above[-1]._frequencies[owner]  # noqa: SLF001
            weights = np.divide(weights, of_owner, out=np.zeros(len(owner)), where=of_owner > 0)
        columns = {name: self.slicer.column(name) for name in names}
        members = tuple(each.rows for each in inner)
        return Table(
            observed=(*self._observed, *(name for each in inner for name in each.observed)),
            plates=self.group.plates,
            sizes=self.group.sizes,
            choices=choices,
            num_reported=self.num_declared or self.group.num_components,
            pieces=tuple(self.pieces),
            rows=Rows(columns, weights, self.cells, members=members, owner=owner),
            data={site: name for site, name in self.slicer.data.items() if name in names and site in self._observed},
            masks={
                site.removesuffix(MASK): name
                for site, name in self.slicer.data.items()
                if name in names and site.endswith(MASK)
            },
            axes=self.axes,
            means=self.means,
            structure_of=plainest_structure(),
            site_rows=self.site_rows,
            latents=self.latents,
            inner=inner,
        )

    def _choices(self) -> dict[str, np.ndarray]:
        """Each assignment's value in each component, with the components along the first axis."""
        inputs = inputs_of(self.pieces)
        values = [fold(site.choices) for site in self.group.assignments]
        grid = np.array(list(itertools.product(*values)))
        return {
            site.name: column.reshape(-1, *inputs[site.name].shape).astype(np.int64)
            for site, column in zip(self.group.assignments, grid.T, strict=True)
        }

    @property
    def _frequencies(self) -> np.ndarray:
        return np.broadcast_to(self.frequency, self.group.sizes).reshape(-1)

    def _owner(self) -> np.ndarray:
        """Find each row's owner in the table just above.

        If a row also uses a table further up, it must use the same row there as its owner does.
        """
        if not self.above:
            return np.zeros(0, int)
        outer = self.above[-1]
        owners = dict(self.slicer.owners)
        own = owners.pop(len(self.above) - 1, np.full(math.prod(self.group.sizes), -1))
        for depth, further in owners.items():
            implied = np.full(math.prod(outer.group.sizes), -1)
            is_known = (own >= 0) & (further >= 0)
            implied[own[is_known]] = further[is_known]
            with contextlib.suppress(Entangled):
                outer.slicer.note_owners(depth, implied, "")
                if (implied[own] == further)[is_known].all() and (own >= 0)[further >= 0].all():
                    continue
            names = [site.name for each in (self.above[depth], outer) for site in each.group.hidden]
            raise UnsupportedModel(
                f"The hidden sites {quoted(names)} are crossed: the rows of {quoted(list(self._observed))} tie each"
                " value of one to several of the other, so no group is independent of the rest and they cannot be"
                " summed out exactly. Nest one within the other, make one a parameter, or use NumPyro's"
                " NUTS, within DiscreteHMCGibbs for an assignment."
            )
        return np.maximum(own, 0)

    def without_empty(self, rows: Rows) -> Rows:
        """Give no weight to a row with nothing observed. Its assignment keeps its prior, though it was masked."""
        if not (self._observed or rows.members) or not set(self._observed) <= set(rows.cells):
            return rows
        has_some = [seen.any(1) for seen in rows.cells.values()]
        has_some += [np.bincount(each.owner, each.weights, rows.count) > 0 for each in rows.members]
        is_empty = ~functools.reduce(np.logical_or, has_some)
        masks = [name for site, name in self.slicer.data.items() if site.endswith(MASK) and name in rows.columns]
        unmasked = {name: rows.columns[name] | is_empty.reshape(rows.columns[name].shape) for name in masks}
        return replace(rows, columns=rows.columns | unmasked, weights=np.where(is_empty, 0.0, rows.weights))

    def _add_along(self, site: Site, axes: tuple[int, ...], order: Order | None) -> None:
        """Add a site whose rows lie along these `axes`, in this `order` or else in the table's own."""
        assert site.piece is not None
        frequency, relative = self._split_scale(site, axes, order)
        opened = opens(self.group, site) and relative is None and order is None
        self.slicer.placed |= {own.name: axes for own in (site, site.hidden) if own and own.is_hidden}
        pieces = site.components if opened else (scaled(site.piece, relative),)
        if site.jacobian:
            pieces += (site.jacobian,)
        self.pieces += [self._one_row(piece, axes, order) for piece in pieces]
        if site.kind is Kind.INTEGRATED:
            self.latents[site.name] = self.slicer(site.value, axes)
        self.frequency = frequency
        self.axes[site.name] = axes
        self.tempering.append(relative)
        self.group.members.append(site)
        self._note_cells(site, axes, order)
        if opened and site.hidden is not None:
            self.group.assignments.append(site.hidden)

    def _note_cells(self, site: Site, axes: tuple[int, ...], order: Order | None) -> None:
        """Note which of the site's cells are seen, as (rows, cells), and their conditional means."""
        if site.cells is not None and not site.cells.sources:
            by_row = np.moveaxis(fold(site.cells), axes, range(len(axes)))
            self.cells[site.name] = by_row.reshape(order.length if order else math.prod(self.group.sizes), -1)
            with contextlib.suppress(Entangled):
                if site.mean:
                    self.means[site.name] = self.slicer(site.mean, axes, order)
        if order:
            width = max(math.prod(site.value.shape) // order.length, 1)
            seen = self.cells.get(site.name, np.ones((order.length, width), bool))
            self.site_rows[site.name] = order.rows
            self.cells[site.name] = seen[order.rows] & (order.rows >= 0)[:, None]

    def _one_row(self, piece: Piece, axes: tuple[int, ...], order: Order | None) -> Piece:
        """Cut a piece to one row. It loses its form if that cannot be cut too."""
        whole_form = piece.form
        piece = replace(piece, log_prob=self.slicer(piece.log_prob, axes, order), form=None)
        with contextlib.suppress(Entangled):
            form = jax.tree.map(lambda node: self.slicer(node, axes, order), whole_form)
            if form:
                entries = tuple(1 if axis in axes else length for axis, length in enumerate(form.entries))
                piece = replace(piece, form=replace(form, entries=entries))
        if order is None or order.rows.min() >= 0:
            return piece
        present = (order.rows >= 0).reshape([-1 if axis in axes else 1 for axis in range(len(piece.log_prob.shape))])
        return apply(on_some_rows, piece, self.slicer(constant(present), axes))

    def _still_used(self, site: Site) -> Piece:
        """Make the piece that corrects the density of a masked assignment in the rows that still use it.

        The choices of a masked assignment share a total density of 1. In those rows each has 1, as in NumPyro.
        """
        assert site.seen is not None
        assert site.choices is not None
        seen = self.slicer(apply(lambda m: jnp.broadcast_to(m, site.value.shape), site.seen), self.axes[site.name])
        others = [piece.log_prob for piece in self.pieces if piece.site != site.name]
        known = {*self.slicer.columns, *self.slicer.assignments} - {*self.slicer.latents}
        is_used = depends_on(site.name, others, known)
        if self.inner:  # If none of its members counts, nor does this row.
            is_used = constant(True)
        gain = np.log(site.choices.shape[0])
        return Piece(site.name, "mask", apply(lambda s, used: jnp.where(~s & used, gain, 0.0), seen, is_used), None)

    def _split_scale(
        self, site: Site, axes: tuple[int, ...], order: Order | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Split a site's scale into the rows' frequency and the rest, which tempers the site and may be None.

        The first site's scale sets the frequency.
        """
        scale = scale_of(site)
        frequency = self.frequency
        if scale.ndim or frequency.ndim:
            scale = np.moveaxis(np.broadcast_to(scale, batch_of(site)), axes, range(-len(axes), 0))
        if not self.group.members:
            frequency = scale[(0,) * max(scale.ndim - len(axes), 0)]
        own = frequency
        if order and frequency.ndim:
            table_rows = np.argsort(order.rows)[-order.length :]  # The rows that the site lacks are -1, and sort first.
            own = frequency[table_rows]
        if np.all(scale == own):
            return frequency, None
        if np.any((own == 0) & (scale != 0)):
            raise DataError(f"Site {site.name!r} has a scale in rows whose frequency is 0. Use one scale for the row.")
        relative = np.where(own == 0, 1.0, scale) / np.where(own == 0, 1.0, own)
        if relative.ndim:
            relative = np.moveaxis(relative, range(-len(axes), 0), axes)
        return frequency, relative
