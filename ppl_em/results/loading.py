"""Open a saved or pickled fit: whole if its model is read as it was, and otherwise with only its estimates."""

import os
from collections.abc import Callable
from typing import Any

from ppl_em.backend import forks, in_float64
from ppl_em.errors import UnsupportedModel, quoted, warn
from ppl_em.results.fit import Fit
from ppl_em.results.for_groups import fit_of
from ppl_em.results.saved_estimates import SavedEstimates
from ppl_em.saving import archive, likeness, restoring
from ppl_em.saving.restoring import Differs, Saved


@in_float64
def load(path: str | os.PathLike[str], model: Callable[..., Any]) -> Fit:
    """The fit that `Fit.save` wrote. The file holds no code, so `model` must be the function that was fitted.

    If another release saved it, and this one refuses the model or reads it otherwise, it opens with its saved estimates
    and a warning.
    """
    version, tree = archive.read(path)
    return _opened(Saved(tree, model, version), f"The fit in {str(path)!r}")


def unpickled(data: bytes) -> Fit:
    """The fit that was pickled as `data`."""
    if forks.has_lost_threads():
        # A pool whose worker fails to unpickle a task waits for ever, so the error is left to the fit's methods.
        return SavedEstimates(Saved.unpickled(data), "Its model cannot be read in a forked process.")
    return in_float64(lambda: _opened(Saved.unpickled(data), "The pickled fit"))()


def _opened(saved: Saved, subject: str) -> Fit:
    try:
        return fit_of(restoring.outcome_of(saved))
    except Differs as error:
        difference = error
    program = saved.tree["program"]
    call = restoring.call_of(program, saved.model)
    if saved.is_of_this_release or likeness.is_another_model(call, program, difference.sites):
        raise UnsupportedModel(
            f"{subject} is of another model: {difference}. Pass the function that was fitted, with"
            " whatever it closes over as it was."
        )
    reason = f"Either the model has changed, or the release that saved the fit read it otherwise: {difference}."
    fit = SavedEstimates(saved, reason)
    warn(
        f"{subject} opens with only its saved estimates of {quoted(list(fit.params))}, which may be wrong. {reason}"
        " Fit it again.",
        UserWarning,
    )
    return fit
