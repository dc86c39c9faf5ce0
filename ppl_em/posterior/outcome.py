"""What a method found, as the package passes it about. A `Fit` is its public face."""

import functools
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

from ppl_em.backend import in_float64, num_draws
from ppl_em.checks import components
from ppl_em.checks.count_check import doubts_of_draws
from ppl_em.checks.identification import Identification
from ppl_em.errors import Fault, quoted, warn
from ppl_em.posterior.approximations import Approximation, Sampled
from ppl_em.posterior.solved import Solved
from ppl_em.posterior.variational import Variational
from ppl_em.program.coordinates import free_shape
from ppl_em.program.effects import effects_of
from ppl_em.program.groups import parameters_by_group


@dataclass(frozen=True, eq=False)
class Outcome:
    """An approximation, with how it was found and what may be wrong with it."""

    method: str
    approximation: Approximation
    converged: bool
    seconds: float
    groups: str | None = None  # What a group's code means in new data: "fitted" or "new", if the user has said.

    @classmethod
    def of_chains(cls, method: str, found: Sampled, start: float) -> "Outcome":
        """Return the outcome of a sampler, and warn of each doubt. `start` is a reading of `time.perf_counter`."""
        if found.was_interrupted:
            warn(f"{method} was interrupted, and the fit has the {num_draws(found.chains.draws):,} draws made so far.")
        for doubt in (*found.doubts, *doubts_of_draws(found.program, found.chains.draws)):
            warn(doubt)
        converged = not (found.mixing.unmixed or found.was_interrupted)
        return cls(method, found, converged, time.perf_counter() - start)

    @functools.cached_property
    @in_float64
    def faults(self) -> list[Fault]:
        return [*self._faults_of_components, *self.faults_of_identification]

    @property
    @in_float64
    def faults_of_identification(self) -> tuple[Fault, ...]:
        """The faults of parameters that the data do not identify, if the fit converged and they are quick to find."""
        if (findings := self.approximation.findings) is not None:
            return findings.faults
        identification = self._identification
        is_examined = self.converged and identification.could_find_a_fault and identification.is_quick
        return identification.findings.faults if is_examined else ()

    @property
    @in_float64
    def is_unexamined(self) -> bool:
        """Whether the fit is too large to have been examined for parameters that the data do not identify."""
        if self.approximation.findings is not None:
            return False
        return self._identification.could_find_a_fault and not self._identification.is_quick

    @functools.cached_property
    @in_float64
    def num_params(self) -> int:
        """The rank of the likelihood's information. A large fit is examined only now, and warns of what is found."""
        program = self.approximation.program
        if (findings := self.approximation.findings) is not None:
            return program.num_params - findings.num_lost
        identification = self._identification
        if not identification.is_within_limits:
            warn(
                f"The fit of {quoted(program.observed)} is too large to be examined for parameters that the data cannot"
                " tell, so num_params counts them all. Subtract any symmetry, such as a softmax's shift, yourself.",
                UserWarning,
            )
        if self.is_unexamined:
            self._warn_of(identification.findings.faults)
        of_latents = sum(
            math.prod(free_shape(program.sites[name]))
            for name in self.bounded_latents
            if name in program.likelihood_sites
        )
        return program.num_params - of_latents - identification.findings.num_lost

    @property
    def bounded_latents(self) -> list[str]:
        """The sites that `latent=` names and that could not be integrated out. They have a variational factor."""
        derivation = self.approximation.derivation
        return sorted(derivation.variational) if derivation and self.method == "EM" else []

    @property
    def factored_effects(self) -> list[str]:
        """The groups' effects that VBEM could not integrate out. Their factor ignores their ties to other sites."""
        approximation = self.approximation
        if not (self.method == "VBEM" and isinstance(approximation, Variational)):
            return []
        by_group = parameters_by_group(approximation.program)
        return [name for name in effects_of(approximation.program).random if name in by_group]

    @functools.cached_property
    def _faults_of_components(self) -> list[Fault]:
        approximation = self.approximation
        return [] if approximation.was_interrupted else components.faults(approximation, approximation.params)

    @functools.cached_property
    def _identification(self) -> Identification:
        return Identification(self.approximation, has_faults=bool(self._faults_of_components))

    def warned_if_degenerate(self) -> "Outcome":
        """Warn of each fault, unless `tol` is zero: then the user asked for some steps, and not for an answer."""
        if self.approximation.settings.tol:
            self._warn_of(self.faults)
        return self

    def _warn_of(self, faults: Iterable[Fault]) -> None:
        for fault in faults:
            warn(f"The fit of {quoted(self.approximation.program.observed)} is degenerate: {fault}")

    def warned_of_trouble(self) -> "Outcome":
        """Warn if the fit stopped early, ended on a boundary or near a jump, or has inexact sums."""
        method = self.method
        approximation = self.approximation
        settings = approximation.settings
        if approximation.was_interrupted:
            warn(
                f"{method} was interrupted, and this is the best fit so far. On very many rows it may be of a sample."
                " To go on from it, pass init_params=fit.params."
            )
        elif not self.converged and settings.tol:
            warn(
                f"{method} stopped at max_steps={settings.max_steps} with {quoted(list(approximation.params))} still"
                " improving. Raise max_steps or tol."
            )
        if entries := approximation.vanished:
            warn(
                f"The variance that is set by {quoted(entries)} is best at zero, and the fit ends on that boundary."
                " Leave that variance out, give it a prior that vanishes at zero, or use VBEM or Gibbs."
            )
        warn_of_inexact_sums(approximation)
        if not isinstance(approximation, Solved):
            return self
        for site, flagged in approximation.solution.modeless.items():
            warn(
                f"Site {site!r} has no mode in {flagged.sum()} of its entries: its prior is unbounded at the edge of"
                " the support, and too few rows pull them from it. Such weights were emptied and such scales kept their"
                " last value, so do not compare the objective with another fit's. Use fewer components, a concentration"
                " of at least 1, or VBEM."
            )
        # A site that ended at zero and has no prior is left to the check of identification, which names its direction.
        with_priors = {piece.site for piece in approximation.program.priors}
        vanished_with_priors = with_priors.intersection(approximation.solution.vanished)
        if others := vanished_with_priors - set(approximation.vanished_variances):
            warn(
                f"The mode of {quoted(approximation.entries_at_an_edge(sorted(others)))} lies at zero, and the fit ends"
                " on that boundary. Give a prior that vanishes there, such as a LogNormal, or use VBEM or Gibbs."
            )
        if sites := approximation.solution.at_jumps:
            warn(
                f"The log density jumps or ends near the fitted {quoted(list(sites))}, which gradients cannot see, so"
                f" {method} may have stopped short. Smooth the step, as with a sigmoid, or make it a discrete site."
            )
        return self


def warn_of_inexact_sums(fitted: Approximation) -> None:
    """Warn if an integral, or the range of a count, failed its check and could not be made better."""
    for doubt in fitted.inexact_sums:
        warn(doubt)
