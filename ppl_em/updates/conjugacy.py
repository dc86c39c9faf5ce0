"""Decide conjugacy from what the program computes: move one site, and see how every slot responds."""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ppl_em.backend import Arrays, HostArrays, on_all_cores, on_host
from ppl_em.families.base import Role
from ppl_em.graph.nodes import Node, ancestry
from ppl_em.updates.domains import Domain
from ppl_em.updates.relations import Relation, fit_matrix, holds
from ppl_em.updates.sparse_fit import fit_columns, fit_dense, fit_single
from ppl_em.updates.terms import SymbolicTerm, Term

_NUM_PROBES = 6  # A site is moved at random this many times. A handful serve any size, as `fit_single` explains.
_TEST_DISTANCE = 0.3  # The move that tests a fitted relation goes about this far.
_MAX_DENSE_INPUTS = 3000  # The most coordinates of a site for which a dense map is fitted, at a probe or two for each.
_THREAD_CELLS = 10_000  # Cells of all the slots, above which the probes are spread over the cores.
# The roles of the slots that a site with each domain may enter, and still have a closed form.
_ALLOWED = {
    Domain.REAL: {Role.LOCATION, Role.NATURAL},
    Domain.POSITIVE: {Role.LOG, Role.LINEAR},
    Domain.MATRIX: {Role.LOG, Role.LINEAR},
    Domain.SIMPLEX: {Role.LOG},
    Domain.UNIT: {Role.LOG},
}


_SlotKey = tuple[int, str]  # A term's index and a slot's name.


class _Probes(NamedTuple):
    """Values of one site, and the slots at each. The first value is the one from which the others moved."""

    inputs: list[np.ndarray]
    outputs: dict[_SlotKey, np.ndarray]  # Each has shape (len(inputs), *slot).


@dataclass(frozen=True, eq=False)
class Obstacle:
    """A term that keeps a site from having a closed form."""

    term: SymbolicTerm
    role: Role
    kinked: bool = False


@dataclass(frozen=True, eq=False)
class Dependence:
    """Every way in which one site enters the terms."""

    site: str
    domain: Domain
    relations: tuple[Relation, ...]
    obstacles: tuple[Obstacle, ...]

    def having(self, role: Role) -> list[Relation]:
        return [relation for relation in self.relations if relation.role is role]

    @property
    def power(self) -> float | None:
        """The one power of the site to which all rates and precisions are proportional."""
        exponents = [relation.matrix.data for relation in self.having(Role.LINEAR)]
        powers = np.unique(np.concatenate([[], *exponents]).round(6))
        return float(powers[0]) if len(powers) == 1 else None

    @property
    def is_conjugate(self) -> bool:
        if self.obstacles or self.having(Role.NATURAL):
            return False
        if self.domain in (Domain.POSITIVE, Domain.MATRIX):
            return self.power is not None
        return self.domain is not Domain.REAL or bool(self.relations)


class Prober:
    """Finds how the terms' slots depend on each site, by evaluating them at chosen points."""

    def __init__(self, terms: list[Term], symbolic: list[SymbolicTerm]) -> None:
        self.terms = terms
        self.symbolic = symbolic
        self.rng = np.random.default_rng(0)
        self._known: deque[tuple[HostArrays, list[HostArrays]]] = deque(maxlen=2)

    def slots(self, values: HostArrays) -> list[HostArrays]:
        """Evaluate each term's slots at these values of the sites."""
        return _evaluate(self.terms, values)

    def _slots_around(self, point: HostArrays) -> list[HostArrays]:
        """Evaluate the slots at a point, and keep them, as each site in turn is probed about it."""
        if not any(known is point for known, _ in self._known):
            self._known.append((point, self.slots(point)))
        return next(slots for known, slots in self._known if known is point)

    def dependence(self, site: str, domain: Domain, points: list[HostArrays]) -> Dependence:
        """Learn the relations around the first point, and test them around the second."""
        used = self._slots_using(site)
        distance = self._probe_distance(domain, used, points[0])
        probes = self._probe(site, domain, points[0], distance, _NUM_PROBES, used)
        test = self._probe(site, domain, points[1], _TEST_DISTANCE, 1, used)
        dense_probes: _Probes | None = None  # They are taken when a slot first needs them.

        def fitted(key: _SlotKey, role: Role, node: Node) -> Relation | None:
            """Try a map in which each cell follows one coordinate, and then a dense one."""
            nonlocal dense_probes
            matrix = fit_matrix(fit_single, domain, role, probes.inputs, probes.outputs[key])
            size = domain.coordinates(probes.inputs[0]).size
            if matrix is not None:
                relation = Relation(*key, role, matrix)
                may_miss_an_entry = domain is Domain.REAL and _has_products(node, site)
                if not may_miss_an_entry or self._holds_for_subsets(site, relation, probes.inputs, points):
                    return relation
            if role is Role.LINEAR or size > _MAX_DENSE_INPUTS:
                return None
            method: Callable[..., coo_array | None]
            if domain is Domain.REAL:
                method = fit_columns
                dense_probes = dense_probes or self._probe_each_entry(site, points[0], distance, used)
            else:
                method = fit_dense
                dense_probes = dense_probes or self._probe(site, domain, points[0], 1.0, 2 * size + 8, used)
            matrix = fit_matrix(method, domain, role, dense_probes.inputs, dense_probes.outputs[key])
            return None if matrix is None else Relation(*key, role, matrix)

        relations: list[Relation] = []
        obstacles = []
        for key in used:
            index, slot = key
            term = self.symbolic[index]
            role = term.role(slot)
            is_kinked = site in term.kinked
            responds = _changes(probes.outputs[key], role) or _changes(test.outputs[key], role)
            if not responds and not is_kinked:
                continue
            may_be_conjugate = role in _ALLOWED[domain] and not is_kinked
            relation = fitted(key, role, term.slots[slot]) if may_be_conjugate else None
            # A term multiplies its `LINEAR` slots together, so it is not linear in a site that enters two of them.
            repeated = role is Role.LINEAR and any(r.term == index and r.role is role for r in relations)
            if relation is None or repeated or not holds(relation, domain, test.inputs, test.outputs[key]):
                obstacles.append(Obstacle(term, role, is_kinked))
            else:
                relations.append(relation)
        return Dependence(site, domain, tuple(relations), tuple(obstacles))

    @np.errstate(invalid="ignore")
    def unconfirmed(self, found: list[Dependence], values: HostArrays) -> set[str]:
        """The sites whose relations do not hold around these values, which may be far from the probes."""
        if not found:
            return set()
        # A small site may enter a difference of large ones, so a tiny change in every site measures the slots' noise.
        rounded = self.slots({name: each * self.rng.normal(1, 1e-12) for name, each in values.items()})

        def is_confirmed(site: str, domain: Domain, relations: tuple[Relation, ...]) -> bool:
            used = [(relation.term, relation.slot) for relation in relations]
            distance = _TEST_DISTANCE * (np.abs(values[site]).max() if domain is Domain.REAL else 1.0)
            probes = self._probe(site, domain, values, distance, 1, used)
            noise = {(i, name): np.abs(rounded[i][name] - probes.outputs[i, name][0]).ravel() for i, name in used}
            return all(
                holds(relation, domain, probes.inputs, probes.outputs[key], noise[key])
                for relation, key in zip(relations, used, strict=True)
            )

        return {each.site for each in found if not is_confirmed(each.site, each.domain, each.relations)}

    def _holds_for_subsets(
        self, site: str, relation: Relation, probes: list[np.ndarray], points: list[HostArrays]
    ) -> bool:
        """Whether the relation holds when only some of the site's entries move.

        One entry can drown another's effect when both move, as the slope of a huge covariate does an intercept's. Any
        two entries differ in some bit of their positions, so one of these probes moves each without the other.
        """
        start, moved = probes[:2]
        key = (relation.term, relation.slot)
        positions = np.arange(start.size).reshape(start.shape)
        num_bits = (start.size - 1).bit_length()
        for bit, side in itertools.product(range(num_bits), (0, 1)):
            is_moved = ((positions >> bit) & 1) == side
            inputs = [start, np.where(is_moved, moved, start)]
            outputs = self._responses(site, points[0], inputs, [key])
            if not holds(relation, Domain.REAL, inputs, outputs[key]):
                return False
        return True

    def _slots_using(self, site: str) -> list[_SlotKey]:
        used = []
        for index, term in enumerate(self.symbolic):
            used += [(index, name) for name, node in term.slots.items() if site in node.sources]
        return used

    def _probe_distance(self, domain: Domain, used: list[_SlotKey], point: HostArrays) -> float:
        """Choose how far the probes move. An affine map can be probed from afar, where its offset loses no digits."""
        if domain is not Domain.REAL:
            return 3.0 if domain is Domain.POSITIVE else 1.0
        slots = self._slots_around(point)
        sizes = [np.nan_to_num(np.abs(slots[i][name]), posinf=0).max() for i, name in used if name == "location"]
        return 1e6 * max([1.0, *sizes])

    def _probe(
        self, site: str, domain: Domain, point: HostArrays, distance: float, count: int, used: list[_SlotKey]
    ) -> _Probes:
        """Record the site's value and the slots, at the point and after each of `count` random moves."""
        with np.errstate(all="ignore"):
            inputs = [point[site], *(domain.moved(self.rng, point[site], distance) for _ in range(count))]
        return _Probes(inputs, self._responses(site, point, inputs, used))

    def _probe_each_entry(self, site: str, point: HostArrays, distance: float, used: list[_SlotKey]) -> _Probes:
        """Move each entry of a real site on its own, so that no entry's effect drowns another's."""
        value = point[site]
        moves = distance * np.eye(value.size).reshape(-1, *value.shape)
        inputs = [value, *(value + moves)]
        return _Probes(inputs, self._responses(site, point, inputs, used))

    def _responses(
        self, site: str, point: HostArrays, inputs: list[np.ndarray], used: list[_SlotKey]
    ) -> dict[_SlotKey, np.ndarray]:
        """Stack each slot over these values of the site. The first of them is the point's own."""
        around = self._slots_around(point)

        def at(value: np.ndarray) -> list[np.ndarray]:
            slots = self.slots(point | {site: value})
            return [slots[i][name] for i, name in used]

        is_large = sum(slot.size for term in around for slot in term.values()) > _THREAD_CELLS
        at_point = [around[i][name] for i, name in used]
        after_moves = on_all_cores(at, inputs[1:]) if is_large else map(at, inputs[1:])
        by_slot = zip(at_point, *after_moves, strict=True)
        return {key: np.stack(column) for key, column in zip(used, by_slot, strict=True)}


@on_host
def _evaluate(terms: list[Term], values: Arrays) -> list[Any]:
    return [term.evaluate(values) for term in terms]


def _has_products(slot: Node, site: str) -> bool:
    """Whether the site's entries may have different weights in the slot."""
    nodes = ancestry([slot], lambda node: site not in node.sources)
    return any(node.kind in ("mul", "div", "dot_general") and site in node.sources for node in nodes)


def _changes(slots: np.ndarray, role: Role) -> bool:
    """Whether a slot, stacked over the probes, differs among them by more than rounding."""
    with np.errstate(invalid="ignore"):
        same = np.abs(slots - slots[0]) <= 1e-13 * np.abs(slots[0]) + (1e-10 if role is Role.LOG else 0.0)
    return not (same | (slots == slots[0])).all()
