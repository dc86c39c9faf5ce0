"""Decide conjugacy from what the program computes: move one site, and see how every slot responds."""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from scipy.sparse import coo_array

from ppl_em.backend import Arrays, HostArrays, jit_cold, on_all_cores
from ppl_em.families import wishart_posterior
from ppl_em.families.base import Role
from ppl_em.families.matrices import host_log_det
from ppl_em.graph.nodes import Node, ancestry
from ppl_em.updates.domains import Domain
from ppl_em.updates.sparse_fit import fit_columns, fit_dense, fit_single
from ppl_em.updates.terms import SymbolicTerm, Term

_NUM_PROBES = 6
_MAX_DENSE_INPUTS = 3000
_THREAD_CELLS = 10_000
_ALLOWED = {
    Domain.REAL: {Role.LOCATION, Role.NATURAL},
    Domain.POSITIVE: {Role.LOG, Role.LINEAR},
    Domain.MATRIX: {Role.LOG, Role.LINEAR},
    Domain.SIMPLEX: {Role.LOG},
    Domain.UNIT: {Role.LOG},
}


@dataclass(frozen=True, eq=False)
class Relation:
    """Δ response(slot) = matrix @ Δ domain.coordinates(site), whatever the other sites are."""

    term: int
    slot: str
    role: Role
    matrix: coo_array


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
        powers = np.unique(np.concatenate([[], *(r.matrix.data for r in self.having(Role.LINEAR))]).round(6))
        return float(powers[0]) if len(powers) == 1 else None

    @property
    def is_conjugate(self) -> bool:
        if self.obstacles or self.having(Role.NATURAL):
            return False
        if self.domain in (Domain.POSITIVE, Domain.MATRIX):
            return self.power is not None
        return self.domain is not Domain.REAL or bool(self.relations)


class Prober:
    """Evaluates all slots at chosen points, with one compiled function."""

    def __init__(self, terms: list[Term], symbolic: list[SymbolicTerm]) -> None:
        self.terms, self.symbolic = terms, symbolic
        self.rng = np.random.default_rng(0)
        self._known: deque[tuple[HostArrays, list[HostArrays]]] = deque(maxlen=2)

    def slots(self, values: HostArrays) -> list[HostArrays]:
        """They are read-only."""
        return jax.tree.map(np.asarray, _evaluate(self.terms, values))

    def _slots_around(self, point: HostArrays) -> list[HostArrays]:
        """At a point about which each site in turn is probed."""
        if not any(known is point for known, _ in self._known):
            self._known.append((point, self.slots(point)))
        return next(slots for known, slots in self._known if known is point)

    def dependence(self, site: str, domain: Domain, points: list[HostArrays]) -> Dependence:
        """Learn the relations around the first point, and test them around the second."""
        used = self._slots_using(site)
        distance = self._reach(domain, used, points[0])
        inputs, outputs = self._probe(site, domain, points[0], distance, _NUM_PROBES, used)
        test = self._probe(site, domain, points[1], 0.3, 1, used)
        relations: list[Relation] = []
        obstacles, many = [], None
        for key in used:
            term = self.symbolic[key[0]]
            role = term.role(key[1])
            if not _changes(outputs[key], role) and not _changes(test[1][key], role) and site not in term.kinked:
                continue
            matrix = None
            if role in _ALLOWED[domain] and site not in term.kinked:
                matrix = _fit(fit_single, domain, role, inputs, outputs[key])
                size = domain.coordinates(inputs[0]).size
                if matrix is not None and domain is Domain.REAL and _has_products(term.slots[key[1]], site):
                    matrix = matrix if self._hides_nothing(site, Relation(*key, role, matrix), inputs, points) else None
                if matrix is None and role is not Role.LINEAR and size <= _MAX_DENSE_INPUTS:
                    if domain is Domain.REAL:
                        many = many or self._probe_each_entry(site, points[0], distance, used)
                        matrix = _fit(fit_columns, domain, role, many[0], many[1][key])
                    else:
                        many = many or self._probe(site, domain, points[0], 1.0, 2 * size + 8, used)
                        matrix = _fit(fit_dense, domain, role, many[0], many[1][key])
            relation = None if matrix is None else Relation(*key, role, matrix)
            repeated = role is Role.LINEAR and any(r.term == key[0] and r.role is role for r in relations)
            if relation is None or repeated or not _holds(relation, domain, test[0], test[1][key]):
                obstacles.append(Obstacle(term, role, site in term.kinked))
            else:
                relations.append(relation)
        return Dependence(site, domain, tuple(relations), tuple(obstacles))

    @np.errstate(invalid="ignore")
    def unconfirmed(self, found: list[Dependence], values: HostArrays) -> set[str]:
        """The sites whose relations do not hold around these values, which may be far from the probes."""
        # A small site may enter a difference of large ones, which is known only as well as they are.
        rounded = self.slots({name: each * self.rng.normal(1, 1e-12) for name, each in values.items()}) if found else []

        def is_confirmed(site: str, domain: Domain, relations: tuple[Relation, ...]) -> bool:
            used = [(relation.term, relation.slot) for relation in relations]
            distance = 0.3 * (np.abs(values[site]).max() if domain is Domain.REAL else 1.0)
            inputs, outputs = self._probe(site, domain, values, distance, 1, used)
            noise = {(i, name): np.abs(rounded[i][name] - outputs[i, name][0]).ravel() for i, name in used}
            return all(_holds(r, domain, inputs, outputs[r.term, r.slot], noise[r.term, r.slot]) for r in relations)

        return {each.site for each in found if not is_confirmed(each.site, each.domain, each.relations)}

    def _hides_nothing(self, site: str, relation: Relation, probes: list[np.ndarray], points: list[HostArrays]) -> bool:
        """Whether the relation holds when only some of the site's entries move.

        Beside a slope on a date, an intercept is too small a part of a location to show while both move. Any two
        entries differ in some bit of their positions, so one of these probes moves each without the other.
        """
        start, moved = probes[:2]
        key, positions = (relation.term, relation.slot), np.arange(start.size).reshape(start.shape)
        for bit, side in itertools.product(range((start.size - 1).bit_length()), (0, 1)):
            inputs = [start, np.where(positions >> bit & 1 == side, moved, start)]
            if not _holds(relation, Domain.REAL, inputs, self._responses(site, points[0], inputs, [key])[key]):
                return False
        return True

    def _slots_using(self, site: str) -> list[tuple[int, str]]:
        slots = ((i, name, node) for i, term in enumerate(self.symbolic) for name, node in term.slots.items())
        return [(i, name) for i, name, node in slots if site in node.sources]

    def _reach(self, domain: Domain, used: list[tuple[int, str]], point: HostArrays) -> float:
        """An affine map can be probed from afar, where its offset costs no precision."""
        if domain is not Domain.REAL:
            return 3.0 if domain is Domain.POSITIVE else 1.0
        slots = self._slots_around(point)
        sizes = [np.nan_to_num(np.abs(slots[i][name]), posinf=0).max() for i, name in used if name == "location"]
        return 1e6 * max([1.0, *sizes])

    def _probe(
        self, site: str, domain: Domain, point: HostArrays, distance: float, count: int, used: list[tuple[int, str]]
    ) -> tuple[list[np.ndarray], dict[tuple[int, str], np.ndarray]]:
        """The site's value and the slots, at the point and after each of `count` moves."""
        with np.errstate(all="ignore"):
            inputs = [point[site], *(domain.moved(self.rng, point[site], distance) for _ in range(count))]
        return inputs, self._responses(site, point, inputs, used)

    def _probe_each_entry(
        self, site: str, point: HostArrays, distance: float, used: list[tuple[int, str]]
    ) -> tuple[list[np.ndarray], dict[tuple[int, str], np.ndarray]]:
        """As `_probe`, with one move for each entry of a real site, so that no entry's effect drowns another's."""
        value = point[site]
        inputs = [value, *(value + distance * np.eye(value.size).reshape(-1, *value.shape))]
        return inputs, self._responses(site, point, inputs, used)

    def _responses(
        self, site: str, point: HostArrays, inputs: list[np.ndarray], used: list[tuple[int, str]]
    ) -> dict[tuple[int, str], np.ndarray]:
        """Each slot, stacked over these values of the site. The first of them is the point's own."""
        around = self._slots_around(point)

        def at(value: np.ndarray) -> list[np.ndarray]:
            slots = self.slots(point | {site: value})
            return [slots[i][name] for i, name in used]

        is_large = sum(slot.size for term in around for slot in term.values()) > _THREAD_CELLS
        found = [[around[i][name] for i, name in used], *(on_all_cores if is_large else map)(at, inputs[1:])]
        return {key: np.stack(column) for key, column in zip(used, zip(*found, strict=True), strict=True)}


@jit_cold
def _evaluate(terms: list[Term], values: Arrays) -> list[Arrays]:
    return [term.evaluate(values) for term in terms]


def _has_products(slot: Node, site: str) -> bool:
    """Whether the site's entries may have different weights in the slot."""
    nodes = ancestry([slot], lambda node: site not in node.sources)
    return any(node.kind in ("mul", "div", "dot_general") and site in node.sources for node in nodes)


def _changes(slots: np.ndarray, role: Role) -> bool:
    with np.errstate(invalid="ignore"):
        same = np.abs(slots - slots[0]) <= 1e-13 * np.abs(slots[0]) + (1e-10 if role is Role.LOG else 0.0)
    return not (same | (slots == slots[0])).all()


def significant(precision: np.ndarray) -> np.ndarray:
    """Which entries of each matrix are more than rounding error."""
    scale = np.sqrt(np.abs(np.diagonal(precision, 0, -2, -1)))
    return ~(np.abs(precision) <= 1e-11 * scale[..., None] * scale[..., None, :])


def _response(domain: Domain, role: Role, slots: np.ndarray) -> np.ndarray:
    """What is affine in the site's coordinates, for slots stacked over probes."""
    if role is Role.LINEAR and domain is Domain.MATRIX:
        slots = host_log_det(slots)
    elif role is Role.LINEAR:
        is_square = slots.ndim > 2 and slots.shape[-1] == slots.shape[-2]
        slots = np.log(np.abs(np.where(significant(slots) if is_square else slots != 0, slots, 1.0)))
    return slots.reshape(len(slots), -1)


def _fit(
    method: Callable[..., coo_array | None], domain: Domain, role: Role, values: list[np.ndarray], slots: np.ndarray
) -> coo_array | None:
    if domain is Domain.MATRIX and role is Role.LINEAR and slots.shape[-2:] != values[0].shape[-2:]:
        return None
    with np.errstate(all="ignore"):
        inputs, outputs = np.stack([domain.coordinates(v) for v in values]), _response(domain, role, slots)
        if not np.isfinite(outputs).all():
            return None
        noise = 1e-12 * np.abs(outputs).max(0) + (0.0 if domain is Domain.REAL else 1e-9)
        change = outputs[1:] - outputs[0]
        change[:, (np.abs(change) <= noise).all(0)] = 0.0
        return method(inputs[1:] - inputs[0], change)


def _holds(
    relation: Relation, domain: Domain, values: list[np.ndarray], slots: np.ndarray, noise: np.ndarray | None = None
) -> bool:
    """Between two points. Given the slot's `noise`, it passes over what a boundary or rounding leaves unresolved."""
    lenient = noise is not None
    with np.errstate(all="ignore"):
        before, after = (domain.coordinates(value) for value in values)
        response = _response(domain, relation.role, slots)
        error = np.abs(response[1] - response[0] - relation.matrix @ (after - before))
        if domain is Domain.REAL:
            size = abs(relation.matrix) @ (np.abs(before) + np.abs(after))
            floor = 0.0 if noise is None else noise
            return bool((error <= 1e-9 * size + 1e-12 * np.abs(response).max(0) + floor).all())
        tolerance = (1e-4 if lenient else 1e-7) + 1e-12 * np.abs(response).max(0)
        wrong = error > tolerance if lenient else ~(error <= tolerance)
        if lenient and domain is not Domain.MATRIX:
            edge = -200.0 if domain is Domain.POSITIVE else -20.0
            wrong &= (abs(relation.matrix) @ (before < edge) == 0) & (np.abs(response[0]) < 700)
        if relation.role is Role.LINEAR and domain is Domain.MATRIX and not wrong.any():
            return _proportional(relation.matrix, values, slots, 1e-4 if lenient else 1e-7)
        return not wrong.any()


def _proportional(matrix: coo_array, values: list[np.ndarray], slots: np.ndarray, tolerance: float) -> bool:
    """A determinant that follows the site's is not enough: the whole matrix must."""
    if not np.isin(matrix.data, (1, -1)).all():
        return False
    size = slots.shape[-1]
    before, after = slots.reshape(2, -1, size, size)
    expected = before.copy()
    for power in set(matrix.data):
        chosen = matrix.data == power
        own = wishart_posterior.raised(values[1], power).reshape(-1, size, size)[matrix.col[chosen]]
        expected[matrix.row[chosen]] = own * (after[matrix.row[chosen], :1, :1] / own[:, :1, :1])
    scale = np.sqrt(np.abs(np.diagonal(after, 0, -2, -1)))
    return bool((np.abs(after - expected) <= tolerance * scale[..., None] * scale[..., None, :]).all())
