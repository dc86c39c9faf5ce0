"""Which code reads models here. The same code always reads a model in the same way, and other code may not."""

import functools
import hashlib
from pathlib import Path

import jax
import numpyro


@functools.cache
def fingerprint() -> str:
    """A digest of the package's source and of the versions of JAX and NumPyro.

    Unlike a version number, it changes without anyone having to notice that some model is now read otherwise.
    """
    digest = hashlib.sha256(f"{jax.__version__} {numpyro.__version__}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
