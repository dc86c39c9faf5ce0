"""Dask frames, series and arrays as plain Dask arrays of numbers, whose rows stay paired."""

import functools
import importlib
from typing import Any

import numpy as np
import scipy.sparse

from ppl_em.errors import DataError, quoted, warn
from ppl_em.tracing import conversion


def is_lazy(value: Any) -> bool:
    """Whether the value is a Dask array, frame or series."""
    return type(value).__module__.startswith("dask") and hasattr(value, "ndim") and hasattr(value, "compute")


def as_arrays(given: dict[str, Any], wanted: dict[str, list[str]]) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Give each argument as a Dask array with known chunks, and the columns' names for those that were frames."""
    _require_extra()
    frames, names = {}, {}
    for name, value in given.items():
        if hasattr(value, "to_dask_array"):
            frames[name], names[name] = _numbers(f"The argument {name!r}", value, wanted.get(name))
    arrays = given | _computed_together(frames)
    arrays = {name: _checked(f"The argument {name!r}", each) for name, each in arrays.items()}
    return arrays, {name: each for name, each in names.items() if each}


def warn_if_unpaired(arrays: dict[str, Any]) -> None:
    """Warn unless the arrays come from the same shuffles, as each shuffle may put the rows in another order."""
    if len(arrays) > 1 and len({_shuffles_of(array) for array in arrays.values()}) > 1:
        warn(
            f"The rows of {quoted(list(arrays))} may not be paired: Dask shuffles them apart, as after a merge, and in"
            " no fixed order. Pass the columns of one frame as series, or call persist() on the frame first.",
            UserWarning,
        )


def _shuffles_of(array: Any) -> frozenset[Any]:
    """The shuffles in an array's task graph, each known by the name of its barrier."""
    graph = array.__dask_graph__() if is_lazy(array) else ()
    task_names = (key[0] if isinstance(key, tuple) else key for key in graph)
    return frozenset(name for name in task_names if "barrier" in str(name))


def _require_extra() -> None:
    try:
        for module in ("dask.array", "flatbuffers"):
            importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Dask data need the extra ppl-em[dask] ({error}). In a clone, install it with pip install '.[dask]'."
        ) from None


def _numbers(subject: str, frame: Any, wanted: list[str] | None) -> tuple[Any, list[str]]:
    """Cut a Dask frame to the `wanted` columns and give it one numeric type. Return it with the columns' names."""
    empty, names = conversion.from_tabular(subject, frame._meta, wanted, by_type=True)
    if frame.ndim == 2:
        # The names are text, and the frame's own labels need not be.
        labels = [next(label for label in frame.columns if str(label) == name) for name in names]
        frame = frame[labels]
    return frame.astype(empty.dtype), names


def _computed_together(frames: dict[str, Any]) -> dict[str, Any]:
    """Make arrays of the frames, in one plan for all that have the same chunks.

    Dask plans each frame on its own. Two columns of one merge would each get a merge, with its own order of rows.
    """
    arrays = {name: frame.to_dask_array(lengths=True) for name, frame in frames.items()}
    for chunks in {array.chunks[0] for array in arrays.values()}:
        alike = [name for name, array in arrays.items() if array.chunks[0] == chunks]
        if len(alike) > 1:
            import dask.dataframe as dd

            parts = [frames[name] for name in alike]
            meta = _side_by_side(*(part._meta for part in parts))
            joined = dd.map_partitions(_side_by_side, *parts, align_dataframes=False, meta=meta)
            whole = joined.to_dask_array(chunks)
            widths = [np.prod(arrays[name].shape[1:], dtype=int) for name in alike]
            edges = np.cumsum([0, *widths])
            for name, start, stop in zip(alike, edges, edges[1:], strict=False):
                columns = slice(start, stop) if arrays[name].ndim == 2 else start
                arrays[name] = whole[:, columns].astype(arrays[name].dtype)
    return arrays


def _side_by_side(*parts: Any) -> Any:
    import pandas as pd

    return pd.DataFrame(np.column_stack([part.to_numpy(float) for part in parts]))


def _checked(subject: str, array: Any) -> Any:
    """Check that a Dask array holds rows of numbers. Return it with no empty chunks, and NaN in any masked cells."""
    import dask.array as da

    if array.dtype.kind not in "biuf" or not array.ndim:
        raise DataError(f"{subject} must be rows of numbers, but is {array.dtype} of shape {array.shape}.")
    if np.isnan(array.size):  # Dask gives NaN for a size that it does not know.
        array = array.copy().compute_chunk_sizes()
    if not array.size:
        raise DataError(f"{subject} is empty, with shape {array.shape}. Pass at least one row.")
    if not all(array.chunks[0]):
        filled_chunks = np.flatnonzero(array.chunks[0]).tolist()
        array = array.blocks[filled_chunks]
    needs_floats = array.dtype.kind == "f" or (np.ma.isMA(array._meta) and da.ma.getmaskarray(array).any().compute())
    dtype = np.dtype(float) if needs_floats else array.dtype
    return array.map_blocks(functools.partial(_unmasked, subject, dtype), meta=np.zeros((0,) * array.ndim, dtype))


def _unmasked(subject: str, dtype: np.dtype, chunk: Any) -> Any:
    if scipy.sparse.issparse(chunk):
        return chunk
    if dtype.kind != "f" and np.ma.is_masked(chunk):
        raise DataError(f"{subject} has masked cells that its type does not show. Convert it with astype(float).")
    return conversion.unmasked(chunk).astype(dtype, copy=False)
