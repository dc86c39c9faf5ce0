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
from ppl_em.fitting.prototypes import explained_prototypes
from ppl_em.posterior import refinement
from ppl_em.posterior.approximations import Solved
from ppl_em.posterior.outcome import Outcome
from ppl_em.program.coordinates import is_circular
from ppl_em.program.names import entry_names
from ppl_em.results import comparison, verdict
from ppl_em.results.clusters import Clusters
from ppl_em.results.comparison import Entry
from ppl_em.results.estimates import spreads
from ppl_em.results.fit import Fit
from ppl_em.results.replicates import observed_and_replicated
from ppl_em.tracing.supports import possible_entries
from ppl_em.updates.derivation import derive
from ppl_em.updates.plan import Explanation, explained

_MAX_SUMMARY_ROWS = 40
_MAX_PANELS = 12
_MAX_TRACES = 6
_MAX_PICTURED_FITS = 6
_MAX_TRACE_POINTS = 2000
_MAX_MOVED_SHARE = 0.05  # Of the rows, between fits that share their pictures.
# Beyond these, checking the intervals unasked would take more than seconds.
_MAX_CHECKED_CELLS = 1_000_000
_MAX_CHECKED_PARAMS = 150


@dataclass
class _Solution:
    """Fits that found the same components, and so share their pictures. A picture is a data URL."""

    entries: list[Entry]
    clusters: Clusters
    pictures: dict[str, str] = field(default_factory=dict)
    no_predictive: str = ""

    @property
    def name(self) -> str:
        return ", ".join(str(entry.name) for entry in self.entries)


@in_float64
def report(fits: Fit | Mapping[str, Any], path: str | os.PathLike[str], reference: str | None = None) -> Path:
    """Write a verdict on the fits, with their estimates, diagnostics and plots, as one self-contained HTML file.

    If no fit is refined or sampled, a small one is refined here, to learn whether its intervals can be trusted.

    Args:
        fits: As for `compare`, or one fit.
        path: The file to write, which is returned.
        reference: As for `compare`.
    """
    import jinja2

    from ppl_em.results import arviz_plots

    with replacing(path) as temporary:
        entries = comparison.entries_of({fits.__outcome__.method: fits} if isinstance(fits, Fit) else fits)
        checks, unchecked = _checks(entries) if reference is None else ([], "")
        chosen = comparison.aligned_with_reference(entries + checks, reference)
        solutions = _solutions(entries)
        with arviz_plots.unseen():
            for solution in solutions[:_MAX_PICTURED_FITS]:
                _add_pictures(solution, chosen)
            overlay = _overlay(entries + checks, chosen)
            traces = {entry.name: _traces(entry) for entry in entries[:_MAX_PICTURED_FITS] if _has_traces(entry)}
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        environment.filters["number"] = _number
        template = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
        page = environment.from_string(template).render(
            findings=verdict.findings(entries, chosen, unchecked),
            num_fits=len(entries),
            estimates=_estimates(entries + checks),
            solutions=solutions,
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
    """A refined fit to judge the others by, or why there is none."""
    if exact := [found for entry in entries if (found := verdict.doubts(entry)) is not None]:
        return [], "The fit that should be exact is not reliable." * all(exact)
    entry = entries[-1]
    if entry.program.cells_per_pass > _MAX_CHECKED_CELLS or entry.program.num_coordinates > _MAX_CHECKED_PARAMS:
        return [], "At this size a check takes time. Add fit.refine(key) or a Gibbs fit to the report."
    if isinstance(entry.approximation, Solved) and entry.approximation.on_a_boundary:
        return [], "With spare components a check takes time. Add fit.refine(key) or a Gibbs fit to the report."
    try:
        refined = refinement.refine(entry.approximation, np.random.default_rng(0), 4000)
    except (FitError, UnsupportedModel) as error:
        return [], str(error)
    if refined.was_interrupted:
        raise KeyboardInterrupt
    if refined.doubts:
        return [], " ".join(refined.doubts)
    outcome = Outcome(f"{entry.outcome.method}, {refined.method}", refined, True, np.nan)
    return [Entry(f"{entry.name}, refined", Fit(outcome))], ""


def _solutions(entries: list[Entry]) -> list[_Solution]:
    found: list[_Solution] = []
    for entry in entries:
        clusters = Clusters(entry.approximation, entry.params)
        if same := next((s for s in found if entry.shared_with(s.entries[0]) and _agree(clusters, s.clusters)), None):
            same.entries.append(entry)
        else:
            found.append(_Solution([entry], clusters))
    return found


def _agree(first: Clusters, second: Clusters) -> bool:
    if not np.array_equal(first.values, second.values, equal_nan=True) or first.shares.shape != second.shares.shape:
        return False
    return bool(np.abs(first.responsibilities - second.responsibilities).sum(1).mean() / 2 < _MAX_MOVED_SHARE)


def _estimates(entries: list[Entry]) -> list[dict[str, dict[str, tuple[str, str]]]]:
    """A table for each set of fits with the same sites: by scalar and by fit, the estimate and its interval."""
    groups: dict[Any, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(tuple((name, value.shape) for name, value in entry.params.items()), []).append(entry)
    tables = []
    for group in groups.values():
        shown = _entries_to_show(max(group, key=lambda entry: bool(entry.draws)), _MAX_SUMMARY_ROWS)
        cells = ({entry.name: _estimate(entry, *place) for entry in group} for place in shown)
        tables.append(dict(zip(_names(group[0], shown), cells, strict=True)))
    return tables


def _estimate(entry: Entry, site: str, position: int) -> tuple[str, str]:
    """With as many digits as the spread makes meaningful."""
    value = entry.params[site].flat[position]
    draws = entry.draws[site].reshape(-1, entry.params[site].size)[:, position] if entry.draws else np.array([value])
    ((_, sd, lower, upper),) = spreads(value, draws, 0.95, is_circular(entry.program.sites[site].support))
    if not 0 < sd < np.inf:
        return f"{value:.6g}", ""
    digits = int(np.clip(np.ceil(np.log10(abs(value) / sd + 1)) + 2, 3, 15))
    return f"{value:.{digits}g}", f"{lower:.{digits}g} to {upper:.{digits}g}"


def _add_pictures(solution: _Solution, reference: Entry) -> None:
    from matplotlib.figure import Figure

    from ppl_em.results import arviz_plots, plots

    pictures, clusters = solution.pictures, solution.clusters

    def axes() -> Any:
        return Figure((5.4, 3.7), layout="constrained").subplots()

    if starts := next((entry.approximation.starts for entry in solution.entries if entry.approximation.starts), None):
        plots.starts(ax := axes(), starts)
        pictures["starts"] = _encoded(ax.figure)
    if clusters.names:
        pictures["components"] = _encoded(plots.components(clusters, None, axes()).figure)
        entry = max(solution.entries, key=lambda entry: (bool(entry.draws), entry is reference))
        draws = entry.draws or {name: value[None] for name, value in entry.params.items()}
        try:
            observed, replicated = observed_and_replicated(entry.program, clusters, draws)
            draw = plots.frequencies if clusters.is_discrete else arviz_plots.predictive
            pictures |= {"predictive": _encoded(draw(observed, replicated))} if observed else {}
        except UnsupportedModel as error:
            solution.no_predictive = f"The model cannot be sampled. {error}"


def _has_traces(entry: Entry) -> bool:
    """Reweighted draws are independent, so their order shows nothing."""
    return entry.chains is not None and "diverging" in entry.chains.diagnostics


def _traces(entry: Entry) -> str | None:
    from ppl_em.results import arviz_plots

    if not entry.chains or not (scalars := _scalars(entry, _entries_to_show(entry, _MAX_TRACES))):
        return None
    diverging = entry.chains.diagnostics["diverging"].astype(bool)
    kept = np.arange(0, diverging.shape[1], diverging.size // _MAX_TRACE_POINTS or 1)
    thinned = {name: each[:, kept] for name, each in scalars.items()}
    return _encoded(arviz_plots.traces(thinned, np.logical_or.reduceat(diverging, kept, 1)))


def _overlay(entries: list[Entry], reference: Entry) -> str | None:
    from ppl_em.results import arviz_plots

    reference = reference if reference.draws else max(entries, key=lambda entry: bool(entry.draws))
    shown = _entries_to_show(reference, _MAX_PANELS)
    alike = [e for e in entries[:10] if e.draws and {name for name, _ in shown} <= set(e.shared_with(reference))]
    fits = {entry.name: _scalars(entry, shown) for entry in alike}
    names = [name for name in _scalars(reference, shown) if all(name in scalars for scalars in fits.values())]
    longest = max((each.size for scalars in fits.values() for each in scalars.values()), default=0)
    pooled = {fit: {name: np.resize(scalars[name], (1, longest)) for name in names} for fit, scalars in fits.items()}
    return _encoded(arviz_plots.posteriors(pooled)) if names and fits else None


def _plans(entries: list[Entry]) -> list[tuple[list[str], Explanation]]:
    """Each with the fits that it serves. Of plans that give the same updates, that which names the most posteriors."""
    found: dict[Any, list[tuple[str, Explanation]]] = {}
    for entry in entries:
        plan = _plan(entry)
        found.setdefault((plan.tables, tuple((line.site, line.update) for line in plan.lines)), []).append(
            (entry.name, plan)
        )
    groups = (zip(*each, strict=True) for each in found.values())
    return [(list(names), max(plans, key=lambda p: len(str(p.plan())))) for names, plans in groups]


def _plan(entry: Entry) -> Explanation:
    if entry.program.discrete_params:
        return explained_prototypes(entry.program)
    fitted = getattr(entry.approximation, "original", entry.approximation)
    return explained(fitted.solution.derivation if isinstance(fitted, Solved) else derive(entry.program, ()))


def _entries_to_show(entry: Entry, count: int) -> list[tuple[str, int]]:
    """Sites and flat positions, with the sites taking turns. Of a symmetric matrix, one triangle."""
    turns = []
    for name, value in entry.params.items():
        varies = np.ptp(entry.draws[name], 0) > 0 if entry.draws else np.zeros(value.shape, bool)
        varies = varies if varies.any() else ~varies & possible_entries(entry.program.sites[name].support)
        if value.ndim > 1 and value.shape[-1] == value.shape[-2] and np.allclose(value, value.mT, 1e-5, 0):
            varies = np.tril(varies)
        positions = np.flatnonzero(varies)
        positions = positions[np.linspace(0, len(positions) - 1, min(count, len(positions))).astype(int)]
        # Spread over the site, so that one component does not take all its turns.
        shuffled, is_hyper = np.random.default_rng(0).permutation(positions), name in entry.program.hyperparameters
        turns += [(is_hyper, turn, name, int(position)) for turn, position in enumerate(shuffled)]
    order = sorted(entry.params, key=lambda name: name in entry.program.hyperparameters)
    return sorted(((name, p) for *_, name, p in sorted(turns)[:count]), key=lambda e: (order.index(e[0]), e[1]))


def _names(entry: Entry, shown: list[tuple[str, int]]) -> list[str]:
    names = {site: entry_names(entry.program, entry.program.sites[site]) for site in dict(shown)}
    return [names[site][position] for site, position in shown]


def _scalars(entry: Entry, shown: list[tuple[str, int]]) -> HostArrays:
    """Those that vary, by name, as (chain, draw)."""
    if not (draws := entry.draws):
        return {}
    found = zip(_names(entry, shown), (draws[n].reshape(len(draws[n]), -1)[:, p] for n, p in shown), strict=True)
    return {name: entry.by_chain(each) for name, each in found if np.ptp(each) > 0 and np.isfinite(each).all()}


def _encoded(figure: Any) -> str:
    """Names stay text in an SVG, so the browser's fonts show any script. Lines become pixels, to bound the size."""
    import matplotlib

    for ax in figure.axes:
        for artist in [*ax.lines, *ax.collections, *ax.patches]:
            artist.set_rasterized(True)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer := io.BytesIO(), format="svg", dpi=130, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _number(value: Any, pattern: str = ".4g") -> str:
    return "" if value is None or value != value else value if isinstance(value, str) else format(value, pattern)
