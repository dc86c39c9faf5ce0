"""One HTML file that opens offline."""

import base64
import importlib.resources
import io
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays, in_float64
from ppl_em.backend.files import replacing
from ppl_em.errors import FitError, UnsupportedModel
from ppl_em.posterior import refinement
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.routes import route_of
from ppl_em.posterior.solved import Solved
from ppl_em.reading.other_rows import have_same_rows
from ppl_em.results import comparison, verdict
from ppl_em.results.blends import FitWithBlends
from ppl_em.results.clusters import Clusters
from ppl_em.results.comparison import Entry
from ppl_em.results.fit import Fit
from ppl_em.results.quantities import has_assignments
from ppl_em.results.replicates import observed_and_replicated, whole_and_replicated
from ppl_em.results.report_checks import Residuals, criteria_of, residuals_of
from ppl_em.results.report_scalars import scalars_to_show, tables_of_estimates, varying_draws
from ppl_em.results.selected import Selection
from ppl_em.updates.plan import Explanation

_MAX_SUMMARY_ROWS = 40  # Scalars in a table of estimates.
_MAX_PANELS = 12  # Scalars whose posteriors are overlaid.
_MAX_TRACES = 6  # Scalars whose chains are drawn.
_MAX_PICTURED_FITS = 6  # Fits, or sets of alike fits, that get pictures of their own.
_MAX_OVERLAID_FITS = 10  # Fits whose posteriors are overlaid.
_MAX_TRACE_POINTS = 2000  # About how many draws of all chains a trace shows.
_MAX_MOVED_SHARE = 0.05  # The share of the rows that may change component between fits that share their pictures.
# Beyond these, checking the intervals unasked would take more than seconds.
_MAX_CHECKED_CELLS = 1_000_000
_MAX_CHECKED_PARAMS = 150
_DRAWS_FOR_CHECK = 4000  # This is the default of `Fit.refine`.


@dataclass
class _Clustering:
    """Fits that found the same components, and so share their pictures. A picture is a data URL."""

    entries: list[Entry]
    clusters: Clusters | None  # Effects that are integrated out together leave no rows to sample.
    pictures: dict[str, str] = field(default_factory=dict)
    residuals: Residuals | None = None
    no_predictive: str = ""  # Why there is no predictive check, if the model cannot be sampled.

    @property
    def name(self) -> str:
        return ", ".join(str(entry.name) for entry in self.entries)


@in_float64
def report(
    fits: Fit | Selection | Mapping[str, Any], path: str | os.PathLike[str], reference: str | None = None
) -> Path:
    """Write a verdict on the fits, with their estimates, diagnostics and plots, as one self-contained HTML file.

    If no fit is refined or sampled, a small one is refined here, to learn whether its intervals can be trusted.

    Args:
        fits: As for `compare`, or one fit, or the result of `select`, whose table is then shown with its best fit.
        path: The file to write, which is returned.
        reference: As for `compare`.
    """
    import jinja2

    from ppl_em.results import arviz_plots

    selection = fits if isinstance(fits, Selection) else None
    if isinstance(fits, Selection):
        fits = fits.best
    with replacing(path) as temporary:
        entries = comparison.entries_of({fits.__outcome__.method: fits} if isinstance(fits, Fit) else fits)
        checks, unchecked = _checks(entries) if reference is None else ([], "")
        chosen = comparison.aligned_with_reference(entries + checks, reference)
        clusterings = _clusterings(entries)
        with arviz_plots.unseen():
            for clustering in clusterings[:_MAX_PICTURED_FITS]:
                _add_pictures(clustering, chosen)
            effects = {entry.name: _effect_pictures(entry) for entry in entries[:_MAX_PICTURED_FITS]}
            choice = selection and _encoded(selection.plot(_new_axes()).figure)
            overlay = _overlay(entries + checks, chosen)
            traces = {entry.name: _traces(entry) for entry in entries[:_MAX_PICTURED_FITS] if _has_traces(entry)}
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        environment.filters["number"] = _number
        template = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
        page = environment.from_string(template).render(
            findings=verdict.findings(entries, chosen, unchecked),
            num_fits=len(entries),
            selection=selection,
            choice=choice,
            criteria={} if selection else criteria_of(entries),
            estimates=tables_of_estimates(entries + checks, _MAX_SUMMARY_ROWS),
            solutions=clusterings,
            effects=effects,
            has_components=any(has_assignments(entry.program) for entry in entries),
            plans=_plans(entries),
            entries=entries + checks,
            reference=chosen,
            table=comparison.table_of(entries + checks, chosen),
            overlay=overlay,
            traces=traces,
            max_summary_rows=_MAX_SUMMARY_ROWS,
        )
        temporary.write_text(page, "utf-8", "replace")
    return Path(path)


def _checks(entries: list[Entry]) -> tuple[list[Entry], str]:
    """Refine the last fit, to judge the others by, unless one of them already has exact draws.

    Return a list that holds the refined fit or is empty, and the reason if no trusted reference results.
    """
    all_doubts = [verdict.doubts(entry) for entry in entries]
    doubts_of_exact_fits = [doubts for doubts in all_doubts if doubts is not None]
    if doubts_of_exact_fits:
        reason = "The fit that should be exact is not reliable." if all(doubts_of_exact_fits) else ""
        return [], reason
    entry = entries[-1]
    if entry.program.cells_per_pass > _MAX_CHECKED_CELLS or entry.program.num_coordinates > _MAX_CHECKED_PARAMS:
        return [], "At this size a check takes time. Add fit.refine(key) or a Gibbs fit to the report."
    if isinstance(fitted := entry.approximation.without_bootstrap, Solved) and fitted.on_a_boundary:
        return [], "With spare components a check takes time. Add fit.refine(key) or a Gibbs fit to the report."
    try:
        refined = refinement.refine(entry.approximation, np.random.default_rng(0), _DRAWS_FOR_CHECK)
    except (FitError, UnsupportedModel) as error:
        return [], str(error)
    if refined.was_interrupted:
        raise KeyboardInterrupt
    if refined.doubts:
        return [], " ".join(refined.doubts)
    outcome = Outcome(f"{entry.outcome.method}, {refined.method}", refined, True, np.nan)
    return [Entry(f"{entry.name}, refined", Fit(outcome))], ""


def _clusterings(entries: list[Entry]) -> list[_Clustering]:
    found: list[_Clustering] = []
    for entry in entries:
        has_clusters = entry.program.keeps_rows and not isinstance(entry.fit, FitWithBlends)
        clusters = Clusters(entry.approximation, entry.params) if has_clusters else None
        for earlier in found:
            if _belongs_with(earlier, entry, clusters):
                earlier.entries.append(entry)
                break
        else:
            found.append(_Clustering([entry], clusters))
    return found


def _belongs_with(earlier: _Clustering, entry: Entry, clusters: Clusters | None) -> bool:
    first = earlier.entries[0]
    if not entry.shared_with(first):
        return False
    if clusters and earlier.clusters:
        return _agree(clusters, earlier.clusters)
    have_no_rows = clusters is None and earlier.clusters is None
    return have_no_rows and entry.params.keys() == first.params.keys() and have_same_rows(entry.program, first.program)


def _agree(first: Clusters, second: Clusters) -> bool:
    """Whether both have the same rows, and give nearly all of them the same components."""
    if not np.array_equal(first.values, second.values, equal_nan=True) or first.shares.shape != second.shares.shape:
        return False
    moved_share = np.abs(first.responsibilities - second.responsibilities).sum(1).mean() / 2
    return bool(moved_share < _MAX_MOVED_SHARE)


def _add_pictures(clustering: _Clustering, reference: Entry) -> None:
    from ppl_em.results import arviz_plots, check_plots, plots

    pictures = clustering.pictures
    clusters = clustering.clusters
    with_starts = [entry for entry in clustering.entries if entry.approximation.starts]
    if with_starts:
        ax = _new_axes()
        plots.starts(ax, with_starts[0].approximation.starts)
        pictures["starts"] = _encoded(ax.figure)
    if isinstance(fit := clustering.entries[0].fit, FitWithBlends):
        fit = reference.fit if reference in clustering.entries else fit
        pictures["topics"] = _encoded(fit.plot(ax=_new_axes()).figure)
        clustering.no_predictive = "For topics, use the posterior_predictive of to_arviz."
        return
    if clusters and clusters.names:
        pictures["components"] = _encoded(plots.components(clusters, None, _new_axes()).figure)
    clustering.residuals = residuals_of(clustering.entries[0])
    if clustering.residuals.by_site:
        pictures["residuals"] = _encoded(check_plots.quantiles(clustering.residuals.by_site))
    # A fit with draws is preferred, and then the reference.
    entry = max(clustering.entries, key=lambda entry: (bool(entry.draws), entry is reference))
    try:
        observed, replicated = _predictive_check(entry, clusters)
    except UnsupportedModel as error:
        clustering.no_predictive = f"The model cannot be sampled. {error}"
        return
    if observed:
        is_discrete = all(values.dtype.kind == "i" for values in observed.values())
        draw = plots.frequencies if is_discrete else arviz_plots.predictive
        pictures["predictive"] = _encoded(draw(observed, replicated))


def _predictive_check(entry: Entry, clusters: Clusters | None) -> tuple[HostArrays, HostArrays]:
    if clusters is None:
        return whole_and_replicated(entry.approximation)
    if not clusters.names:
        return {}, {}
    draws = entry.draws or {name: value[None] for name, value in entry.params.items()}
    return observed_and_replicated(entry.program, clusters, draws)


def _effect_pictures(entry: Entry) -> list[tuple[str, str]]:
    """Return the name and the picture of each of the fit's signals, states and effects."""
    from ppl_em.results.effect_plots import EffectPlots

    if isinstance(entry.fit, FitWithBlends):
        return []
    plots = EffectPlots(NamedLatents(entry.approximation))
    found = []
    for quantity, column in plots.columns_to_report():
        ax = plots.draw(quantity, column, _new_axes())
        found.append((quantity.column_names[column], _encoded(ax.figure)))
    return found


def _new_axes() -> Any:
    from matplotlib.figure import Figure

    return Figure((5.4, 3.7), layout="constrained").subplots()


def _has_traces(entry: Entry) -> bool:
    """Whether the fit has Markov chains. Reweighted draws are independent, so their order shows nothing."""
    return entry.chains is not None and "diverging" in entry.chains.diagnostics


def _traces(entry: Entry) -> str | None:
    from ppl_em.results import arviz_plots

    if not entry.chains:
        return None
    scalars = varying_draws(entry, scalars_to_show(entry, _MAX_TRACES))
    if not scalars:
        return None
    diverging = entry.chains.diagnostics["diverging"].astype(bool)
    step = max(diverging.size // _MAX_TRACE_POINTS, 1)
    kept = np.arange(0, diverging.shape[1], step)
    thinned = {name: each[:, kept] for name, each in scalars.items()}
    # A kept draw is marked if it diverged, or any of those that were dropped after it.
    return _encoded(arviz_plots.traces(thinned, np.logical_or.reduceat(diverging, kept, 1)))


def _overlay(entries: list[Entry], reference: Entry) -> str | None:
    from ppl_em.results import arviz_plots

    if not reference.draws:
        reference = next((entry for entry in entries if entry.draws), entries[0])
    shown = scalars_to_show(reference, _MAX_PANELS)
    sites = {site for site, _ in shown}
    fits = {}
    for entry in entries[:_MAX_OVERLAID_FITS]:
        if entry.draws and sites <= set(entry.shared_with(reference)):
            fits[entry.name] = varying_draws(entry, shown)
    names = [name for name in varying_draws(reference, shown) if all(name in scalars for scalars in fits.values())]
    if not (names and fits):
        return None
    # Each fit's draws are pooled as one chain, and repeated to the length of the longest.
    longest = max(each.size for scalars in fits.values() for each in scalars.values())
    pooled = {}
    for fit, scalars in fits.items():
        pooled[fit] = {name: np.resize(scalars[name], (1, longest)) for name in names}
    return _encoded(arviz_plots.posteriors(pooled))


def _plans(entries: list[Entry]) -> list[tuple[list[str], Explanation]]:
    """Return each distinct plan, with the names of the fits that it serves.

    Of plans that give the same updates, the longest is kept, as it names the most posteriors.
    """
    by_updates: dict[Any, list[tuple[str, Explanation]]] = {}
    for entry in entries:
        plan = _plan(entry)
        updates = tuple((line.site, line.update) for line in plan.lines)
        by_updates.setdefault((plan.tables, updates), []).append((entry.name, plan))
    found = []
    for alike in by_updates.values():
        names, plans = zip(*alike, strict=True)
        longest = max(plans, key=lambda each: len(str(each.plan())))
        found.append((list(names), longest))
    return found


def _plan(entry: Entry) -> Explanation:
    fitted = getattr(entry.approximation, "original", entry.approximation)
    return route_of(entry.program).explanation(fitted.derivation)


def _encoded(figure: Any) -> str:
    """Return the figure as the data URL of an SVG.

    Names stay text, so that the browser's fonts show any script. Lines become pixels, to bound the size.
    """
    import matplotlib

    for ax in figure.axes:
        for artist in [*ax.lines, *ax.collections, *ax.patches]:
            artist.set_rasterized(True)
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _number(value: Any, pattern: str = ".4g") -> str:
    if value is None or value != value:  # Only a NaN differs from itself.
        return ""
    return value if isinstance(value, str) else format(value, pattern)
