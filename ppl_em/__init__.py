"""EM and variational Bayes EM, derived from the trace of an ordinary NumPyro model.

The names exported here, `ppl_em.models` and `ppl_em.sklearn` are the whole public interface.
"""

import importlib

from ppl_em._preload import models  # noqa: F401
from ppl_em.errors import ConvergenceWarning, DataError, FitError, UnsupportedModel
from ppl_em.families.natural import ExponentialFamily
from ppl_em.likelihood_ratio import likelihood_ratio_test
from ppl_em.methods import EM, NUTS, VBEM, Gibbs, explain
from ppl_em.results.comparison import compare
from ppl_em.results.fit import Fit
from ppl_em.results.loading import load
from ppl_em.results.report_page import report
from ppl_em.selection import Selection, select
from ppl_em.updates.plan import Plan

__all__ = [
    "EM",
    "NUTS",
    "VBEM",
    "ConvergenceWarning",
    "DataError",
    "ExponentialFamily",
    "Fit",
    "FitError",
    "Gibbs",
    "Plan",
    "Selection",
    "UnsupportedModel",
    "compare",
    "explain",
    "likelihood_ratio_test",
    "load",
    "report",
    "select",
]


def __getattr__(name: str) -> object:
    if name != "sklearn":  # It is imported late, as scikit-learn is optional.
        raise AttributeError(f"module 'ppl_em' has no attribute {name!r}")
    return importlib.import_module("ppl_em.sklearn")
