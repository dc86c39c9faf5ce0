"""References that share nothing with the library: NumPyro's own `log_prob`, summed out by brute force."""

import copy
import itertools
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import unoptimized
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer import Predictive

from ppl_em.fitting import convergence, online, solving

FAITHFUL = np.loadtxt(Path(__file__).parents[1] / "examples" / "data" / "faithful.csv", delimiter=",", skiprows=1)
KEY = jax.random.key(0)
WORST_FALLS = {}  # For each fit, by its objective, as a share of that objective's size.
COUNTS_BEYOND_THE_DATA = 8  # An unbounded count is seen through a little noise, and is summed this much further.


def _trace(model, args, values, choose):
    def assignment(site):
        if site["type"] == "sample" and not site["is_observed"] and site["name"] not in values:
            shape = site["fn"].shape(site["kwargs"]["sample_shape"])
            return jnp.full(shape, choose(site))
        return values.get(site["name"]) if site["type"] in ("sample", "param") else None

    return handlers.trace(handlers.substitute(model, substitute_fn=assignment)).get_trace(*args)


def log_joint(model, args, params):
    """Sites in the plate "n" are the rows, on their first axis. A scale on the assignment is a frequency."""
    choices = {}

    def note(site):
        base = site["fn"]
        while hasattr(base, "base_dist"):
            base = base.base_dist
        if base.has_enumerate_support:
            choices[site["name"]] = base.enumerate_support(False).shape[0]
        else:
            choices[site["name"]] = int(max(map(np.max, args))) + COUNTS_BEYOND_THE_DATA
        return 0

    _trace(model, args, params, note)
    per_choice = []
    for choice in itertools.product(*map(range, choices.values())):
        chosen = dict(zip(choices, choice, strict=True))
        rest, rows, frequency = 0.0, 0.0, None
        for site in _trace(model, args, params, lambda site, chosen=chosen: chosen[site["name"]]).values():
            if site["type"] != "sample":
                continue
            log_prob, scale = (
                site["fn"].log_prob(jnp.asarray(site["value"])),
                1.0 if site["scale"] is None else site["scale"],
            )
            if choices and "n" in [frame.name for frame in site["cond_indep_stack"]]:
                frequency = scale if frequency is None else frequency
                rows += (scale / frequency * log_prob).reshape(len(log_prob), -1).sum(-1)
            else:
                rest += jnp.sum(scale * log_prob)
        per_choice.append(rows)
    if not choices:
        return rest
    return rest + jnp.sum(jnp.ravel(frequency) * jax.nn.logsumexp(jnp.stack(per_choice), 0))


def assert_is_a_maximum(model, args, fit):
    """The fit climbed to a maximum of the model's density, which is its objective."""
    assert_never_falls(fit.history)
    assert_nothing_nearby_is_higher(model, args, fit, fit.params)


def assert_nothing_nearby_is_higher(model, args, fit, params, error=0.0):
    """The objective is the model's density at `params`, but for an integral's `error`. Nearby points are no higher."""
    assert fit.converged
    args, rng = copy.deepcopy(args), np.random.default_rng(0)

    def at(params, step):
        trace, moved = _trace(model, args, params, lambda _: 0), {}
        for name, value in params.items():
            site = trace[name]
            support = site["fn"].support if site["type"] == "sample" else site["kwargs"].get("constraint")
            transform = biject_to(support or constraints.real)
            free = transform.inv(value)
            direction = jax.random.normal(
                jax.random.fold_in(jax.random.key(step[0].astype(int)), len(moved)), free.shape
            )
            moved[name] = jnp.where(step[1] == 0, value, transform(free + step[1] * direction))
        return log_joint(model, args, moved)

    seeds = rng.integers(1000, size=12)
    steps = np.array(
        [(0, 0)] + [(seed, sign * size) for seed in seeds for size in (1e-2, 1e-3, 1e-4) for sign in (1, -1)]
    )
    with jax.enable_x64():
        # One point at a time, as large batches of factorizations can deadlock jaxlib.
        evaluate = unoptimized.jit(lambda params, steps: jax.lax.map(lambda step: at(params, step), steps))
        values = np.asarray(evaluate(copy.deepcopy(params), steps))
    np.testing.assert_allclose(fit.objective, values[0], rtol=1e-9, atol=1e-7 + error)
    assert np.nanmax(values) - values[0] < 1e-4 + error


def watch_for_falls():
    """A run does not take a step that falls, so its history cannot show one. This notes the steps as they come."""
    can_explain, solution_of = convergence._can_explain, solving.solution_of
    by_solver = weakref.WeakKeyDictionary()  # Each solver has the worst fall of each of its starts, by number.

    def noting_the_fall(fall, run, candidate):
        program = run.derivation.program
        share = (fall - program.allowed_error) / (abs(candidate.objective) + program.total_frequency)
        worst = by_solver.setdefault(run.stepper.solver, {})
        worst[run.number] = max(worst.get(run.number, 0.0), share)
        return can_explain(fall, run, candidate)

    def noting_the_winner(run, settings):
        solution = solution_of(run, settings)
        WORST_FALLS[solution.history[-1]] = by_solver.get(run.stepper.solver, {}).get(run.number, 0.0)
        return solution

    convergence._can_explain = noting_the_fall
    solving.solution_of = online.solution_of = noting_the_winner


def assert_never_falls(history):
    """No step of the start that made this history lowered the objective by more than rounding."""
    assert np.isfinite(history).all()
    assert WORST_FALLS[history[-1]] < 1e-9


def simulated(model, fit, site, *args):
    """Ancestral samples through NumPyro's own Predictive, with eight draws' rows on one axis."""
    predictive = Predictive(handlers.uncondition(model), fit.get_samples(KEY, 8), return_sites=[site])
    run = unoptimized.jit(lambda key: predictive(key, *copy.deepcopy(args)))
    return np.concatenate(np.asarray(run(KEY)[site]))
