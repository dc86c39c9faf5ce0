"""Name the argument, and the cell in it, that is at fault when a model cannot be read or fitted."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from ppl_em.errors import DataError, quoted
from ppl_em.tracing import conversion
from ppl_em.tracing.arguments import Call, begin_alike

_LARGEST_VALUE = np.finfo(np.float64).max ** 0.25  # Beyond this, the square of a variance overflows.


def check_values(subject: str, values: np.ndarray, seen: np.ndarray | bool, names: Sequence[str]) -> None:
    """Raise `DataError` if the values are empty, are not numbers, or are not finite in a cell that is `seen`."""
    if not values.size:
        raise DataError(f"{subject} is empty, with shape {values.shape}. Pass at least one row.")
    if values.dtype.kind not in "biuf":
        raise DataError(f"{subject} holds values of type {values.dtype}, not numbers. Convert it to numbers.")
    if values.dtype.kind == "f" and not np.isfinite([values.min(), values.max()]).all():
        check_each(subject, values, np.isfinite(values) | ~np.asarray(seen), "is not finite", names)


def check_each(
    subject: str,
    values: np.ndarray,
    valid: np.ndarray,
    fault: str,
    names: Sequence[str] = (),
    remedy: str | None = None,
) -> None:
    """Raise a `DataError` that names the first value that is not `valid`, if there is one.

    `valid` covers the leading axes of `values`, whose columns may have `names`. The message begins with `subject`,
    and `fault` completes its clause "which ...".
    """
    if not valid.all():
        where = tuple(map(int, np.unravel_index(np.argmin(valid), valid.shape)))
        raise DataError(
            f"{subject} has the value {values[where]}{_place_in_words(where, names)}, which {fault}"
            f" ({valid.size - valid.sum()} such in all). {remedy or 'Correct or remove those rows.'}"
        )


def check_arguments(call: Call) -> None:
    """Raise `DataError` if an argument is empty, not numeric, infinite or huge, which could make a model fail."""
    for name, array in _arrays(call):
        seen = ~np.isnan(array) if conversion.has_missing(array) else True
        check_values(f"The argument {name!r}", array, seen, call.names_of(array))
    check_magnitudes(call)


def is_huge(values: np.ndarray) -> np.ndarray:
    """Which values are finite, and yet so large that a fit would overflow."""
    return np.isfinite(values) & (np.abs(values) > _LARGEST_VALUE)


def check_magnitudes(call: Call) -> None:
    """Raise `DataError` if an argument holds a finite number that is large enough to explain an overflow."""
    fault = "is too large, as the squares and products that a fit takes overflow"
    remedy = "Divide it by a constant or take its logarithm. If the value stands for a missing one, make it NaN."
    for name, array in _arrays(call):
        if array.dtype.kind == "f":
            check_each(f"The argument {name!r}", array, ~is_huge(array), fault, call.names_of(array), remedy)


def check_any_seen(call: Call, sites: list[str]) -> None:
    """Raise `DataError` if an argument holds only NaN, which explains why nothing is observed at these sites."""
    for name in call.arguments:
        arrays = [array for holder, array in _arrays(call) if holder == name]
        if arrays and all(conversion.has_missing(array) and np.isnan(array).all() for array in arrays):
            raise DataError(
                f"Every cell of {quoted(sites)} is missing, as the argument {name!r} holds only NaN. Pass at least"
                " one observed value."
            )


def incomplete_arguments(call: Call) -> list[str]:
    """The names of the arguments that have a missing cell."""
    return list(dict.fromkeys(name for name, array in _arrays(call) if conversion.has_missing(array)))


def check_complete(call: Call, observed: list[np.ndarray], remedy: str | None = None) -> None:
    """Raise `DataError` if an argument has a missing cell, unless some `observed` values may have come from it."""
    incomplete = [(name, array) for name, array in _arrays(call) if conversion.has_missing(array)]
    # Observed values that equal one argument cannot explain the missing cells of another.
    derived = [values for values in observed if not any(_are_equal(array, values) for _, array in incomplete)]
    for name, array in incomplete:
        if any(_are_equal(array, values) for values in observed):
            continue
        if any(_may_be_source_of(array, values) for values in derived):
            continue
        fault = "is missing, and only observed values may be"
        check_each(f"The argument {name!r}", array, ~np.isnan(array), fault, call.names_of(array), remedy)


def _place_in_words(where: tuple[int, ...], names: Sequence[str]) -> str:
    """Describe a cell by its index, and by its column's name if that is known."""
    place = ""
    if where:
        index = where[0] if len(where) == 1 else where
        place = f" at index {index}"
    if len(names) == 1:
        place += f", in column {names[0]!r}"
    elif names and len(where) == 2:
        place += f", in column {names[where[1]]!r}"
    return place


def _arrays(call: Call) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name of an argument and an array in it, for each array that is neither a scalar nor complex."""
    for name, value in call.arguments.items():
        for array in jax.tree.leaves(value):
            # A random key is a JAX array whose dtype is not NumPy's.
            is_array = isinstance(array, np.ndarray | jax.Array) and isinstance(array.dtype, np.dtype)
            if is_array and array.ndim and array.dtype.kind != "c":
                yield name, np.asarray(array)


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays appear to hold the same data, judged by their sizes and their first cells."""
    return first.size == second.size and begin_alike(first, second)


def _may_be_source_of(array: np.ndarray, observed: np.ndarray) -> bool:
    """Whether the observed values may have come from the array, whole or as some of its columns."""
    if not conversion.has_missing(observed) or observed.shape[:1] != array.shape[:1]:
        return False
    is_explained = _incomplete_rows(array) | ~_incomplete_rows(observed)
    return bool(is_explained.all())


def _incomplete_rows(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.isnan(values).reshape(len(values), -1).any(1))
