"""Read new rows together with the fitted ones, so that a group's code means the same group in both."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.inputs import conversion
from ppl_em.inputs.arguments import Call
from ppl_em.program.chains import ChainTable
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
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
        if len(new.levels) != len(fitted.levels):
            return None
        joiner = _Joiner([(old, own) for (*_, old), (*_, own) in zip(fitted.levels, new.levels, strict=True)])
        try:
            values = {name: joiner(fitted.call.arguments.get(name), each) for name, each in new.call.arguments.items()}
            args = tuple(values.pop(name) for name in new.call.positional_names)
            joined_call = Call(call.model, args, values, like=fitted.call)
            joined_call.responses = call.responses
            found = cls(fitted, new, read(joined_call, check_priors=False))
        except (DataError, UnsupportedModel, ValueError, TypeError):
            return None
        return found if found._has_both_in_place() else None

    def of_site(self, name: str, values: np.ndarray) -> np.ndarray:
        """From values in the shape that a site has in `both` to those in its new shape."""
        name = name.removesuffix("/component")
        shapes = (program.sites[name].value.shape for program in (self.fitted, self.new, self.both))
        return values[tuple(_own_part(*lengths) for *lengths, _ in zip(*shapes, values.shape, strict=False))]

    def of_rows(self, values: np.ndarray) -> np.ndarray | None:
        """The same for values of the rows of some level, or None if no level has that many."""
        for old, own, both in self._levels:
            if both.num_rows == len(values):
                return values[_own_part(old.num_rows, own.num_rows, both.num_rows)]
        return None

    @property
    def _levels(self) -> list[tuple[Table, Table, Table]]:
        levels = ([level for _, _, level in program.levels] for program in (self.fitted, self.new, self.both))
        return list(zip(*levels, strict=True))

    def _has_both_in_place(self) -> bool:
        """Whether each row is there once, in the group that it had."""
        if len(self.both.levels) != len(self.fitted.levels):
            return False
        for old, own, both in self._levels:
            if both.members:
                is_in_place = both.num_rows == max(old.num_rows, own.num_rows)
            else:
                owners = np.append(old.rows.owner, own.rows.owner)
                is_in_place = both.num_rows == old.num_rows + own.num_rows and np.array_equal(both.rows.owner, owners)
            if not is_in_place:
                return False
        return True


def _own_part(fitted: int, new: int, both: int) -> slice:
    """New rows come last. Groups and features keep their places."""
    return slice(fitted, None) if both == fitted + new else slice(new)


class _Joiner:
    """Joins one argument's fitted and new values, by what their lengths show them to run over."""

    def __init__(self, levels: list[tuple[Table, Table]]) -> None:
        self._rows = {(old.num_rows, new.num_rows) for old, new in levels if not old.members}
        self._new_rows = dict(self._rows)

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
        return (
            fitted
            if len(new) <= len(fitted)
            else _stacked(fitted, conversion.rows_of(new, np.arange(len(fitted), len(new))))
        )


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _stacked(first: Any, second: Any) -> Any:
    if not conversion.is_tabular(first):
        joined = np.concatenate([np.asarray(first), np.asarray(second)])
        return jax.device_put(joined) if isinstance(first, jax.Array) else joined
    import narwhals as nw

    return nw.concat([nw.from_native(each, eager_only=True) for each in (first, second)]).to_native()
