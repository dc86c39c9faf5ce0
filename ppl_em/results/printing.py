"""A fit in a few lines, for a terminal or a notebook. Nothing here passes over the rows."""

import html

import jax
import numpy as np

from ppl_em.backend import HostArrays, num_draws
from ppl_em.posterior.approximations import Approximation, Sampled
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.refinement import Refined
from ppl_em.results.zeros import with_zeros
from ppl_em.updates.plan import describe

_MAX_VALUES = 12  # A site with more scalars is shown by its shape and range.
_MAX_SITES = 20  # Further sites are only counted.


@jax.enable_x64()  # A fit keeps what is first computed for its printout. Unlike `in_float64`, this works after a fork.
def _headlines(outcome: Outcome) -> list[str]:
    approximation = outcome.approximation
    lines = [f"Fit by {outcome.method}, in {outcome.seconds:.1f} s"]
    lines += describe(approximation.program)
    if not approximation.holds_all_rows:
        lines.append("Earlier rows count through their statistics")
    if isinstance(approximation, Refined):
        lines.append(_refinement_line(approximation))
    if isinstance(approximation, Sampled):
        lines.append(_mixing_line(approximation, outcome.converged))
    else:
        lines.append(_convergence_line(approximation, outcome.converged))
    lines += approximation.remarks
    if sites := outcome.bounded_latents:
        lines.append(f"A variational factor stands for {', '.join(sites)}, so the objective may be only a bound")
    if approximation.program.is_scored_at_params:
        lines.append(
            "log_likelihood is a lower bound at params, and the criteria and LOO are computed from such bounds"
        )
    if approximation.vanished:
        lines.append(f"Variance at zero: {', '.join(approximation.vanished)}")
    if outcome.is_unexamined:
        lines.append("Too large to have been examined for parameters that the data cannot tell; num_params does that")
    return lines + [f"Degenerate: {fault.what}" for fault in outcome.faults]


def _refinement_line(refined: Refined) -> str:
    importance = refined.importance
    how = f"Not by importance sampling, as {importance.failure}" if importance.failure else "By importance sampling"
    evidence = "" if importance.log_evidence is None else f", log evidence {importance.log_evidence:.2f}"
    return f"{how}: Pareto k {importance.pareto_k:.2f}{evidence}"


def _mixing_line(sampled: Sampled, converged: bool) -> str:
    chains = sampled.chains
    r_hat, ess = sampled.mixing.worst
    if converged:
        state = "Mixed"
    elif chains.was_interrupted:
        state = "Interrupted"
    else:
        state = "Not mixed"
    noun = "chains" if chains.num_chains > 1 else "chain"
    return (
        f"{state}: {num_draws(chains.draws):,} draws in {chains.num_chains} {noun},"
        f" {chains.num_divergences} divergences; at worst, R-hat {r_hat:.3f} and {ess:,.0f} effective draws"
    )


def _convergence_line(approximation: Approximation, converged: bool) -> str:
    state = "Converged" if converged else "Not converged"
    objective = "ELBO" if approximation.has_a_bound else "objective"
    line = f"{state} after {approximation.num_steps:,} passes: {objective} {approximation.history[-1]:.2f}"
    starts = approximation.starts
    if len(starts) > 1:
        num_agreeing = sum(start.agrees for start in starts)
        line += f"; {num_agreeing} of {len(starts)} starts agreed"
    return line


def as_text(outcome: Outcome, params: HostArrays) -> str:
    rows = _rows(outcome, params)
    width = max(len(name) for name, _ in rows)
    return "\n".join([*_headlines(outcome), *(f"  {name:<{width}}  {values}" for name, values in rows)])


def as_html(outcome: Outcome, params: HostArrays) -> str:
    rows = "".join(f"<tr>{_cell(name)}{_cell(values)}</tr>" for name, values in _rows(outcome, params))
    headlines = "<br>".join(map(html.escape, _headlines(outcome)))
    return f"<p>{headlines}</p><table>{rows}</table>"


def _cell(text: str) -> str:
    return f'<td style="text-align:left">{html.escape(text)}</td>'


def _rows(outcome: Outcome, params: HostArrays) -> list[tuple[str, str]]:
    sites = outcome.approximation.program.sites
    rows = [(name, _values(with_zeros(sites.get(name), value))) for name, value in list(params.items())[:_MAX_SITES]]
    if len(params) > _MAX_SITES:
        rows.append(("...", f"and {len(params) - _MAX_SITES} more sites"))
    return rows


def _values(value: np.ndarray) -> str:
    if value.size > _MAX_VALUES:
        return f"shape {value.shape}, from {value.min():.4g} to {value.max():.4g}"
    if value.ndim:
        return f"[{', '.join(map(_values, value))}]"
    return f"{value:.4g}" if value.dtype.kind == "f" else str(value)
