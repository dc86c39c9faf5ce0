"""Save and restore the constants in an updated fit's priors.

A model may compute its priors from the data. An updated fit keeps the priors of its first batch, but not that batch,
so reading the model again gives other constants. The differences are recorded here as numbers.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ppl_em.graph.nodes import Node, ancestry, constant, fold, rewritten
from ppl_em.program.program import Program

# A constant's value, how many equal ones come before it, and the value that it should have.
Change = tuple[np.ndarray, int, np.ndarray]


def changes(fresh: Program, kept: Program) -> list[Change]:
    """The changes that turn the priors of `fresh` into those of `kept`.

    A change names its constant by value, so that it outlasts versions of JAX.
    """
    fresh_outputs = jax.tree.leaves(_priors(fresh))
    kept_outputs = jax.tree.leaves(_priors(kept))
    pairs = list(zip(fresh_outputs, kept_outputs, strict=False))
    # The two graphs are walked side by side. Each fresh node maps to the kept constant that replaces it, or to None.
    replacements: dict[Node, Node | None] = {}
    while pairs:
        new, old = pairs.pop()
        if new in replacements:
            continue
        replacements[new] = None
        if new.inputs and [node.shape for node in new.inputs] == [node.shape for node in old.inputs]:
            pairs += zip(new.inputs, old.inputs, strict=True)
        elif not new.sources and not old.sources and not np.array_equal(fold(new), fold(old), equal_nan=True):
            replacements[new] = old
    constants = _constants(fresh)
    made: list[Change] = []
    for node, wanted in replacements.items():
        if wanted:
            value = fold(node)
            position = _equal_to(value, constants).index(node)
            made.append((value, position, fold(wanted)))
    return made


def changed(fresh: Program, made: list[Change]) -> Program:
    """The program with these changes made to the constants in its priors."""
    constants = _constants(fresh)
    new: dict[Node, Node] = {}
    for value, position, wanted in made:
        equal = _equal_to(value, constants)
        if position < len(equal):
            new[equal[position]] = constant(wanted)
    priors, sites = rewritten(_priors(fresh), lambda old, node: new.get(old, node))
    return replace(fresh, priors=priors, sites=fresh.sites | sites)


def _priors(program: Program) -> tuple[Any, Any]:
    return program.priors, program.unknowns


def _constants(program: Program) -> list[Node]:
    """The nodes of the priors that depend on no input."""
    outputs = jax.tree.leaves(_priors(program))
    nodes = [node for node in ancestry(outputs) if not node.sources and isinstance(node.dtype, np.dtype)]
    fold(nodes)
    return nodes


def _equal_to(value: np.ndarray, constants: list[Node]) -> list[Node]:
    """The constants that have this value. Leaves come first, as their order is the model's own."""
    same_shape = [node for node in constants if node.shape == value.shape]
    alike = [node for node in same_shape if np.allclose(fold(node), value, rtol=1e-12, atol=0, equal_nan=True)]
    return sorted(alike, key=lambda node: bool(node.inputs))
