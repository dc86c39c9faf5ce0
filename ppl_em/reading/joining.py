"""Read new rows together with the fitted ones, so that a group's code means the same group in both."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ppl_em.inputs import conversion
from ppl_em.inputs.arguments import Call
from ppl_em.program.chains import ChainTable
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.grouping import batch_of
from ppl_em.reading.reader import read


@dataclass(frozen=True, eq=False)
class Joined:
    """Three readings of one model. In the third, the new rows follow the fitted ones."""

    fitted: Program
    new: Program
    both: Program

    @classmethod
    def of(cls, fitted: Program, call: Call) -> "Joined | None":
        """None unless the model takes its rows along the first axis of its arguments, with a code for each."""
        if not fitted.is_in_memory or any(isinstance(table, ChainTable) for table in fitted.tables):
            return None
        new = read(call, check_priors=False)
        try:
            leaves = [level for _, _, level in fitted.levels if not level.members]
            joiner = _Joiner({(level.num_rows, _rows_in(new, level)) for level in leaves})
            values = {name: joiner(fitted.call.arguments.get(name), each) for name, each in new.call.arguments.items()}
            args = tuple(values.pop(name) for name in new.call.positional_names)
            joined_call = Call(call.model, args, values, like=fitted.call)
            joined_call.responses = call.responses
            found = cls(fitted, new, read(joined_call, check_priors=False))
        except (KeyError, ValueError, TypeError):
            return None
        return found if found._has_both_in_place() else None

    def of_site(self, name: str, values: np.ndarray) -> np.ndarray:
        """From values in the shape that a site has in `both` to those in its new shape."""
        name = name.removesuffix("/component")
        fitted, new = (program.sites[name].value.shape for program in (self.fitted, self.new))
        return values[tuple(map(_own_part, fitted, new, values.shape))]

    def of_rows(self, values: np.ndarray) -> np.ndarray | None:
        """The same for values of the rows of some level, or None if no level has that many."""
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
        return True


def _rows_in(program: Program, level: Table) -> int:
    """How many rows another reading has of this level. Its sites say so, even if it has too few to form the level."""
    site, axes = next(iter(level.axes.items()))
    return math.prod(batch_of(program.sites[site])[axis] for axis in axes)


def _own_part(fitted: int, new: int, both: int) -> slice:
    """New rows come last. Groups and features keep their places."""
    return slice(fitted, None) if both == fitted + new else slice(new)


class _Joiner:
    """Joins one argument's fitted and new values, by what their lengths show them to run over."""

    def __init__(self, rows: set[tuple[int, int]]) -> None:
        """`rows` has the fitted and the new number for each table of observations."""
        self._rows, self._new_rows = rows, dict(rows)

    def __call__(self, fitted: Any, new: Any) -> Any:
        if type(fitted) in (dict, list, tuple) and type(new) is type(fitted):
            return jax.tree.map(self._leaf, fitted, new, is_leaf=lambda each: each is None)
        return self._leaf(fitted, new)

    def _leaf(self, fitted: Any, new: Any) -> Any:
        if _is_count(fitted) and _is_count(new):  # It is the number of the rows, or that of the groups.
            return fitted + new if (fitted, new) in self._rows else max(fitted, new)
        if not getattr(fitted, "shape", ()):
            return new
        if new is None and len(fitted) in self._new_rows:  # It is a response that is to be predicted.
            new = np.full((self._new_rows[len(fitted)], *fitted.shape[1:]), np.nan)
        if not getattr(new, "shape", ()):
            return fitted if new is None else new
        if (len(fitted), len(new)) in self._rows:
            return _stacked(fitted, new)
        # What is known of a fitted group stays as it was.
        beyond = np.arange(len(fitted), len(new))
        return _stacked(fitted, conversion.rows_of(new, beyond)) if len(beyond) else fitted


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _stacked(first: Any, second: Any) -> Any:
    if not conversion.is_tabular(first):
        joined = np.concatenate([np.asarray(first), np.asarray(second)])
        return jax.device_put(joined) if isinstance(first, jax.Array) else joined
    import narwhals as nw

    return nw.concat([nw.from_native(each, eager_only=True) for each in (first, second)]).to_native()
