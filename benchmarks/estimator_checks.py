"""scikit-learn's own checks of `Mixture`. Each fits data of a new shape, so together they compile for minutes."""

import sys
import warnings
from collections import Counter

from sklearn.utils.estimator_checks import check_estimator

import ppl_em as em
from ppl_em.sklearn import Mixture

_OF_CLASSIFIERS = "It takes whatever has predict_proba for a classifier, and reads tags that only those have."
EXCEPTIONS = {"check_estimator_sparse_array": _OF_CLASSIFIERS, "check_estimator_sparse_matrix": _OF_CLASSIFIERS}

if __name__ == "__main__":
    warnings.simplefilter("ignore", em.ConvergenceWarning)  # The checks' data are tiny, tied and constant.
    results = check_estimator(Mixture(), expected_failed_checks=EXCEPTIONS, on_fail=None, on_skip=None)
    for result in (each for each in results if each["status"] != "passed"):
        print(f"{result['status']}: {result['check_name']}: {result['exception']}")
    print(counts := Counter(result["status"] for result in results))
    sys.exit(counts["failed"] > 0)
