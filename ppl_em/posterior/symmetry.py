"""Find the components that can trade places without changing the model's density, and the values that go with each."""

import functools
import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_cold, to_numpy
from ppl_em.graph.nodes import fold, sources_of
from ppl_em.program.counts import is_a_count
from ppl_em.program.density import Density, RowDensity
from ppl_em.program.program import Program
from ppl_em.rows.shards import Layout, Shard, Tile
from ppl_em.tracing.numpyro_validation import satisfies
from ppl_em.updates.domains import Domain, domain_of

_ROWS = 256
_MAX_GUESSES = 512


class Part(NamedTuple):
    """What one component has of a site: a slice, or all of it. Arrays here have a leading axis of draws."""

    site: str
    axis: int | None = None
    position: int = 0
    mirror: float | None = None  # The second of two components has 1 - p of a probability, or -a of a logit.

    def get(self, draws: HostArrays) -> np.ndarray:
        return self._reflected(draws[self.site][self._index])

    def put(self, draws: HostArrays, value: np.ndarray) -> None:
        draws[self.site][self._index] = self._reflected(value)

    @property
    def _index(self) -> tuple[slice | int, ...]:
        return (slice(None),) if self.axis is None else (*[slice(None)] * (self.axis + 1), self.position)

    def _reflected(self, value: np.ndarray) -> np.ndarray:
        return value if self.mirror is None else self.mirror - value


# Components that are exchangeable with one another, each as its parts, in matching order.
Group = list[list[Part]]
Sharing = dict[int, list[Part]]  # What each label has of one site. Of a matrix of transitions, a row and a column.


def exchangeable(program: Program, point: HostArrays, free: Collection[str]) -> list[Group]:
    """Only `free` sites may move. `point` should have no symmetry of its own, as a posterior draw has none."""
    tables = list(enumerate(program.tables))
    assignments = [
        (index, values)
        for index, table in tables
        for name, values in table.choices.items()
        if not is_a_count(program, table, name)
    ]
    if not assignments or program.discrete_params:
        return []
    probe = _Probe(program, point, free)
    groups: list[Group] = []
    for index, values in assignments:
        labels = np.unique(values.ravel(), return_inverse=True)[1]
        for group in probe.groups(index, labels):
            if not any(set(group[0]) & {part for parts in other for part in parts} for other in groups):
                groups.append(group)
    return groups


def permuted(draws: HostArrays, group: Group, orders: np.ndarray) -> HostArrays:
    """In draw s, component k takes the values that component `orders[s, k]` had."""
    moved = draws | {part.site: draws[part.site].copy() for parts in group for part in parts}
    for alike in zip(*group, strict=True):
        before = np.stack([part.get(moved) for part in alike], 1)
        for part, order in zip(alike, orders.T, strict=True):
            part.put(moved, before[np.arange(len(before)), order])
    return moved


class _Probe:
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
        """For one assignment, which has these labels in the table's components."""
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

    def _largest_group(self, options: list[list[Sharing]], labels: list[int]) -> dict[int, list[Part]]:
        best: dict[int, list[Part]] = {}
        for guess in itertools.islice(itertools.product(*options), _MAX_GUESSES):
            parts = {label: [part for each in guess for part in each.get(label, [])] for label in labels}
            group = {k: parts[k] for k in labels if k == labels[0] or self._can_swap(parts[labels[0]], parts[k])}
            best = max(best, group, key=len)
            if len(best) == len(labels):
                break
        return best

    def _owners(self, site: str, table: int, labels: np.ndarray) -> Sharing:
        """The site's parts, if each of them reaches one component alone."""
        axes = [axis for axis, length in enumerate(self.point[site].shape[1:]) if 1 < length <= labels.max() + 1]
        for axis in [None, *axes]:
            found: Sharing = {}
            for position in range(1 if axis is None else self.point[site].shape[1 + axis]):
                part, moved = Part(site, axis, position), self.point | {site: self.point[site].copy()}
                part.put(moved, 0.99 * part.get(moved))
                same = np.isclose(self._evaluate(moved)[1][table], self.scores[table], 1e-13, 1e-11, True)
                reached = set(labels[~same.all(0)[1:]])
                if len(reached) != 1 or reached <= set(found):
                    break
                found[reached.pop()] = [part]
            else:
                return found
        return {}

    def _guesses(self, site: str, count: int, has_transitions: bool) -> list[Sharing]:
        """For a site that reaches all components or none, such as logits, a hyperparameter or transitions."""
        axes = [axis for axis, length in enumerate(self.point[site].shape[1:]) if length == count]
        sizes = [*range(len(axes) if has_transitions else 1, 0, -1), 0]
        chosen = [each for size in sizes for each in itertools.combinations(axes, size)]
        guesses = [{label: [Part(site, axis, label) for axis in each] for label in range(count)} for each in chosen]
        mirror = {Domain.UNIT: 1.0, Domain.REAL: 0.0}.get(domain_of(self.sites[site]) or Domain.POSITIVE)
        mirrored = (guesses if has_transitions else guesses[-1:]) if count == 2 and mirror is not None else []
        return guesses + [{0: [*each[0], Part(site)], 1: [*each[1], Part(site, mirror=mirror)]} for each in mirrored]

    @np.errstate(invalid="ignore")
    def _can_swap(self, first: list[Part], second: list[Part]) -> bool:
        if not first or [p.get(self.point).shape for p in first] != [p.get(self.point).shape for p in second]:
            return False
        moved = permuted(self.point, [first, second], np.array([[1, 0]]))
        log_prior, scores = self._evaluate(moved)
        rows = (np.allclose(new[:, 0], old[:, 0], 1e-10, 1e-9) for new, old in zip(scores, self.scores, strict=True))
        is_same = np.isclose(log_prior, self.log_prior, 1e-11, 1e-8) and all(rows)
        return bool(is_same) and all(self._is_in_support(part.site, moved) for part in first + second)

    def _is_in_support(self, name: str, values: HostArrays) -> bool:
        """An ordered vector breaks the symmetry by its support alone."""
        site = self.sites[name]
        return bool(domain_of(site) or sources_of(site.support)) or satisfies(fold(site.support), values[name][0, ...])

    def _evaluate(self, values: HostArrays) -> tuple[np.ndarray, list[np.ndarray]]:
        return to_numpy(_densities(*self.arguments, {name: value[0, ...] for name, value in values.items()}))


@jit_cold
def _densities(density: Density, shards: list[Shard], values: Arrays) -> tuple[Array, list[Array]]:
    """For each row: its log likelihood, then its own log joints."""

    def scores(table: RowDensity, tile: Tile) -> Array:
        local = table.inferred(values, tile)
        return jnp.vstack([local.log_normalizer(), local.own_log_joint])

    tables = zip(density.tables, shards, strict=True)
    return density.log_prior(values), [shard.map(functools.partial(scores, table)) for table, shard in tables]
