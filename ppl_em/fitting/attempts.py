"""One try at a fit, and how it is amended when it fails or its result does not pass a check."""

from dataclasses import dataclass, replace

from ppl_em.backend import HostArrays
from ppl_em.errors import FitError, UnsupportedModel, quoted
from ppl_em.fitting.multistart import Mismatch
from ppl_em.fitting.optimality import BadGradient
from ppl_em.fitting.records import Start
from ppl_em.graph.derivatives import Derivatives
from ppl_em.program.program import Program
from ppl_em.reading.reader import read
from ppl_em.tracing.argument_checks import check_arguments


@dataclass(frozen=True, eq=False)
class Attempt:
    """All that may have to change between one search and the next.

    Attributes:
        program: It holds the floor under the spreads, the quadrature's rule and the ranges of hidden counts.
        may_raise_floor: Whether a shipped program may be given a higher floor, which changes its priors.
        derivatives: How the model is differentiated.
        distrusted: The sites whose closed forms did not match the model.
        start_from: An earlier attempt's result, if this one only goes on from there.
        earlier_starts: The starts that led to that result.
    """

    program: Program
    may_raise_floor: bool = False
    derivatives: Derivatives = Derivatives.AS_IN_JAX
    distrusted: frozenset[str] = frozenset()
    start_from: HostArrays | None = None
    earlier_starts: tuple[Start, ...] = ()

    @classmethod
    def first(cls, program: Program, may_raise_floor: bool, has_only_points: bool) -> "Attempt":
        """The attempt to begin with."""
        for accuracy in program.accuracies:
            if has_only_points:
                program = accuracy.for_points(program)
            program = accuracy.to_begin_with(program)
        return cls(program, may_raise_floor)

    def after(self, failure: BadGradient | Mismatch | FitError) -> "Attempt":
        """The attempt that may succeed where this one failed. If there is none, it raises the error for the user."""
        if isinstance(failure, BadGradient):
            return replace(self, derivatives=Derivatives(self.derivatives + 1))
        if isinstance(failure, Mismatch):
            return self._distrusting(failure.sites)
        check_arguments(self.program.call)  # An infinite covariate is the likeliest cause.
        if isinstance(failure, MemoryError):
            raise failure
        program = self._more_robust_program()
        if program is None:
            raise failure
        return Attempt(program, self.may_raise_floor)

    def with_better_sums(self, program: Program, result: HostArrays, starts: tuple[Start, ...]) -> "Attempt":
        """The attempt for a program that sums its hidden values out more closely than the one that gave `result`.

        More nodes only shift the optimum. A missed peak or a narrow range may have led the search to another
        optimum, so it then begins afresh.
        """
        now, before = program.call.integration, self.program.call.integration
        if now.ranges == before.ranges and now.rule.scans == before.rule.scans:
            return replace(self, program=program, start_from=result, earlier_starts=starts)
        return Attempt(program, self.may_raise_floor)

    def _distrusting(self, sites: set[str]) -> "Attempt":
        if sites <= self.distrusted:
            raise UnsupportedModel(
                f"What was derived for {quoted(sites)} does not match the model's own log density, so"
                " no fit is given. Check that their parameters stay valid, or use NumPyro's NUTS or SVI."
            ) from None
        return replace(self, distrusted=self.distrusted | sites)

    def _more_robust_program(self) -> Program | None:
        """The program without something that can make every start fail, if it has any such thing."""
        program, notes = self.program, self.program.call.notes
        for accuracy in program.accuracies:
            if robust := accuracy.more_robust(program):
                return robust
        if self.may_raise_floor and notes.has_floor and not notes.raised_floor:
            return read(program.call.with_notes(replace(notes, raised_floor=True)))
        return None
