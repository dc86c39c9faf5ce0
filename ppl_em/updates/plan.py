"""What was derived, in words."""

import html
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

from ppl_em.families.base import Role
from ppl_em.graph.nodes import sources_of
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.updates.conjugacy import Dependence
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.domains import Domain, domain_of

# The key is the site's domain and, for a scale, the power of it to which rates and precisions are proportional.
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
# This advice is for a site that the likelihood uses in a way that no prior on it can match.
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
_PRINTED_WIDTH = 110  # The last column of a printed plan wraps at this many characters from the start of the line.
_LEAST_WHY_WIDTH = 40  # It is never narrower than this.


class Line(NamedTuple):
    """One site's row of the printed plan."""

    site: str
    prior: str
    posterior: str
    update: str
    why: str


_HEADER = Line("site", "prior", "posterior", "update", "why not better")


class Explanation(NamedTuple):
    """The text of a plan: a description of the tables, and a line for each site."""

    tables: tuple[str, ...]
    lines: tuple[Line, ...]

    def plan(self) -> "Plan":
        return Plan({line.site: line.update for line in self.lines}, self)

    def grid(self) -> list[tuple[str, ...]]:
        """Return the header and the lines, without the last column if it is empty."""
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
            why_width = max(_LEAST_WHY_WIDTH, _PRINTED_WIDTH - len(start))
            why = textwrap.wrap(" ".join(line[4:]), why_width) or [""]
            text += [(start + why[0]).rstrip(), *(" " * len(start) + rest for rest in why[1:])]
        return "\n".join(text)

    def _repr_html_(self) -> str:
        tags = ["th"] + ["td"] * len(self.updates)
        rows = []
        for line, tag in zip(self._explanation.grid(), tags, strict=True):
            cells = "".join(f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in line)
            rows.append(f"<tr>{cells}</tr>")
        summary = "".join(f"<p>{html.escape(table)}</p>" for table in self._explanation.tables)
        return f"{summary}<table>{''.join(rows)}</table>"


def explained(derivation: Derivation) -> Explanation:
    """Describe each site's prior, posterior and update, and why that update is no better."""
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
    for table in program.tables:
        structure = table.structure
        for *above, level in table.lineages:
            start = "  " * len(above) + "which hold " if above else ""
            rows = start + structure.size_in_words(level) + _observed(level, program)
            lines.append("; ".join([rows, *structure.hidden_in_words(level, program)]))
    return lines


def _observed(level: Table, program: Program) -> str:
    """The end of a phrase that counts a level's rows: the sites that they observe, and their missing cells."""
    described = []
    for site in (program.sites[name] for name in level.observed if name in level.axes):
        if site.piece is not None:
            labels = dict.fromkeys(part.label for part in site.components[1:]) or [site.piece.label]
            described.append(f"{site.name} ({' or '.join(labels)})")
    text = f" of {', '.join(described)}" if described else ""
    count = level.num_missing - sum(member.num_missing for member in level.members)
    if not count:
        return text
    cells = "cells" if count > 1 else "cell"
    return f"{text}, with {count:,} missing {cells}"


def _why(derivation: Derivation, name: str) -> str:
    """Say why a site has no closed form."""
    for table in derivation.tables:
        for piece, reason in table.unreduced.items():
            if name in piece.log_prob.sources:
                return f"{piece.site} {reason}"
    unknowns = derivation.program.unknowns
    bounded = [other for other, site in unknowns.items() if name in sources_of(site.support)]
    if bounded:
        return f"it bounds the support of {bounded[0]}"
    if name in derivation.found and derivation.found[name].having(Role.NATURAL):
        return "its family's normalizer has no known inverse, so the mode is found by Newton's method"
    if name in derivation.found:
        return _why_not_conjugate(derivation.found[name])
    if domain_of(unknowns[name]) is not None:
        return "its closed form did not match the model's own density at the fit"
    advice = []
    for term in derivation.prober.symbolic:
        roles = [term.role(slot) for slot, node in term.slots.items() if name in node.sources]
        if term.piece.site != name:
            advice += [_advice(term.family, term.piece.label, role) for role in roles]
    return "no conjugate family has its support" + max(advice, default="")


def _why_not_conjugate(found: Dependence) -> str:
    """Name the obstacle that a probed site met, with a rewrite that would remove it if one is known."""
    elsewhere = [o for o in found.obstacles if o.term.piece.site != found.site]
    kinked = [o for o in found.obstacles if o.kinked]
    if kinked:
        return f"it reaches {kinked[0].term.piece.site} through a piecewise operation, such as maximum, clip or abs"
    if elsewhere:
        not_logarithms = [o for o in elsewhere if o.role is not Role.LOG]
        obstacle = (not_logarithms or elsewhere)[0]
        piece = obstacle.term.piece
        if piece.label == "factor":
            return f"the factor {piece.site} depends on it; without that it could have a closed form"
        if piece.form is None:
            return f"{piece.site} ({piece.label}) depends on it, and is not an exponential family that is known here"
        advice = _advice(obstacle.term.family, piece.label, obstacle.role)
        return f"it enters {obstacle.role.value} of {piece.site} in a way that is not conjugate{advice}"
    prior = _CONJUGATE_PRIOR.get(found.domain)
    linear = found.having(Role.LINEAR)
    if linear:
        power = float(linear[-1].matrix.data[0].round(6))
        prior = _CONJUGATE_PRIOR.get((found.domain, power)) or prior
    return "its prior is not conjugate" + (f"; {prior} would give a closed form" if prior else "")


def _advice(family: object, label: str, role: Role) -> str:
    rewrite = _REWRITE.get((type(family).__name__, role)) or _REWRITE.get((label, role))
    return f"; {rewrite} would give a closed form" if rewrite else ""
