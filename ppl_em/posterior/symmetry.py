"""Find the components that can trade places without changing the model's density, and the values that go with each."""

import functools
import itertools
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, on_host
from ppl_em.graph.nodes import fold, sources_of
from ppl_em.program.counts import is_a_count
from ppl_em.program.density import Density, RowDensity
from ppl_em.program.program import Program
from ppl_em.rows.shards import Layout, Shard, Tile
from ppl_em.tracing.numpyro_validation import satisfies
from ppl_em.tracing.supports import is_real
from ppl_em.updates.domains import Domain, domain_of

_ROWS = 256  # The rows of each table whose density is watched.
_PROBES = 40  # Finding the groups takes about this many evaluations.
_MAX_GUESSES = 512  # The most ways of sharing the sites among the labels that are tried for one group.
_MIRRORS: dict[Domain | None, float] = {Domain.UNIT: 1.0, Domain.REAL: 0.0}  # See `SitePart.mirror`.


class SitePart(NamedTuple):
    """What one component has of a site: a slice, or all of it. Arrays here have a leading axis of draws."""

    site: str
    axis: int | None = None
    position: int = 0
    mirror: float | None = None  # The second of two components has 1 - p of a probability, or -a of a logit.
    reference: int | None = None  # If the slices are contrasts with one label, this is that label, which has none.

    def get(self, draws: HostArrays) -> np.ndarray:
        values = draws[self.site]
        if self.axis is not None and self.reference is not None:
            values = np.insert(values, self.reference, 0.0, self.axis + 1)
        return self._reflected(values[self._index])

    def put(self, draws: HostArrays, value: np.ndarray) -> None:
        draws[self.site][self._index] = self._reflected(value)

    @property
    def _index(self) -> tuple[slice | int, ...]:
        if self.axis is None:
            return (slice(None),)
        earlier_axes = (slice(None),) * (self.axis + 1)
        return (*earlier_axes, self.position)

    def _reflected(self, value: np.ndarray) -> np.ndarray:
        return value if self.mirror is None else self.mirror - value


# Components that are exchangeable with one another, each as its parts, in matching order.
Group = list[list[SitePart]]
# A sharing says what each label has of one site. Of a matrix of transitions, it has a row and a column.
Sharing = dict[int, list[SitePart]]


def exchangeable(program: Program, point: HostArrays, free: Collection[str]) -> list[Group]:
    """Return the groups of components that can trade places, if only `free` sites may move.

    `point` should have no symmetry of its own, as a posterior draw has none.
    """
    assignments = []
    for index, table in enumerate(program.tables):
        for name, values in table.choices.items():
            if not is_a_count(program, table, name):
                assignments.append((index, values))
    if not assignments or program.discrete_params:
        return []
    probe = _SymmetryProbe(program, point, free)
    groups: list[Group] = []
    taken: set[SitePart] = set()
    for index, values in assignments:
        labels = np.unique(values.ravel(), return_inverse=True)[1]
        for group in probe.groups(index, labels):
            if taken.isdisjoint(group[0]):
                groups.append(group)
                taken.update(*group)
    return groups


def permuted(draws: HostArrays, group: Group, orders: np.ndarray) -> HostArrays:
    """In draw s, component k takes the values that component `orders[s, k]` had."""
    moved = draws | {part.site: draws[part.site].copy() for parts in group for part in parts}
    for alike in zip(*group, strict=True):
        before = np.stack([part.get(moved) for part in alike], 1)
        after = [before[np.arange(len(before)), order] for order in orders.T]
        if alike[0].reference is not None:
            moved[alike[0].site] = _contrasts_with(moved, alike, after)
            continue
        for part, values in zip(alike, after, strict=True):
            part.put(moved, values)
    return moved


def _contrasts_with(draws: HostArrays, parts: tuple[SitePart, ...], values: list[np.ndarray]) -> np.ndarray:
    """A site of contrasts after its `parts` take these values. They are then taken from the new reference."""
    site, axis, _, _, reference = parts[0]
    assert axis is not None
    assert reference is not None
    whole = {site: np.insert(draws[site], reference, 0.0, axis + 1)}
    for part, own in zip(parts, values, strict=True):
        part._replace(reference=None).put(whole, own)
    return np.delete(whole[site] - whole[site].take([reference], axis + 1), reference, axis + 1)


class _SymmetryProbe:
    """Moves the values at one point, and watches the density of a few rows."""

    def __init__(self, program: Program, point: HostArrays, free: Collection[str]) -> None:
        self.sites = {name: site for name, site in program.unknowns.items() if name in free}
        self.point = {name: np.array(value)[None] for name, value in point.items()}
        tables = [table.of_rows(np.resize(table.structure.varied_rows(_ROWS), _ROWS)) for table in program.tables]
        shards = [table.rows.laid_out(Layout(_ROWS, 1, 1), table.width).parts[0] for table in tables]
        self.arguments = jax.device_put((Density.of(program), shards))
        self.have_transitions = [table.structure.has_transitions for table in tables]
        self.log_prior, self.scores = self._evaluate(self.point)

    def groups(self, table: int, labels: np.ndarray) -> Iterator[Group]:
        """Yield the groups of one assignment. `labels` holds its value in each of the table's components."""
        count = int(labels.max()) + 1
        owned = {name: self._owners(name, table, labels) for name in self.sites}
        options = [
            [parts] if parts else self._guesses(name, count, self.have_transitions[table])
            for name, parts in owned.items()
        ]
        left = list(range(count))
        while len(left) > 1:
            group = self._largest_group(options, left)
            left = [label for label in left[1:] if label not in group]
            if len(group) > 1:
                yield list(group.values())

    def _largest_group(self, options: list[list[Sharing]], labels: list[int]) -> dict[int, list[SitePart]]:
        """Return the most labels that can swap with the first, with their parts. `options` has each site's sharings."""
        best: dict[int, list[SitePart]] = {}
        for guess in itertools.islice(itertools.product(*options), _MAX_GUESSES):
            parts = {label: [part for each in guess for part in each.get(label, [])] for label in labels}
            first = labels[0]
            group = {k: parts[k] for k in labels if k == first or self._can_swap(parts[first], parts[k])}
            if len(group) > len(best):
                best = group
            if len(best) == len(labels):
                break
        return best

    def _owners(self, site: str, table: int, labels: np.ndarray) -> Sharing:
        """Return each label's part of the site, if each part moves the log joint of one label alone, or else {}."""
        axes = [axis for axis, length in enumerate(self.point[site].shape[1:]) if 1 < length <= labels.max() + 1]
        for axis in [None, *axes]:
            found: Sharing = {}
            for position in range(1 if axis is None else self.point[site].shape[1 + axis]):
                part = SitePart(site, axis, position)
                moved = self.point | {site: self.point[site].copy()}
                part.put(moved, 0.99 * part.get(moved))
                _, scores = self._evaluate(moved)
                same = np.isclose(scores[table], self.scores[table], rtol=1e-13, atol=1e-11, equal_nan=True)
                # The first column is the log likelihood, and the rest are the components' log joints.
                reached = set(labels[~same.all(0)[1:]])
                if len(reached) != 1 or reached <= set(found):
                    break
                found[reached.pop()] = [part]
            else:
                return found
        return {}

    def _guesses(self, site: str, count: int, has_transitions: bool) -> list[Sharing]:
        """Return ways to share a site that reaches all components or none, such as logits or transitions.

        The last guess that is not mirrored gives the labels nothing of the site, as suits a hyperparameter.
        """
        axes = [axis for axis, length in enumerate(self.point[site].shape[1:]) if length == count]
        most_axes = len(axes) if has_transitions else 1
        guesses: list[Sharing] = []
        for num_axes in range(most_axes, -1, -1):
            for chosen in itertools.combinations(axes, num_axes):
                guesses.append({label: [SitePart(site, axis, label) for axis in chosen] for label in range(count)})
        mirror = _MIRRORS.get(domain_of(self.sites[site]))
        if count != 2 or mirror is None:
            return guesses + self._as_contrasts(site, count)
        whole = SitePart(site)
        reflected = SitePart(site, mirror=mirror)
        to_mirror = guesses if has_transitions else guesses[-1:]
        return guesses + [{0: [*guess[0], whole], 1: [*guess[1], reflected]} for guess in to_mirror]

    def _as_contrasts(self, site: str, count: int) -> list[Sharing]:
        """Ways to share logits that leave out the first label or the last, as a multinomial logit's do."""
        if not is_real(self.sites[site].support):
            return []
        axes = [axis for axis, length in enumerate(self.point[site].shape[1:]) if length == count - 1]
        return [
            {label: [SitePart(site, axis, label, reference=reference)] for label in range(count)}
            for axis, reference in itertools.product(axes, (0, count - 1))
        ]

    @np.errstate(invalid="ignore")
    def _can_swap(self, first: list[SitePart], second: list[SitePart]) -> bool:
        """Whether swapping two components' parts keeps the log prior, each row's likelihood and every support."""
        if not first or [p.get(self.point).shape for p in first] != [p.get(self.point).shape for p in second]:
            return False
        moved = permuted(self.point, [first, second], np.array([[1, 0]]))
        log_prior, scores = self._evaluate(moved)
        tables = zip(scores, self.scores, strict=True)
        same_rows = (np.allclose(new[:, 0], old[:, 0], rtol=1e-10, atol=1e-9) for new, old in tables)
        is_same = np.isclose(log_prior, self.log_prior, rtol=1e-11, atol=1e-8) and all(same_rows)
        return bool(is_same) and all(self._is_in_support(part.site, moved) for part in first + second)

    def _is_in_support(self, name: str, values: HostArrays) -> bool:
        """Whether the site's value is in its support. An ordered vector breaks the symmetry by that alone."""
        site = self.sites[name]
        if domain_of(site) or sources_of(site.support):
            return True
        return satisfies(fold(site.support), values[name][0, ...])

    def _evaluate(self, values: HostArrays) -> tuple[Any, list[Any]]:
        return _densities(*self.arguments, {name: value[0, ...] for name, value in values.items()})


@functools.partial(on_host, num_calls=_PROBES)
def _densities(density: Density, shards: list[Shard], values: Arrays) -> tuple[Array, list[Array]]:
    """Return the log prior, and each table's scores: for each row, its log likelihood and then its own log joints."""

    def scores(table: RowDensity, tile: Tile) -> Array:
        local = table.inferred(values, tile)
        return jnp.vstack([local.log_normalizer(), local.own_log_joint])

    tables = zip(density.tables, shards, strict=True)
    return density.log_prior(values), [shard.map(functools.partial(scores, table)) for table, shard in tables]
