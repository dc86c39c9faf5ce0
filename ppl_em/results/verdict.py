"""What a reader must know of a fit before any number, in plain words."""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ppl_em.checks import components
from ppl_em.errors import quoted
from ppl_em.posterior.approximations import Sampled
from ppl_em.posterior.chains import MAX_R_HAT
from ppl_em.posterior.collapsed.with_effects import WithEffects
from ppl_em.posterior.routes import route_of
from ppl_em.results.blends import FitWithBlends
from ppl_em.results.comparison import Entry
from ppl_em.results.quantities import has_assignments

_MAX_MEAN_ERROR = 0.3  # In the reference's standard deviations.
_MIN_SD_RATIO = 0.85  # Intervals are too narrow if a standard deviation is a smaller multiple of the reference's.
_MAX_SD_RATIO = 1.2  # Intervals are too wide if one is a larger multiple.


class Answer(NamedTuple):
    """One fit's answer to one question."""

    level: Literal["good", "unknown", "bad"]
    text: str
    detail: str = ""  # What differs between fits that have the same answer.


class Finding(NamedTuple):
    """One answer to a question, with the fits that give it."""

    level: str
    text: str
    details: dict[str, str]  # Each fit's `Answer.detail`, by the fit's name.


def findings(entries: list[Entry], reference: Entry, unchecked: str) -> dict[str, list[Finding]]:
    """Return each question's distinct answers. `unchecked` says why there is no trusted reference, if there is none."""
    questions: dict[str, Callable[[Entry], Answer | None]] = {
        "Did it converge?": _convergence,
        "Did the starts agree?": _agreement,
        "Are the components sound?": _components,
        "Do the data determine the parameters?": _identification,
        "Are the effects integrated out accurately?": _integration,
        "Can the intervals be trusted?": lambda entry: _intervals(entry, reference, unchecked),
    }
    found: dict[str, dict[tuple[str, str], Finding]] = {}
    for (question, ask), entry in itertools.product(questions.items(), entries):
        answer = ask(entry)
        if answer is None:  # The question does not apply to this model.
            continue
        level, text, detail = answer
        finding = found.setdefault(question, {}).setdefault((level, text), Finding(level, text, {}))
        finding.details[entry.name] = detail
    return {question: list(answers.values()) for question, answers in found.items()}


def doubts(entry: Entry) -> list[str] | None:
    """Return the reasons not to take a fit for the exact posterior, or None if it does not claim to be."""
    if not isinstance(entry.approximation, Sampled):
        return None
    return entry.approximation.doubts or entry.mixing.doubts


def _convergence(entry: Entry) -> Answer:
    if entry.chains:
        r_hat, ess = entry.mixing.worst
        detail = f"largest R-hat {r_hat:.3f}, least effective sample size {ess:,.0f}"
        return Answer("good", "Yes.", detail) if r_hat <= MAX_R_HAT else Answer("bad", "No.", detail)
    detail = f"{entry.approximation.num_steps:,} passes"
    if entry.fit.converged:
        return Answer("good", "Yes.", detail)
    return Answer("bad", "No. It was stopped early. Raise max_steps.", detail)


def _agreement(entry: Entry) -> Answer:
    agreed = entry.fit.num_agreeing_starts
    made = entry.fit.num_starts
    failures = Counter(start.failure for start in entry.approximation.starts if start.failure)
    failed = ""
    if failures:
        reason, _ = failures.most_common(1)[0]
        failed = f" In some, {reason}."
    if made < 2:
        has_labels = has_assignments(entry.program) or isinstance(entry.fit, FitWithBlends)
        text = "There was one start." if made else "No starts were recorded."
        return Answer("unknown" if has_labels else "good", text)
    if agreed < 2:
        return Answer("bad", f"No, so a better optimum may exist. Raise num_starts.{failed}", f"1 of {made}")
    return Answer("good", f"Yes.{failed}", f"{agreed} of {made}")


def _components(entry: Entry) -> Answer | None:
    if not has_assignments(entry.program) or isinstance(entry.fit, FitWithBlends):
        return None
    faults = [*components.faults(entry.approximation, entry.params), *entry.outcome.faults_of_identification]
    if faults:
        return Answer("bad", f"No: {' Also, '.join(map(str, faults))}")
    has_one = all(table.num_components == 1 for table in entry.program.tables)
    return Answer("good", "The model has only one." if has_one else "Yes.")


def _identification(entry: Entry) -> Answer | None:
    if isinstance(entry.fit, FitWithBlends):
        if entry.outcome.faults:
            return Answer("bad", f"No: {' Also, '.join(map(str, entry.outcome.faults))}")
        return Answer("unknown", "Not checked for topics. See whether several starts agree.")
    if has_assignments(entry.program):  # The answer about the components then covers this.
        return None
    faults = [str(each) for each in entry.outcome.faults_of_identification]
    if vanished := entry.approximation.vanished:
        faults.append(f"the variance that is set by {quoted(vanished)} is best at zero.")
    if faults:
        return Answer("bad", f"No: {' Also, '.join(faults)}")
    if entry.outcome.is_unexamined:
        return Answer("unknown", "Not checked, as the fit is too large.")
    return Answer("good", "Yes.") if entry.fit.converged else Answer("unknown", "Not checked, as it did not converge.")


def _integration(entry: Entry) -> Answer | None:
    approximation = entry.approximation
    if entry.program.is_scored_at_params:
        return Answer("unknown", "By a bound, so the log likelihood and the elpd are too low by an unknown amount.")
    if approximation.inexact_sums and not has_assignments(entry.program):
        return Answer("bad", f"No. {' '.join(approximation.inexact_sums)}")
    fitted = approximation.inner if isinstance(approximation, WithEffects) else approximation
    is_by_laplace = route_of(fitted.program).is_by_laplace
    if is_by_laplace is None:
        return None
    if not is_by_laplace:
        return Answer("good", "Yes, exactly.")
    if approximation.is_sampled:
        return Answer("good", "Yes. The draws correct Laplace's approximation.")
    return Answer("good", "Yes. The error of Laplace's approximation is too small to matter.")


def _intervals(entry: Entry, reference: Entry, unchecked: str) -> Answer:
    if entry.no_draws:
        return Answer("unknown", f"It has none. {entry.no_draws}")
    if own := doubts(entry):
        return Answer("bad", f"No. {' '.join(own)}")
    errors = entry.errors_against(reference)
    if entry is reference or doubts(reference) != [] or np.isnan(errors["max_mean_error"]):
        if own is not None:
            return Answer("good", "Yes.", "by its own diagnostics")
        return Answer("unknown", f"Not checked. {unchecked or 'Add a fit of the same model by Gibbs, refine or NUTS.'}")
    if errors["min_sd_ratio"] < _MIN_SD_RATIO:
        fault = "too narrow"
    elif errors["max_sd_ratio"] > _MAX_SD_RATIO:
        fault = "too wide"
    elif errors["max_mean_error"] > _MAX_MEAN_ERROR:
        fault = "off centre"
    else:
        return Answer("good", "Yes.", f"as those of {reference.name}")
    return Answer("bad", f"No. Take intervals from {reference.name}.", f"some are {fault}")
