"""Survey answers of any type as codes, by the levels that each item had in the fitted data."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from ._notes import as_given, has_first_priors, settled
from ._shared import as_matrix, checked_frequencies

_LARGEST_CODE = 10**6  # A larger number is not taken for the code of a level.


class BadAnswers(ValueError):
    """The answers or the covariates cannot be coded. The message is complete, and needs no context added."""


class Items(NamedTuple):
    """The columns of a survey, and the levels that each has."""

    names: list[str]  # Empty if the columns have none.
    levels: list[list[Any]]
    are_codes: bool  # Whether each level is its own place. If not, they take their places in turn.

    @property
    def possible(self) -> np.ndarray:
        """(items, places): whether each place holds a level. An item that nobody answered has one."""
        places = []
        for levels in self.levels:
            if not levels:
                places.append([0])
            elif self.are_codes:
                places.append(levels)
            else:
                places.append(list(range(len(levels))))
        num_places = max(map(max, places)) + 1
        return np.array([np.isin(np.arange(num_places), each) for each in places])

    @property
    def labels(self) -> dict[str, Any]:
        """The names of the items and of their levels, to be added to a site's `infer`."""
        found: dict[str, Any] = {"feature": tuple(self.names)} if self.names else {}
        if not self.are_codes:
            found["category"] = tuple(tuple(map(str, each)) for each in self.levels)
        return {"ppl_em_labels": found}


def coded(x: Any, num_categories: Any, frequencies: Any) -> tuple[Any, Items]:
    """Return the codes, as (rows, items) with NaN for no answer, and what they mean."""
    given = as_given(x)
    if num_categories is not None:
        if _has_labels(x):
            raise BadAnswers("num_categories is for answers that are numbers, and 'x' has labels. Leave it out")
        x = as_matrix(x)
        return x, Items(names=[], levels=_declared(num_categories, x.shape[1]), are_codes=True)
    if isinstance(x, jax.core.Tracer):
        raise BadAnswers("The levels of 'x' cannot be found while JAX traces it. Pass num_categories")
    counted = None if frequencies is None else checked_frequencies(frequencies, np.shape(x)[0]) > 0
    items = Items(**settled(lambda: _items_of(x, given, counted)._asdict()))
    if not items.are_codes:
        return _from_labels(given, items, counted), items
    if _has_labels(x):
        raise BadAnswers("'x' has labels, and the fitted answers were numbers. Code it as they were")
    x = as_matrix(x)
    names = list(columns_of(given)) if is_frame(given) else []
    return _from_codes(x, items, counted, names), items


def _declared(num_categories: Any, num_items: int) -> list[list[int]]:
    counts = np.asarray(num_categories)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), (num_items,)) or counts.min() < 1:
        raise BadAnswers(f"num_categories must be a count, or {num_items} of them, but got {num_categories!r}")
    return [list(range(count)) for count in np.broadcast_to(counts, num_items)]


def _items_of(x: Any, given: Any, counted: Any) -> Items:
    if has_first_priors() or not _has_labels(given):
        levels = _codes_in(as_matrix(x), counted)
        if has_first_priors():  # Under those priors, every item has all the codes up to the largest.
            count = max(max(each, default=0) for each in levels) + 1
            levels = _declared(count, len(levels))
        return Items(names=[], levels=levels, are_codes=True)
    columns = columns_of(given)
    levels = [levels_in(column if counted is None else column[counted]) for column in columns.values()]
    names = list(columns) if is_frame(given) else []
    return Items(names=names, levels=levels, are_codes=False)


def _codes_in(x: Any, counted: Any) -> list[list[int]]:
    """Return the codes that each column shows, by operations that lazy arrays have too.

    A value that is no code is left for the fit to name.
    """
    x = x if counted is None else np.where(counted[:, None], x, np.nan)
    codes = np.unique(np.where((x >= 0) & (x <= _LARGEST_CODE), x, 0).astype(int))
    is_shown = np.array([(x == code).any(0) for code in codes])
    return [codes[column].tolist() for column in is_shown.T]


def _from_codes(x: Any, items: Items, counted: Any, names: list[str]) -> Any:
    _check_width(x.shape[1], items)
    for index, (shown, known) in enumerate(zip(_codes_in(x, counted), items.levels, strict=True)):
        if new := sorted(set(shown) - set(known)):
            column = names[index] if len(names) == x.shape[1] else index
            raise _unseen(column, new[0], known, ", or pass num_categories")
    if counted is not None and _codes_in(x, None) != _codes_in(x, counted):
        return np.where(counted[:, None], x, np.nan)  # Dropped rows hold levels that the items may lack.
    return x


def _from_labels(given: Any, items: Items, counted: Any) -> np.ndarray:
    import pandas as pd

    columns = columns_of(given)
    if items.names and is_frame(given):
        if absent := [name for name in items.names if name not in columns]:
            raise BadAnswers(f"'x' lacks the fitted columns {absent}. Rename them, or pass an array")
        columns = {name: columns[name] for name in items.names}
    _check_width(len(columns), items)
    found = []
    for (name, column), known in zip(columns.items(), items.levels, strict=True):
        positions, shown = pd.factorize(column)
        places = {label: place for place, label in enumerate(known)}
        # A missing answer has the position -1, and so takes the last entry.
        place_of_shown = np.array([*(places.get(plain_label(label), -1) for label in shown), -1])
        column_codes = place_of_shown[positions]
        is_new = (positions >= 0) & (column_codes < 0)
        if counted is not None:
            is_new = is_new & counted
        if is_new.any():
            label = shown[positions[is_new.argmax()]]
            raise _unseen(name, plain_label(label), known)
        found.append(column_codes)
    codes = np.column_stack(found)
    return np.where(codes < 0, np.nan, codes) if (codes < 0).any() else codes


def _check_width(width: int, items: Items) -> None:
    if width != len(items.levels):
        raise BadAnswers(f"'x' has {width} columns, and the fit has {len(items.levels)}. Pass the fitted columns")


def _unseen(column: Any, level: Any, known: list[Any], other_remedy: str = "") -> BadAnswers:
    return BadAnswers(
        f"Column {column!r} of 'x' has the level {level!r}, which the fit never saw: it knows {known[:20]}. Correct"
        f" it, make it missing, or fit again with such rows{other_remedy}"
    )


def levels_in(column: Any) -> list[Any]:
    import pandas as pd

    if isinstance(column, pd.Categorical):
        return list(map(plain_label, column.remove_unused_categories().categories))
    return sorted(map(plain_label, pd.factorize(column)[1]), key=lambda label: (isinstance(label, str), label))


def plain_label(label: Any) -> Any:
    """Return a label as a saved fit can hold it. A whole number is one level whether or not its column has gaps."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, numbers.Real):
        return int(float(label)) if float(label).is_integer() else float(label)
    return str(label)


def is_frame(x: Any) -> bool:
    return hasattr(x, "to_numpy")


def _has_labels(x: Any) -> bool:
    if not is_frame(x):
        return not (isinstance(x, jax.Array) or scipy.sparse.issparse(x)) and np.asarray(x).dtype.kind in "OSU"
    import pandas as pd

    kinds = {pd.api.types.infer_dtype(column) for column in columns_of(x).values()}
    return not kinds <= {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def columns_of(x: Any) -> dict[Any, Any]:
    """Return the columns by name. Each is a NumPy array, or a Categorical if its levels have a declared order."""
    if not is_frame(x):
        values = np.asarray(x, object)
        if values.ndim not in (1, 2) or not values.size:
            raise BadAnswers(f"'x' must have the shape (rows, features), but has {values.shape}")
        return dict(enumerate(values.reshape(len(values), -1).T))
    import narwhals as nw
    import pandas as pd

    def values_of(series: Any) -> Any:
        native = series.to_native()
        if isinstance(native, pd.Series):
            return native.array if native.dtype == "category" else native.to_numpy()
        if series.dtype == nw.Enum:
            return pd.Categorical(series.to_numpy(), series.dtype.categories)
        return series.to_numpy()

    table = nw.from_native(x, eager_only=True, allow_series=True)
    columns = [table] if isinstance(table, nw.Series) else table.iter_columns()
    return {str(series.name): values_of(series) for series in columns}
