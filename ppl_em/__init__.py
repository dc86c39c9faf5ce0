"""EM and variational Bayes EM, derived from the trace of an ordinary NumPyro model.

The names exported here, and `ppl_em.models`, are the whole public interface.
"""

import importlib.util
import sys
from pathlib import Path

from ppl_em import _preload  # noqa: F401
from ppl_em.derive.plan import Plan
from ppl_em.errors import ConvergenceWarning, DataError, FitError, UnsupportedModel
from ppl_em.families.natural import ExponentialFamily
from ppl_em.methods import EM, NUTS, VBEM, explain
from ppl_em.results.comparison import compare
from ppl_em.results.fit import Fit, load
from ppl_em.results.reporting import report
from ppl_em.selection import Selection, select

__all__ = [
    "EM",
    "NUTS",
    "VBEM",
    "ConvergenceWarning",
    "DataError",
    "ExponentialFamily",
    "Fit",
    "FitError",
    "Plan",
    "Selection",
    "UnsupportedModel",
    "compare",
    "explain",
    "load",
    "report",
    "select",
]


def _load_models() -> object:
    """In a checkout, `models/` lies beside this package and not inside it."""
    beside = Path(__file__).parents[1] / "models" / "__init__.py"
    if (Path(__file__).parent / "models").is_dir() or not beside.is_file():
        return importlib.import_module("ppl_em.models")
    spec = importlib.util.spec_from_file_location("ppl_em.models", beside)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


models = _load_models()
