"""An updated fit keeps the priors that its first batch made, but not that batch. This carries them over as numbers."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ppl_em.graph.nodes import Node, ancestry, constant, fold, rewritten
from ppl_em.program.program import Program

# A constant's value, how many equal ones come before it, and the value that it should have.
Change = tuple[np.ndarray, int, np.ndarray]


def changes(fresh: Program, kept: Program) -> list[Change]:
    """What turns the priors of `fresh` into those of `kept`. It is given by value, so as to outlast versions of JAX."""
    pairs = list(zip(*(jax.tree.leaves(_priors(program)) for program in (fresh, kept)), strict=False))
    found: dict[Node, Node | None] = {}
    while pairs:
        new, old = pairs.pop()
        if new in found:
            continue
        found[new] = None
        if new.inputs and [node.shape for node in new.inputs] == [node.shape for node in old.inputs]:
            pairs += zip(new.inputs, old.inputs, strict=True)
        elif not new.sources and not old.sources and not np.array_equal(fold(new), fold(old), equal_nan=True):
            found[new] = old
    constants = _constants(fresh)
    return [(fold(new), _equal_to(fold(new), constants).index(new), fold(old)) for new, old in found.items() if old]


def changed(fresh: Program, made: list[Change]) -> Program:
    constants = _constants(fresh)
    new: dict[Node, Node] = {}
    for value, position, wanted in made:
        new |= {node: constant(wanted) for node in _equal_to(value, constants)[position : position + 1]}
    priors, sites = rewritten(_priors(fresh), lambda old, node: new.get(old, node))
    return replace(fresh, priors=priors, sites=fresh.sites | sites)


def _priors(program: Program) -> tuple[Any, Any]:
    return program.priors, program.unknowns


def _constants(program: Program) -> list[Node]:
    nodes = [n for n in ancestry(jax.tree.leaves(_priors(program))) if not n.sources and isinstance(n.dtype, np.dtype)]
    fold(nodes)
    return nodes


def _equal_to(value: np.ndarray, constants: list[Node]) -> list[Node]:
    """Leaves first, as their order is the model's own."""
    alike = [n for n in constants if n.shape == value.shape and np.allclose(fold(n), value, 1e-12, 0, equal_nan=True)]
    return sorted(alike, key=lambda node: bool(node.inputs))
