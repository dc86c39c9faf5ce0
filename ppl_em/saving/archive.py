"""A tree of plain values and arrays in one netCDF file. Reading it runs no code from the file."""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ppl_em.backend import memory
from ppl_em.backend.files import replacing
from ppl_em.errors import TooLarge

FORMAT = 5
_VERSION_ATTRIBUTE = "ppl_em_format"
_GROUP = "ppl_em"


class Unstorable(Exception):
    """The message is the type that cannot be stored."""


def write(path: str | os.PathLike[str], tree: Any, groups: dict[str, Any]) -> None:
    """`groups` are xarray datasets for other programs to read."""
    import xarray as xr

    arrays: list[np.ndarray] = []
    arrays.append(np.frombuffer(json.dumps(encode(tree, arrays)).encode(), np.uint8))
    names = [*(f"array_{index}" for index in range(len(arrays) - 1)), "manifest"]
    variables = {name: (f"{name}_size", array) for name, array in zip(names, arrays, strict=True)}
    own = xr.Dataset(variables, attrs={"sha256": _digest(arrays)})
    root = xr.Dataset(attrs={_VERSION_ATTRIBUTE: FORMAT})
    with replacing(path) as temporary:
        xr.DataTree.from_dict({"/": root, _GROUP: own, **groups}).to_netcdf(temporary, engine="h5netcdf")


def read(path: str | os.PathLike[str]) -> tuple[int, Any]:
    """The number of its format, and the tree."""
    import h5netcdf

    Path(path).open("rb").close()  # So that a file that is absent or unreadable gets Python's own error.
    try:
        with h5netcdf.File(os.fspath(path), "r") as file:
            version = file.attrs.get(_VERSION_ATTRIBUTE)
            if is_known := isinstance(version, np.integer) and 1 <= version <= FORMAT:
                group = file[_GROUP]
                names = [*(f"array_{index}" for index in range(len(group.variables) - 1)), "manifest"]
                size = sum(math.prod(group[name].shape) * group[name].dtype.itemsize for name in names)
                _require(size, path)
                arrays, digest = [np.asarray(group[name][...]) for name in names], group.attrs["sha256"]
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


def _require(num_bytes: float, path: str | os.PathLike[str]) -> None:
    """A small file can declare arrays of any size."""
    memory.require(2 * num_bytes / 8, f"Reading {str(path)!r}", "Open it on a larger machine, if you trust its source.")


def _declared_size(value: Any) -> int:
    """In bytes, of the arrays that a manifest describes."""
    if isinstance(value, dict) and "shape" in value:
        return max(abs(math.prod(value["shape"])), len(value.get("values", ()))) * np.dtype(value["dtype"]).itemsize
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return sum(map(_declared_size, parts))


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """As JSON, in which each array is its position in `arrays`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array | complex):
        return _encode_array(value, arrays)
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
    kind = "jax" if isinstance(value, jax.Array) else "scalar" if isinstance(value, np.generic) else "numpy"
    described = {"shape": array.shape, "dtype": array.dtype.str, "kind": kind}
    if is_text or array.size <= 1:
        return described | {"values": array.ravel().tolist()}
    arrays.append(array.ravel().view(np.uint8) if array.dtype == bool else array.ravel())
    return described | {"array": len(arrays) - 1}


def _decode(value: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return value
    if "shape" in value:
        array = np.asarray(arrays[value["array"]] if "array" in value else value["values"], value["dtype"])
        array = array.reshape(value["shape"])
        return jax.device_put(array) if value["kind"] == "jax" else array[()] if value["kind"] == "scalar" else array
    ((kind, items),) = value.items()
    if kind == "times":
        return _decode(items[1], arrays).view(items[0])
    if kind == "complex":
        parts = _decode(items[1], arrays)
        array = parts[..., 0] + 1j * parts[..., 1]
        return jax.device_put(array) if items[0] else array
    if kind == "dict":
        return {_decode(key, arrays): _decode(item, arrays) for key, item in items}
    return range(*items) if kind == "range" else {"list": list, "tuple": tuple}[kind](_decode(i, arrays) for i in items)


def _digest(arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()
