"""Plan `scan`, `while` and `cond`. A body is a stage of its own, so what it never changes is computed before it."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl_em.backend.host import views
from ppl_em.backend.host.builder import CALL, Builder
from ppl_em.backend.host.plan import Slots, Steps
from ppl_em.backend.host.views import VIEW, View

Translate = Callable[[Builder, Any, Sequence[View]], list[View]]  # It plans a jaxpr on these inputs.

_LEAST_TURNS = 8  # A `while` is taken to make at least this many turns.


class Body(NamedTuple):
    """A jaxpr that is run many times or not at all, with the slots of its changing inputs and of its results."""

    variables: list[int]
    steps: Steps
    results: list[int]

    @classmethod
    def of(cls, translate: Translate, builder: Builder, jaxpr: Any, constants: Sequence[View]) -> "Body":
        stage = builder.open_stage()
        types = _input_types(jaxpr)[len(constants) :]
        variables = [views.of_stored(builder.variable(stage), each.shape, each.dtype) for each in types]
        results = _stored(builder, translate(builder, jaxpr, [*constants, *variables]))
        return cls([each.slot for each in variables], builder.closed_stage(results), results)

    @property
    def reads(self) -> set[int]:
        """The slots that it needs from outside."""
        return self.steps.reads.difference(self.variables)

    @property
    def cost(self) -> float:
        return self.steps.cost + CALL + VIEW * len(self.variables)

    def __call__(self, slots: Slots, inputs: Sequence[Any]) -> list[Any]:
        for variable, value in zip(self.variables, inputs, strict=True):
            slots[variable] = value
        self.steps.run(slots)
        return [slots[result] for result in self.results]


def scan(
    translate: Translate, builder: Builder, results: list[Any], *operands: View, jaxpr: Any, **params: Any
) -> list[View] | None:
    length = params["length"]
    if not length:
        return None
    # JAX's releases record the three kinds of operand in different ways, but only the items have one more axis.
    num_items = _num_with_more_axes(operands, _input_types(jaxpr))
    num_carried = len(results) - _num_with_more_axes(results, [each.aval for each in _bare(jaxpr).outvars])
    first_item = len(operands) - num_items
    if length == 1:
        items = [each.placed(range(-1, len(each.shape)), each.shape[1:]) for each in operands[first_item:]]
        found = translate(builder, jaxpr, [*operands[:first_item], *items])
        outputs = [each.placed(range(1, len(each.shape) + 1), (1, *each.shape)) for each in found[num_carried:]]
        return found[:num_carried] + outputs

    body = Body.of(translate, builder, jaxpr, operands[: first_item - num_carried])
    start = _stored(builder, operands[first_item - num_carried : first_item])
    stacks = _stored(builder, operands[first_item:])
    order = slice(None, None, -1 if params["reverse"] else 1)

    def run(slots: Slots) -> list[Any]:
        carried = [slots[each] for each in start]
        outputs = []
        for turn in range(length)[order]:
            found = body(slots, carried + [slots[each][turn] for each in stacks])
            carried = found[:num_carried]
            outputs.append(found[num_carried:])
        return carried + [np.array(each) for each in zip(*outputs[order], strict=True)]

    slot = builder.call_on_all_slots(run, {*body.reads, *start, *stacks}, length * body.cost, body.steps.num_calls)
    return _unpacked(builder, slot, results)


def while_loop(
    translate: Translate, builder: Builder, results: list[Any], *operands: View, **params: Any
) -> list[View]:
    first_of_body = params["cond_nconsts"]
    first_carried = first_of_body + params["body_nconsts"]
    outer_longest, builder.longest_indexed = builder.longest_indexed, _LEAST_TURNS
    goes_on = Body.of(translate, builder, params["cond_jaxpr"], operands[:first_of_body])
    body = Body.of(translate, builder, params["body_jaxpr"], operands[first_of_body:first_carried])
    num_turns, builder.longest_indexed = builder.longest_indexed, outer_longest
    start = _stored(builder, operands[first_carried:])
    # Under `vmap` the condition has a value for each of a batch of loops, which is left to XLA.
    is_batched = any(each.aval.shape for each in _bare(params["cond_jaxpr"]).outvars)
    cost = np.inf if is_batched else num_turns * (goes_on.cost + body.cost)

    def run(slots: Slots) -> list[Any]:
        carried = [slots[each] for each in start]
        while goes_on(slots, carried)[0]:
            carried = body(slots, carried)
        return carried

    num_calls = goes_on.steps.num_calls + body.steps.num_calls
    slot = builder.call_on_all_slots(run, {*goes_on.reads, *body.reads, *start}, cost, num_calls)
    return _unpacked(builder, slot, results)


def cond(
    translate: Translate, builder: Builder, results: list[Any], which: View, *operands: View, **params: Any
) -> list[View]:
    branches = params["branches"]
    if None in params.get("branches_platforms", ()):  # It branches on the platform, and the default is valid on any.
        return translate(builder, branches[params["branches_platforms"].index(None)], operands)
    if builder.is_constant(which.slot):
        return translate(builder, branches[int(builder.constants[which.slot])], operands)
    bodies = [Body.of(translate, builder, branch, ()) for branch in branches]
    inputs = _stored(builder, operands)

    def run(slots: Slots) -> list[Any]:
        return bodies[slots[which.slot]](slots, [slots[each] for each in inputs])

    reads = {which.slot, *inputs}.union(*(body.reads for body in bodies))
    num_calls = sum(body.steps.num_calls for body in bodies)
    slot = builder.call_on_all_slots(run, reads, max(body.cost for body in bodies), num_calls)
    return _unpacked(builder, slot, results)


def _bare(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _input_types(jaxpr: Any) -> list[Any]:
    return [variable.aval for variable in _bare(jaxpr).invars]


def _num_with_more_axes(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    return sum(len(first.shape) > len(second.shape) for first, second in zip(outside, inside, strict=True))


def _stored(builder: Builder, arrays: Sequence[View]) -> list[int]:
    return [views.stored(builder, each) for each in arrays]


def _unpacked(builder: Builder, slot: int, results: list[Any]) -> list[View]:
    """The views of a list of stored arrays."""
    slots = [builder.call(operator.getitem, slot, builder.constant(place), cost=VIEW) for place in range(len(results))]
    return [views.of_stored(own, each.shape, each.dtype) for own, each in zip(slots, results, strict=True)]
