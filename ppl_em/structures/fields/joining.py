"""Join the field of some new rows to that of the fitted ones, so that both inform the effects that they share."""

import functools
from collections.abc import Collection

import jax
import jax.numpy as jnp

from ppl_em.errors import DataError
from ppl_em.graph.nodes import Node, substitute
from ppl_em.graph.recording import apply
from ppl_em.structures.fields.marginal import FieldMarginal

_OF_EARLIER = "#earlier"  # This ends the name of effects that only the earlier rows have.


def joined(new: FieldMarginal, earlier: FieldMarginal, shared: Collection[str]) -> FieldMarginal:
    """The marginal of both sets of rows. Its effects begin with those of `new`, and it reports only those.

    Where a shared site has more groups on one side, the others are its first, and that side's prior covers them all.
    """
    shapes = dict(new.effects)
    others = []
    replacements = {}
    by_new_prior = set()
    for name, shape in earlier.effects:
        own = _input(name + _OF_EARLIER, shape)
        if name not in shared or name not in shapes:
            replacements[name] = own
            others.append(own)
            continue
        common = _input(name, shapes[name])
        axis = _axis_of_groups(name, shape, common.shape)
        if axis is None:
            replacements[name] = common
        elif common.shape[axis] > shape[axis]:
            replacements[name] = apply(functools.partial(_first, shape[axis], axis), common)
            by_new_prior.add(name)
        else:
            rest = _input(name + _OF_EARLIER, (*shape[:axis], shape[axis] - common.shape[axis], *shape[axis + 1 :]))
            replacements[name] = apply(lambda *parts, axis=axis: jnp.concatenate(parts, axis), common, rest)
            others.append(rest)
    of_new = [each for each in new.pieces if each.site not in shared or each.site in by_new_prior]
    of_earlier = substitute([each for each in earlier.pieces if each.site not in by_new_prior], replacements)
    effects = new.effects + tuple((str(each.name), each.shape) for each in others)
    return FieldMarginal([*of_new, *of_earlier], effects, new.sites)


def _input(name: str, shape: tuple[int, ...]) -> Node:
    return Node(shape, jnp.dtype(float), name=name)


def _first(count: int, axis: int, values: jax.Array) -> jax.Array:
    return jax.lax.slice_in_dim(values, 0, count, axis=axis)


def _axis_of_groups(name: str, fitted: tuple[int, ...], new: tuple[int, ...]) -> int | None:
    """The one axis on which a site's two shapes differ, or None if they are the same."""
    if fitted == new:
        return None
    axes = [axis for axis, pair in enumerate(zip(fitted, new, strict=False)) if pair[0] != pair[1]]
    if len(fitted) != len(new) or len(axes) > 1:
        raise DataError(
            f"With these arguments site {name!r} has shape {new}, but in the fit it has {fitted}, so its entries cannot"
            " be matched. Pass the numbers of groups as they were."
        )
    return axes[0]
