"""Frames, series, lists and masked arrays as plain arrays of numbers, with NaN where a cell is missing."""

import functools
import itertools
import numbers
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ppl_em.errors import DataError, quoted, warn

SKIPPING = ("mean", "var", "std", "min", "max")  # These summaries skip missing cells.


class Incomplete(np.ndarray):
    """An array with missing cells.

    Its columns' summaries skip those cells, as a frame's do, so a prior such as `x.mean(0)` stays valid.
    """

    def _summary(self, name: str, axis: Any = None, *args: Any, **kwargs: Any) -> Any:
        values = np.asarray(self)
        # NumPy would warn of a column with nothing in it. The plain summary gives NaN, and the prior is checked later.
        skips_missing = axis in (0, None) and not np.isnan(values).all(axis).any()
        summarize = getattr(np, f"nan{name}" if skips_missing else name)
        return summarize(values, axis, *args, **kwargs)

    mean, var, std, min, max = map(functools.partialmethod, [_summary] * len(SKIPPING), SKIPPING)


def has_missing(values: np.ndarray) -> bool:
    """Whether any cell is NaN."""
    if values.dtype.kind != "f" or not values.size:
        return False
    # The minimum is NaN if any cell is, and it needs no temporary array.
    return bool(np.isnan(np.asarray(values).min()))


def is_tabular(value: Any) -> bool:
    """Whether the value is a frame or a series of a library that Narwhals reads."""
    if isinstance(value, np.ndarray | jax.Array | type) or not hasattr(value, "to_numpy"):
        return False
    import narwhals as nw

    return nw.dependencies.is_into_dataframe(value) or nw.dependencies.is_into_series(value)


def is_convertible(value: Any) -> bool:
    """Whether the value is of a kind that is converted to an array of numbers, though a model may need it as it is."""
    is_of_objects = isinstance(value, np.ndarray) and value.dtype == object
    return type(value) is list or is_of_objects or scipy.sparse.issparse(value) or is_tabular(value)


def index_of(value: Any) -> np.ndarray | None:
    """The value's pandas index as numbers, times or text, or None if it has none or it only numbers the rows."""
    if not is_tabular(value):
        return None
    index = getattr(value, "index", None)
    if not hasattr(index, "nlevels"):
        return None
    labels = np.array(index)
    if labels.dtype.kind not in "biufMm":
        return np.array([", ".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in labels])
    are_row_numbers = labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))
    return None if are_row_numbers else labels


def warn_if_misaligned(arguments: dict[str, Any]) -> None:
    """Warn if two pandas arguments have the same labels in different orders, as rows are paired by position."""
    indexes = {name: each.index for name, each in arguments.items() if hasattr(getattr(each, "index", None), "nlevels")}
    for (first, one), (second, other) in itertools.combinations(indexes.items(), 2):
        are_comparable = len(one) == len(other) and one.nlevels == other.nlevels
        if are_comparable and not one.equals(other) and one.is_unique and one.isin(other).all():
            warn(
                f"The arguments {first!r} and {second!r} have the same index in different orders, and their rows are"
                " paired by position. Sort them alike, or pass arrays if that is meant.",
                UserWarning,
            )
            return


def rows_of(value: Any, rows: np.ndarray) -> Any:
    """Take some rows, in a container of the same kind, as a model may treat each kind in its own way."""
    if not is_tabular(value):
        taken = np.asarray(value)[rows]
        return jax.device_put(taken) if isinstance(value, jax.Array) else taken
    import narwhals as nw

    return nw.from_native(value, eager_only=True, allow_series=True)[rows].to_native()


def from_tabular(
    subject: str, native: Any, wanted: list[str] | None = None, by_type: bool = False
) -> tuple[np.ndarray, list[str]]:
    """Convert a frame or a series to an array of numbers, and return that with the columns' names.

    A frame is cut to the `wanted` columns, in their order. With `by_type`, only the columns' types are read and the
    array has no rows. A nullable column then counts as float, as it may have missing cells.
    """
    import narwhals as nw

    try:
        table = nw.from_native(native, eager_only=True, allow_series=True)
    except ValueError as error:
        raise DataError(f"{subject} cannot be read: {error}") from None
    if isinstance(table, nw.Series):
        own_name = [] if table.name in (None, "") else [str(table.name)]
        return _numbers(subject, table, by_type), own_name
    columns = {str(series.name): series for series in table.iter_columns()}
    if absent := [name for name in wanted or () if name not in columns]:
        raise DataError(
            f"{subject} lacks the fitted columns {quoted(absent)}, and has {quoted(list(columns)[:20])}. Rename them,"
            " or pass an array to match the columns by position."
        )
    names = wanted or list(columns)
    arrays = [_numbers(f"{subject}, in column {name!r},", columns[name], by_type) for name in names]
    return np.column_stack(arrays) if arrays else np.zeros((0, 0)), names


def from_list(items: list[Any]) -> np.ndarray | None:
    """Make an array of a rectangle of numbers, or return None. Among numbers, None and `pd.NA` are missing cells."""
    try:
        values = np.array(items)
    except (TypeError, ValueError):
        return None
    if values.dtype == object:
        import pandas as pd

        missing = pd.isna(values)
        if not missing.all() and all(isinstance(v, numbers.Real | np.bool_) for v in values[~missing]):
            return np.where(missing, np.nan, values).astype(float)
    return values if values.dtype.kind in "biuf" else None


def unmasked(values: np.ndarray) -> np.ndarray:
    """Make a plain array, with NaN in any masked cells."""
    if not np.ma.is_masked(values) or values.dtype.kind not in "biuf":
        return np.asarray(values)
    return np.ma.filled(values.astype(float), np.nan)


def _numbers(subject: str, series: Any, by_type: bool = False) -> np.ndarray:
    """Convert one column to numbers, with NaN in its missing cells. `by_type` is as in `from_tabular`."""
    import narwhals as nw

    if by_type:
        if not series.dtype.is_numeric() and series.dtype != nw.Boolean:
            raise DataError(f"{subject} holds text or other values that are not numbers. Leave that column out.")
        native = series.to_native().dtype
        cannot_be_missing = isinstance(native, np.dtype) and native.kind != "f"
        return np.zeros(0, native if cannot_be_missing else float)
    if series.dtype.is_integer() or series.dtype == nw.Boolean:
        if not series.null_count():
            return np.asarray(series.to_numpy(), bool if series.dtype == nw.Boolean else np.int64)
    elif not series.dtype.is_numeric() and series.null_count() < len(series):
        values = from_list(series.to_list()) if series.dtype in (nw.Object, nw.Categorical, nw.Enum) else None
        if values is not None and values.ndim == 1:
            return values
        raise DataError(
            f"{subject} holds {_contents_in_words(series)},"
            f" such as {series.drop_nulls().to_list()[0]!r}. Leave that column out, or turn it into numbers: categories"
            " as whole numbers from 0."
        )
    elif not series.dtype.is_numeric():
        return np.full(len(series), np.nan)
    return np.asarray(series.cast(nw.Float64).to_numpy(), float)


def _contents_in_words(series: Any) -> str:
    import narwhals as nw

    return "text" if series.dtype == nw.String else f"values of type {series.dtype.base_type()}"


def as_columns(native: Any) -> tuple[Any, str | None]:
    """Take a frame or a series apart for saving, and name its library.

    A frame becomes a dict of arrays, and a series a pair of its name and its array. One that holds times or nested
    values is left as it is, with None for its library.
    """
    import narwhals as nw

    table = nw.from_native(native, eager_only=True, allow_series=True)
    columns = [table] if isinstance(table, nw.Series) else list(table.iter_columns())
    if any(each.dtype.is_temporal() or each.dtype.is_nested() for each in columns):
        return native, None
    arrays = {series.name: _storable(series) for series in columns}
    stored = arrays.popitem() if isinstance(table, nw.Series) else arrays
    return stored, str(table.implementation)


def _storable(series: Any) -> np.ndarray:
    """Convert a column to numbers if possible, and otherwise to objects with None in the missing cells."""
    try:
        return _numbers("", series)
    except DataError:
        return np.where(series.is_null().to_numpy(), np.array(None), np.array(series.to_list(), object))


def from_columns(stored: Any, library: Any) -> Any:
    """Rebuild the frame or the series that `as_columns` took apart."""
    import narwhals as nw

    columns = stored if isinstance(stored, dict) else {"series": stored[1]}
    data = {name: values.tolist() if values.dtype == object else values for name, values in columns.items()}
    frame = nw.from_dict(data, backend=library)
    if isinstance(stored, dict):
        return frame.to_native()
    return frame["series"].alias(stored[0] or "").to_native()
