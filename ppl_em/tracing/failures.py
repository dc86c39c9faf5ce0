"""Put the failures of a model under trace in the user's terms."""

import contextlib
import re
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ppl_em.errors import DataError, UnsupportedModel, warn
from ppl_em.graph.recording import record
from ppl_em.models._answers import BadAnswers
from ppl_em.tracing import numpyro_validation
from ppl_em.tracing.argument_checks import check_arguments, check_magnitudes
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.supports import needs_guard


class BadIndex(DataError):
    """The model failed on these data, perhaps because it used them as indices and they are not valid ones."""


def record_model(call: Call, run: Callable[[], Any], passed: dict[str, Any]) -> Any:
    """Record `run` as a graph, with supports enforced and failures translated. `passed` holds the sites so far."""

    def guarded() -> Any:
        with translating(call, passed), _blaming_overflow(call), numpyro_validation.deferred(needs_guard):
            return run()

    return record(guarded, call.adopt)


@contextlib.contextmanager
def translating(call: Call, passed: dict[str, Any]) -> Iterator[None]:
    """Raise the model's errors again in the user's terms. `passed` holds the sites so far, and is emptied on exit."""
    try:
        yield
    except (DataError, UnsupportedModel):
        raise
    except (TypeError, ValueError, IndexError, AssertionError, NotImplementedError) as error:
        raise _translated(error, call, next(reversed(passed), None)) from None
    finally:
        passed.clear()  # Its tracers would keep the trace alive.


def _blaming_overflow(call: Call) -> contextlib.AbstractContextManager[Any]:
    """Where NumPy would warn of an overflow in the model, first look for an argument that is too large."""

    def on_overflow(*_: object) -> None:
        check_magnitudes(call)
        warn("NumPy overflowed while it ran the model.", RuntimeWarning)

    is_usual = np.geterr()["over"] == "warn" and np.geterrcall() is None
    return np.errstate(over="call", call=on_overflow) if is_usual else contextlib.nullcontext()


def _translated(error: Exception, call: Call, last_site: str | None) -> Exception:
    """Make an error that says where the model failed, the likely cause, and what to do about it."""
    frames = traceback.extract_tb(error.__traceback__)
    in_model = _frames_of_model(frames)
    line = f", at `{in_model[-1].line}`" if in_model and in_model[-1].line else ""
    where = after_site(last_site) + line
    first_line, _, _ = str(error).strip().partition("\n")
    cause = first_line.rstrip(".") or type(error).__name__
    if isinstance(error, BadAnswers):
        return DataError(f"{error}.")
    if call.unreadable and not isinstance(error, jax.errors.JAXTypeError):
        return call.unreadable
    if any(hasattr(argument, "to_numpy") for argument in [*call.args, *call.kwargs.values()]):
        return DataError(f"The model failed {where}: {cause}. Take each column as an array, with .to_numpy().")
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return UnsupportedModel(
            f"The model uses an unknown value as a plain Python or NumPy one {where}: {cause}. Use jax.numpy"
            " on sampled values: jnp.where in place of `if`, and jnp.asarray(table)[z] in place of table[z]."
        )
    if isinstance(error, NotImplementedError) and "control flow" in cause:
        return UnsupportedModel(
            f"The model has a `scan` or a `cond` in a plate {where}. Open the plate in its function."
        )
    if isinstance(error, NotImplementedError):
        return UnsupportedModel(f"The model cannot be read {where}: {cause}. Use another distribution there.")
    if isinstance(error, TypeError) and last_site is None and "argument" in cause:
        return TypeError(f"{cause}. Pass all the model's own arguments, after the key if the method takes one.")
    check_arguments(call)
    is_raised_by_model = in_model and frames[-1] is in_model[-1] and "raise" in (in_model[-1].line or "")
    if isinstance(error, ValueError) and is_raised_by_model:
        return DataError(_with_column_names(f"{cause}.", call))
    shapes = [np.shape(a) for a in [*call.args, *call.kwargs.values()] if hasattr(a, "shape")]
    return BadIndex(
        f"The model failed on these data {where}: {cause}. Its array arguments have shapes {shapes};"
        " check their shapes and values against what the model expects."
    )


def _frames_of_model(frames: traceback.StackSummary) -> list[traceback.FrameSummary]:
    """The frames in the user's own code or, if there are none, those in a model from `ppl_em.models`."""
    libraries = "/site-packages/", "/dist-packages/", "/ppl_em/"
    own = [frame for frame in frames if not any(folder in frame.filename for folder in libraries)]
    return own or [frame for frame in frames if "/models/" in frame.filename]


def _with_column_names(text: str, call: Call) -> str:
    """Put names in place of the numbers of columns, from the first argument that has names."""
    names = next((names for names in call.columns.values() if names), [])
    by_number = {str(position): repr(name) for position, name in enumerate(names)}
    return re.sub(r"(?<=column )\d+", lambda number: by_number.get(number[0], number[0]), text)


def after_site(site: str | None) -> str:
    """Say how far the model had got, for a message. `site` is the last one that it passed."""
    return "before its first site" if site is None else f"after site {site!r}"
