"""The records that compiled code takes."""

import dataclasses

import jax

from ppl_em.backend import pytree, static


@pytree
class Plain:
    value: float
    size: int = static(default=1)


@pytree
class Special(Plain):
    pass


def test_classes_with_equal_fields_never_share_compiled_code():
    plain, special = jax.tree.structure(Plain(0.0)), jax.tree.structure(Special(0.0))
    assert plain != special
    assert special == jax.tree.structure(dataclasses.replace(Special(1.0), value=2.0))
