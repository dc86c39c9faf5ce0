"""Look for wrong fits, in JAX's default float32: `sweeps.py [sweep] [case ...]`.

The sweeps are distributions, structures, methods, programs and units.
A fit is right if stock NumPyro gives its objective, and nothing higher nearby. A crash counts as wrong.
"""

import multiprocessing
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import distributions_in_structures
import every_distribution
import every_method
import pytest
from random_programs import assert_units_do_not_matter, random_program, random_regression
from reference import KEY, assert_is_a_maximum, watch_for_falls

import ppl_em as em
from ppl_em.backend import runtime

watch_for_falls()

REFUSALS = em.UnsupportedModel, em.DataError, em.FitError


def is_an_excuse(warning):
    """Whether it says that the objective may be inexact or not the best. A degenerate fit must still be an optimum."""
    text = str(warning.message)
    is_a_bound = text.startswith("A variational factor stands for")
    return is_a_bound or (warning.category is em.ConvergenceWarning and "is degenerate" not in text)


def outcome(work):
    """One of right, refused, warned and wrong, and what was said."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            work()
        except REFUSALS as error:
            return "refused", str(error)
        except (Exception, pytest.fail.Exception) as error:
            doubts = [str(each.message) for each in seen if is_an_excuse(each)]
            is_told = doubts and isinstance(error, AssertionError)
            return ("warned", doubts[0]) if is_told else ("wrong", traceback.format_exc(-2))
    return "right", " ".join(str(each.message) for each in seen if each.category is em.ConvergenceWarning)


def program(seed):
    model, args, twin, description = random_program(int(seed))
    method = em.EM(model, num_starts=3, progress_bar=False)
    return {f"{seed} ({description})": outcome(lambda: assert_is_a_maximum(twin, (), method.run(KEY, *args)))}


def units(seed):
    regression = random_regression(int(seed))
    return {f"{seed} ({regression.description})": outcome(lambda: assert_units_do_not_matter(regression))}


def distribution(name):
    def check(use):
        model, args = use(name)
        fit = em.EM(model, num_starts=3, progress_bar=False).run(KEY, *args)
        assert_is_a_maximum(model, args, fit)
        fit.to_arviz(num_samples=10)

    uses = {"likelihood": every_distribution.as_likelihood, "prior": every_distribution.as_prior}
    return {f"{name} as a {role}": outcome(lambda use=use: check(use)) for role, use in uses.items()}


def structures(name):
    def check(use):
        distributions_in_structures.assert_is_fitted(use(name))

    uses = distributions_in_structures.uses(name)
    return {f"{name} {use.__name__}": outcome(lambda use=use: check(use)) for use in uses}


def methods(name):
    case, found, fits = every_method.CASES[name], {}, {}
    for label, method in every_method.METHODS.items():
        found[f"{name}, {label}"] = outcome(lambda m=method, k=label: fits.update({k: m(case).run(KEY, *case.args)}))
    with tempfile.TemporaryDirectory() as folder:
        for label, fit in fits.items():
            checks = every_method.checks(fit, case, Path(folder))
            found |= {f"{name}, {label}, {member}": outcome(check) for member, check in checks.items()}
    return found


SWEEPS = {
    "distributions": (distribution, sorted(every_distribution.DISTRIBUTIONS)),
    "structures": (structures, sorted(every_distribution.DISTRIBUTIONS)),
    "methods": (methods, list(every_method.CASES)),
    "programs": (program, range(2000)),
    "units": (units, range(100)),
}

if __name__ == "__main__":
    totals = Counter()
    for sweep in sys.argv[1:2] or SWEEPS:
        work, cases = SWEEPS[sweep]
        counts = Counter()
        # A worker is renewed, as it keeps all that it has compiled.
        with multiprocessing.get_context("spawn").Pool(runtime.num_cores(), maxtasksperchild=10) as pool:
            for found in pool.imap_unordered(work, sys.argv[2:] or cases):
                for case, (verdict, said) in found.items():
                    counts[verdict] += 1
                    print(f"{verdict}: {case} {said}", file=sys.stderr, flush=True)
        print(f"{sweep}:", ", ".join(f"{counts[each]} {each}" for each in ("right", "refused", "warned", "wrong")))
        totals += counts
    sys.exit(totals["wrong"] > 0)
