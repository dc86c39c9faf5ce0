"""What must be imported first: JAX and NumPyro before any of their submodules, and then `ppl_em.models`.

ArviZ 1.x leaves JAX and NumPyro as lazy modules. Importing a submodule of one runs that submodule twice, which breaks
`numpyro.factor`. Asking the package for an attribute first does not.
"""

import importlib.util
import sys
from pathlib import Path
from typing import Any

import jax
import numpyro

VERSIONS = jax.__version__, numpyro.__version__  # Asking for these attributes finishes any lazy import.


def _load_models() -> Any:
    """Import `ppl_em.models`. In a checkout, its folder lies beside this package and not inside it."""
    beside = Path(__file__).parents[1] / "models" / "__init__.py"
    if (Path(__file__).parent / "models").is_dir() or not beside.is_file():
        return importlib.import_module("ppl_em.models")
    spec = importlib.util.spec_from_file_location("ppl_em.models", beside)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    spec.loader.exec_module(module)
    return module


models = _load_models()
