"""Check that new documents can be scored as the fitted ones were. The usual checks need each row's density."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.program.blending import Blending, blending_of
from ppl_em.program.program import Program
from ppl_em.reading.other_rows import have_same_rows
from ppl_em.reading.reader import read
from ppl_em.results.new_rows import NewRowChecks, warn_of_a_summary


@dataclass(frozen=True, eq=False)
class NewDocumentChecks(NewRowChecks):
    """The checks for a fit whose blends are integrated out."""

    def ready_to_score(self, program: Program, params: HostArrays) -> Program:
        if blending_of(program) is None:
            raise DataError(
                f"With these arguments {program.observed[0]!r} is not the sum of products that it was in the fit. Pass"
                " the model's other arguments as they were."
            )
        if not have_same_rows(program, self.fitted):
            self._refuse_sites_by_document()
            warn_of_a_summary(self._site_with_a_summary(params))
        return program

    def require_joinable(self) -> None:
        """A batch with a summary of its own is taken, with the warning of `ready_to_score`."""

    @contextlib.contextmanager
    def explaining_shapes(self) -> Iterator[None]:
        """Name a site with a value for each fitted document, if that is why new ones cannot be read."""
        try:
            yield
        except DataError:
            self._refuse_sites_by_document()
            raise

    @functools.cached_property
    def _blending(self) -> Blending:
        blending = blending_of(self.fitted)
        assert blending is not None
        return blending

    @functools.cached_property
    def _half(self) -> Program | None:
        """The program of the first half of the fitted rows, if the model can be run on those."""
        length = self.fitted.sites[self._blending.observed].value.shape[0]
        with contextlib.suppress(Exception):  # A model need not run on a part of its data.
            return read(self.fitted.call.with_rows({length: np.arange(max(length // 2, 1))}), check_priors=False)
        return None

    def _refuse_sites_by_document(self) -> None:
        if self._half is None:
            return
        names = [name for name in self._blending.blends.hyperparameters if name in self._half.sites]
        if resized := [name for name in names if self._half.sites[name].size != self.fitted.sites[name].size]:
            raise UnsupportedModel(
                f"{quoted(resized)} has a value for each fitted document, and new ones have none. Give all"
                " documents one prior, or one that depends on their covariates, or fit the old and new together."
            ) from None

    def _site_with_a_summary(self, params: HostArrays) -> str | None:
        """Name a site whose density in a document depends on the others, as under `totals / totals.mean()`."""
        whole = self._blending
        half = None if self._half is None else blending_of(self._half)
        if half is None or half.topics.length != whole.topics.length:
            return None
        count = len(half.at_hand)
        priors = whole.blends.prior_at(params), half.blends.prior_at(params)
        if not all(np.allclose(own[:count], priors[1][name]) for name, own in priors[0].items()):
            return whole.blends.name
        exposures = whole.at_hand.exposure, half.at_hand.exposure
        if whole.is_by_code or exposures[0] is None or exposures[1] is None:
            return None
        topics = whole.topics.arranged(params[whole.topics.name])
        return None if np.allclose(exposures[0].times(topics)[:count], exposures[1].times(topics)) else whole.observed
