"""Find degenerate components: empty ones, doubles of one another, and spikes that have collapsed on tied values."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays
from ppl_em.checks.fitted import EMPTY_ROWS, Fitted
from ppl_em.checks.witness import chosen_rows, log_joints
from ppl_em.errors import Fault
from ppl_em.graph.nodes import fold
from ppl_em.program.counts import is_a_count
from ppl_em.program.names import feature_names
from ppl_em.program.scoring import Scorer
from ppl_em.tracing.supports import base_constraint
from ppl_em.updates.domains import trial_points

_DOUBLE_OVERLAP = 0.98  # Two components are doubles if the Bhattacharyya coefficient of their rows is above this.
_TIED_SHARE = 0.95  # A component's rows count as tied if more than this share of them agree.
_SPIKE_SPREAD = 1 / 3  # A spike's spread is under this share of the distance to the next value.
_MOST_COLUMNS = 8  # Spikes are looked for in at most this many columns with ties.
# Planes are looked for in rows of at most this many cells. With more, a small cluster always lies in a plane.
_MOST_CELLS = 64
# The spread of a component's rows across a plane, as a share of that along it. Rounding to float32 leaves less.
_NO_SPREAD = 1e-4
_STEP_OUT_OF_PLANE = 0.1  # The step out of a plane, as a share of the rows' spread along it.
_DIFFERENCE_STEP = 0.25  # The step of the second difference that gives a curvature, as a share of a row's shift.
_SINGLE_ROW = 1.5  # An expected number of rows under this rounds to at most one.
_SURELY_NOT_EMPTY = 5  # A component with this many of a sample's rows needs no count over all the rows.
_MOST_NAMED = 4  # A message lists at most this many components.


def faults(fitted: Fitted, params: HostArrays) -> list[Fault]:
    """Find the components that are empty, doubles or spikes.

    `params` are the fit's own, under any labels. Large data are judged on the rows that the witness sees.
    """
    program = fitted.program
    if program.discrete_params or fitted.findings is not None:  # The second kind of fit examines itself.
        return []
    assignments = []
    for index, table in enumerate(program.tables):
        for site in table.choices:
            if not is_a_count(program, table, site):
                assignments.append(_Components(fitted, params, index, site))
    found: list[Fault] = []
    for components in assignments:
        found.extend(components.empty())
        if fitted.holds_all_rows:  # Otherwise the last batch may be from one cluster.
            found.extend(components.doubles())
            found.extend(components.spikes())
    return found


class _Components:
    """The values of one assignment site, with the others summed out."""

    def __init__(self, fitted: Fitted, params: HostArrays, index: int, site: str) -> None:
        self.fitted = fitted
        self.params = params
        self.index = index
        self.site = site
        self.program = fitted.program
        self.part = self.program.of_rows(chosen_rows(self.program))
        self.whole = self.program.tables[index]
        self.table = self.part.tables[index]
        choices = self.table.choices[site].ravel()
        # This marks the site's value in each joint value of the assignments, as (joint values, the site's values).
        self.members = choices[:, None] == np.unique(choices)
        log_joint = log_joints(self.part, params)[index]
        responsibilities = np.nan_to_num(self.table.probabilities(log_joint))
        # These are the expected counts, as (rows, the site's values).
        self.counts = self.table.weights[:, None] * responsibilities @ self.members
        weights = self.table.weights
        # One row counts for less than 1 if the weights are small.
        self.one_row = min(1.0, weights[weights > 0].mean()) if weights.any() else 1.0

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The expected number of rows with each value."""
        fitted = self.fitted
        found = self.counts.sum(0)
        has_own_labels = all(np.array_equal(value, self.params[name]) for name, value in fitted.params.items())
        if has_own_labels and (sizes := fitted.component_sizes[self.index]) is not None:
            return sizes @ self.members
        if self.table.num_rows == self.whole.rows.count or found.min() >= _SURELY_NOT_EMPTY * self.one_row:
            return found
        # A sample cannot tell a rare component from an empty one.
        return Scorer(self.program).sizes(self.index, self.params) @ self.members

    def empty(self) -> Iterator[Fault]:
        empty = np.flatnonzero(self.sizes < EMPTY_ROWS * self.one_row)
        if len(empty) and not self._is_meant_to_prune:
            what = f"{self._named(empty)} {'is' if len(empty) == 1 else 'are'} empty"
            yield Fault(f"{what}, with under half a row", "Use fewer components, or other starting values.")

    @property
    def _is_meant_to_prune(self) -> bool:
        """Whether the weights have a stick-breaking prior, or a Dirichlet prior that may favour zeros."""
        weights = next(piece for piece in self.table.pieces if piece.site == self.site.removesuffix("/component"))
        count = self.members.shape[1]
        for name in weights.log_prob.sources & set(self.program.latents):
            site = self.program.sites[name]
            label = site.piece.label if site.piece else ""
            shape = site.value.shape
            if label == "Beta" and (shape == (count - 1,) or (shape == (count,) and count > 2)):
                return True
            if label == "Dirichlet":
                _, concentration = (site.arguments or {})["concentration"]
                if concentration.sources or (fold(concentration) < 1).any():
                    return True
        return False

    def doubles(self) -> Iterator[Fault]:
        if self.fitted.is_sampled and self._is_meant_to_prune:
            return  # Spare components roam, and so have the same mean.
        totals = self.counts.sum(0)
        root = np.sqrt(self.counts / (totals + 1e-300))
        overlap = root.T @ root
        occupied = np.flatnonzero(totals > self.one_row)
        pairs = [pair for pair in itertools.combinations(occupied, 2) if overlap[pair] > _DOUBLE_OVERLAP]
        if pairs:
            more = {1: "", 2: ", as is one more pair"}.get(len(pairs), f", as are {len(pairs) - 1} more pairs")
            yield Fault(
                f"{self._named(np.array(pairs[0]))} are nearly the same{more}, so the data cannot tell them apart",
                "Use fewer components, or starting values that differ.",
            )

    def spikes(self) -> Iterator[Fault]:
        found: dict[int, str] = {}
        for site, cell, values, tied in itertools.islice(self._ties(), _MOST_COLUMNS):
            name = feature_names(self.program, self.program.sites[site], values.shape[1])[cell]
            for component in self._narrow(site, cell, values[:, cell], tied):
                rows = "a single row" if self.sizes[component] < _SINGLE_ROW * self.one_row else "tied values"
                found.setdefault(component, f"{rows} ({name} = {values[tied[component], cell]:g})")
        for site, component in self._flat_components():
            found.setdefault(component, f"rows of {site!r} that lie in one line or plane")
        if found:
            first, *others = sorted(found)
            verb = "is" if len(others) == 1 else "are"
            more = f", and so {verb} {self._named(np.array(others))}" if others else ""
            yield Fault(
                f"{self._named(np.array([first]))} is a spike on {found[first]}{more}, which inflates the likelihood",
                "Turn fill values into NaN, leave out constant columns, model rounded values as discrete or jitter"
                " them, or use fewer components.",
            )

    def _ties(self) -> Iterator[tuple[str, int, np.ndarray, dict[int, int]]]:
        """Find the cells of continuous sites in which some component's rows all agree.

        Yields:
            The site, the cell, the site's values as (rows, cells), and one row of each such component.
        """
        responsibilities = self.counts / np.maximum(self.table.weights, 1e-300)[:, None]
        surest = responsibilities.argmax(0)  # Each component's values are compared with those of its surest row.
        for site, column in self.table.data.items():
            if self.program.sites[site].support.is_discrete:
                continue
            values = self.table.columns[column].reshape(self.table.num_rows, -1)
            values = np.where(self.table.cells.get(site, True), values, np.nan)
            tied = np.stack([own @ (values == values[row]) for own, row in zip(self.counts.T, surest, strict=True)])
            # One sampled row of a component that has more is no evidence.
            has_one_row = self.sizes < _SINGLE_ROW * self.one_row
            least = np.where(has_one_row, EMPTY_ROWS, _SINGLE_ROW)[:, None] * self.one_row
            is_tied = (tied > _TIED_SHARE * self.counts.T @ ~np.isnan(values)) & (tied > least)
            for cell in np.flatnonzero(is_tied.any(0)):
                row_by_component = {int(k): int(surest[k]) for k in np.flatnonzero(is_tied[:, cell])}
                yield site, int(cell), values, row_by_component

    def _flat_components(self) -> Iterator[tuple[str, int]]:
        """Each site and component where the component's rows lie in a plane, and its density has collapsed onto it."""
        for site, column in self.table.data.items():
            values = self.table.columns[column].reshape(self.table.num_rows, -1)
            support = self.program.sites[site].support
            # The rows of a simplex or of a symmetric matrix lie in a plane by their nature.
            has_free_cells = not (support.is_discrete or base_constraint(support).event_dim)
            if not has_free_cells or not 1 < values.shape[1] <= _MOST_CELLS:
                continue
            is_complete = np.isfinite(values).all(1) & np.all(self.table.cells.get(site, [True]), -1)
            complete = values[is_complete]
            steps = {}
            for component, weights in enumerate(self.counts[is_complete].T):
                if (step := _step_out_of_plane(complete, weights, self.one_row)) is not None:
                    steps[component] = step
            surest = np.where(is_complete[:, None], self.counts, -1.0).argmax(0)
            # Each component is tried at its surest row, so one evaluation serves all whose rows differ.
            while steps:
                by_row = {surest[component]: component for component in steps}
                shifts = np.zeros(values.shape)
                shifts[list(by_row)] = [steps.pop(component) for component in by_row.values()]
                precisions = self._precisions(site, shifts, self.params)
                for row, component in by_row.items():
                    if precisions[row, component] > _SPIKE_SPREAD**-2:
                        yield site, component

    def _narrow(self, site: str, cell: int, values: np.ndarray, tied: dict[int, int]) -> list[int]:
        """Those of the `tied` components that have learned a spread far under the distance to the next value."""
        distinct = np.unique(values[~np.isnan(values)])
        steps = np.ones(len(values))
        for row in tied.values():
            steps[row] = min(np.abs(distinct[distinct != values[row]] - values[row]), default=1.0)
        # A spread that is the same at arbitrary parameters is fixed by the model, and was not learned.
        elsewhere = trial_points(self.program.unknowns, np.random.default_rng(0))[0]
        num_cells = self.table.columns[self.table.data[site]][0].size
        shifts = np.outer(steps, np.arange(num_cells) == cell)
        fitted = self._precisions(site, shifts, self.params)
        other = self._precisions(site, shifts, elsewhere)
        narrow = []
        for component, row in tied.items():
            own = fitted[row, component]
            is_learned = np.isfinite(own) and not np.isclose(own, other[row, component], rtol=1e-6, atol=0)
            # A spread that all share is a spike only if none of them has rows to widen it.
            is_shared = np.allclose(fitted[row], own, rtol=1e-4, atol=0)
            has_collapsed = self.fitted.sums_out and len(tied) >= (self.sizes > self.one_row).sum()
            if is_learned and own > _SPIKE_SPREAD**-2 and (has_collapsed or not is_shared):
                narrow.append(component)
        return narrow

    @np.errstate(invalid="ignore")
    def _precisions(self, site: str, shifts: np.ndarray, params: HostArrays) -> np.ndarray:
        """The log density's curvature along each row's shift, in units of that shift, as (rows, values)."""

        def moved(distance: float) -> np.ndarray:
            name = self.table.data[site]
            tables = list(self.part.tables)
            column = self.table.columns[name] + distance * shifts.reshape(self.table.columns[name].shape)
            shifted = self.table.with_rows(columns=self.table.columns | {name: column})
            tables[self.index] = shifted.structure.in_runs_of(1)
            found = log_joints(replace(self.part, tables=tuple(tables)), params)[self.index]
            return np.stack([logsumexp(found[:, each], 1) for each in self.members.T], 1)

        second_difference = 2 * moved(0.0) - moved(_DIFFERENCE_STEP) - moved(-_DIFFERENCE_STEP)
        return second_difference / _DIFFERENCE_STEP**2

    def _named(self, components: np.ndarray) -> str:
        """A phrase such as "components 0 and 2", with the site's name if the model has several assignments."""
        names = [str(component) for component in components[:_MOST_NAMED]]
        if len(components) > _MOST_NAMED:
            names.append("more")
        *others, last = names
        listed = f"components {', '.join(others)} and {last}" if others else f"component {last}"
        has_several_assignments = sum(len(table.choices) for table in self.program.tables) > 1
        return f"{listed} of {self.site.removesuffix('/component')!r}" if has_several_assignments else listed


def _step_out_of_plane(values: np.ndarray, weights: np.ndarray, one_row: float) -> np.ndarray | None:
    """A short step out of the plane in which a component's rows lie, or None if they lie in none.

    `values` is (rows, cells), and `weights` has the component's expected count in each row.
    """
    is_own = weights > (1 - _TIED_SHARE) * one_row
    if is_own.sum() < 2 or weights[is_own].sum() < _TIED_SHARE * weights.sum():
        return None
    if not np.ptp(values[is_own], 0).all():  # A tie in one column is found by `_ties`, which can name it.
        return None
    deviations = values[is_own].std(0)
    standardized = (values[is_own] - values[is_own].mean(0)) / deviations
    _, lengths, axes = np.linalg.svd(np.linalg.qr(standardized, mode="r"))
    if len(lengths) == values.shape[1] and lengths[-1] > _NO_SPREAD * lengths[0]:
        return None
    return _STEP_OUT_OF_PLANE * lengths[0] / np.sqrt(is_own.sum()) * axes[-1] * deviations
