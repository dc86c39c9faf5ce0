"""Tell the user, before any work, when EM is about to maximize over effects that should be integrated out."""

from collections.abc import Collection

from ppl_em.errors import quoted, warn
from ppl_em.program.effects import doubtful_effects, effects_of
from ppl_em.program.program import Program


def warn_of_effects(program: Program, latent: Collection[str], with_priors: bool) -> None:
    """Warn of any effects that are not among the `latent` sites that the user named. `program` has all its priors."""
    effects = effects_of(program)
    random = [name for name in effects.random if name not in latent]
    imputed = [name for name in effects.imputed if name not in latent]
    if not (random or imputed):
        return

    faults = []
    spreads = quoted(frozenset().union(*(effects.random[name] for name in random)))
    if random and not spreads:
        lost = "" if with_priors else ", and with prior=False they are fitted as fixed effects"
        faults.append(
            f"EM maximizes over the random effects {quoted(random)}, which have few observed values each{lost}. That"
            " biases the other estimates, and makes the noise too small."
        )
    elif random and with_priors:
        faults.append(
            f"EM maximizes over the random effects {quoted(random)} together with their spread, {spreads}. Such a joint"
            " mode is no estimate of that spread, which may come out at zero or many times too large."
        )
    elif random:
        faults.append(
            f"With prior=False the random effects {quoted(random)} lose their distribution and are fitted as fixed"
            f" effects, so the fit gives no estimate of {spreads}."
        )
    if imputed:
        faults.append(
            f"EM maximizes over the cells that {quoted(imputed)} imputes. They then fit better than real values would,"
            " which biases slopes and shrinks scales."
        )
    wanted = list(dict.fromkeys([*latent, *random, *imputed]))
    choices = f"latent={wanted}" if latent else f'latent="auto" or latent={wanted}'
    warn(f"{' '.join(faults)} Pass {choices} to integrate them out, or use VBEM or Gibbs.")


def warn_of_sites_passed_over(program: Program, found: Collection[str]) -> None:
    """Warn of any sites that someone who passed `latent="auto"` may have expected among those `found`."""
    if left := doubtful_effects(program):
        warn(
            f'latent="auto" finds no fitted spread in the prior of {quoted(left)}, so EM maximizes over them. If they'
            f" are random effects, pass latent={[*found, *left]}.",
            UserWarning,
        )
