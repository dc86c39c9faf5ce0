"""Check a quadrature by a rule that has more nodes and looks for the peaks afresh, and choose a better one."""

import functools
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays
from ppl_em.checks.witness import chosen_rows, log_joints
from ppl_em.errors import quoted
from ppl_em.graph.nodes import Node, ancestry
from ppl_em.program.coordinates import Coordinates, typical
from ppl_em.program.program import Program
from ppl_em.program.spreads import fitted_spreads
from ppl_em.program.tables import Table
from ppl_em.structures.groups.structure import integral_at
from ppl_em.structures.latents.concavity import has_one_peak
from ppl_em.structures.latents.grid import first_grade
from ppl_em.structures.latents.quadrature import NODES, Quadrature
from ppl_em.structures.latents.recognition import with_rule
from ppl_em.tracing.integration import FIRST_SCAN, Rule
from ppl_em.updates.domains import Domain, domain_of

_CELLS_OF_A_FIT = 2**19  # The work of checking a fit, in the cells that are computed.
_CELLS_OF_NEW_ROWS = 2**23  # New rows get more work, as each one's answer matters by itself.
# The fewest units to check. Half are drawn at random, and 16 give the mean error to about a quarter of its spread.
_LEAST_UNITS = 32
# A pass takes time in line with the nodes, so a scan may have twice as many as the finest rule without one.
_MOST_NODES = 2 * max(counts[-1] ** size for size, counts in NODES.items())
_WIDENINGS = 1.0, 10.0  # Factors on the latents' spreads, as the prior's centre may not reach a second peak.
_NOT_MONOTONE = {"abs", "cos", "cosh", "integer_pow", "max", "min", "pow", "rem", "sin", "square", "tan"}
_MISSED_PEAK = np.log(1.5)  # A unit's log likelihood gains this from a peak of half the first one's mass.


class QuadratureCheck:
    """The log likelihoods of some units under a program's own rule, beside those under a finer rule that scans.

    An integrand that is proved to have one peak needs no scan. Nor does a shared grid, which covers the prior.
    The units are all of them if they are few. Otherwise they are the worst fitted, and as many more at random.

    Attributes:
        error: How far the two rules are apart, summed over all the units.
    """

    def __init__(self, program: Program, values: HostArrays, cells: int = _CELLS_OF_A_FIT) -> None:
        self.program = program
        self._values = values
        rule = program.call.integration.rule
        # The finest rule can only be compared with a coarser one.
        reference_rule = rule.finer or rule._replace(grade=rule.grade - 1)
        rows = chosen_rows(program)
        some = program.of_rows(rows)
        self._needs_scan = rule.scans or not (rule.is_shared or has_one_peak(program))
        reference = _with_rule(some, reference_rule._replace(scans=self._needs_scan))

        tables, own, stands_for = [], [], []
        for whole, table, scores in zip(program.tables, reference.tables, self._scores(some), strict=True):
            if _quadratures(table):
                units, weights = _units_to_check(table, scores, max(cells // table.width, _LEAST_UNITS))
                tables.append(table.of_rows(units))
                own.append(scores[units])
                stands_for.append(weights * whole.rows.total_frequency / (table.weights.sum() or 1.0))
        self._checked = replace(reference, tables=tuple(tables))
        self._stands_for = np.concatenate(stands_for)
        self._reference = np.concatenate(self._scores(self._checked))
        self._own = np.concatenate(own)
        self.error = self._distance(self._own)

    @property
    def is_passed(self) -> bool:
        return self.error <= self.program.allowed_error

    @property
    def has_missed_a_peak(self) -> bool:
        """Whether a scan finds much more mass in some unit, and not just for having more nodes."""
        return self._falls_short(self._own) and self._falls_short(self._without_scan())

    @property
    def doubt(self) -> str:
        """What to say if the check has failed and the rule is kept."""
        return (
            f"The quadrature over {quoted(self.program.call.integration.sites)} is not settled: with other nodes the"
            f" log likelihood moves by {self.error:.2g}. The integrand may have a kink, many peaks or very heavy"
            " tails. Integrate that site out in the model, or check the fit with NumPyro's NUTS."
        )

    def better_program(self) -> Program | None:
        """The program with more nodes, or with a scan if those do not help. It is None if no better rule is left."""
        program = self.program
        rule = program.call.integration.rule
        if self._needs_scan and not rule.scans:
            nodes_help = self._distance(self._without_scan()) <= max(program.allowed_error, self.error / 2)
            if not nodes_help:
                return _with_rule(program, FIRST_SCAN)
        if rule.finer is None:
            return _with_rule(program, Rule()) if rule.is_shared else None
        finer = _with_rule(program, rule.finer)
        return finer if _most_nodes(finer) <= _MOST_NODES else None

    def improves_on(self, earlier: "QuadratureCheck") -> bool:
        """Whether the error has halved. At a kink the errors of all rules wander, so a smaller gain may be chance."""
        return self.error < earlier.error / 2

    def _without_scan(self) -> np.ndarray:
        """The units' log likelihoods by the reference rule, but without its scan for peaks."""
        same_nodes = self._checked.call.integration.rule._replace(scans=False)
        return np.concatenate(self._scores(_with_rule(self._checked, same_nodes)))

    def _falls_short(self, scores: np.ndarray) -> bool:
        """Whether some counted unit's score is so far below the reference that a peak may have been missed."""
        is_short = self._reference > scores + _MISSED_PEAK
        return bool((is_short & (self._stands_for > 0)).any())

    def _scores(self, program: Program) -> list[np.ndarray]:
        """For each table, the log likelihood of each unit."""
        return [logsumexp(each, 1) for each in log_joints(program, self._values)]

    @np.errstate(invalid="ignore")
    def _distance(self, scores: np.ndarray) -> float:
        """The total absolute difference of these scores from the reference, scaled up to all the units."""
        # A unit that neither rule can score is the data's fault, and is named elsewhere.
        is_counted = (self._stands_for > 0) & (np.isfinite(scores) | np.isfinite(self._reference))
        gaps = np.nan_to_num(np.abs(scores - self._reference), nan=np.inf, posinf=np.inf)
        return float(self._stands_for[is_counted] @ gaps[is_counted])


class QuadratureAccuracy:
    """The `Accuracy` of all the quadratures in a program, which follow one rule."""

    def check(self, program: Program, values: HostArrays, of_new_rows: bool = False) -> QuadratureCheck:
        return QuadratureCheck(program, values, _CELLS_OF_NEW_ROWS if of_new_rows else _CELLS_OF_A_FIT)

    def to_begin_with(self, program: Program) -> Program:
        """The program to search with, which scans for peaks if the priors show that there are several."""
        rule = program.call.integration.rule
        needs_scan = not (rule.scans or rule.is_shared) and _shows_several_peaks(program)
        return _with_rule(program, FIRST_SCAN) if needs_scan else program

    def for_points(self, program: Program) -> Program:
        """The program with shared grids, if all its quadratures can have one and no rule has been chosen yet."""
        levels = [level for _, _, level in program.levels if isinstance(integral_at(level), Quadrature)]
        have_known_priors = all(each.known_prior for table in program.tables for each in _quadratures(table))
        are_units = all(level in program.tables for level in levels)  # Members are reduced with their owners' choices.
        if not (have_known_priors and are_units) or program.call.integration.rule != Rule():
            return program
        return _with_rule(program, Rule(grade=max(map(first_grade, levels)), is_shared=True))

    def more_robust(self, program: Program) -> Program | None:
        """The program with adaptive nodes in place of a grid, or else with a scan. It is None if neither can help.

        Nodes that jump from one peak to another make the objective fall, which ends a start.
        """
        if program.call.integration.rule.is_shared:
            return _with_rule(program, Rule())
        may_jump = not (program.call.integration.rule.scans or has_one_peak(program))
        return _with_rule(program, FIRST_SCAN) if may_jump else None


QUADRATURE = QuadratureAccuracy()


def _with_rule(program: Program, rule: Rule) -> Program:
    """The same program, with quadratures that follow this rule."""

    def changed(level: Table) -> Table:
        structure_of = level.structure_of
        integral = integral_at(level)
        if isinstance(integral, Quadrature):
            structure_of = functools.partial(structure_of, integral=with_rule(integral, rule))  # type: ignore[call-arg]
        return replace(level, structure_of=structure_of, inner=tuple(map(changed, level.inner)))

    call = program.call.integrating(program.call.integration._replace(rule=rule))
    return replace(program, call=call, tables=tuple(map(changed, program.tables)))


def _quadratures(table: Table) -> list[Quadrature]:
    return [integral for integral in map(integral_at, table.levels) if isinstance(integral, Quadrature)]


def _shows_several_peaks(program: Program) -> bool:
    """Whether the integrand has several peaks at the priors' centre, or there with the latents' spreads made wider.

    This is asked before the search, which could otherwise end where there are none to see, as at a variance of zero.
    """
    if not _has_non_monotone_link(program) or has_one_peak(program):
        return False
    sites = list(program.unknowns.values())
    coordinates = Coordinates.of(sites)
    centre, _ = typical(sites, {})
    latents = [program.sites[name] for name in program.call.integration.sites]
    spreads = frozenset().union(*(fitted_spreads(program, site) for site in latents))
    positive_spreads = [name for name in spreads if domain_of(program.sites[name]) is Domain.POSITIVE]
    is_spread = coordinates.select(positive_spreads)
    points = coordinates.values_at_each(centre + np.outer(np.log(_WIDENINGS), is_spread))
    each_point = ({name: values[index, ...] for name, values in points.items()} for index in range(len(_WIDENINGS)))
    return any(QuadratureCheck(program, point).has_missed_a_peak for point in each_point)


def _most_nodes(program: Program) -> int:
    return max(integral.num_nodes for table in program.tables for integral in _quadratures(table))


def _parameters_of_rows(program: Program) -> list[Node]:
    """The arguments of each observed site's distribution, or its log density if it has none, as with a factor."""
    found: list[Node] = []
    for site in (program.sites[name] for name in program.observed):
        assert site.piece is not None
        found += [value for _, value in site.arguments.values()] if site.arguments else [site.piece.log_prob]
    return found


def _has_non_monotone_link(program: Program) -> bool:
    """Whether the latents reach the data through a product or an operation that is known not to be monotone.

    Two values of a latent may then give a row the same distribution.
    """
    latents = program.call.integration.sites
    for node in ancestry(_parameters_of_rows(program), lambda node: node.sources.isdisjoint(latents)):
        num_varying = sum(not each.sources.isdisjoint(latents) for each in node.inputs)
        is_product = node.kind in ("mul", "div", "dot_general") and num_varying > 1
        if is_product or (node.kind in _NOT_MONOTONE and num_varying):
            return True
    return False


def _units_to_check(table: Table, scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` of the units, and the frequency that each stands for."""
    (counted,) = np.nonzero(table.weights)
    if len(counted) <= count:
        return np.arange(table.num_rows), table.weights
    sizes = 1 + sum(np.bincount(member.rows.owner, minlength=table.num_rows) for member in table.members)
    score_per_row = np.nan_to_num(scores / sizes, nan=-np.inf)
    by_fit = counted[np.argsort(score_per_row[counted])]
    worst, others = np.split(by_fit, [count // 2])
    random = np.random.default_rng(0).choice(others, count // 2, replace=False)
    share = table.weights[random].sum() / table.weights[others].sum()
    return np.append(worst, random), np.append(table.weights[worst], table.weights[random] / share)
