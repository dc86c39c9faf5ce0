"""docs/reference.md has every public name with its signature, and no other."""

import dataclasses
import inspect
import re
from pathlib import Path

from reference import FAITHFUL, KEY

import ppl_em as em
from ppl_em.sklearn import Mixture

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"


def signature(name, function):
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature([each for each in parameters if each.name != "self"]))
    return name + re.sub(r"<function (\w+) at \w+>", r"\1", text).replace("'", '"')


def members(name, cls, instance=None):
    """What the package defines, so not what scikit-learn's base classes add."""
    found = {each for base in cls.__mro__ if base.__module__.startswith("ppl_em") for each in vars(base)}
    found |= set(vars(instance)) if instance else set()
    found |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    found -= {each for each in found if each.startswith("_") or re.fullmatch(r"set_\w+_request", each)}
    for member in found:
        value = getattr(cls, member, None)
        yield signature(f"{name}.{member}", value) if inspect.isfunction(value) else f"{name}.{member}"


def public_names():
    fit = em.EM(em.models.gaussian_mixture, num_starts=1).run(KEY, FAITHFUL, 2)
    values = {name: getattr(em, name) for name in em.__all__} | {"sklearn.Mixture": Mixture}
    values |= {f"models.{name}": getattr(em.models, name) for name in em.models.__all__}
    for name, value in values.items():
        is_returned = value in (em.Fit, em.Plan, em.Selection)
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        yield name if is_returned or is_error else signature(name, value)
        if inspect.isclass(value):
            yield from members(name, value, fit if value is em.Fit else None)
    yield "sklearn.Mixture.fit_"


def test_the_reference_page_is_complete():
    assert sorted(re.findall(r"^\| `([^`]+)` \|", PAGE.read_text(), re.M)) == sorted(public_names())
