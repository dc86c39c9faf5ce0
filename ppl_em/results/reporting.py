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

from ppl_em.derive.derivation import derive
from ppl_em.derive.plan import Plan, plan_of, plan_of_prototypes
from ppl_em.errors import FitError, UnsupportedModel
from ppl_em.program.names import entry_name
from ppl_em.results import arviz_statistics, comparison, refinement, verdict
from ppl_em.results.approximations import Solved
from ppl_em.results.clusters import Clusters
from ppl_em.results.comparison import Entry
from ppl_em.results.files import replacing
from ppl_em.results.fit import Fit
from ppl_em.results.predictive import observed_and_replicated
from ppl_em.runtime import Arrays, in_float64

_MAX_SUMMARY_ROWS = 40
_MAX_PANELS = 12
_MAX_TRACES = 6
_MAX_PICTURED_FITS = 6
_MAX_TRACE_POINTS = 2000
# Beyond these, checking the intervals unasked would take more than seconds.
_MAX_CHECKED_CELLS = 1_000_000
_MAX_CHECKED_PARAMS = 150


@dataclass
class _Section:
    """What the page shows of one fit. A picture is a data URL."""

    entry: Entry
    findings: list[verdict.Finding]
    plan: Plan
    summary: Any = None
    pictures: dict[str, str] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)  # Why a picture is absent.


@in_float64
def report(fits: Fit | Mapping[str, Any], path: str | os.PathLike[str], reference: str | None = None) -> Path:
    """Write a verdict on each fit, with its diagnostics and plots, as one self-contained HTML file.

    If no fit is refined or sampled, a small one is refined here, to learn whether its intervals can be trusted.

    Args:
        fits: As for `compare`, or one fit.
        path: The file to write, which is returned.
        reference: As for `compare`.
    """
    import jinja2

    from ppl_em.results import arviz_plots

    with replacing(path) as temporary:
        entries = comparison.entries_of({fits._method: fits} if isinstance(fits, Fit) else fits)
        checks, unchecked = _checks(entries) if reference is None else ([], "")
        chosen = comparison.aligned_with_reference(entries + checks, reference)
        with arviz_plots.unseen():
            sections = [_section(e, chosen, unchecked, i < _MAX_PICTURED_FITS) for i, e in enumerate(entries)]
            overlay = _overlay(entries + checks, chosen)
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        environment.filters["number"] = _number
        template = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
        page = environment.from_string(template).render(
            sections=sections,
            entries=entries + checks,
            reference=chosen,
            table=comparison.table_of(entries + checks, chosen),
            overlay=overlay,
            pattern=_pattern,
            max_summary_rows=_MAX_SUMMARY_ROWS,
        )
        temporary.write_text(page, "utf-8", "replace")
    return Path(path)


def _checks(entries: list[Entry]) -> tuple[list[Entry], str]:
    """A refined fit to judge the others by, or why there is none."""
    if exact := [found for entry in entries if (found := verdict.doubts(entry)) is not None]:
        return [], "The fit that should be exact is not reliable." * all(exact)
    entry = entries[-1]
    if entry.program.cells_per_pass > _MAX_CHECKED_CELLS or entry.program.num_params > _MAX_CHECKED_PARAMS:
        return [], "At this size a check takes time. Add fit.refine(key) or a NUTS fit to the report."
    try:
        refined = refinement.refine(entry.approximation, np.random.default_rng(0), 4000)
    except (FitError, UnsupportedModel) as error:
        return [], str(error)
    if refined.doubts:
        return [], " ".join(refined.doubts)
    return [Entry(f"{entry.name}, refined", Fit(f"{entry.fit._method}, refined", refined, True, np.nan))], ""


def _section(entry: Entry, reference: Entry, unchecked: str, with_pictures: bool) -> _Section:
    clusters = Clusters(entry.approximation, entry.params)
    section = _Section(entry, verdict.findings(entry, clusters, reference, unchecked), _plan(entry))
    if scalars := _scalars(entry, _entries_to_show(entry, _MAX_SUMMARY_ROWS)):
        numbered = {f"v{index}": draws for index, draws in enumerate(scalars.values())}
        table = arviz_statistics.summary(numbered, entry.chains is not None and entry.chains.num_chains > 1)
        section.summary = table.loc[list(numbered)].set_axis(list(scalars))
    if with_pictures:
        _add_pictures(section, clusters)
    return section


def _add_pictures(section: _Section, clusters: Clusters) -> None:
    from matplotlib.figure import Figure

    from ppl_em.results import arviz_plots, plots

    entry, pictures = section.entry, section.pictures

    def axes() -> Any:
        return Figure((5.4, 3.7), layout="constrained").subplots()

    if entry.approximation.starts:
        plots.starts(ax := axes(), entry.approximation.starts)
        pictures["starts"] = _encoded(ax.figure)
    if clusters.names:
        pictures["components"] = _encoded(plots.components(clusters, None, axes()).figure)
        draws = entry.draws or {name: value[None] for name, value in entry.params.items()}
        try:
            observed, replicated = observed_and_replicated(entry.program, clusters, draws)
            draw = plots.frequencies if clusters.is_discrete else arviz_plots.predictive
            pictures |= {"predictive": _encoded(draw(observed, replicated))} if observed else {}
        except UnsupportedModel as error:
            section.notes["predictive"] = f"The model cannot be sampled. {error}"
    if entry.chains and (scalars := _scalars(entry, _entries_to_show(entry, _MAX_TRACES))):
        diverging = entry.chains.diagnostics["diverging"].astype(bool)
        kept = np.arange(0, diverging.shape[1], diverging.size // _MAX_TRACE_POINTS or 1)
        thinned = {name: each[:, kept] for name, each in scalars.items()}
        pictures["traces"] = _encoded(arviz_plots.traces(thinned, np.logical_or.reduceat(diverging, kept, 1)))


def _overlay(entries: list[Entry], reference: Entry) -> str | None:
    from ppl_em.results import arviz_plots

    reference = reference if reference.draws else max(entries, key=lambda entry: bool(entry.draws))
    shown = _entries_to_show(reference, _MAX_PANELS)
    fits = {
        e.name: _scalars(e, shown)
        for e in entries[:10]
        if e.draws and {n for n, _ in shown} <= set(e.shared_with(reference))
    }
    names = [name for name in _scalars(reference, shown) if all(name in scalars for scalars in fits.values())]
    longest = max((each.size for scalars in fits.values() for each in scalars.values()), default=0)
    pooled = {fit: {name: np.resize(scalars[name], (1, longest)) for name in names} for fit, scalars in fits.items()}
    return _encoded(arviz_plots.posteriors(pooled)) if names and fits else None


def _plan(entry: Entry) -> Plan:
    if entry.program.discrete_params:
        return plan_of_prototypes(entry.program)
    fitted = getattr(entry.approximation, "source", entry.approximation)
    return plan_of(fitted.solution.derivation if isinstance(fitted, Solved) else derive(entry.program, ()))


def _entries_to_show(entry: Entry, count: int) -> list[tuple[str, int]]:
    """Sites and flat positions that vary, with the sites taking turns. Of a symmetric matrix, one triangle."""
    turns = []
    for name, draws in (entry.draws or {}).items():
        varies = np.ptp(draws, 0) > 0
        if draws.ndim > 2 and draws.shape[-1] == draws.shape[-2] and np.allclose(draws[0], draws[0].mT, 1e-5, 0):
            varies = np.tril(varies)
        positions = np.flatnonzero(varies)
        positions = positions[np.linspace(0, len(positions) - 1, min(count, len(positions))).astype(int)]
        # Spread over the site, so that one component does not take all its turns.
        turns += [(turn, name, int(p)) for turn, p in enumerate(np.random.default_rng(0).permutation(positions))]
    order = list(entry.params)
    return sorted(((name, p) for _, name, p in sorted(turns)[:count]), key=lambda e: (order.index(e[0]), e[1]))


def _scalars(entry: Entry, shown: list[tuple[str, int]]) -> Arrays:
    """By name, as (chain, draw)."""
    draws = entry.draws or {}
    found = {
        entry_name(entry.program, entry.program.sites[n], p): draws[n].reshape(len(draws[n]), -1)[:, p]
        for n, p in shown
    }
    return {name: entry.by_chain(each) for name, each in found.items() if np.ptp(each) > 0 and np.isfinite(each).all()}


def _encoded(figure: Any) -> str:
    """Names stay text in an SVG, so the browser's fonts show any script. Lines become pixels, to bound the size."""
    import matplotlib

    for ax in figure.axes:
        for artist in [*ax.lines, *ax.collections, *ax.patches]:
            artist.set_rasterized(True)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer := io.BytesIO(), format="svg", dpi=130, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _pattern(column: str, row: Any) -> str:
    """Estimates get as many digits as their spread makes meaningful."""
    if column.startswith(("ess", "r_hat", "mcse", "sd")):
        return {"e": ",.0f", "r": ".3f"}.get(column[0], ".2g")
    return f".{int(np.clip(np.ceil(np.log10(abs(row['mean']) / row['sd'] + 1)) + 2, 3, 15))}g"


def _number(value: Any, pattern: str = ".4g") -> str:
    return "" if value is None or value != value else value if isinstance(value, str) else format(value, pattern)
