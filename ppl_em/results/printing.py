"""A fit in a few lines, for a terminal or a notebook. Nothing here passes over the rows."""

import html

import numpy as np

from ppl_em.backend import HostArrays, num_draws
from ppl_em.posterior.approximations import Sampled, Solved
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.refinement import Refined
from ppl_em.updates.plan import describe

_MAX_VALUES = 12
_MAX_SITES = 20


def _headlines(outcome: Outcome) -> list[str]:
    approximation, converged = outcome.approximation, outcome.converged
    program, starts = approximation.program, approximation.starts
    lines = [f"Fit by {outcome.method}, in {outcome.seconds:.1f} s"]
    lines += describe(program)
    lines += [] if approximation.holds_all_rows else ["Earlier rows count through their statistics"]
    if isinstance(approximation, Refined):
        k, evidence, failure = approximation.weighing
        how = f"Not by importance sampling, as {failure}" if failure else "By importance sampling"
        lines.append(f"{how}: Pareto k {k:.2f}" + ("" if evidence is None else f", log evidence {evidence:.2f}"))
    if isinstance(approximation, Sampled):
        chains, (r_hat, size) = approximation.chains, approximation.mixing.worst
        state = "Mixed" if converged else "Interrupted" if chains.was_interrupted else "Not mixed"
        lines.append(
            f"{state}: {num_draws(chains.draws):,} draws in {chains.num_chains}"
            f" chain{'s' * (chains.num_chains > 1)}, {chains.num_divergences} divergences; at worst, R-hat {r_hat:.3f}"
            f" and {size:,.0f} effective draws"
        )
    else:
        is_bound = isinstance(approximation, Solved) and approximation.solution.derivation.variational
        agreed = f"; {sum(start.agrees for start in starts)} of {len(starts)} starts agreed" if len(starts) > 1 else ""
        lines.append(
            f"{'Converged' if converged else 'Not converged'} after {approximation.num_steps:,} passes:"
            f" {'ELBO' if is_bound else 'objective'} {approximation.history[-1]:.2f}{agreed}"
        )
    if (
        outcome.method == "EM"
        and isinstance(approximation, Solved)
        and (sites := approximation.solution.derivation.variational)
    ):
        lines.append(
            f"A variational factor stands for {', '.join(sorted(sites))}, so the objective may be only a bound"
        )
    if isinstance(approximation, Solved) and approximation.vanished:
        lines.append(f"Variance at zero: {', '.join(approximation.vanished)}")
    if outcome.is_unexamined:
        lines.append("Too large to have been examined for parameters that the data cannot tell; num_params does that")
    return lines + [f"Degenerate: {fault.what}" for fault in outcome.faults]


def as_text(outcome: Outcome, params: HostArrays) -> str:
    rows = _rows(params)
    width = max(len(name) for name, _ in rows)
    return "\n".join([*_headlines(outcome), *(f"  {name:<{width}}  {values}" for name, values in rows)])


def as_html(outcome: Outcome, params: HostArrays) -> str:
    cell = '<td style="text-align:left">{}</td>'.format
    rows = "".join(f"<tr>{''.join(cell(html.escape(text)) for text in row)}</tr>" for row in _rows(params))
    return f"<p>{'<br>'.join(map(html.escape, _headlines(outcome)))}</p><table>{rows}</table>"


def _rows(params: HostArrays) -> list[tuple[str, str]]:
    rows = [(name, _values(value)) for name, value in list(params.items())[:_MAX_SITES]]
    return rows + [("...", f"and {len(params) - _MAX_SITES} more sites")] * (len(params) > _MAX_SITES)


def _values(value: np.ndarray) -> str:
    if value.size > _MAX_VALUES:
        return f"shape {value.shape}, from {value.min():.4g} to {value.max():.4g}"
    if value.ndim:
        return f"[{', '.join(map(_values, value))}]"
    return f"{value:.4g}" if value.dtype.kind == "f" else str(value)
