"""The sites of one step of a `scan` become sites over all its steps, as if time were a plate.

What is carried is replaced by what it was computed from. An earlier step's assignment becomes an input of its own,
a *lag*, so that each step's density is a function of that step's row alone. An earlier continuous state is looked up
in the array of all the steps.
"""

import functools
import math
from dataclasses import replace
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import pytree, static
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.axes import VIEWS
from ppl_em.graph.lifting import Lifter, recurrence
from ppl_em.graph.nodes import Node, are_same, constant, fold, inputs_of, rewritten, substitute
from ppl_em.graph.recording import apply, is_provisional
from ppl_em.graph.short_loops import written_out
from ppl_em.tracing.integration import CarriesStates
from ppl_em.tracing.pieces import MASK, Leaf, Piece
from ppl_em.tracing.sites import Kind, Site, lag_name
from ppl_em.tracing.windows import full_like, window_length


@pytree
class Scan(Generic[Leaf]):
    """One recorded step of a `scan`. The keys of its dicts are the names of provisional inputs.

    Attributes:
        plate: The name of the axis of steps.
        sites: The names of the sites in a step.
        xs: The loop's inputs, for all the steps.
        initial: Each carry before the first step.
        carried: Each carry after one step.
        emitted: The outputs of one step, which the loop stacks and returns.
        last: The name of each last value that the loop returns, with the name of its carry.
    """

    plate: str = static()
    length: int = static()
    sites: tuple[str, ...] = static()
    xs: dict[str, Leaf]
    initial: dict[str, Leaf]
    carried: dict[str, Leaf]
    emitted: dict[str, Leaf]
    last: tuple[tuple[str, str], ...] = static()


def unrolled(sites: list[Site], scans: list[Scan]) -> list[Site]:
    """Give the sites of each loop an axis for its steps, taking the loops in the model's order."""
    while scans:
        unroller = _Unroller(_with_finite_windows(scans[0], sites), sites)
        converted = [unroller.site(site) for site in sites]
        sites = [site for site in converted if site]
        scans = unroller.after_the_loop(scans[1:])
    return sites


class _Endless(UnsupportedModel):
    """The loop carries the whole history of a discrete site, and so is no finite chain."""


class _Unroller:
    """Rewrites the sites in and after one loop. To *lift* a node of one step is to give it a first axis of steps."""

    def __init__(self, scan: Scan, sites: list[Site]) -> None:
        self.scan = scan
        self.sites = {site.name: site for site in sites}
        self.steps = {site.name: site for site in sites if site.name in scan.sites and site.kind is not Kind.PARAM}
        self.left_out = set(scan.sites) - set(self.sites)  # These are the values that `obs_mask` hides.
        self.held: dict[str, Node] = {}  # For each assignment, this marks the steps that keep its earlier value.
        self.carried = {name: self._without_holding(name, node) for name, node in scan.carried.items()}
        self.first_states = self._first_states()
        step_inputs = [name + suffix for name in self.steps for suffix in ("", MASK, "/component")]
        self._varying = {*step_inputs, *self.left_out, *scan.xs, *scan.carried}
        self._lifters: dict[int, Lifter] = {}
        self._loops: dict[frozenset[str], Any] = {}
        self._returned: dict[Node, Node] = {}

    def site(self, site: Site) -> Site | None:
        """Rewrite one site. Return None for a deterministic one that depends on a carry that is no finite chain."""
        try:
            if site.name in self.steps:
                return written_out(self._over_time(site))
            return replace(self.after_the_loop(site), stands_as=self.first_states.get(site.name, site.stands_as))
        except (_Endless, CarriesStates) as error:
            if site.kind is Kind.DETERMINISTIC:  # It depends on hidden variables, so it would not be reported.
                return None
            raise error if isinstance(error, CarriesStates) else UnsupportedModel(str(error)) from None

    def after_the_loop(self, tree: Any) -> Any:
        """Put what the loop returned in place of the inputs that stood for it."""

        def change(old: Node, new: Node) -> Node:
            if old not in self._returned:
                if old.name in self.scan.emitted:
                    new = self._lifter(0)(self.scan.emitted[old.name])
                elif carry := dict(self.scan.last).get(old.name or ""):
                    new = self._last(carry)
                elif old.stands_for is not None and old.stands_for.sources:
                    new = _named(old, self.after_the_loop(old.stands_for))
                self._returned[old] = new
            return self._returned[old]

        return rewritten(tree, change, lambda node: not node.sources)

    def _over_time(self, site: Site) -> Site:
        """Give a site of the step a first axis, and a plate, for the steps."""
        lift = self._lifter(0)

        def aligned(tree: Any, rank: int) -> Any:
            """Lift values that broadcast against `rank` axes, so that they still do with the steps in front."""

            def lifted(node: Node) -> Node:
                shape = (self.scan.length, *[1] * (rank - len(node.shape)), *node.shape)
                return apply(lambda each: each.reshape(shape), lift(node)) if lift.varies(node) else node

            return jax.tree.map(lifted, tree)

        def of_piece(piece: Piece) -> Piece:
            form = piece.form and replace(piece.form, entries=(self.scan.length, *piece.form.entries))
            return jax.tree.map(lift, replace(piece, form=form))

        rank = len(site.piece.log_prob.shape) if site.piece else 0
        always_lifted = {name: getattr(site, name) for name in ("value", "cells", "mean", "moments", "free")}
        arguments = {name: aligned(each, len(each[1].shape)) for name, each in (site.arguments or {}).items()}
        return replace(
            site,
            **jax.tree.map(lift, always_lifted),
            scan=self.scan.plate,
            plates=((0, self.scan.plate), *((axis + 1, name) for axis, name in site.plates)),
            support=aligned(site.support, len(site.value.shape)),
            scale=aligned(site.scale, rank),
            seen=aligned(site.seen, rank),
            arguments=arguments,
            piece=site.piece and of_piece(site.piece),
            jacobian=site.jacobian and of_piece(site.jacobian),
            components=tuple(map(of_piece, site.components)),
            hidden=site.hidden and self._over_time(site.hidden),
            held=lift(self.held[site.name]) if site.name in self.held else None,
        )

    def _lifter(self, lag: int) -> Lifter:
        """The lifter that gives each step the value that a node had `lag` steps before."""
        if lag not in self._lifters:
            self._lifters[lag] = Lifter(self.scan.length, self._varying, functools.partial(self._input, lag))
        return self._lifters[lag]

    def _input(self, lag: int, node: Node) -> Node:
        """The values, for all the steps, that one of a step's inputs had `lag` steps before."""
        name = str(node.name)
        if name in self.scan.xs:
            return _delayed(self.scan.xs[name], lag)
        if name in self.carried:
            return self._carry(name, lag)
        assert node.stands_for is not None
        if not lag:
            return _named(node, self._lifter(0)(node.stands_for))
        if name in self.steps and self.steps[name].kind is not Kind.ASSIGNMENT:
            self._require_integrated([self.steps[name]])
            return _delayed(self._lifter(0)(node), lag)
        return Node((self.scan.length, *node.shape), node.dtype, name=lag_name(name, lag))

    def _carry(self, name: str, lag: int) -> Node:
        """A carry's value before each step, delayed by `lag` steps."""
        if self._is_recurrent(name):
            _, before_each_step = self._loop(name)
            return _delayed(before_each_step[name], lag)
        earlier = self._lifter(lag + 1)(self.carried[name])
        if not self.scan.initial[name].sources.isdisjoint(self.first_states):
            return earlier
        is_first = (np.arange(self.scan.length) == lag).reshape(-1, *[1] * len(self.carried[name].shape))
        return apply(jnp.where, constant(is_first), self.scan.initial[name], earlier)

    def _last(self, name: str) -> Node:
        """A carry's value after the last step."""
        if self._is_recurrent(name):
            last, _ = self._loop(name)
            return last[name]
        return apply(lambda each: each[-1], self._lifter(0)(self.carried[name]))

    def _loop(self, name: str) -> tuple[dict[str, Node], dict[str, Node]]:
        """Solve a recurrence that has no assignment in it, such as a counter or a sum of shocks.

        Returns each of its carries after the last step, and before each step.
        """
        dependencies = self._dependencies(name) | {name}
        sites = [site for site in self.steps.values() if site.name in dependencies]
        if assignments := [site.name for site in sites if site.kind is Kind.ASSIGNMENT]:
            raise _Endless(
                f"What the model's `scan` carries depends on every earlier value of {quoted(assignments)},"
                " so it is no chain of a few states and cannot be summed out exactly. Sample the whole state in each"
                " step and carry that, or use NumPyro's DiscreteHMCGibbs."
            )
        self._require_integrated(sites)
        names = frozenset(dependencies & self.carried.keys())
        if names not in self._loops:
            carried = {each: self.carried[each] for each in names}
            initial = {each: self.scan.initial[each] for each in names}
            xs = {each: x for each, x in self.scan.xs.items() if each in dependencies}
            xs |= {each: self._lifter(0)(node) for each, node in inputs_of(carried).items() if each in self.steps}
            # The recurrence may use none of the inputs, so an unused one gives it its length.
            xs[""] = constant(np.zeros(self.scan.length, bool))
            self._loops[names] = recurrence(carried, initial, xs)
        return self._loops[names]

    def _require_integrated(self, carried: list[Site]) -> None:
        """Ask for all the step's continuous latents to be integrated out, unless the `carried` sites are already."""
        if any(site.kind is not Kind.INTEGRATED for site in carried):
            raise CarriesStates([site.name for site in self.steps.values() if site.kind is Kind.LATENT])

    def _dependencies(self, name: str) -> set[str]:
        """The inputs on which a carried value depends, through any number of steps."""
        found: set[str] = set()
        waiting = [name]
        while waiting:
            new = self.carried[waiting.pop()].sources - found
            found |= new
            waiting += new & self.carried.keys()
        return found

    def _is_recurrent(self, name: str) -> bool:
        """Whether a carry depends on its own earlier value, and so on every earlier step."""
        return name in self._dependencies(name)

    def _without_holding(self, name: str, node: Node) -> Node:
        """Simplify a carry that keeps its earlier value in some steps or in all. `node` is its value after one step.

        A carry `where(is_real, state, before)`, as for padded sequences, becomes `state`, and the steps that keep the
        earlier value are noted in `held`. A carry that never changes becomes its initial value.
        """
        bare = core(node)
        if bare.name == name:
            return self.scan.initial[name]
        if bare.kind != "select_n" or len(bare.inputs) != 3 or bare.shape != node.shape:
            return node
        which, *cases = bare.inputs
        names = [core(case).name for case in cases]
        if name not in names:
            return node
        held_case = names.index(name)
        new_case = 1 - held_case
        state = self.steps.get(names[new_case] or "")
        if state is None:
            return node
        if state.kind is not Kind.ASSIGNMENT or not which.sources.isdisjoint(self.sites):
            return node
        is_held = apply(lambda each: jnp.broadcast_to(each == held_case, bare.shape), which)
        self.held[state.name] = apply(lambda each: each.reshape(state.value.shape), is_held)
        return cases[new_case]

    def _first_states(self) -> dict[str, tuple[str, int]]:
        """Find the assignments before the loop that the steps use only as the earlier value of one of their own.

        Returns, for each, the name of that site in the step and the lag.
        """
        direct: set[str] = set()
        for site in self.steps.values():
            if site.piece:
                direct.update(site.piece.log_prob.sources)
        found = {}
        for first in self.sites.values():
            if first.kind is Kind.ASSIGNMENT and first.name not in {*direct, *self.steps}:
                carries = [name for name, initial in self.scan.initial.items() if first.name in initial.sources]
                roles = {self._role(first, name) for name in carries}
                if len(roles) == 1 and (role := roles.pop()):
                    found[first.name] = role
        are_roles_distinct = len(set(found.values())) == len(found)
        return found if are_roles_distinct else {}

    def _role(self, first: Site, name: str) -> tuple[str, int] | None:
        """The step's site and the lag for which `first` stands, as the first value of the carry `name`, or None."""
        initial = self.scan.initial[name]
        node = self.carried[name]
        lag = 1
        while (older := core(node).name) in self.carried and lag <= len(self.carried):
            node = self.carried[older]
            lag += 1
        varying = node.sources & {*self.steps, *self.scan.xs, *self.carried}
        state = self.steps.get(next(iter(varying))) if len(varying) == 1 else None
        if state is None or state.choices is None or not np.array_equal(*fold((state.choices, first.choices))):
            return None
        if math.prod(state.value.shape) != math.prod(first.value.shape):
            return None
        is_plain = (core(node).name, core(initial).name) == (state.name, first.name)
        is_alike = state.value.shape == first.value.shape
        if is_plain or (is_alike and are_same(substitute(node, {state.name: first.value}), initial)):
            return state.name, lag
        return None


def _with_finite_windows(scan: Scan, sites: list[Site]) -> Scan:
    """Rewrite each carry that is a window of the last few states, so that it no longer depends on itself.

    A window of n steps becomes n carries, each computed from the one before.
    """
    initial, carried = dict(scan.initial), dict(scan.carried)
    hidden = {site.name for site in sites if site.is_hidden}
    for name, node in scan.carried.items():
        if not (name in node.sources and node.sources & hidden):
            continue
        if length := window_length(name, node):
            before = full_like(node, 0)
            for each in [*(f"{name}/{index}" for index in range(1, length)), name]:
                initial[each] = scan.initial[name]
                carried[each] = substitute(node, {name: before})
                before = Node(node.shape, node.dtype, name=each)
    return replace(scan, initial=initial, carried=carried)


def _named(node: Node, value: Node) -> Node:
    """An input with the node's name that stands for `value`, or `value` itself if that depends on a site."""
    if not all(map(is_provisional, value.sources)):
        return value
    return Node(value.shape, value.dtype, name=node.name, stands_for=value)


def _delayed(node: Node, lag: int) -> Node:
    """Shift the steps by `lag`. The first steps, which have nothing so long ago, get the first value."""
    earlier = constant(np.maximum(np.arange(node.shape[0]) - lag, 0))
    return apply(functools.partial(jnp.take, axis=0, mode="clip"), node, earlier) if lag else node


def core(node: Node) -> Node:
    """The node from which this one is made by changes of shape and type alone."""
    while node.kind in {*VIEWS, "convert_element_type"} and math.prod(node.shape) == math.prod(node.inputs[0].shape):
        (node,) = node.inputs
    return node
