"""Sequences that are given as a list or as a batch, laid end to end."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._shared import as_array


def end_to_end(x: Any, lengths: Any) -> tuple[Any, Any]:
    """Return the steps of all the sequences, and each sequence's length. A single table is returned as it is."""
    if not _is_several(x):
        return x, lengths
    if lengths is not None:
        raise ValueError(
            "'lengths' is for sequences that lie end to end, and 'x' is a list or a batch of them. Leave it out, and"
            " cut off any padding or make it NaN"
        )
    if not isinstance(x, list | tuple):
        num_sequences, num_steps, num_features = x.shape
        return x.reshape(num_sequences * num_steps, num_features), [num_steps] * num_sequences
    parts = [_as_sequence(part, position) for position, part in enumerate(_with_columns_aligned(x))]
    widths = [part.shape[1] for part in parts]
    if len(set(widths)) > 1:
        position = next(position for position, width in enumerate(widths) if width != widths[0])
        raise ValueError(
            f"Sequence {position} of 'x' has {widths[position]} features, and the first has {widths[0]}. Give each"
            " the shape (steps, features)"
        )
    xp = jnp if any(isinstance(part, jax.Array) for part in parts) else np
    return xp.concatenate(parts), [len(part) for part in parts]


def _is_several(x: Any) -> bool:
    """Whether `x` holds several sequences. A list of numbers, or of flat and equally long lists, is a single one."""
    if not isinstance(x, list | tuple):
        return len(getattr(x, "shape", ())) == 3
    shapes = {np.shape(item) for item in x}
    return any(len(shape) > 1 for shape in shapes) or len(shapes) > 1


def _with_columns_aligned(parts: Any) -> list[Any]:
    """Put the columns of every frame in the order of the first, by their names."""
    if not all(hasattr(part, "columns") for part in parts):
        return list(parts)
    names = list(parts[0].columns)
    for position, part in enumerate(parts):
        if set(part.columns) != set(names):
            raise ValueError(
                f"Sequence {position} of 'x' has the columns {list(part.columns)}, and the first has {names}. Give"
                " each the same"
            )
    return [part[names] for part in parts]


def _as_sequence(part: Any, position: int) -> Any:
    values = as_array(part)
    if values.dtype == object and all(each is None or isinstance(each, numbers.Real) for each in values.flat):
        values = values.astype(float)  # None is a missing cell.
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(
            f"Sequence {position} of 'x' has the shape {values.shape}. Give each at least one step, as (steps,) or"
            " (steps, features)"
        )
    return values.reshape(len(values), -1)
