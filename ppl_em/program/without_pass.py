"""The base of the structures whose likelihood is no sum of each row's density."""

from abc import abstractmethod
from typing import NoReturn

from ppl_em.errors import UnsupportedModel
from ppl_em.graph.nodes import Node
from ppl_em.program.structure import Structure
from ppl_em.rows.table_rows import Rows


class StructureWithoutPass(Structure):
    """A structure that has a route of its own, and so refuses every job that needs the usual pass."""

    def density(self, summands: list[list[Node]]) -> NoReturn:
        raise self._has_no_pass()

    def kernel(self, terms: object) -> NoReturn:
        raise self._has_no_pass()

    def partitions(self, rows: Rows) -> NoReturn:
        raise self._has_no_pass()

    @abstractmethod
    def _has_no_pass(self) -> UnsupportedModel:
        """The refusal, with this structure's reason and remedy."""
