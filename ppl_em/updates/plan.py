"""What was derived, in words."""

import html
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

from ppl_em.families.base import Role
from ppl_em.graph.nodes import sources_of
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.structures.chains.structure import ChainTable
from ppl_em.updates.conjugacy import Dependence
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.domains import Domain, domain_of

_CONJUGATE_PRIOR = {
    Domain.REAL: "a Normal prior",
    Domain.SIMPLEX: "a Dirichlet prior",
    Domain.UNIT: "a Beta prior",
    (Domain.POSITIVE, 1.0): "a Gamma prior",
    (Domain.POSITIVE, -1.0): "an InverseGamma prior",
    (Domain.POSITIVE, -2.0): "an InverseGamma prior on its square",
    (Domain.POSITIVE, 2.0): "a Gamma prior on its square",
    (Domain.MATRIX, 1.0): "a Wishart prior",
    (Domain.MATRIX, -1.0): "an InverseWishart prior",
}
# For a site that the likelihood already uses in a way that no prior on it can match.
_REWRITE = {
    ("Gaussian", Role.LINEAR): "a Wishart precision or an InverseWishart covariance",
    ("Gaussian", Role.LOCATION): "a location that is linear in an unconstrained Normal site",
    ("Normal", Role.LINEAR): "a Gamma precision or an InverseGamma variance",
    ("Normal", Role.LOCATION): "a location that is linear in an unconstrained Normal site",
    ("Poisson", Role.LINEAR): "a Gamma prior on the rate itself",
    ("Exponential", Role.LINEAR): "a Gamma prior on the rate itself",
    ("Gamma", Role.LINEAR): "a Gamma prior on the rate itself",
    ("Bernoulli", Role.LOG): "a Beta prior on the probability itself",
    ("Binomial", Role.LOG): "a Beta prior on the probability itself",
    ("Geometric", Role.LOG): "a Beta prior on the probability itself",
    ("Categorical", Role.LOG): "a Dirichlet prior on the probabilities themselves",
    ("Multinomial", Role.LOG): "a Dirichlet prior on the probabilities themselves",
}


class Line(NamedTuple):
    site: str
    prior: str
    posterior: str
    update: str
    why: str


_HEADER = Line("site", "prior", "posterior", "update", "why not better")


class Explanation(NamedTuple):
    tables: tuple[str, ...]
    lines: tuple[Line, ...]

    def plan(self) -> "Plan":
        return Plan({line.site: line.update for line in self.lines}, self)

    def grid(self) -> list[tuple[str, ...]]:
        width = 5 if any(line.why for line in self.lines) else 4
        return [line[:width] for line in (_HEADER, *self.lines)]


@dataclass(frozen=True)
class Plan:
    """The updates derived from a model. Prints as a table.

    Attributes:
        updates: For each fitted site, `"closed_form"`, `"statistics"` (solved numerically from sufficient
            statistics) or `"rows"` (solved numerically over the rows).
    """

    updates: dict[str, str]
    _explanation: Explanation

    def __repr__(self) -> str:
        lines = self._explanation.grid()
        widths = [max(len(line[i]) for line in lines) for i in range(4)]
        text = [*self._explanation.tables, ""]
        for line in lines:
            start = "".join(cell.ljust(width + 2) for cell, width in zip(line, widths, strict=False))
            why = textwrap.wrap(" ".join(line[4:]), max(40, 110 - len(start))) or [""]
            text += [(start + why[0]).rstrip(), *(" " * len(start) + rest for rest in why[1:])]
        return "\n".join(text)

    def _repr_html_(self) -> str:
        rows = (
            "".join(f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in line)
            for line, tag in zip(self._explanation.grid(), ["th"] + ["td"] * len(self.updates), strict=True)
        )
        summary = "".join(f"<p>{html.escape(table)}</p>" for table in self._explanation.tables)
        return f"{summary}<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def explained(derivation: Derivation) -> Explanation:
    blocks = {site: block for block in derivation.problem.blocks for site in block.sites}
    lines = []
    for name, update in derivation.updates.items():
        site = derivation.program.sites[name]
        posterior = blocks[name].posterior_name if name in blocks else "transformed Normal"
        prior = "none (param)" if site.piece is None else site.piece.label
        why = "" if update == "closed_form" else _why(derivation, name)
        lines.append(Line(name, prior, posterior if name in derivation.variational else "point", update, why))
    tables = tuple(describe(derivation.program))
    return Explanation(tables, tuple(lines))


def describe(program: Program) -> list[str]:
    """A line for each table, and an indented one for each of its members."""
    lines = []
    for lineage in (lineage for table in program.tables for lineage in table.lineages):
        level, depth = lineage[-1], len(lineage) - 1
        assignments = _assignments(level, program)
        if lineage[0].is_nested:
            hidden = [assignments and f"{assignments}, summed out", _latents(level)]
        else:
            hidden = [_chain(level, program) if isinstance(level, ChainTable) else assignments or "no assignment"]
        start = "  " * depth + "which hold " * bool(depth)
        lines.append("; ".join(filter(None, [start + _rows(level, program), *hidden])))
    return lines


def _rows(table: Table, program: Program) -> str:
    sites = program.sites
    own = [name for name in table.observed if name in table.axes]
    labels = {name: piece.label for name in own if (piece := sites[name].piece) is not None}
    for name in labels:
        if parts := sites[name].components[1:]:
            labels[name] = " or ".join(dict.fromkeys(part.label for part in parts))
    text = ", ".join(f"{name} ({label})" for name, label in labels.items())
    plate = f" ({' x '.join(filter(None, table.plates))})" if any(table.plates) else ""
    noun = f"units{plate}" if table.members and table in program.tables else "groups" if table.members else "rows"
    count = int(table.is_step.sum()) if isinstance(table, ChainTable) else table.rows.count
    noun = f"step{'s' * (count > 1)}" if isinstance(table, ChainTable) else noun
    text = f"{count:,} {noun}" + f" of {text}" * bool(text)
    count = table.num_missing - sum(member.num_missing for member in table.members)
    return text + f", with {count:,} missing cell{'s' * (count > 1)}" * bool(count)


def _assignments(table: Table, program: Program) -> str:
    declared = dict.fromkeys(name if name in program.sites else "the mixture distribution" for name in table.choices)
    return f"{table.num_components} components, assigned by {' and '.join(declared)}" if declared else ""


def _chain(table: ChainTable, program: Program) -> str:
    memory = f", that looks {table.order} steps back" * (table.order > 1)
    sequences = f"{table.num_sequences:,} sequence{'s' * (table.num_sequences > 1)}"
    states = " and ".join(name for name in table.choices if name in program.sites)
    return f"{sequences}; a chain of {table.num_reported} states, assigned by {states}{memory}"


def _latents(table: Table) -> str:
    if (integral := table.integral) is None:
        return ""
    size = f"{integral.size} dimension{'s' * (integral.size > 1)}"
    return f"{' and '.join(table.latents)} ({size}) integrated out {integral.in_words}"


def _why(derivation: Derivation, name: str) -> str:
    for table in derivation.tables:
        for piece, reason in table.unreduced.items():
            if name in piece.log_prob.sources:
                return f"{piece.site} {reason}"
    unknowns = derivation.program.unknowns
    if bounded := [other for other, site in unknowns.items() if name in sources_of(site.support)]:
        return f"it bounds the support of {bounded[0]}"
    if name in derivation.found and derivation.found[name].having(Role.NATURAL):
        return "its family's normalizer has no known inverse, so the mode is found by Newton's method"
    if name in derivation.found:
        return _why_not_conjugate(derivation.found[name])
    if domain_of(unknowns[name]) is not None:
        return "its closed form did not match the model's own density at the fit"
    uses = [(s, s.role(slot)) for s in derivation.prober.symbolic for slot, n in s.slots.items() if name in n.sources]
    advice = [_advice(s.family, s.piece.label, role) for s, role in uses if s.piece.site != name]
    return "no conjugate family has its support" + max(advice, default="")


def _why_not_conjugate(found: Dependence) -> str:
    elsewhere = [o for o in found.obstacles if o.term.piece.site != found.site]
    if kinked := [o for o in found.obstacles if o.kinked]:
        return f"it reaches {kinked[0].term.piece.site} through a piecewise operation, such as maximum, clip or abs"
    if elsewhere:
        obstacle = min(elsewhere, key=lambda o: o.role is Role.LOG)
        piece = obstacle.term.piece
        if piece.label == "factor":
            return f"the factor {piece.site} depends on it; without that it could have a closed form"
        if piece.form is None:
            return f"{piece.site} ({piece.label}) depends on it, and is not an exponential family that is known here"
        advice = _advice(obstacle.term.family, piece.label, obstacle.role)
        return f"it enters {obstacle.role.value} of {piece.site} in a way that is not conjugate{advice}"
    powers = {float(r.matrix.data[0].round(6)) for r in found.having(Role.LINEAR)[::-1][:1]}
    prior = _CONJUGATE_PRIOR.get((found.domain, *powers)) or _CONJUGATE_PRIOR.get(found.domain)
    return "its prior is not conjugate" + (f"; {prior} would give a closed form" if prior else "")


def _advice(family: object, label: str, role: Role) -> str:
    rewrite = _REWRITE.get((type(family).__name__, role)) or _REWRITE.get((label, role))
    return f"; {rewrite} would give a closed form" if rewrite else ""
