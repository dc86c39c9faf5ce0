"""A program's predictors on some of its rows, and their Jacobian, as functions of the sites' coordinates."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, on_host, pytree
from ppl_em.graph.nodes import Function, Node, sources_of
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.tables import Table
from ppl_em.rows.shards import rounded_up

_MOST_CELLS = 2**24  # The Jacobian takes no more rows than give this many cells, unless it has `_LEAST_ROWS`.
_LEAST_ROWS = 128  # They give a covariate's mean to a tenth of its spread, which is all that centring needs.
_ROWS_PER_COORDINATE = 4  # Between those limits the rows well outnumber the coordinates, so that they span them.


@pytree
class _TablePredictors:
    """One table's predictors, on some of its rows and under each of its components."""

    function: Function
    rows: Arrays
    latents: Arrays  # Each holds ones in a latent's shape, by row, which a call multiplies by the latents' value.
    choices: Arrays

    @classmethod
    def of(cls, nodes: list[Node], table: Table | None, num_coordinates: int) -> "_TablePredictors":
        if table is None:
            return cls(Function.of(nodes), {}, {}, {})
        used = sources_of(nodes)
        choices: Arrays = {name: values for name, values in table.choices.items() if name in used}
        cells = sum(math.prod(node.shape) for node in nodes) * (table.num_components if choices else 1)
        most_rows = _MOST_CELLS // (cells * num_coordinates + 1)
        count = max(_LEAST_ROWS, min(_ROWS_PER_COORDINATE * num_coordinates, most_rows))
        rows = table.telling_rows(count)
        # Rows are repeated up to a power of two, so that tables of similar lengths have the same shapes.
        rows = np.resize(rows, rounded_up(len(rows), bits=1))
        columns = {name: column[rows] for name, column in table.columns.items() if name in used}
        latents: Arrays = {name: np.ones_like(columns.pop(name)) for name in used & table.latents.keys()}
        return cls(Function.of(nodes), dict(columns), latents, choices)

    def __call__(self, values: Arrays, latents: Array) -> Array:
        rows = self.rows | {name: latents * ones for name, ones in self.latents.items()}

        def given_choice(choice: Arrays) -> list[Array]:
            return jax.vmap(lambda row: self.function(values | choice | row), axis_size=None if rows else 1)(rows)

        found = jax.vmap(given_choice, axis_size=None if self.choices else 1)(self.choices)
        return jnp.concatenate([each.ravel() for each in found])


@pytree
class PredictorFunction:
    """All the predictors, as a function of the coordinates."""

    coordinates: Coordinates
    parts: tuple[_TablePredictors, ...]
    moving: Array  # The coordinates in which it is differentiated.

    @classmethod
    def of(
        cls, coordinates: Coordinates, by_table: list[tuple[list[Node], Table | None]], moving: np.ndarray
    ) -> "PredictorFunction":
        parts = tuple(_TablePredictors.of(nodes, table, len(moving)) for nodes, table in by_table if nodes)
        return cls(coordinates, parts, moving)

    def at(self, point: np.ndarray, latents: float) -> tuple[np.ndarray, np.ndarray]:
        """The predictors and their Jacobian, (predictors, coordinates), with every latent set to `latents`.

        A predictor that is not finite, or has a slope that is not, is given as 0 with slopes of 0.
        """
        predictors, of_moving = _with_jacobian(self, point, np.float64(latents))
        is_finite = np.isfinite(predictors) & np.isfinite(of_moving).all(1)
        jacobian = np.zeros((len(predictors), len(point)))
        jacobian[:, self.moving] = np.where(is_finite[:, None], of_moving, 0.0)
        return np.where(is_finite, predictors, 0.0), jacobian


@on_host
def _with_jacobian(function: PredictorFunction, point: jax.Array, latents: Array) -> tuple[Any, Any]:
    def predictors(moved: Array) -> tuple[Array, Array]:
        values, _ = function.coordinates.constrain(point.at[function.moving].set(moved))
        found = jnp.concatenate([part(values, latents) for part in function.parts])
        return found, found

    jacobian, found = jax.jacfwd(predictors, has_aux=True)(point[function.moving])
    return found, jacobian
