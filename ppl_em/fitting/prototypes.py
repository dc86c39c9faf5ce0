"""Hard EM for a discrete parameter: each component chooses one prototype, as in K-medoids.

Moving one prototype with the assignments held fixed gets stuck early. So the M-step tries every swap with the
assignments renewed, which is the search of PAM (Kaufman and Rousseeuw, 1990).
"""

import contextlib
from dataclasses import dataclass

import numpy as np
from numpyro.distributions import constraints

from ppl_em.backend import memory, progress
from ppl_em.checks.witness import Witness
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.records import Settings
from ppl_em.program.coordinates import fixed_support
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.updates.plan import Explanation, Line, describe

_CHUNK_CELLS = 2**21  # The scores are worked through in chunks of about this many.
_NUM_RANDOM_CHECKS = 3  # The scores are checked against the model at the result, and at this many random choices.


@dataclass(frozen=True, eq=False)
class Choice:
    """The result of the search: the value of `site` that each component chose, and the objective after each swap."""

    site: str
    prototypes: np.ndarray
    history: np.ndarray
    converged: bool
    was_interrupted: bool = False


def choose(program: Program, settings: Settings, rng: np.random.Generator) -> Choice:
    """Search for the best prototypes from several starts, and check the result against the model."""
    program.require_all_rows("A discrete param")
    site, candidates, count = _read(program)
    memory.require(3 * len(candidates) * program.tables[0].num_rows, f"Searching site {site!r}", "Use fewer rows.")
    scorer = Scorer(program)
    weights = program.tables[0].weights

    def best_of_each_row(prototypes: np.ndarray) -> np.ndarray:
        return scorer.log_joint(0, {site: prototypes}).max(1)

    with progress("Swapping", "steps", None, settings.progress_bar) as advance:
        scores = np.stack([best_of_each_row(np.full(count, candidate)) for candidate in candidates]) * weights
        if not np.isfinite(scores).all():
            raise UnsupportedModel(f"Some row's log density is not finite for some value of {site!r}. Make it finite.")
        if site in settings.init_params:
            starts = [settings.init_params[site].astype(int) - candidates[0]]
        else:
            others = (settings.num_starts or POLICY.prototype_starts) - 1
            starts = [_built(scores, count), *(rng.choice(len(scores), count, False) for _ in range(others))]
        # The first entry is the result only if Ctrl-C comes before any start has finished.
        runs = [(starts[0], [float(scores[starts[0]].max(0).sum())], False)]
        with contextlib.suppress(KeyboardInterrupt):
            for start in starts:
                runs.append(_swapped(scores, start, settings))
                advance(len(runs[-1][1]))
    was_interrupted = len(runs) <= len(starts)
    chosen, history, converged = max(runs[1:] or runs, key=lambda run: run[1][-1])
    for trial in (chosen, *(rng.choice(len(scores), count, False) for _ in range(_NUM_RANDOM_CHECKS))):
        if not np.allclose(best_of_each_row(candidates[trial]) * weights, scores[trial].max(0), rtol=1e-9):
            raise _refusal(program)
    Witness(program).confirm({site: candidates[chosen]}, is_result=True)
    return Choice(site, candidates[chosen], np.array(history), converged and not was_interrupted, was_interrupted)


def explained_prototypes(program: Program) -> Explanation:
    """The explanation of a model whose unknown is a discrete param."""
    why = "it is discrete, so EM(hard=True) searches its values"
    lines = tuple(Line(name, "none (param)", "point", "rows", why) for name in program.discrete_params)
    return Explanation(tuple(describe(program)), lines)


def _read(program: Program) -> tuple[str, np.ndarray, int]:
    """The discrete site's name, its possible values and the number of components. It refuses any other model."""
    site, *others = program.unknowns.values()
    table, *more = program.tables
    support = fixed_support(site)
    count = table.num_components
    is_range = isinstance(support, constraints.integer_interval) and not np.ndim(support.upper_bound)
    if others or more or program.priors or not is_range or site.value.shape != (count,):
        raise _refusal(program)
    candidates = np.arange(support.lower_bound, support.upper_bound + 1)
    if len(candidates) < count:
        raise UnsupportedModel(f"Site {site.name!r} has {len(candidates)} values for {count} components. Use fewer.")
    return site.name, candidates, count


def _refusal(program: Program) -> UnsupportedModel:
    return UnsupportedModel(
        f"Of {quoted(list(program.unknowns))}, one is a discrete param. It can be fitted only as the model's one"
        " unknown, with an integer_interval constraint, and one entry for each of components that are otherwise"
        " alike. See ppl_em.models.kmedoids."
    )


def _chunks(scores: np.ndarray) -> list[np.ndarray]:
    return np.array_split(scores, scores.size // _CHUNK_CELLS + 1)


def _built(scores: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` prototypes greedily, as in PAM's first phase. `scores` has shape (candidates, rows)."""
    chosen: list[int] = []
    for _ in range(count):
        best = scores[chosen].max(0, initial=-np.inf)
        totals = np.concatenate([np.maximum(chunk, best).sum(1) for chunk in _chunks(scores)])
        totals[chosen] = -np.inf
        chosen.append(int(totals.argmax()))
    return np.array(chosen)


def _swapped(scores: np.ndarray, chosen: np.ndarray, settings: Settings) -> tuple[np.ndarray, list[float], bool]:
    """Make the best swap until none gains. Return the prototypes, the history and whether it converged.

    `scores` has shape (candidates, rows). A row whose prototype leaves falls back on its second best, so one product
    scores all the swaps.
    """
    chosen = chosen.copy()
    history = []
    for _ in range(settings.max_steps):
        # The extra row gives a lone prototype a second best.
        padded = np.vstack([scores[chosen], np.full(scores.shape[1], -np.inf)])
        second, best = np.sort(padded, 0)[-2:]
        members = scores[chosen].argmax(0)[:, None] == np.arange(len(chosen))
        parts = []
        for chunk in _chunks(scores):
            kept = np.maximum(chunk, best)
            by_adding = (kept - best).sum(1, keepdims=True)
            by_removing = (np.maximum(chunk, second) - kept) @ members
            parts.append(by_adding + by_removing)
        gains = np.concatenate(parts)
        candidate, component = np.unravel_index(gains.argmax(), gains.shape)
        improves = gains[candidate, component] > 1e-13 * np.abs(best).sum()
        if improves:
            chosen[component] = candidate
        history.append(float(scores[chosen].max(0).sum()))
        if settings.tol and not improves:
            return chosen, history, True
    return chosen, history, False
