"""The boundary between the user's arrays and the library's.

JAX remembers, for each NumPy array object, the precision at which a live trace first saw it. So the
model gets private views, and an array that it closes over is looked up again at full precision.
"""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpyro.handlers import condition
from numpyro.primitives import Messenger

from ppl_em.backend import memory, private
from ppl_em.errors import DataError
from ppl_em.models._notes import Notes, consulting
from ppl_em.tracing import conversion, dask_arrays, dask_stand_ins
from ppl_em.tracing.closures import float64_arrays_within, rounds_to
from ppl_em.tracing.integration import Integration
from ppl_em.tracing.whole_matrix import WholeMatrix

_USE_DASK = "Pass it as a Dask array, which is read a chunk at a time."
# A copy keeps a fit apart from later changes to the user's array. An array of more bytes than this is not copied.
_LARGEST_COPY = 2**23
_CELLS_COMPARED = 1000  # This many leading cells of two arrays decide whether they hold the same data.
# A model of Dask data is read again on fewer rows, to reveal any constant that it computes from the sample alone.
# That reading takes the sample's random rows from this row on, at this stride.
_FEWER_ROWS_START = 7
_FEWER_ROWS_STRIDE = 83


class Call:
    """A model with private float64 views of its arguments.

    Attributes:
        columns: For each argument that was a frame or a series, the names of its columns.
        indexes: For each argument that had a pandas index other than its rows' numbers, that index.
        on_dask: The arguments that are Dask arrays, if there are any.
        whole: The matrix of which the arguments hold an excerpt, if they do.
        notes: The choices that a model from `ppl_em.models` made from the fitted data, to be reused on new data.
        integration: The sites to integrate out. Reading the model adds any that cannot be parameters.
        responses: The sites that were observed in the fit. Given no value here, they are wholly missing.
        incomplete: The observed sites that are read as having missing cells.
        hidden_and_used: The names of the values that `obs_mask` hides and a later site uses, other than assignments.
        fills: How masked covariates were filled, so that a second reading of Dask data does the same.
        unconverted: A function that makes the same call with its frames and lists as they were, for a model that
            needs them so. It is None if nothing was converted.
        unreadable: Why some frame could not become an array. The model may still pick columns from it.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        like: "Call | None" = None,
        convert: bool = True,
    ) -> None:
        """Prepare the model's arguments. With `convert`, frames, lists and sparse matrices become arrays.

        `like` is the fitted call, if these are new data. Its settings carry over, and each frame's columns are matched
        by name to the fitted ones.
        """
        if not callable(model):
            raise TypeError(f"model must be a NumPyro function, but got {type(model).__name__}.")
        self.model = model
        self.columns: dict[str, list[str]] = {}
        self.indexes: dict[str, np.ndarray] = {}
        self.notes: Notes = like.notes if like else Notes()
        self.integration: Integration = like.integration if like else Integration()
        self.responses: set[str] = set(like.responses) if like else set()
        self.whole: WholeMatrix | None = None
        self.incomplete: set[str] = set()
        self.hidden_and_used: set[str] = set()
        self.fills: dict[tuple[str, int], tuple[int, float]] = {}
        self.unreadable: DataError | None = None
        self._views: dict[tuple[Any, ...], np.ndarray] = {}
        self._wanted = like.columns if like else {}  # New frames must have the fitted columns.
        self._named: dict[str, Any] = {}
        self._frames: dict[str, Any] = {}
        self.positional_names = positional_names(model, len(args))
        given = [*zip(self.positional_names, args, strict=True), *kwargs.items()]
        self.on_dask = self._dask_arguments(dict(given))
        stand_ins = self.on_dask.stand_ins() if self.on_dask else {}
        self._named |= {name: np.asarray(each) for name, each in stand_ins.items()}
        for name, value in given:
            index = conversion.index_of(value)
            if index is not None:
                self.indexes[name] = index

        if convert and self.indexes and not self.on_dask:
            conversion.warn_if_misaligned(dict(given))

        values: list[Any] = []
        for name, value in given:
            if name in stand_ins:
                values.append(stand_ins[name])
            elif convert:
                values.append(self.admit(name, value))
            else:
                values.append(self.float64_view(value, name))
        self.args = tuple(values[: len(args)])
        self.kwargs = dict(zip(kwargs, values[len(args) :], strict=True))
        was_converted = convert and not self.on_dask and any(conversion.is_convertible(value) for _, value in given)
        self.unconverted = functools.partial(Call, model, args, kwargs, like, False) if was_converted else None

    def __call__(self) -> None:
        with consulting(self.notes, self._frame_of):
            self.model(*self.args, **self.kwargs)

    def integrating(self, integration: Integration) -> "Call":
        """The same call, with these settings for its hidden variables."""
        other = copy.copy(self)
        other.integration = integration
        return other

    def of_an_excerpt(self, whole: WholeMatrix) -> "Call":
        """The same call, whose arguments are now known to be an excerpt of this matrix."""
        other = copy.copy(self)
        other.whole = whole
        other.columns = self.columns | ({whole.name: whole.columns} if whole.columns else {})
        return other

    def with_notes(self, notes: Notes) -> "Call":
        """The same call, with these notes for a model from `ppl_em.models` to consult."""
        other = copy.copy(self)
        other.notes = notes
        return other

    def with_arguments(self, changed: Mapping[str, Any]) -> "Call":
        """The same call with other values for some arguments, for a trial that leaves this one as it is."""
        other = copy.copy(self)
        other.args = tuple(map(changed.get, self.positional_names, self.args))
        other.kwargs = {name: changed.get(name, value) for name, value in self.kwargs.items()}
        other.notes = copy.deepcopy(self.notes)
        other.incomplete = set(self.incomplete)
        other.unconverted = None
        return other

    def observing(self, values: Mapping[str, np.ndarray]) -> "Call":
        """The same call, in which some observed sites have these values in place of their own."""
        other = self.with_arguments({})
        other.model = condition(self.model, data=dict(values))
        # It gets its own record of arrays, or each data set would stay alive in this call's.
        vars(other).update(_views=dict(self._views), _named=dict(self._named))
        return other

    def _frame_of(self, array: Any) -> Any:
        """The frame from which this array was made, or the array itself if there was none."""
        frames = (frame for name, frame in self._frames.items() if self._named.get(name) is array)
        return next(frames, array)

    def admit(self, name: str, value: Any) -> Any:
        """Convert an argument or an observed value to a private array, if it is a list, frame or matrix of numbers."""
        if type(value) is list and value and all(map(conversion.is_tabular, value)):
            value = self._from_frames(name, value)
        if type(value) is list and not any(private.is_traced(item) for item in value):
            # A list of arrays is likelier to be several data sets than the rows of one.
            is_nested = any(isinstance(item, np.ndarray | jax.Array) and item.ndim > 1 for item in value)
            if not is_nested:
                value = _as_numbers(value, otherwise=value)
        elif scipy.sparse.issparse(value):
            subject = f"The dense form of {name!r}, of shape {value.shape},"
            memory.require(2 * math.prod(value.shape), subject, _USE_DASK)
            value = value.toarray()
        elif isinstance(value, np.ndarray) and value.dtype == object:
            value = _as_numbers(value.tolist(), otherwise=value)
        elif conversion.is_tabular(value):
            self._frames.setdefault(name, value)
            try:
                subject = f"The frame for {name!r}"
                value, self.columns[name] = conversion.from_tabular(subject, value, self._wanted.get(name))
            except DataError as error:
                if name in self._wanted:
                    raise
                self.unreadable = self.unreadable or error
        value = self.float64_view(value, name)
        self._named.setdefault(name, value)
        return value

    def _from_frames(self, name: str, frames: list[Any]) -> Any:
        """Turn frames that have the same columns of numbers, or series, into arrays. Any others stay as they are."""
        try:
            _, first_columns = conversion.from_tabular(f"The frame for {name!r}", frames[0])
            wanted = self._wanted.get(name, first_columns)
            parts = [conversion.from_tabular(f"A frame in {name!r}", each, wanted) for each in frames]
        except DataError:
            if name in self._wanted:
                raise
            return frames
        arrays = [array for array, _ in parts]
        loses_columns = any(array.shape != frame.shape for array, frame in zip(arrays, frames, strict=True))
        if loses_columns and name not in self._wanted:
            return frames
        if arrays[0].ndim == 2:
            self.columns[name] = wanted
        have_one_shape = len({array.shape for array in arrays}) == 1
        return np.stack(arrays) if have_one_shape else arrays

    def on_fewer_rows(self) -> "Call":
        """With Dask data, the same call on a small part of the sample."""
        assert self.on_dask is not None
        other = copy.copy(self)
        rows = slice(_FEWER_ROWS_START, self.on_dask.num_random, _FEWER_ROWS_STRIDE)
        stand_ins = self.on_dask.stand_ins(rows)
        other.args = tuple(map(stand_ins.get, self.positional_names, self.args))
        other.kwargs = {name: stand_ins.get(name, value) for name, value in self.kwargs.items()}
        return other

    def _dask_arguments(self, given: dict[str, Any]) -> dask_stand_ins.DaskArguments | None:
        """Gather the Dask arguments, if there are any, and the arguments in memory that have as many rows."""
        arrays = {name: value for name, value in given.items() if dask_arrays.is_lazy(value)}
        if not arrays:
            return None
        arrays, names = dask_arrays.as_arrays(arrays, self._wanted)
        self.columns |= names
        shape = next(iter(arrays.values())).shape[:1]
        in_memory = [name for name in given if name not in arrays]
        with_same_rows = [name for name in in_memory if getattr(given[name], "shape", ())[:1] == shape]
        arrays |= {name: np.asarray(self.admit(name, given[name])) for name in with_same_rows}
        dask_arrays.warn_if_unpaired(arrays)
        return dask_stand_ins.DaskArguments(arrays)

    def name_columns(self, columns: dict[str, list[str]]) -> None:
        """Restore the names of the columns, for the arguments of a saved fit that came from frames."""
        self.columns = dict(columns)
        self._named = self.arguments

    def names_of(self, values: np.ndarray) -> list[str]:
        """The names of the columns, if these values are those of a frame or a series."""
        for name, columns in self.columns.items():
            given = self._named.get(name)
            if isinstance(given, np.ndarray) and given.size == values.size and begin_alike(given, values):
                return columns
        return []

    def with_rows(self, kept: dict[int, np.ndarray]) -> "Call":
        """The same call on some rows. `kept` maps the length of an argument to the indices of the rows to keep."""

        def cut(value: Any) -> Any:
            length = next(iter(getattr(value, "shape", ())), None)
            return conversion.rows_of(value, kept[length]) if length in kept else value

        other = Call(self.model, jax.tree.map(cut, self.args), jax.tree.map(cut, self.kwargs), convert=False)
        other.notes = self.notes
        other.responses = self.responses
        other.incomplete = set(self.incomplete)
        return other.integrating(self.integration)

    def float64_view(self, value: Any, name: str = "an argument") -> Any:
        """Give a value in a form that shares no array object with the user, and has its floats in float64."""
        if private.is_traced(value):
            return value
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
            if conversion.has_missing(np.asarray(value)):
                return self.float64_view(np.asarray(value), name)
            with jax.ensure_compile_time_eval():
                return jax.device_put(np.asarray(value, np.float64))
        if _is_container_of_arrays(value):
            return jax.tree.map(self.float64_view, value)
        if not isinstance(value, np.ndarray):
            return value
        size = 2 * value.size if value.dtype == np.float32 else value.size
        memory.require(size, f"A working copy of {name!r}, of shape {value.shape},", _USE_DASK)
        value = conversion.unmasked(value)
        view = np.asarray(value, np.float64 if value.dtype.kind == "f" else None).view()
        if view.nbytes <= _LARGEST_COPY:
            view = view.copy()
        view.flags.writeable = False
        self._views[_memory_key(view)] = view
        return view.view(conversion.Incomplete) if conversion.has_missing(view) else view

    def adopt(self, constant: np.ndarray) -> np.ndarray:
        """The array to keep for a constant of the trace, holding no reference to JAX's wrapper.

        If JAX has rounded an array that the model closes over to float32, this is a copy of the float64 original.
        """
        if (view := self._views.get(_memory_key(constant))) is not None:
            return view
        if constant.dtype == np.float32 and constant.ndim:
            for candidate in self._reachable:
                if candidate.shape == constant.shape and rounds_to(candidate, constant):
                    return candidate.copy()
        return np.array(constant)

    @property
    def arguments(self) -> dict[str, Any]:
        """The positional and the keyword arguments, by name."""
        return dict(zip(self.positional_names, self.args, strict=True)) | self.kwargs

    @functools.cached_property
    def _reachable(self) -> list[np.ndarray]:
        return float64_arrays_within([self.model, self.args, self.kwargs])


def _as_numbers(items: list[Any], otherwise: Any) -> Any:
    """Make an array of the items if they are a rectangle of numbers, and return `otherwise` if not."""
    array = conversion.from_list(items)
    return otherwise if array is None else array


def _is_container_of_arrays(value: Any) -> bool:
    """Whether the value is a plain dict, tuple or list with an array among its items."""
    if type(value) not in (dict, tuple, list):
        return False
    items = value.values() if type(value) is dict else value
    return any(isinstance(item, np.ndarray | jax.Array) for item in items)


def positional_names(model: Callable[..., Any], count: int) -> list[str]:
    """The names of the model's first `count` parameters, with "argument 3" and so on for any that have none."""
    while isinstance(model, Messenger) and model.fn is not None:
        model = model.fn
    try:
        parameters = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names[:count] + [f"argument {index + 1}" for index in range(len(names), count)]


def begin_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays have the same first cells, which is enough to tell which argument some values came from."""
    return np.array_equal(first.flat[:_CELLS_COMPARED], second.flat[:_CELLS_COMPARED], equal_nan=True)


def _memory_key(array: np.ndarray) -> tuple[Any, ...]:
    """A key that is equal for two arrays that view the same memory in the same way."""
    return array.__array_interface__["data"][0], array.shape, array.strides, array.dtype
