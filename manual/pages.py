"""Run the code of one Markdown page, and put what it prints and draws into the page.

The Python blocks of a page run in order, in one namespace. The `text` block that follows one holds its output, with any
warnings. A picture that follows one is the figure that it drew. A comment on the line before a block changes that:

- `<!-- not run -->` skips the block.
- `<!-- drawn -->` says that its numbers come from random draws, which rounding makes differ between machines.
- `<!-- varies -->` says that its words may differ too.
"""

import contextlib
import io
import math
import re
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_BLOCK = re.compile(
    r"^(?:<!-- (?P<mark>not run|drawn|varies) -->\n)?"
    r"```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<output>(?s:.*?))^```\n)?"
    r"(?:\n(?P<picture_line>!\[[^\]]*\]\((?P<picture>[^)]+)\)\n))?",
    re.MULTILINE,
)
_DECIMAL = re.compile(r"-?\d+\.(\d*)")
_SECONDS = re.compile(r"in [\d.]+ s\b")
_TOLERANCE = 1e-3  # Relative to a number. Where a fit stops depends on rounding, and so on the machine.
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
        if _is_stale(block["output"] or "", output, block["mark"]):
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


def _is_stale(shown: str, printed: str, mark: str | None) -> bool:
    """Whether the page shows something else than the code prints. Order is ignored, as rounding can swap two labels."""
    if mark == "varies":
        return False
    return _words(shown) != _words(printed) or (mark != "drawn" and not _have_the_same_numbers(shown, printed))


def _words(output: str) -> set[str]:
    return set(re.findall(r"[A-Za-z_]{2,}", output))


def _have_the_same_numbers(shown: str, printed: str) -> bool:
    old, new = _decimals(shown), _decimals(printed)
    return len(old) == len(new) and all(
        math.isclose(before, after, rel_tol=_TOLERANCE, abs_tol=1.5 * min(unit, other_unit))
        for (before, unit), (after, other_unit) in zip(old, new, strict=True)
    )


def _decimals(output: str) -> list[tuple[float, float]]:
    """Each decimal but the seconds, with the unit of its last digit, sorted. Whole numbers are mostly labels."""
    return sorted((float(found[0]), 10.0 ** -len(found[1])) for found in _DECIMAL.finditer(_SECONDS.sub("", output)))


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
