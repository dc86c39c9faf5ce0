"""Find what a model with no assignment has to draw: its effects, its states, and its data in time."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.graph.nodes import ancestry, fold
from ppl_em.program.effects import effects_of
from ppl_em.program.imputation import data_sites
from ppl_em.program.program import Program
from ppl_em.program.roles import Role, role_of
from ppl_em.tracing.sites import Kind, Site, observed_value

_FEWEST_IN_A_LOOP = 3  # So many sites must differ only in a number to be taken for those of a Python loop.
_NUMBER = re.compile(r"\d+(?=\D*$)")  # This matches the last number in a name.


class Subject(IntEnum):
    """What a quantity holds. A plot prefers them in this order."""

    SIGNAL = 0  # Data in time, which are drawn with their mean given the states.
    STATE = 1
    EFFECT = 2
    COEFFICIENT = 3  # An effect that all the rows share.


@dataclass(frozen=True)
class Quantity:
    """One site, or the sites that a Python loop has made, stacked on a new first axis.

    Attributes:
        name: The site's name. That of a loop's sites has `*` in place of their number.
        axis: The axis that runs over the steps or the groups.
    """

    name: str
    sites: tuple[Site, ...]
    subject: Subject = Subject.EFFECT
    axis: int = 0

    @property
    def is_stacked(self) -> bool:
        return len(self.sites) > 1

    @property
    def shape(self) -> tuple[int, ...]:
        own = self.sites[0].value.shape
        return (len(self.sites), *own) if self.is_stacked else own or (1,)

    @property
    def length(self) -> int:
        return self.shape[self.axis]

    @property
    def positions(self) -> np.ndarray:
        """The number of each step or group. A loop's sites have theirs in their names."""
        if self.is_stacked:
            return np.array([int(_NUMBER.findall(site.name)[0]) for site in self.sites])
        return np.arange(self.length)

    @property
    def column_names(self) -> list[str]:
        """A name such as `line[:, 1]` for each column of `arranged`."""
        others = [length for axis, length in enumerate(self.shape) if axis != self.axis]
        if math.prod(others) == 1:
            return [self.name]
        names = []
        for index in np.ndindex(*others):
            parts = [str(each) for each in index]
            parts.insert(self.axis, ":")
            names.append(f"{self.name}[{', '.join(parts)}]")
        return names

    def arranged(self, values: HostArrays) -> np.ndarray:
        """Arrange values that are keyed by site as (length, columns)."""
        whole = np.stack([values[site.name] for site in self.sites]).reshape(self.shape)
        return np.moveaxis(whole, self.axis, 0).reshape(self.length, -1)


def quantities_of(program: Program) -> list[Quantity]:
    """The quantities in a plot's order of preference. There are none if the model has an assignment."""
    if has_assignments(program) or not program.is_in_memory:
        return []
    effects = [_classified(program, each) for each in _effects(program)]
    states = [each for each in effects if each.subject is Subject.STATE]
    signals = [_in_time(each, states) for each in observed_quantities(program)] if states else []
    return sorted([*filter(None, signals), *effects], key=lambda each: each.subject)


def has_assignments(program: Program) -> bool:
    return any(level.choices for _, _, level in program.levels)


def observed_quantities(program: Program) -> list[Quantity]:
    return _gathered(each.site for each in data_sites(program).values())


def data_of(quantity: Quantity) -> np.ndarray:
    """An observed quantity as (length, columns), with NaN in each cell that is missing or masked."""
    values = {}
    for site in quantity.sites:
        is_seen = True if site.cells is None or site.cells.sources else fold(site.cells)
        values[site.name] = np.where(is_seen, observed_value(site), np.nan)
    return quantity.arranged(values)


def _effects(program: Program) -> list[Quantity]:
    """The sites that are integrated out, and the parameters that are random effects or random walks."""
    names = {*effects_of(program).random}
    names |= {name for name in program.latents if _is_a_walk(program.sites[name])}
    names |= {name for name, site in program.sites.items() if site.kind is Kind.INTEGRATED}
    # NumPyro gives this suffix to the missing cells of a site with an `obs_mask`.
    sites = [site for name, site in program.sites.items() if name in names and not name.endswith("_unobserved")]
    found = []
    for quantity in _gathered(sites):
        are_arrays = math.prod(quantity.sites[0].value.shape) > 1
        if are_arrays and not _is_linked(program, quantity):  # They are separate effects, such as `u1` to `u3`.
            found += [Quantity(site.name, (site,)) for site in quantity.sites]
        else:
            found.append(quantity)
    return found


def _gathered(sites: Iterable[Site]) -> list[Quantity]:
    """Stack the sites that have one shape and whose names differ only in a number."""
    alike: dict[tuple[str, tuple[int, ...]], list[Site]] = {}
    for site in sites:
        pattern = site.name if site.scan else _NUMBER.sub("*", site.name)
        alike.setdefault((pattern, site.value.shape), []).append(site)
    found = []
    for (pattern, _), members in alike.items():
        if len(members) >= _FEWEST_IN_A_LOOP:
            found.append(Quantity(pattern, tuple(members)))
        else:
            found += [Quantity(site.name, (site,)) for site in members]
    return found


def _classified(program: Program, quantity: Quantity) -> Quantity:
    """Say whether an effect is of steps, of groups or of all the rows, and along which axis."""
    if quantity.is_stacked:
        return replace(quantity, subject=Subject.STATE if _is_linked(program, quantity) else Subject.EFFECT)
    (site,) = quantity.sites
    if (axis := _axis_of_time(program, site)) is not None:
        return replace(quantity, subject=Subject.STATE, axis=axis)
    axes = [axis for axis, _ in site.plates] or range(len(quantity.shape))
    longest = max(axes, key=quantity.shape.__getitem__)
    is_of_units = site.kind is Kind.INTEGRATED and site.name not in program.shared_latents
    is_shared = not is_of_units and role_of(program, site.name) is Role.SHARED
    return replace(quantity, subject=Subject.COEFFICIENT if is_shared else Subject.EFFECT, axis=longest)


def _is_linked(program: Program, quantity: Quantity) -> bool:
    """Whether a loop's sites are steps: each enters the next one's prior, or the data of several later steps."""
    names = {site.name for site in quantity.sites}
    in_data = [site for each in observed_quantities(program) if each.is_stacked for site in each.sites]
    pieces = [site.piece for site in (*quantity.sites, *in_data) if site.piece]
    return any(len(piece.log_prob.sources & names) > 1 for piece in pieces)


def _is_a_walk(site: Site) -> bool:
    return site.piece is not None and site.piece.label == "GaussianRandomWalk"


def _axis_of_time(program: Program, site: Site) -> int | None:
    """The axis of a state's steps, or of the shocks that a cumulative sum or a recurrence takes in turn."""
    shape = site.value.shape
    if site.scan:
        return 0
    if _is_a_walk(site):
        return len(shape) - 1
    densities = [each.piece.log_prob for each in program.sites.values() if each.piece and each is not site]
    for node in ancestry(densities, lambda node: site.name not in node.sources):
        if site.name not in node.sources or node.kind not in ("cumsum", "scan"):
            continue
        num_steps = node.params["length"] if node.kind == "scan" else node.shape[node.params["axis"]]
        if (axis := _axis_of_length(shape, num_steps, node.params.get("axis", 0))) is not None:
            return axis
    return None


def _axis_of_length(shape: tuple[int, ...], num_steps: int, preferred: int) -> int | None:
    """The axis that has this many steps. A walk may have one value more than the data, or one shock fewer."""
    axes = [axis for axis, length in enumerate(shape) if abs(length - num_steps) <= 1 < length]
    return min(axes, key=lambda axis: (abs(shape[axis] - num_steps), axis != preferred), default=None)


def _in_time(data: Quantity, states: list[Quantity]) -> Quantity | None:
    """The data as a signal, or None unless they depend on a state and have an axis for its steps."""
    last = data.sites[-1]
    sources = last.piece.log_prob.sources if last.piece else frozenset()
    for state in states:
        if sources.isdisjoint(site.name for site in state.sites):
            continue
        axis = 0 if last.scan or data.is_stacked else _axis_of_length(data.shape, state.length, state.axis)
        if axis is not None:
            return replace(data, subject=Subject.SIGNAL, axis=axis)
    return None
