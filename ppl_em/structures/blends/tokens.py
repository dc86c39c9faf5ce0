"""Rows that look their document's blend up by a code. The blends are then parameters, and the rows are independent."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ppl_em.backend import HostArrays, num_draws
from ppl_em.program.blending import Blending, BlendStructure
from ppl_em.program.scoring import TableScorer, each_draw
from ppl_em.program.tables import Table
from ppl_em.structures.blends.product import Product
from ppl_em.structures.independent.structure import Independent

_DOCUMENT = "#document"  # The column that has each token's document.
_TOKENS_AT_ONCE = 2**14  # So many tokens have their topics looked up together.


@dataclass(frozen=True, eq=False)
class Tokens(Independent, BlendStructure):
    """Independent rows in all but how they are fitted, and how plain tokens are scored.

    Attributes:
        line: If each row is one word whose probability is `a s + b`, those two numbers.
    """

    line: tuple[float, float] | None = None

    def scorer(self, progress_bar: bool = False) -> TableScorer:
        return TokenScorer(self, self.line, progress_bar) if self.line else super().scorer(progress_bar)

    @property
    def is_linear(self) -> bool:
        return self.line is not None


def as_tokens(table: Table, product: Product, blending: Blending) -> Table | None:
    """The reader's table with this structure, or None unless its rows are independent."""
    if type(table.structure) is not Independent:
        return None
    cells = product.cells
    structure = functools.partial(Tokens, blending=blending)
    are_words = cells.likelihood == "Categorical" and product.topics.simplex_length == cells.num_columns
    has_one_in_each_row = cells.shape == table.sizes and len(cells.shape) == 1 and not (table.site_rows or table.cells)
    if not (are_words and has_one_in_each_row and cells.coefficient.size == cells.offset.size == 1) or product.ignored:
        return replace(table, structure_of=structure)
    line = cells.coefficient.item(), cells.offset.item()
    columns = table.columns | {_DOCUMENT: np.broadcast_to(cells.documents, cells.shape)}
    return replace(table.with_rows(columns=columns), structure_of=functools.partial(structure, line=line))


class TokenScorer(TableScorer):
    """Scores each word by its own column of the topics. The program's density would take a whole vocabulary."""

    def __init__(self, structure: Tokens, line: tuple[float, float], progress_bar: bool) -> None:
        super().__init__(structure.table, progress_bar)
        self._blending = structure.blending
        self._line = line

    def scores(self, values: HostArrays) -> np.ndarray:
        joint = self._joint(values)
        total = joint.sum(1, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.hstack([total, joint / total]))

    def predictive(self, draws: HostArrays) -> np.ndarray:
        total = sum(self._joint(values).sum(1) for values in each_draw(draws, self.progress_bar))
        with np.errstate(divide="ignore"):
            return np.log(total / num_draws(draws))

    def responsibilities(self, draws: HostArrays) -> np.ndarray:
        joints = map(self._joint, each_draw(draws, self.progress_bar))
        with np.errstate(invalid="ignore"):
            return np.asarray(sum(joint / joint.sum(1, keepdims=True) for joint in joints) / num_draws(draws))

    def _joint(self, values: HostArrays) -> np.ndarray:
        """The probability of each row's word and each of its components."""
        table = self.table
        blends, topics = (side.arranged(values[side.name]) for side in self._blending.sides)
        slope, offset = self._line
        topics = slope * topics + offset
        documents = table.columns[_DOCUMENT]
        words = table.columns[table.data[self._blending.observed]].astype(int).ravel()
        found = np.empty((len(words), table.num_components))
        for start in range(0, len(words), _TOKENS_AT_ONCE):
            rows = slice(start, start + _TOKENS_AT_ONCE)
            by_topic = blends[documents[rows]] * topics[words[rows]]
            found[rows] = by_topic if table.choices else by_topic.sum(1, keepdims=True)
        return found
