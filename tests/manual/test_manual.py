"""The manual's tools, and the pages that must follow the source. `make docs` runs the pages' own code."""

import ast
import dataclasses
import importlib.util
import re
import sys
from pathlib import Path

import pytest
from reference import FAITHFUL, KEY

import ppl_em as em

ROOT = Path(__file__).parents[2]


def tool(name):
    specification = importlib.util.spec_from_file_location(f"manual_{name}", ROOT / "manual" / f"{name}.py")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def test_the_reference_has_every_public_name():
    text = tool("reference").page()
    names = {*em.__all__, *(f"models.{name}" for name in em.models.__all__), "sklearn.Mixture"}
    assert set(re.findall(r"^### (.+)", text, re.M)) == names

    fit = em.EM(em.models.gaussian_mixture, num_starts=1).run(KEY, FAITHFUL, 2)
    members = {"Fit": dir(fit), "Selection": [field.name for field in dataclasses.fields(em.Selection)]}
    for owner, found in members.items():
        entry = text.split(f"\n### {owner}\n")[1].split("\n### ")[0]
        listed = set(re.findall(rf"^(?:#### {owner}\.|- `)(\w+)", entry, re.M))
        assert {name for name in found if not name.startswith("_")} <= listed


def test_a_page_gets_its_output_and_its_warnings():
    code = "```python\nimport warnings\nwarnings.warn('Take care.')\nprint(answer)\n```\n"
    skipped = "\nMore.\n\n<!-- not run -->\n```python\n1 / 0\n```\n"
    result = tool("pages").run(f"{code}\n```text\nold\n```\n{skipped}", "page.md", "answer = 42")
    assert result.text == f"{code}\n```text\nUserWarning: Take care.\n42\n```\n{skipped}"


@pytest.mark.parametrize(
    ("mark", "shown", "is_stale"),
    [
        ("", "mean 3.50 2.01, in 9.9 s", False),
        ("", "mean 2.05 3.50, in 0.1 s", True),
        ("", "mean 2.00, in 0.1 s", True),
        ("<!-- drawn -->\n", "mean 2.05 3.50, in 0.1 s", False),
        ("<!-- drawn -->\n", "median 2.00 3.50, in 0.1 s", True),
        ("<!-- varies -->\n", "median 2.00", False),
    ],
)
def test_a_page_is_stale_if_it_shows_other_words_or_numbers(mark, shown, is_stale):
    text = f"{mark}```python\nprint('mean 2.00 3.50, in 0.1 s')\n```\n\n```text\n{shown}\n```\n"
    assert bool(tool("pages").run(text, "page.md").stale) == is_stale


def text_of(node):
    """The fixed words of a string in the source, with a gap for each value in it."""
    if isinstance(node, ast.JoinedStr):
        return "".join(map(text_of, node.values))
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else "…"


def test_the_page_of_messages_quotes_the_source_and_has_every_warning_and_error():
    paths = [*ROOT.glob("ppl_em/**/*.py"), *ROOT.glob("models/*.py")]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    strings = "\n".join(text_of(node) for node in nodes if isinstance(node, ast.Constant))
    first_cells = re.findall(r"^\| (.+?) \|", page("messages"), re.M)
    quotes = [quote for cell in first_cells for quote in re.findall(r'"(.+?)"', cell)]
    assert [quote for quote in quotes if quote not in strings] == []

    # The reader catches these two, and reads the model in another way.
    quotes += ["so it stays among the parameters", "cannot be integrated out beside the blends"]
    speakers = "warn", "BadAnswers", "BadIndex", "DataError", "FitError", "TooLarge", "UnsupportedModel"
    calls = [node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) in speakers]
    texts = [text_of(call.args[0]) for call in calls]
    with_own_words = [text for text in texts if re.search("[a-z]", text)]  # The others pass a message on.
    assert [text for text in with_own_words if not any(quote in text for quote in quotes)] == []
