"""Run the model with its hidden values set, and describe the distribution that each observed cell then has.

The units are independent, so all of them are given the same assignment and the same noise in one run.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from scipy.special import ndtri
from scipy.stats import qmc

from ppl_em.backend import Array, Arrays, HostArrays, jit_warm, on_host
from ppl_em.errors import UnsupportedModel
from ppl_em.graph.nodes import Function
from ppl_em.graph.recording import named_input
from ppl_em.predictive.cells import Description, by_component, from_noise
from ppl_em.program.imputation import DataSite
from ppl_em.program.program import Program
from ppl_em.program.scenarios import Scenario
from ppl_em.program.simulation import REPORTED, Simulator
from ppl_em.program.tables import Table
from ppl_em.tracing.admission import Message, admit
from ppl_em.tracing.failures import record_model
from ppl_em.tracing.pieces import label_of, unwrapped
from ppl_em.tracing.sites import Kind, Site, observed_value

# Before a site's name, these make that of an input: its noise, its observed value, and whether it is given.
_NOISE, _SEEN, _IS_GIVEN = "#noise", "#seen", "#given"
_CELLS_AT_ONCE = 2**18  # A batch of runs describes about this many cells.
_GRID = np.linspace(-8, 8, 321)  # One latent is averaged over these standard deviations, and more by Sobol's points.
_NUM_SOBOL_POINTS = 2**12


class Described(NamedTuple):
    """One run, for the rows of one level.

    Attributes:
        log_weights: For each row, the log probability of the run's assignments.
        cells: For each site that was asked for, its description as (numbers, rows, cells).
    """

    log_weights: np.ndarray
    cells: HostArrays


class Forward:
    """The model at fixed parameters, as a function of its hidden values.

    Attributes:
        scenarios: The values of the assignments over which a prediction is averaged.
        passed_on: The earlier observed sites whose values, as `sample` returns them, the wanted ones depend on.
        covariates: The earlier observed sites that the model takes again as covariates, from its own arguments.
        latents: The continuous sites that are integrated out.
        num_latents: How many of their entries one cell depends on. Each is set by one standard Normal number.
    """

    def __init__(
        self, job: str, program: Program, params: HostArrays, target: DataSite, wanted: Mapping[str, Description]
    ) -> None:
        """Describe the `wanted` sites, of which the `target` is the last. `job` is named in any refusal."""
        self.job = job
        self.program = program
        self.lineage = target.table.lineages[target.level_index]
        self.wanted = wanted
        self.earlier = _sites_before(program, target)
        self.latents = _latents_of(program, params, self.lineage)
        self._places, self.num_latents = _places_of_noise(self.latents, self.lineage)
        scenarios_given = functools.partial(target.table.structure.scenarios, program, params, target.level_index)
        self.scenarios = list(scenarios_given(()))
        self._inputs = params | {_SEEN + name: observed_value(program.sites[name]) for name in self.earlier}
        self._inputs |= {_IS_GIVEN + name: np.zeros(()) for name in self.earlier}
        self._function = self._recorded()
        self.passed_on = set(filter(self._is_passed_on, self.earlier))
        self.covariates = {name for name in self.earlier if _is_a_covariate(self.lineage[-1], name)} - self.passed_on
        # A site on which the prediction depends also tells of the hidden values.
        if given := self.passed_on | self.covariates:
            self._inputs |= {_IS_GIVEN + name: np.ones(()) for name in given}
            self.scenarios = list(scenarios_given(given))

    @property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The noise over which the latents are averaged, as (nodes, latents), and the nodes' log weights."""
        if self.num_latents == 0:
            return np.zeros((1, 0)), np.zeros(1)
        if self.num_latents == 1:
            return _GRID[:, None], -(_GRID**2) / 2
        points = qmc.Sobol(self.num_latents, seed=0).random(_NUM_SOBOL_POINTS)
        return ndtri(points), np.zeros(len(points))

    def described(self, scenario: Scenario, noise: np.ndarray) -> Iterator[Described]:
        """A run for each row of the `noise`."""
        by_site = {name: noise[:, places] for name, places in self._places.items()}
        return self.runs(scenario, by_site, len(noise))

    def _is_passed_on(self, site: str) -> bool:
        """Whether the other sites' distributions change when this one's values are shuffled."""
        values = self._inputs[_SEEN + site]
        shuffled = {_SEEN + site: np.random.default_rng(0).permutation(values.ravel()).reshape(values.shape)}
        for scenario in self.scenarios:
            changed = scenario._replace(assignments=scenario.assignments | shuffled)
            before, after = (next(self.described(each, np.ones((1, self.num_latents)))) for each in (scenario, changed))
            others = self.wanted.keys() - {site}
            if not all(np.array_equal(before.cells[name], after.cells[name], equal_nan=True) for name in others):
                return True
        return False

    @functools.cached_property
    def is_tied(self) -> bool:
        """Whether a cell mixes the latents of several groups or steps, so that they cannot all be given one noise."""
        if self.program.keeps_rows:
            return False
        rng = np.random.default_rng(0)
        for site in self.latents:
            # Each group's noise gets a random sign. A cell of one group then equals its all-plus or all-minus value.
            row_axes = _row_axes(site, self.lineage)
            one_for_each_row = [length if axis in row_axes else 1 for axis, length in enumerate(site.value.shape)]
            signs = rng.choice([-1.0, 1.0], one_for_each_row) * np.ones(site.value.shape)
            noise = {each.name: np.zeros((3, *each.value.shape)) for each in self.latents}
            noise[site.name] = np.stack([signs, np.ones_like(signs), -np.ones_like(signs)])
            mixed, *pure = (np.hstack([*run.cells.values()]) for run in self.runs(self.scenarios[0], noise, 3))
            if not np.any([np.isclose(mixed, each, equal_nan=True).all(0) for each in pure], 0).all():
                return True
        return False

    def runs(self, scenario: Scenario, noise: HostArrays, count: int) -> Iterator[Described]:
        """`count` runs, with each latent's noise given as (runs, *its shape)."""
        num_cells = sum(self.program.sites[name].size for name in self.wanted)
        size = min(count, max(_CELLS_AT_ONCE // num_cells, 1))
        shapes = {site.name: site.value.shape for site in self.latents}
        given = self._inputs | scenario.assignments
        for start in range(0, count, size):
            taken = np.arange(start, start + size) % count  # Every batch has one shape.
            batch = {_NOISE + name: np.broadcast_to(each[taken], (size, *shapes[name])) for name, each in noise.items()}
            found = _for_each_noise(self._function, given, batch, np.zeros(size))
            for run in range(min(size, count - start)):
                yield self._by_row(scenario, {name: np.asarray(each[run]) for name, each in found.items()})

    def _by_row(self, scenario: Scenario, found: HostArrays) -> Described:
        level = self.lineage[-1]
        cells = {name: level.by_row(name, np.moveaxis(found[name], -1, 0)[1:]) for name in self.wanted}
        if scenario.log_weights is not None:
            return Described(scenario.log_weights, cells)
        log_weights = np.zeros(self.lineage[0].num_rows)
        for depth, table in enumerate(self.lineage):
            if depth:
                log_weights = log_weights[table.rows.owner]
            for name in found.keys() & {*table.choices, *table.data}:
                of_rows = table.by_row(name, found[name][None, ..., 0])[0].sum(-1)
                log_weights = log_weights + np.where(table.own_rows(name) >= 0, of_rows, 0.0)
        return Described(log_weights, cells)

    def _recorded(self) -> Function:
        """The reports of the sites, as a function of the parameters, the assignments and the noise."""
        program = self.program
        own = self.scenarios[0].assignments
        examples = self._inputs | own | {_NOISE + site.name: np.zeros(site.value.shape) for site in self.latents}
        mixtures = [name for table in self.lineage for name in table.data if f"{name}/component" in own]
        reporting = {*own, *mixtures, *self.wanted, *self.earlier, *self._places} & program.sites.keys()
        drawn: Arrays = {}

        def run() -> Arrays:
            values: Arrays = {name: named_input(name, jnp.zeros(x.shape, x.dtype)) for name, x in examples.items()}
            handler = _Describer(self, values, {name: program.sites[name].value.shape for name in reporting})
            handler.drawn = drawn
            with handlers.seed(rng_seed=0), handler:
                program.call()
            values.clear()  # They would keep the trace alive.
            return {name: each for name, each in drawn.items() if name not in self._places}

        return Function.of(record_model(program.call, run, drawn))


def _sites_before(program: Program, target: DataSite) -> list[str]:
    """The observed sites of the same level that the model samples before this one."""
    level = target.table.levels[target.level_index]
    earlier = itertools.takewhile(lambda name: name != target.site.name, program.sites)
    return [name for name in earlier if name in level.data and name not in level.label_sites]


def _is_a_covariate(level: Table, site: str) -> bool:
    """Whether one of an observed site's features is also among the level's other columns."""
    values = level.columns[level.data[site]].reshape(level.num_rows, -1)
    is_missing = ~level.cells.get(site, np.ones((), bool))
    others = [each for name, each in level.columns.items() if name not in level.data.values() and each.dtype != bool]
    covariates = [each for column in others for each in column.reshape(level.num_rows, -1).T if np.ptp(each) > 0]
    return any(((values == each[:, None]) | is_missing).all(0).any() for each in covariates)


def _latents_of(program: Program, params: HostArrays, lineage: tuple[Table, ...]) -> list[Site]:
    """The integrated sites of these levels, less any that `params` holds at one value."""
    integrated = [site for site in program.sites.values() if site.kind is Kind.INTEGRATED and site.name not in params]
    own = {name for table in lineage for name in table.latents}
    return [site for site in integrated if site.name in own or not program.keeps_rows]


def _row_axes(site: Site, lineage: tuple[Table, ...]) -> tuple[int, ...]:
    """The axes of a latent that run over units or groups. A field keeps none, so there it is the first."""
    known = [table.axes[site.name] for table in lineage if table.structure.keeps_rows and site.name in table.axes]
    return known[0] if known else (0,)[: len(site.value.shape)]


def _places_of_noise(latents: list[Site], lineage: tuple[Table, ...]) -> tuple[dict[str, np.ndarray], int]:
    """For each latent, the place of each entry's noise among all of a row's, and the number of those places."""
    places = {}
    count = 0
    for site in latents:
        row_axes = _row_axes(site, lineage)
        shape = [1 if axis in row_axes else length for axis, length in enumerate(site.value.shape)]
        places[site.name] = count + np.arange(math.prod(shape)).reshape(shape)
        count += math.prod(shape)
    return places, count


@functools.partial(on_host, num_calls=10, otherwise=jit_warm)
def _for_each_noise(function: Function, given: Arrays, noise: Arrays, runs: Array) -> Arrays:
    """Apply the function to a batch of noise. `runs` has the batch's length, as there may be no noise."""
    return jax.vmap(lambda each, _: function(given | each))(noise, runs)


class _Describer(Simulator):
    """Sets the hidden sites, and reports on those in `shapes`.

    A report has a last axis. Its first entry is the cell's share of the log weight, and the rest is its description.
    """

    def __init__(self, forward: Forward, values: Arrays, shapes: dict[str, tuple[int, ...]]) -> None:
        super().__init__(values, shapes)
        self.forward = forward

    def _draw(self, message: Message) -> None:
        name, distribution = message["name"], message["fn"]
        try:
            if _NOISE + name in self.values:
                message["value"] = from_noise(distribution, self._of_step(self.values[_NOISE + name]))
            elif name in self.values:
                message["value"] = self._of_step(self.values[name])
                message[REPORTED] = unwrapped(distribution).log_prob(message["value"])[..., None]
            else:
                admit(self.forward.program.call, message)
                if _SEEN + name in self.values:
                    message["value"] = self._of_step(self.values[_SEEN + name])
                message[REPORTED] = self._report_of_data(name, distribution, message["value"])
        except NotImplementedError:
            raise UnsupportedModel(
                f"{self.forward.job} needs the distribution function of each cell of site {name!r}, which its"
                f" {label_of(distribution)} lacks. Compare the data with the posterior_predictive group of to_arviz."
            ) from None

    def _report_of_data(self, name: str, distribution: object, given: Array) -> Array:
        base = unwrapped(distribution)
        shape = self.shapes[name][0 if self.step is None else 1 :]
        is_seen = ~jnp.isnan(jnp.broadcast_to(given, shape))
        value = jnp.where(is_seen, given, base.support.feasible_like(jnp.zeros(shape)))
        value = value.astype(int if base.is_discrete else float)
        describe = functools.partial(self._with_density, name)
        if f"{name}/component" not in self.values:
            report = describe(base, value)
            return report.at[..., 0].multiply(is_seen)
        weights, reports = by_component(describe, base, value)
        component = self.values[f"{name}/component"].ravel()[0]
        log_share = jnp.log(weights[component]) / math.prod(base.event_shape)
        return jnp.asarray(reports[component]).at[..., 0].multiply(is_seen).at[..., 0].add(log_share)

    def _with_density(self, name: str, distribution: object, value: Array) -> jax.Array:
        """The description of each cell, after its share of the log density if the site tells of the hidden values."""
        base = unwrapped(distribution)
        log_share = jnp.zeros(value.shape)
        if name in self.forward.earlier:
            log_density = jnp.where(self.values[_IS_GIVEN + name] > 0, base.log_prob(value), 0.0)
            log_density /= math.prod(base.event_shape)
            log_share += log_density.reshape(log_density.shape + (1,) * base.event_dim)
        described = [self.forward.wanted[name](base, value)] if name in self.forward.wanted else []
        return jnp.concatenate([log_share[..., None], *described], -1)

    def _leave(self, message: Message) -> None:
        """A hidden site on which the wanted ones do not depend gets any valid value."""
        admit(self.forward.program.call, message)
        if message["type"] == "sample" and message["value"] is None:
            distribution = message["fn"]
            dtype = int if distribution.is_discrete else float
            message["value"] = distribution.support.feasible_like(jnp.zeros(distribution.shape())).astype(dtype)
