"""Make the call for a fit or for new rows. A large matrix stays as it is, if some structure can take it so."""

from collections.abc import Callable
from typing import Any

from ppl_em.reading.recognition import takes_the_whole
from ppl_em.tracing.arguments import Call, positional_names
from ppl_em.tracing.whole_matrix import Arguments, WholeMatrix, densified_if_small, made_up_rows

# The model is read on two excerpts of about these sizes. Whatever differs between them was computed from the rows.
_SIZES = 23, 12


def call_of(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], like: Call | None = None) -> Call:
    """As `Call`. If the result has a `whole`, its arguments are an excerpt of that."""
    args = tuple(map(densified_if_small, args))
    kwargs = {name: densified_if_small(value) for name, value in kwargs.items()}
    may_be_taken = callable(model) and (like is None or like.integration.blends)
    on_excerpt = _on_an_excerpt(model, args, kwargs, like) if may_be_taken else None
    return on_excerpt or Call(model, args, kwargs, like)


def _on_an_excerpt(
    model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], like: Call | None
) -> Call | None:
    names = positional_names(model, len(args))
    arguments = dict(zip(names, args, strict=True)) | kwargs

    def call_on(changed: Arguments) -> Call:
        given = arguments | changed
        return Call(model, tuple(given[name] for name in names), {name: given[name] for name in kwargs}, like)

    # Dask's data are read only once made-up rows have shown that the model may be of such a structure.
    made_up = made_up_rows(arguments, _SIZES[0])
    if made_up and not any(takes_the_whole(call_on(each), None, "") for each in _with_row_counts(made_up, arguments)):
        return None
    whole = WholeMatrix.among(arguments, like.columns if like else {})
    if whole is None:
        return None
    first, second = (_with_row_counts(each, arguments) for each in whole.excerpts(_SIZES))
    for one, other in zip(first, second, strict=True):
        if takes_the_whole(call_on(one), call_on(other), whole.name):
            return call_on(one).of_an_excerpt(whole)
    return None


def _with_row_counts(excerpt: Arguments, arguments: Arguments) -> list[Arguments]:
    """Variants of the excerpt. An integer that equals the number of rows may be a size, which must be cut too."""
    name, rows = next(iter(excerpt.items()))
    length = arguments[name].shape[0]
    counts = [own for own, value in arguments.items() if type(value) is int and type(length) is int and value == length]
    return [excerpt, *(excerpt | {own: rows.shape[0]} for own in counts)]
