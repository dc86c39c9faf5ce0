"""Make docs/reference.md from the signatures and docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import ppl_em as em
from ppl_em.likelihood_ratio import LikelihoodRatioTest
from ppl_em.sklearn import Mixture

_HEADER = """\
<!-- `make docs-update` writes this page from the docstrings. Edit those. -->

# Reference

These are all the public names in `ppl_em`. Nothing else there is promised to last. In a signature, `*args, **kwargs`
are the model's own arguments.
"""

_SECTIONS = {
    "Methods": ["EM", "VBEM", "Gibbs", "NUTS", "explain", "Plan"],
    "The fit": ["Fit", "load"],
    "Several fits": ["compare", "report", "select", "Selection", "likelihood_ratio_test"],
    "Programs": [f"models.{name}" for name in em.models.__all__],
    "Your own family": ["ExponentialFamily"],
    "scikit-learn": ["sklearn.Mixture"],
    "Errors": ["UnsupportedModel", "DataError", "FitError", "ConvergenceWarning"],
}
_RETURNED = em.Fit, em.Plan, em.Selection  # Users get these, and never call their constructors.
_RESULTS = {"likelihood_ratio_test": LikelihoodRatioTest}  # These classes have no public name of their own.
_TITLES = {"Args:": "Arguments", "Attributes:": "Attributes", "Returns:": "Returns"}
_LONGEST_LINE = 88


def page() -> str:
    """The whole page, as Markdown."""
    parts = [_HEADER]
    for title, names in _SECTIONS.items():
        parts.append(f"## {title}\n")
        for name in names:
            parts.extend(_entries(name, _named(name)))
    return "\n".join(parts)


def _named(name: str) -> Any:
    folder, _, last = name.rpartition(".")
    return Mixture if folder == "sklearn" else getattr(em.models if folder else em, last)


def _entries(name: str, value: Any) -> Iterator[str]:
    """The entry of one name, and those of its methods and properties if it is a class."""
    yield f"### {name}\n"
    if inspect.isclass(value) and issubclass(value, Exception):
        yield f"A `{value.__base__.__name__}`. {_description(value)}"
        return
    if value not in _RETURNED:
        yield _signature(name, value)
    yield _description(value)
    if name in _RESULTS:
        value = _RESULTS[name]
        yield _description(value)
    for member_name, member in _members(value).items():
        yield f"#### {name}{'(...)' if name in _RESULTS else ''}.{member_name}\n"
        if inspect.isfunction(member):
            yield _signature(member_name, member)
        yield _description(member)


def _members(value: Any) -> dict[str, Any]:
    """The public methods and properties that the package defines, so not those of scikit-learn's base classes."""
    own_classes = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("ppl_em")]
    names = {name for base in own_classes for name in vars(base) if not re.fullmatch(r"_.*|set_\w+_request", name)}
    members = {name: getattr(value, name) for name in sorted(names)}
    return {name: each for name, each in members.items() if inspect.isfunction(each) or isinstance(each, property)}


def _signature(name: str, function: Any) -> str:
    """The call, without its annotations. Its block is not marked `python`, as the manual would run that."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    text = re.sub(r"<function (\w+) at \w+>", r"\1", str(plain)).replace("'", '"')
    if len(name + text) > _LONGEST_LINE:
        # A comma that comes before a name, a star or a slash ends a parameter.
        listed = re.split(r", (?=[A-Za-z_*/])", text[1:-1])
        text = "(\n" + "".join(f"    {each},\n" for each in listed) + ")"
    return f"```py3\n{name}{text}\n```\n"


def _description(value: Any) -> str:
    """The docstring as Markdown, in which each section has a bold title, and each argument or attribute a bullet."""
    text = inspect.getdoc(value)
    if not text:
        raise ValueError(f"{value} is public, and needs a docstring.")
    lines = []
    for line in text.splitlines():
        if line in _TITLES:
            lines += [f"**{_TITLES[line]}**", ""]
        elif entry := re.fullmatch(r"    (\w+): (.*)", line):
            lines.append(f"- `{entry[1]}`: {entry[2]}")
        else:
            continues_an_entry = line.startswith(8 * " ")
            lines.append(("  " if continues_an_entry else "") + line.strip())
    return "\n".join(lines) + "\n"
