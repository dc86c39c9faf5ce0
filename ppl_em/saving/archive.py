"""A tree of plain values and arrays in one netCDF file. Reading it runs no code from the file."""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ppl_em.backend import memory
from ppl_em.backend.files import replacing
from ppl_em.errors import TooLarge

FORMAT = 8  # The number of the format that is written. docs/architecture.md says when to raise it.
_VERSION_ATTRIBUTE = "ppl_em_format"
_GROUP = "ppl_em"


class Unstorable(Exception):
    """A value cannot be stored. The message names its type."""


def write(path: str | os.PathLike[str], tree: Any, groups: dict[str, Any]) -> None:
    """Write the tree to a file. `groups` are xarray datasets that go beside it, for other programs to read."""
    import xarray as xr

    arrays: list[np.ndarray] = []
    manifest = json.dumps(encode(tree, arrays))
    arrays.append(np.frombuffer(manifest.encode(), np.uint8))
    names = _variable_names(len(arrays))
    variables = {name: (f"{name}_size", array) for name, array in zip(names, arrays, strict=True)}
    own = xr.Dataset(variables, attrs={"sha256": _digest(arrays)})
    root = xr.Dataset(attrs={_VERSION_ATTRIBUTE: FORMAT})
    with replacing(path) as temporary:
        xr.DataTree.from_dict({"/": root, _GROUP: own, **groups}).to_netcdf(temporary, engine="h5netcdf")


def read(path: str | os.PathLike[str]) -> tuple[int, Any]:
    """Return the number of the file's format, and its tree."""
    import h5netcdf

    Path(path).open("rb").close()  # This gives a file that is absent or unreadable Python's own error.
    try:
        with h5netcdf.File(os.fspath(path), "r") as file:
            version = file.attrs.get(_VERSION_ATTRIBUTE)
            is_known = isinstance(version, np.integer) and 1 <= version <= FORMAT
            if is_known:
                group = file[_GROUP]
                names = _variable_names(len(group.variables))
                size = sum(math.prod(group[name].shape) * group[name].dtype.itemsize for name in names)
                _require(size, path)
                arrays = [np.asarray(group[name][...]) for name in names]
                digest = group.attrs["sha256"]
    except TooLarge:
        raise
    except Exception as error:  # HDF5 reports damage under many classes.
        raise ValueError(
            f"{str(path)!r} is not a whole netCDF file: it is truncated, damaged or of another kind ({error}). Copy"
            " it again, or save the fit again."
        ) from None
    if isinstance(version, np.integer) and version > FORMAT:
        raise ValueError(
            f"{str(path)!r} has format {version}, and this release of ppl_em reads up to format {FORMAT}. Upgrade it."
        )
    if not is_known:
        raise ValueError(f"{str(path)!r} is a netCDF file, but not a saved fit. Give a file that Fit.save wrote.")
    if digest != _digest(arrays):
        raise ValueError(f"{str(path)!r} is damaged: its checksum is wrong. Copy it again, or save the fit again.")
    manifest = json.loads(arrays[-1].tobytes())
    _require(_declared_size(manifest), path)
    return int(version), _decode(manifest, arrays)


def _variable_names(count: int) -> list[str]:
    """Return the names of a file's variables. The last is the manifest, which is the tree as JSON."""
    return [*(f"array_{index}" for index in range(count - 1)), "manifest"]


def _require(num_bytes: float, path: str | os.PathLike[str]) -> None:
    """Check that the arrays would fit in memory, since a small file can declare arrays of any size."""
    memory.require(2 * num_bytes / 8, f"Reading {str(path)!r}", "Open it on a larger machine, if you trust its source.")


def _declared_size(value: Any) -> int:
    """Return the size in bytes of the arrays that a manifest describes."""
    if isinstance(value, dict) and "shape" in value:
        num_cells = max(abs(math.prod(value["shape"])), len(value.get("values", ())))
        return num_cells * np.dtype(value["dtype"]).itemsize
    if isinstance(value, dict):
        return sum(map(_declared_size, value.values()))
    if isinstance(value, list):
        return sum(map(_declared_size, value))
    return 0


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return the value in JSON's types. Its arrays are appended to `arrays`, and stand as their positions there."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array | complex):
        return _encode_array(value, arrays)
    if isinstance(value, scipy.sparse.csr_array):
        return {"sparse": encode((value.data, value.indices, value.indptr, list(map(int, value.shape))), arrays)}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if type(value) is dict:
        return {"dict": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}
    if type(value) in (list, tuple):
        return {type(value).__name__: [encode(item, arrays) for item in value]}
    raise Unstorable(type(value).__name__)


def _encode_array(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise Unstorable("random key")
    array = np.asarray(value)
    is_plain = array.dtype == object and all(v is None or type(v) in (str, int, float, bool) for v in array.flat)
    is_text = array.dtype.kind == "U" or is_plain
    if array.dtype.kind in "Mm":
        return {"times": [array.dtype.str, _encode_array(array.view(np.int64), arrays)]}
    if array.dtype.kind == "c":
        parts = np.stack([array.real, array.imag], -1)
        return {"complex": [isinstance(value, jax.Array), _encode_array(parts, arrays)]}
    if array.dtype.kind not in "biuf" and not is_text:
        raise Unstorable(f"array of {array.dtype}")
    if isinstance(value, jax.Array):
        kind = "jax"
    elif isinstance(value, np.generic):
        kind = "scalar"
    else:
        kind = "numpy"
    described = {"shape": array.shape, "dtype": array.dtype.str, "kind": kind}
    if is_text or array.size <= 1:  # These go in the manifest itself.
        return described | {"values": array.ravel().tolist()}
    arrays.append(array.ravel().view(np.uint8) if array.dtype == bool else array.ravel())
    return described | {"array": len(arrays) - 1}


def _decode(value: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return value
    if "shape" in value:
        return _decode_array(value, arrays)
    ((kind, items),) = value.items()
    if kind == "times":
        dtype, ticks = items
        return _decode(ticks, arrays).view(dtype)
    if kind == "complex":
        is_jax, encoded = items
        parts = _decode(encoded, arrays)
        array = np.ascontiguousarray(parts).view(np.result_type(parts, 1j))[..., 0]
        return jax.device_put(array) if is_jax else array
    if kind == "sparse":
        *parts, shape = _decode(items, arrays)
        matrix = scipy.sparse.csr_array(tuple(parts), tuple(shape))
        matrix.check_format()  # SciPy's own code trusts the indices.
        return matrix
    if kind == "dict":
        return {_decode(key, arrays): _decode(item, arrays) for key, item in items}
    if kind == "range":
        return range(*items)
    container = {"list": list, "tuple": tuple}[kind]
    return container(_decode(item, arrays) for item in items)


def _decode_array(described: dict[str, Any], arrays: list[np.ndarray]) -> Any:
    cells = arrays[described["array"]] if "array" in described else described["values"]
    array = np.asarray(cells, described["dtype"]).reshape(described["shape"])
    if described["kind"] == "jax":
        return jax.device_put(array)
    if described["kind"] == "scalar":
        return array[()]
    return array


def _digest(arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()
