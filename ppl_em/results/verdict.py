"""What a reader must know of a fit before any number, in plain words."""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from ppl_em.engine.scoring import Scorer
from ppl_em.results.approximations import EMPTY_ROWS
from ppl_em.results.clusters import Clusters
from ppl_em.results.comparison import Entry
from ppl_em.results.refinement import Refined

_MAX_R_HAT = 1.05
_LEAST_ESS = 100
_MAX_MEAN_ERROR = 0.3
_SPREADS = 0.85, 1.2


class Finding(NamedTuple):
    question: str
    level: Literal["good", "unknown", "bad"]
    answer: str


def findings(entry: Entry, clusters: Clusters, reference: Entry, unchecked: str) -> list[Finding]:
    """`unchecked` says why there is no trusted reference, if there is none."""
    return [
        Finding("Did it converge?", *_convergence(entry)),
        Finding("Did the starts agree?", *_agreement(entry)),
        Finding("Are the components in use and distinct?", *_components(entry, clusters)),
        Finding("Can the intervals be trusted?", *_intervals(entry, reference, unchecked)),
    ]


def doubts(entry: Entry) -> list[str] | None:
    """Reasons not to take it for the exact posterior, or None if it does not claim to be."""
    if isinstance(entry.approximation, Refined):
        return entry.approximation.doubts
    if not entry.chains:
        return None
    (r_hat, ess), divergences = entry.mixing, entry.chains.num_divergences
    checks = {
        f"The chains disagree, with an R-hat of {r_hat:.2f}. Run them for longer.": not r_hat <= _MAX_R_HAT,
        f"The draws are worth only {ess:.0f} independent ones. Draw more.": ess < _LEAST_ESS,
        f"{divergences} transitions diverged, so the draws may be biased.": divergences > 0,
    }
    return [text for text, failed in checks.items() if failed]


_Answer = tuple[Literal["good", "unknown", "bad"], str]


def _convergence(entry: Entry) -> _Answer:
    if entry.chains:
        r_hat, ess = entry.mixing
        figures = f"The largest R-hat is {r_hat:.3f}, and the least effective sample size is {ess:,.0f}."
        return ("good", f"Yes. {figures}") if r_hat <= _MAX_R_HAT else ("bad", f"No. {figures}")
    fitted = entry.approximation.source if isinstance(entry.approximation, Refined) else entry.approximation
    if fitted.solution.converged if hasattr(fitted, "solution") else entry.fit.converged:
        return "good", f"Yes, after {fitted.num_steps:,} passes over the data."
    return "bad", f"No. It was stopped after {fitted.num_steps:,} passes. Raise max_steps."


def _agreement(entry: Entry) -> _Answer:
    agreed, made = entry.fit.num_agreeing_starts, entry.fit.num_starts
    failures = Counter(start.failure for start in entry.approximation.starts if start.failure).most_common(1)
    failed = "".join(f" In {count}, {reason}." for reason, count in failures)
    if made < 2:
        level: Literal["good", "unknown"] = "unknown" if any(t.choices for t in entry.program.tables) else "good"
        return level, "There was one start." if made else "No starts were recorded."
    if agreed < 2:
        return "bad", f"No. Only 1 of {made} reached this optimum, so a better one may exist. Raise num_starts.{failed}"
    return "good", f"Yes. {agreed} of {made} reached this optimum.{failed}"


def _components(entry: Entry, clusters: Clusters) -> _Answer:
    table = clusters.whole
    if table.num_reported == 1:
        return "good", "The model has only one."
    sizes = clusters.shares * table.total_frequency
    if not table.whole and len(clusters.rows) < table.total_frequency and clusters.responsibilities.sum(0).min() < 5:
        # A sample cannot tell a rare component from an empty one.
        sizes = table.reported(Scorer(entry.program).sizes(entry.program.main, entry.params))
    faults = [f"components {i} and {j} are nearly the same" for i, j in clusters.duplicates[:4]]
    if len(empty := np.flatnonzero(sizes < EMPTY_ROWS)):
        listed = ", ".join(map(str, empty[:12])) + " and more" * (len(empty) > 12)
        faults.insert(0, f"component {listed} is empty" if len(empty) == 1 else f"components {listed} are empty")
    if faults:
        return "bad", f"No: {'; '.join(faults)}. Fewer components would do."
    return "good", f"Yes. The smallest of the {len(sizes)} holds about {sizes.min():,.0f} rows."


def _intervals(entry: Entry, reference: Entry, unchecked: str) -> _Answer:
    if entry.no_draws:
        return "unknown", f"It has none. {entry.no_draws}"
    if own := doubts(entry):
        return "bad", f"No. {' '.join(own)}"
    if own is not None and (entry is reference or doubts(reference) != []):
        k = entry.fit.pareto_k
        return "good", "Yes. No transition diverged." if k is None else f"Yes. Pareto k is {k:.2f}, under 0.7."
    errors = entry.errors_against(reference)
    error, least, most = errors["max_mean_error"], errors["min_sd_ratio"], errors["max_sd_ratio"]
    if doubts(reference) != [] or np.isnan(error):
        if own is not None:
            return "good", "Yes, by its own diagnostics."
        return "unknown", f"Not checked. {unchecked or 'Add a refined fit or a NUTS fit of the same model.'}"
    figures = (
        f"Against {reference.name}, its standard deviations are {least:.2f} to {most:.2f} times as large, and its"
        f" estimates are within {error:.2f} of a standard deviation."
    )
    if least < _SPREADS[0] or most > _SPREADS[1] or error > _MAX_MEAN_ERROR:
        fault = "too narrow" if least < _SPREADS[0] else "too wide" if most > _SPREADS[1] else "off centre"
        return "bad", f"No, some are {fault}. {figures} Take intervals from {reference.name}."
    return "good", f"Yes. {figures}"
