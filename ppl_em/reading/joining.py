"""Read new rows together with the fitted ones, so that a group's code means the same group in both."""

import contextlib
import functools
import inspect
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.program.groups import hidden_by_group, parameters_by_group
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.reader import read
from ppl_em.tracing import conversion
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import batch_of


@dataclass(frozen=True, eq=False)
class Joined:
    """One model, read on the fitted rows, on the new rows, and on both. In `both`, the new rows come last."""

    fitted: Program
    new: Program
    both: Program

    @classmethod
    def of(cls, fitted: Program, call: Call) -> "Joined | None":
        """Read the model on the new arguments, and on the fitted and the new ones joined.

        The result is None unless the model takes its rows along the first axis of its arguments, with a code for each.
        """
        if not fitted.is_in_memory or not all(table.structure.rows_are_units for table in fitted.tables):
            return None
        new = _read_alone(call)
        try:
            leaves = [level for _, _, level in fitted.levels if not level.members]
            joiner = _Joiner({(level.num_rows, _rows_in(new, level)) for level in leaves}, _numbers_of_groups(fitted))
            old = _with_defaults(fitted.call, new.call)
            given = _with_defaults(new.call, fitted.call)
            values = {name: joiner(name, old[name], each) for name, each in given.items()}
            positional = max(new.call.positional_names, fitted.call.positional_names, key=len)
            args = tuple(values.pop(name) for name in positional)
            joined_call = Call(call.model, args, values, like=fitted.call)
            joined_call.responses = call.responses
            found = cls(fitted, new, read(joined_call, check_priors=False))
        except _Conflict as conflict:
            raise DataError(
                f"The argument {conflict} has no value for each row, and differs from the fitted one. The fitted rows"
                " and the new ones are scored together, so pass it as it was, or give it a value for each row."
            ) from None
        except (KeyError, ValueError, TypeError):
            return None
        return found if found._has_both_in_place() else None

    def of_site(self, name: str, values: np.ndarray) -> np.ndarray:
        """Take the new rows' part of values that have a site's shape in `both`."""
        name = name.removesuffix("/component")
        fitted, new = (program.sites[name].value.shape for program in (self.fitted, self.new))
        return values[tuple(map(_own_part, fitted, new, values.shape))]

    def of_rows(self, values: np.ndarray) -> np.ndarray | None:
        """Take the new rows' part of values for the rows of some level, or give None if no level has that many."""
        for old, both in self._levels:
            if both.num_rows == len(values):
                return values[self.new_rows(old, both)]
        return None

    def new_rows(self, old: Table, both: Table) -> slice:
        """Where the rows that the new arguments have lie in a level of `both`. `old` is that level of the fit."""
        return _own_part(old.num_rows, _rows_in(self.new, old), both.num_rows)

    @property
    def _levels(self) -> list[tuple[Table, Table]]:
        return [(old, both) for (*_, old), (*_, both) in zip(self.fitted.levels, self.both.levels, strict=True)]

    def _has_both_in_place(self) -> bool:
        """Whether each row is there once, in the group that it had."""
        if len(self.both.levels) != len(self.fitted.levels):
            return False
        for old, both in self._levels:
            counts = old.num_rows, _rows_in(self.new, old)
            if both.num_rows != (max(counts) if old.members else sum(counts)):
                return False
            if not (old.members or np.array_equal(both.rows.owner[: old.num_rows], old.rows.owner)):
                return False
        if _nesting(self.new) != _nesting(self.both):  # The new rows are too few to show how the groups nest.
            return True
        pairs = zip(self.new.levels, self._levels, strict=True)
        leaves = [(new, old, both) for (_, depth, new), (old, both) in pairs if depth and not old.members]
        return all(np.array_equal(both.rows.owner[old.num_rows :], new.rows.owner) for new, old, both in leaves)


class _Conflict(Exception):
    """The message is the quoted name of an argument that cannot have both its fitted value and its new one."""


def _read_alone(call: Call) -> Program:
    """Read the new rows by themselves. If they have as many inner groups as outer ones, those may seem crossed."""
    try:
        return read(call, check_priors=False)
    except UnsupportedModel:
        with contextlib.suppress(UnsupportedModel):
            return read(call.integrating(call.integration._replace(is_joint=True)), check_priors=False)
        raise


def _nesting(program: Program) -> list[set[str]]:
    return [{*level.choices, *level.latents} for _, _, level in program.levels]


def _with_defaults(call: Call, other: Call) -> dict[str, Any]:
    """A call's arguments, with the model's defaults for those that only the other call gives."""
    parameters = inspect.signature(call.model).parameters
    omitted = [name for name in other.arguments if name not in call.arguments]
    return call.arguments | {name: parameters[name].default if name in parameters else None for name in omitted}


def _rows_in(program: Program, level: Table) -> int:
    """Count a level's rows in another reading of the model.

    The count comes from a site's shape, since that reading may have too few rows to form the level.
    """
    site, axes = next(iter(level.axes.items()))
    return math.prod(batch_of(program.sites[site])[axis] for axis in axes)


def _numbers_of_groups(program: Program) -> set[int]:
    """Collect the lengths that may be a number of groups: those of every axis of the sites that vary by group."""
    names = *hidden_by_group(program), *parameters_by_group(program)
    sites = [program.sites[name.removesuffix("/component")] for name in names]
    return {length for site in sites for length in site.value.shape}


def _own_part(fitted: int, new: int, both: int) -> slice:
    """Where the new arguments' part lies along an axis. New rows come last. Groups and features keep their places."""
    return slice(fitted, None) if both == fitted + new else slice(new)


class _Joiner:
    """Joins one argument's fitted and new values, by what their lengths show them to run over."""

    def __init__(self, rows: set[tuple[int, int]], groups: set[int]) -> None:
        """Note the lengths by which arguments are recognized.

        Args:
            rows: The fitted and the new number of rows, for each table of observations.
            groups: The fitted numbers of groups.
        """
        self._rows = rows
        self._new_rows = dict(rows)
        self._groups = groups

    def __call__(self, name: str, fitted: Any, new: Any) -> Any:
        leaf = functools.partial(self._leaf, name)
        if type(fitted) in (dict, list, tuple) and type(new) is type(fitted):
            return jax.tree.map(leaf, fitted, new, is_leaf=lambda each: each is None)
        return leaf(fitted, new)

    def _leaf(self, name: str, fitted: Any, new: Any) -> Any:
        is_array = bool(getattr(fitted, "shape", ()))
        is_new_array = bool(getattr(new, "shape", ()))
        if is_array and new is None:
            if len(fitted) not in self._new_rows:
                return fitted
            # An omitted array with the fitted number of rows is a response, whose new values are to be predicted.
            return _stacked(fitted, np.full((self._new_rows[len(fitted)], *fitted.shape[1:]), np.nan))
        if is_array and is_new_array:
            return _stacked(fitted, new) if (len(fitted), len(new)) in self._rows else _of_groups(name, fitted, new)
        if is_array != is_new_array:
            return self._with_a_scalar(name, fitted, new)
        if _is_count(fitted) and _is_count(new):
            if (fitted, new) in self._rows:
                return fitted + new
            if fitted in self._groups:
                return max(fitted, new)
        if fitted is not new and fitted != new:
            raise _Conflict(repr(name))
        return new

    def _with_a_scalar(self, name: str, fitted: Any, new: Any) -> np.ndarray:
        """Join a value for each row with one value for all, such as a default offset of 0."""
        if fitted is None:
            raise _Conflict(repr(name))
        for counts in self._rows:
            with contextlib.suppress(ValueError):
                parts = zip((fitted, new), counts, strict=True)
                return np.concatenate([np.broadcast_to(each, count) for each, count in parts])
        raise _Conflict(repr(name))


def _of_groups(name: str, fitted: Any, new: Any) -> Any:
    """Join an array that does not run over the rows. It may go on past the fitted groups, but not differ on them."""
    shared = np.arange(min(len(fitted), len(new)))
    before, now = (np.asarray(conversion.rows_of(each, shared)) for each in (fitted, new))
    if not np.array_equal(before, now, equal_nan=before.dtype.kind == now.dtype.kind == "f"):
        raise _Conflict(repr(name))
    return max(fitted, new, key=len)


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _stacked(first: Any, second: Any) -> Any:
    if not conversion.is_tabular(first):
        joined = np.concatenate([np.asarray(first), np.asarray(second)])
        return jax.device_put(joined) if isinstance(first, jax.Array) else joined
    import narwhals as nw

    # Columns are matched by name, and one that either frame lacks is missing in its rows.
    fitted, new = (nw.from_native(each, eager_only=True) for each in (first, second))
    return nw.concat([fitted, new], how="diagonal").to_native()
