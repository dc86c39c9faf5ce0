"""Join the field of some new rows to that of the fitted ones, so that both inform the effects that they share."""

import functools
import math
import operator
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.errors import DataError
from ppl_em.graph.nodes import Node, substitute
from ppl_em.graph.recording import apply
from ppl_em.structures.fields.marginal import FieldMarginal

_OF_EARLIER = "#earlier"  # This ends the name of effects that only the earlier rows have.

Shape = tuple[int, ...]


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
        if common.shape == shape:
            replacements[name] = common
        elif _holds(common.shape, shape):
            replacements[name] = apply(functools.partial(_corner, shape), common)
            by_new_prior.add(name)
        elif _holds(shape, common.shape):
            rest = _input(name + _OF_EARLIER, (math.prod(shape) - math.prod(common.shape),))
            replacements[name] = apply(functools.partial(_completed, shape), common, rest)
            others.append(rest)
        else:
            raise DataError(
                f"With these arguments site {name!r} has shape {common.shape}, but in the fit it has {shape}, so its"
                " entries cannot be matched. Pass the numbers of groups as they were."
            )
    of_new = [each for each in new.pieces if each.site not in shared or each.site in by_new_prior]
    of_earlier = substitute([each for each in earlier.pieces if each.site not in by_new_prior], replacements)
    effects = new.effects + tuple((str(each.name), each.shape) for each in others)
    return FieldMarginal([*of_new, *of_earlier], effects, new.sites)


def _input(name: str, shape: Shape) -> Node:
    return Node(shape, jnp.dtype(float), name=name)


def _holds(larger: Shape, smaller: Shape) -> bool:
    return len(larger) == len(smaller) and all(map(operator.ge, larger, smaller))


def _corner(shape: Shape, values: jax.Array) -> jax.Array:
    return values[tuple(map(slice, shape))]


def _completed(shape: Shape, corner: jax.Array, rest: jax.Array) -> jax.Array:
    """The array of this shape that has these first entries along each axis, and the `rest` in all its other places."""
    is_in_corner = np.zeros(shape, bool)
    is_in_corner[tuple(map(slice, corner.shape))] = True
    places = np.argsort(~is_in_corner.ravel(), kind="stable")
    return jnp.concatenate([corner.ravel(), rest])[np.argsort(places)].reshape(shape)
