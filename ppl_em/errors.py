"""What can go wrong. Every message names the site, what was found and what to do."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple


class UnsupportedModel(ValueError):
    """The model cannot be fitted correctly by this library."""


class DataError(ValueError):
    """The data are empty, infinite, of the wrong shape or outside a site's support."""


class FitError(RuntimeError):
    """The model and data were accepted, but the computation gave no usable answer."""


class TooLarge(FitError, MemoryError):
    """The work would not fit in memory, and was not begun."""


# Any of these says that one fit cannot be made. A job of many fits reports it, and goes on with the others.
NO_FIT = (DataError, FitError, UnsupportedModel)


class ConvergenceWarning(UserWarning):
    """A fit was returned, but it may not be the answer that was asked for."""


class Fault(NamedTuple):
    """Something in a fit's result that the user must be told."""

    what: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.what}. {self.remedy}"


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    package = Path(__file__).parent
    frame = inspect.currentframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def differentiating(sites: Collection[str]) -> Iterator[None]:
    """Turn JAX's failure to differentiate in these sites into `UnsupportedModel`. It shows only when JAX tries."""
    try:
        yield
    except (NotImplementedError, TypeError, ValueError) as error:
        first_line = str(error).strip().partition("\n")[0]
        first_sentence = first_line.partition(". ")[0]
        cause = first_sentence.rstrip(".")
        if isinstance(error, UnsupportedModel | DataError) or not re.search("differentia|gradient|JVP", cause, re.I):
            raise
        raise UnsupportedModel(
            f"The log density has no gradient in {quoted(list(sites))}: {cause}. Write that step with operations"
            " that JAX can differentiate, with no while loop or callback, or give it a rule with jax.custom_jvp."
        ) from None


def quoted(names: object) -> str:
    """Site names as they appear in a message."""
    return ", ".join(map(repr, sorted(names))) if isinstance(names, set | frozenset | list) else repr(names)
