"""Decide which of the jointly integrated sites some new rows share with the fitted ones."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from ppl_em.errors import UnsupportedModel
from ppl_em.program.groups import labels_the_groups
from ppl_em.program.program import Program
from ppl_em.program.roles import Role, codes_of, sites_with, ties_its_groups
from ppl_em.tracing.sites import observed_value


def sharing(fitted: Program, new: Program, are_fitted_groups: bool) -> Program:
    """The new program, given the fitted rows. Coefficients of all the rows are always shared."""
    shared = sites_with(fitted, Role.SHARED)
    if are_fitted_groups:
        shared += sites_by_group(fitted)
        for name in sites_by_group(fitted):
            _check_codes(fitted, new, name)
    if not shared:
        return new
    return replace(new, tables=(new.tables[0].structure.given_earlier(fitted.tables[0], shared),))


def sites_by_group(program: Program) -> list[str]:
    return sites_with(program, Role.CODED, Role.LAID_OUT)


def have_same_groups(fitted: Program, new: Program) -> bool:
    """Whether each factor has as many groups in the new rows as in the fitted ones."""
    return all(fitted.sites[name].value.shape == new.sites[name].value.shape for name in sites_by_group(fitted))


def includes_fitted_rows(fitted: Program, new: Program) -> bool:
    """Whether the new data begin with the fitted ones, as they do when rows or steps to predict are appended."""
    for name in fitted.observed:
        if not (fitted.sites[name].is_data and name in new.sites):
            return False
        old, given = (observed_value(program.sites[name]) for program in (fitted, new))
        first = given[tuple(map(slice, old.shape))] if given.ndim == old.ndim else given
        if not np.array_equal(first, old, equal_nan=True):
            return False
    return True


def _check_codes(fitted: Program, new: Program, name: str) -> None:
    """Refuse a site whose entries may belong to other groups in the new rows than in the fitted ones."""
    old_lookups, new_lookups = codes_of(fitted, name), codes_of(new, name)
    pairs = zip(old_lookups, new_lookups, strict=True) if len(old_lookups) == len(new_lookups) else ()
    agreements = []
    for old_codes, new_codes in pairs:
        columns = _columns(fitted, new, len(old_codes), len(new_codes))
        labels = next((each for each in columns if np.ptp(old_codes) and labels_the_groups(each[0], old_codes)), None)
        if labels:
            agreements.append(_are_coded_alike(labels[0], old_codes, labels[1], new_codes))
    has_same_shape = fitted.sites[name].value.shape == new.sites[name].value.shape
    if not has_same_shape and ties_its_groups(fitted, name):
        raise UnsupportedModel(
            f"Each group's effect in {name!r} depends on the others', so for_groups(\"fitted\") needs as many groups as"
            " were fitted. Pass their number to the model as an argument."
        )
    if not (all(agreements) if agreements else has_same_shape):
        raise UnsupportedModel(
            f'for_groups("fitted") cannot match these rows to the fitted groups of {name!r}. Pass an array with each'
            " row's fitted code, and do not number the groups anew inside the model."
        )


def _columns(fitted: Program, new: Program, num_old: int, num_new: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each column of the arguments that has these numbers of rows, in the fitted call and in the new one."""
    for name, given in new.call.arguments.items():
        old_arrays, new_arrays = (jax.tree.leaves(each) for each in (fitted.call.arguments.get(name), given))
        for old, now in zip(old_arrays, new_arrays, strict=False):
            if np.shape(old)[:1] == (num_old,) and np.shape(now) == (num_new, *np.shape(old)[1:]):
                yield from zip(np.reshape(old, (num_old, -1)).T, np.reshape(now, (num_new, -1)).T, strict=True)


def _are_coded_alike(old_labels: np.ndarray, old_codes: np.ndarray, labels: np.ndarray, codes: np.ndarray) -> bool:
    """Whether each fitted label has its fitted code, and no other label has one of those."""
    code_of = dict(zip(old_labels.tolist(), old_codes.tolist(), strict=True))
    taken = set(code_of.values())
    pairs = set(zip(labels.tolist(), codes.tolist(), strict=True))
    return all(code_of[label] == code if label in code_of else code not in taken for label, code in pairs)
