"""A compiled function that can be sent to another process. It travels as StableHLO, so no model is pickled."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from ppl_em.backend.arrays import to_numpy
from ppl_em.backend.compiling import jit_hot, jit_serial
from ppl_em.backend.runtime import in_float64


class Portable:
    """A function that is exported for arguments with the shapes of `examples`.

    Its `code` takes the arguments' leaves and gives the result's leaves. `outputs` has the shapes and types of those,
    and `structure` puts them together again.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        leaves, structure = jax.tree.flatten(examples)

        def on_leaves(*leaves: Any) -> list[Any]:
            arguments = jax.tree.unflatten(structure, leaves)
            results, self.structure = jax.tree.flatten(inspect.unwrap(function)(*arguments))
            return results

        shapes = [jax.ShapeDtypeStruct(jax.numpy.shape(leaf), jax.numpy.result_type(leaf)) for leaf in leaves]
        exported = jax.export.export(jit_hot(on_leaves).jitted)(*shapes)
        self.outputs = exported.out_avals
        self.code = bytes(exported.serialize())


@in_float64
def run(code: bytes, *arguments: Any) -> list[Any]:
    """Call a `Portable`'s code, and return the result's leaves as NumPy arrays."""
    return to_numpy(_compiled(code)(*jax.tree.leaves(arguments)))


@functools.lru_cache(maxsize=16)
def _compiled(code: bytes) -> Callable[..., Any]:
    return jit_serial(jax.export.deserialize(bytearray(code)).call)
