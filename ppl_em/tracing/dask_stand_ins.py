"""Dask arrays as a model's arguments.

The model is run on a stand-in: an array of sampled rows that does to the Dask array whatever is done to it. A result
that still has the rows is another stand-in. One that does not, such as a mean, is computed from all the data.
"""

import hashlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ppl_em.errors import DataError
from ppl_em.rows.subsets import standard_sample, unusual_rows
from ppl_em.tracing import conversion
from ppl_em.tracing.dask_arrays import is_lazy

_MAX_SUMMARY_CELLS = 10**7  # A summary with more cells than this is not taken into memory.
_INEXACT = {np.percentile, np.nanpercentile}  # Dask only approximates these.
ADVICE = (
    "Take summaries with the array's own methods or NumPy's functions, as in x.mean(0), and not through jax.numpy,"
    " np.asarray or len. Or compute them first, and pass them as arguments."
)


class DaskArguments:
    """Dask arrays with the same rows, in the same chunks, and a sample of those rows.

    Attributes:
        samples: Each array's values in the sampled rows. Random rows come first, and unusual ones follow.
        row_numbers: The position of each sampled row in the whole data.
        num_random: How many of the sampled rows are random.
    """

    def __init__(self, arrays: dict[str, Any]) -> None:
        import dask

        first = next(array for array in arrays.values() if is_lazy(array))
        self.num_rows = len(first)
        self.chunks = first.chunks[0]
        if wrong := [name for name, array in arrays.items() if len(array) != self.num_rows]:
            raise DataError(f"Dask arguments must have the same rows, but {wrong[0]!r} has not {self.num_rows:,}.")
        self.arrays = {name: self.by_chunk(array) for name, array in arrays.items()}
        self._summaries: dict[str, np.ndarray] = {}
        self._by_content: dict[bytes, Any] = {}

        random = standard_sample(self.num_rows)
        starts = np.cumsum([0, *self.chunks])
        wanted = np.split(random, np.searchsorted(random, starts[1:-1]))
        blocks = zip(*(array.to_delayed().ravel() for array in self.arrays.values()), strict=True)
        tasks = map(dask.delayed(_pick), map(list, blocks), wanted, starts)
        picked = dask.compute(*tasks)
        numbers, *rows = (np.concatenate(part) for part in zip(*picked, strict=True))
        is_random = np.isin(numbers, random)
        extra = unusual_rows(rows)
        order = np.concatenate([np.flatnonzero(is_random), extra[~is_random[extra]]])
        self.row_numbers = numbers[order]
        self.num_random = len(random)
        self.samples = {name: each[order] for name, each in zip(arrays, rows, strict=True)}

    def by_chunk(self, array: Any) -> Any:
        """Give an array as a Dask array that has the arguments' chunks of rows, and is whole along other axes."""
        import dask.array as da

        chunks = (self.chunks, *array.shape[1:])
        return array.rechunk(chunks) if is_lazy(array) else da.from_array(np.asarray(array), chunks)

    def stand_ins(self, rows: slice = slice(None)) -> dict[str, "StandIn"]:
        """Make a stand-in for each argument, from these rows of the sample."""
        return {name: StandIn.of(self.samples[name][rows], array, self) for name, array in self.arrays.items()}

    def summary(self, array: Any) -> Any:
        """Compute a small Dask array, or look it up if it has been computed."""
        if array.size > _MAX_SUMMARY_CELLS:
            raise DataError(f"The model takes an array of shape {array.shape} from its Dask data into memory. {ADVICE}")
        if array.name not in self._summaries:
            self._summaries[array.name] = np.asarray(array.compute())
        return self._summaries[array.name].copy()[()]

    def remember(self, sample: np.ndarray, whole: Any) -> None:
        """Note which Dask array a sample was taken from, for `recall`."""
        if self.num_rows in whole.shape and sample.dtype.kind in "biuf":
            axis = whole.shape.index(self.num_rows)
            self._by_content.setdefault(_digest(np.moveaxis(sample, axis, 0)), np.moveaxis(whole, axis, 0))

    def recall(self, sample: np.ndarray) -> Any:
        """The Dask array that these rows were sampled from, if any. JAX copies arrays, so they are known by content."""
        whole = self._by_content.get(_digest(sample))
        if whole is None:
            return None
        return self.by_chunk(whole).reshape(-1, *sample.shape[1:]).astype(sample.dtype)


class StandIn(np.ndarray):
    """Sampled rows that repeat each operation on `whole`, the Dask array from which they were taken."""

    whole: Any = None  # It is None if NumPy has made this array in a way that is not followed.
    owner: DaskArguments

    @classmethod
    def of(cls, sample: np.ndarray, whole: Any, owner: DaskArguments) -> "StandIn":
        found = sample.view(cls)
        found.whole = whole
        found.owner = owner
        found.flags.writeable = False
        owner.remember(sample, whole)
        return found

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        return _on_both(getattr(ufunc, method) if method != "__call__" else ufunc, args, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _on_both(function, args, kwargs)

    def __getitem__(self, index: Any) -> Any:
        return _on_both(operator.getitem, (self, index), {})

    @property
    def T(self) -> Any:
        return np.transpose(self)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        return _on_both(lambda array: array.astype(dtype), (self,), {})

    def reshape(self, *shape: Any, **_: Any) -> Any:
        lengths = np.hstack([np.zeros(0, int), *shape]).tolist()
        # A length equal to the sample's number of rows stands for the Dask array's number of rows too.
        return _on_both(lambda a: a.reshape([len(a) if n == len(self) else n for n in lengths]), (self,), {})

    def copy(self, *_: Any, **__: Any) -> Any:
        return self


def _as_method(name: str) -> Callable[..., Any]:
    """Make a method that calls the NumPy function of this name, and skips missing cells as `Incomplete` does."""

    def method(self: StandIn, *args: Any, **kwargs: Any) -> Any:
        axis = args[0] if args else kwargs.get("axis")
        skips_missing = name in conversion.SKIPPING and axis in (0, None) and conversion.has_missing(self)
        function = getattr(np, f"nan{name}" if skips_missing else name)
        return function(self, *args, **kwargs)

    return method


_METHODS = "sum", "prod", "any", "all", "argmin", "argmax", "squeeze", "ravel", "clip", "round"
for _name in (*conversion.SKIPPING, *_METHODS):
    setattr(StandIn, _name, _as_method(_name))


def _on_both(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """Apply a function to the samples and to their Dask arrays. The result is a stand-in if it still has the rows."""
    stand_ins = [leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, StandIn)]

    def call(convert: Callable[[StandIn], Any]) -> Any:
        given, named = jax.tree.map(lambda leaf: convert(leaf) if isinstance(leaf, StandIn) else leaf, (args, kwargs))
        return function(*given, **named)

    sample = call(np.asarray)
    if not isinstance(sample, np.ndarray | np.generic) or any(each.whole is None for each in stand_ins):
        return sample  # If this reaches a prior, a second reading on other rows shows it.
    name = getattr(function, "__name__", "an operation")
    try:
        is_supported = function not in _INEXACT and _dask_has(function)
        whole = call(lambda each: each.whole) if is_supported else None
    except (NotImplementedError, TypeError, ValueError, IndexError):
        whole = None
    if whole is None or not is_lazy(whole):
        raise DataError(
            f"The model applies `{name}` to its Dask data, which Dask cannot do exactly as written. {ADVICE}"
        )
    owner = stand_ins[0].owner
    # A result of unknown size is taken for a selection of rows, unless it holds the distinct values.
    has_rows = owner.num_rows in whole.shape or (np.isnan(whole.size) and function is not np.unique)
    return StandIn.of(np.asarray(sample), whole, owner) if has_rows else owner.summary(whole)


def _dask_has(function: Callable[..., Any]) -> bool:
    """Whether Dask can apply the function lazily. Given a NumPy function that it lacks, it would load all the data."""
    import dask.array as da

    module = getattr(function, "__module__", None) or ""
    library = {"numpy": da, "numpy.linalg": da.linalg}.get(module)
    return not module.startswith("numpy") or hasattr(library, function.__name__) or function in (np.amax, np.amin)


def _pick(blocks: list[np.ndarray], wanted: np.ndarray, start: int) -> list[np.ndarray]:
    """Take one chunk's wanted and unusual rows. Their numbers come first, and then each array's values in them."""
    rows = np.union1d(wanted - start, unusual_rows(blocks))
    return [rows + start, *(block[rows] for block in blocks)]


def _digest(rows: np.ndarray) -> bytes:
    """A digest of the values, whatever their type and layout."""
    values = np.ascontiguousarray(rows, float) + 0.0  # Adding zero turns -0.0 into 0.0.
    # NaN has many bit patterns, so it is replaced by one number that data are unlikely to hold.
    return hashlib.sha1(np.nan_to_num(values, nan=np.pi).data).digest()
