"""Run the code of one Markdown page, and put what it prints and draws into the page.

The Python blocks of a page run in order, in one namespace. The `text` block that follows one holds its output, with any
warnings. A picture that follows one is the figure that it drew. A comment on the line before a block changes that:
`<!-- not run -->` skips the block, and `<!-- varies -->` says that its words may differ between machines.
"""

import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_BLOCK = re.compile(
    r"^(?:<!-- (?P<mark>not run|varies) -->\n)?"
    r"```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<output>(?s:.*?))^```\n)?"
    r"(?:\n(?P<picture_line>!\[[^\]]*\]\((?P<picture>[^)]+)\)\n))?",
    re.MULTILINE,
)
_WIDTH = 110


@dataclass(frozen=True)
class Result:
    """A page with fresh output, its pictures by their paths in it, and a note for each block that was stale."""

    text: str
    pictures: dict[str, bytes]
    stale: list[str]


def first_code(text: str) -> str:
    """The code of a page's first block."""
    return next(_BLOCK.finditer(text))["code"]


def run(text: str, name: str, imports: str = "") -> Result:
    """Run `imports` and then the page's blocks, in an empty folder, so that the files they write do not last."""
    namespace: dict[str, Any] = {"__name__": "__main__"}
    pictures: dict[str, bytes] = {}
    stale: list[str] = []

    def refreshed_block(block: re.Match[str]) -> str:
        if block["mark"] == "not run":
            return block[0]

        # The blank lines give a traceback the page's own line numbers.
        lines_before = text.count("\n", 0, block.start("code"))
        output = _printed_by(compile("\n" * lines_before + block["code"], name, "exec"), namespace)
        if block["mark"] != "varies" and _words(output) != _words(block["output"] or ""):
            stale.append(f"{name}:{lines_before} now prints:\n{output}")

        parts = [text[block.start() : block.end("code")] + "```\n"]
        if output:
            parts.append(f"```text\n{output}```\n")
        if block["picture"]:
            pictures[block["picture"]] = _last_figure(f"{name}:{lines_before}")
            parts.append(block["picture_line"])
        return "\n".join(parts)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(imports, namespace)
        return Result(_BLOCK.sub(refreshed_block, text), pictures, stale)


def _printed_by(code: Any, namespace: dict[str, Any]) -> str:
    """What the code prints, with its warnings in their places. Progress bars go to stderr, and are left out."""
    printed = io.StringIO()

    def show(message: Warning, category: type[Warning], *_: Any) -> None:
        if not issubclass(category, DeprecationWarning | FutureWarning):
            printed.write(textwrap.fill(f"{category.__name__}: {message}", _WIDTH) + "\n")

    with warnings.catch_warnings(), contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        warnings.showwarning = show  # type: ignore[assignment]
        exec(code, namespace)
    return "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())


def _words(output: str) -> set[str]:
    """The words of an output. Its numbers and its order are left out, as rounding can swap two components."""
    return set(re.findall(r"[A-Za-z_]{2,}", output))


def _last_figure(place: str) -> bytes:
    from matplotlib import pyplot

    if not pyplot.get_fignums():
        raise ValueError(f"{place} is followed by a picture, but its code drew none.")
    picture = io.BytesIO()
    pyplot.gcf().savefig(picture, format="png", dpi=100, metadata={"Software": None})
    pyplot.close("all")
    return picture.getvalue()


def write(result: Result, path: Path) -> None:
    """Write the page to `path`, and its pictures where it looks for them."""
    path.write_text(result.text, encoding="utf-8")
    for place, picture in result.pictures.items():
        (path.parent / place).write_bytes(picture)
