"""A matrix of counts that is too large to be given to the model: a sparse one, or one on Dask.

The model is run on an *excerpt* of its rows instead. A structure that can tell from that what the model does with any
row then takes the whole matrix by itself.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ppl_em.errors import DataError, quoted
from ppl_em.tracing import dask_arrays

Arguments = dict[str, Any]

_MOST_DENSE_CELLS = 2**22  # A sparse matrix with no more cells is simply made dense, so that every job can use it.


@dataclass(frozen=True, eq=False)
class WholeMatrix:
    """The matrix, with any other arguments that have a value for each of its rows.

    Attributes:
        name: The matrix's argument.
        arrays: All those arguments, by name. A fit to Dask data that was loaded from a file has none.
        columns: The names of the matrix's columns, if it was a frame.
    """

    name: str
    arrays: Arguments
    num_rows: int
    columns: list[str] = field(default_factory=list)

    @classmethod
    def among(cls, arguments: Arguments, wanted: Mapping[str, list[str]]) -> "WholeMatrix | None":
        """The one large matrix among a model's arguments, if there is one. `wanted` is as in `Call`."""
        names = [name for name, value in arguments.items() if _is_large(value)]
        if len(names) != 1:
            return None
        (name,) = names
        lazy = {own: value for own, value in arguments.items() if dask_arrays.is_lazy(value)}
        if name in lazy:
            arrays, columns = dask_arrays.as_arrays(lazy, dict(wanted))
        elif lazy:
            return None
        else:
            matrix, own_columns = _as_sparse(name, arguments[name], wanted.get(name))
            arrays, columns = {name: matrix}, {name: own_columns}
        num_rows = arrays[name].shape[0]
        for own, value in arguments.items():
            if own not in arrays and getattr(value, "shape", ())[:1] == (num_rows,):
                if sparse.issparse(value):
                    return None
                arrays[own] = np.array(value)
        return cls(name, arrays, num_rows, columns.get(name, []))

    @property
    def is_on_dask(self) -> bool:
        return not sparse.issparse(self.arrays.get(self.name))

    def excerpts(self, sizes: tuple[int, ...]) -> list[Arguments]:
        """Sets of about so many rows, in memory. Each has the rows that a model is likeliest to treat apart."""
        if not self.is_on_dask:
            return [_telling_part(self.arrays, 0, self.name, size) for size in sizes]
        import dask

        by_chunk = dask.compute(*self.by_chunk(_telling_part, self.name, max(sizes)))
        arrays = {name: _stacked([part[name] for part in by_chunk]) for name in self.arrays}
        return WholeMatrix(self.name, arrays, arrays[self.name].shape[0]).excerpts(sizes)

    def by_chunk(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        """For each of Dask's chunks of rows, a delayed call of `function(arrays, its first row, *shared)`."""
        import dask
        import dask.array as da

        lengths = self.lengths
        blocks = []
        for array in self.arrays.values():
            chunks = (lengths, *array.shape[1:])
            in_chunks = array.rechunk(chunks) if dask_arrays.is_lazy(array) else da.from_array(array, chunks)
            blocks.append(in_chunks.to_delayed().ravel())
        by_name = [dict(zip(self.arrays, own, strict=True)) for own in zip(*blocks, strict=True)]
        firsts = np.cumsum([0, *lengths]).tolist()
        return [dask.delayed(function)(own, first, *shared) for own, first in zip(by_name, firsts, strict=False)]

    @property
    def lengths(self) -> tuple[int, ...]:
        """The number of rows in each of Dask's chunks."""
        return tuple(self.arrays[self.name].chunks[0])


def made_up_rows(arguments: Arguments, count: int) -> Arguments | None:
    """Small stand-ins for a Dask matrix and for what has its rows, so that a model can be tried without reading any."""
    lazy = {name: value for name, value in arguments.items() if dask_arrays.is_lazy(value)}
    if not any(map(_is_large, lazy.values())):
        return None
    rng = np.random.default_rng(0)
    num_rows = {each.shape[0] for each in lazy.values() if not hasattr(each, "to_dask_array")}
    found = {
        name: value[:count] for name, value in arguments.items() if name not in lazy and _has_rows(value, num_rows)
    }
    for name, value in lazy.items():
        found[name] = rng.integers(2, size=(count, *value.shape[1:])) if value.ndim > 1 else np.ones(count, int)
    return found


def densified_if_small(value: Any) -> Any:
    """A small frame of sparse columns as an ordinary one. Any other value is left as it is."""
    return value.sparse.to_dense() if _is_a_sparse_frame(value) and not _is_large(value) else value


def _has_rows(value: Any, lengths: set[int]) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0 and len(value) in lengths


def _is_large(value: Any) -> bool:
    if getattr(value, "ndim", 0) != 2:
        return False
    if dask_arrays.is_lazy(value):
        return True
    is_sparse = sparse.issparse(value) or _is_a_sparse_frame(value)
    return is_sparse and value.shape[0] * value.shape[1] > _MOST_DENSE_CELLS


def _is_a_sparse_frame(value: Any) -> bool:
    """Whether this is a pandas frame whose columns all store only their nonzero cells."""
    is_a_frame = type(value).__module__.startswith("pandas") and getattr(value, "ndim", 0) == 2
    return is_a_frame and all(getattr(dtype, "fill_value", None) == 0 for dtype in set(value.dtypes))


def _as_sparse(name: str, value: Any, wanted: list[str] | None) -> tuple[sparse.csr_array, list[str]]:
    """A private copy of the matrix, and the names of its columns. A frame is cut to the `wanted` ones."""
    if sparse.issparse(value):
        return sparse.csr_array(value, copy=True), []
    places = {str(label): place for place, label in enumerate(value.columns)}
    if len(places) < len(value.columns):
        raise DataError(f"The frame for {name!r} has several columns with one name. Rename them, or add them up.")
    if absent := [each for each in wanted or () if each not in places]:
        raise DataError(
            f"The frame for {name!r} lacks {len(absent):,} of the fitted columns, such as {quoted(absent[:5])}. Add"
            " them, with counts of 0."
        )
    names = wanted or list(places)
    return sparse.csr_array(value.sparse.to_coo())[:, [places[each] for each in names]], names


def _telling_rows(matrix: sparse.csr_array, count: int) -> np.ndarray:
    """Rows that are evenly spread, and those with the least total, the greatest total and the greatest count."""
    num_rows = matrix.shape[0]
    totals = np.nan_to_num(matrix.sum(1))
    extremes = [totals.argmin(), totals.argmax()]
    if matrix.nnz:
        extremes.append(np.searchsorted(matrix.indptr, np.nan_to_num(matrix.data).argmax(), "right") - 1)
    return np.union1d(np.linspace(0, num_rows - 1, count).astype(int), extremes)


def _unusual_rows(array: np.ndarray) -> np.ndarray:
    """Another argument's extreme rows, where a clip would act, and one that is unlike its first row."""
    cells = array.reshape(len(array), -1)
    found = [(cells != cells[0]).any(1).argmax()]
    if cells.dtype.kind in "biuf" and cells.size:  # A NaN counts as both extremes.
        found += [cells.min(1).argmin(), cells.max(1).argmax()]
    return np.array(found)


def _telling_part(arrays: Arguments, first_row: int, name: str, count: int) -> Arguments:
    """Some rows of all the arrays, of which `name` is the matrix."""
    matrix = sparse.csr_array(arrays[name])
    of_others = [_unusual_rows(array) for own, array in arrays.items() if own != name]
    rows = np.unique(np.concatenate([_telling_rows(matrix, count), *of_others]))
    return {own: matrix[rows] if own == name else array[rows] for own, array in arrays.items()}


def _stacked(parts: list[Any]) -> Any:
    return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)
