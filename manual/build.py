"""Run the manual's code, and build the site in output/site.

The site always gets fresh output. The build fails if a page in the repository does not show what its code prints.
With `--update`, the fresh output, the pictures and the reference are written to the repository's pages instead.
"""

import argparse
import multiprocessing
import os
import shutil
import sys
from pathlib import Path

import pages
from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[1]
SOURCES = ROOT / "build" / "manual"
SITE = ROOT / "output" / "site"

NAVIGATION = {
    "Tutorials": "tutorials/mixture tutorials/latent_classes tutorials/mixed_model tutorials/time tutorials/topics",
    "Guide": "usage coming_from programs uncertainty choosing data saving dask sklearn",
    "Models": "models latents hierarchies chains topics family",
    "Look-up": "reference messages checks performance",
    "For contributors": "../CONTRIBUTING architecture search mathematics",
}


def run_page(path: Path) -> pages.Result:
    """Run one page. The tutorials and the README have their own imports, and the other pages share the guide's."""
    is_guide = path.parent == ROOT / "docs"
    imports = pages.first_code((ROOT / "docs" / "usage.md").read_text(encoding="utf-8")) if is_guide else ""
    return pages.run(path.read_text(encoding="utf-8"), str(path.relative_to(ROOT)), imports)


def run_pages(paths: list[Path]) -> dict[Path, pages.Result]:
    """Run the pages that have code, each in a new process, so that none leans on what another has imported."""
    os.environ["MPLBACKEND"] = "Agg"
    with_code = [path for path in paths if "```python\n" in path.read_text(encoding="utf-8")]
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool:
        return dict(zip(with_code, pool.map(run_page, with_code, chunksize=1), strict=True))


def navigation() -> str:
    """Sphinx's tables of contents. They are added to the README here, as they would be noise in the repository."""
    trees = []
    for caption, names in NAVIGATION.items():
        entries = "\n".join(os.path.normpath(f"docs/{name}") for name in names.split())
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n")
    return "".join(trees)


def build_site(results: dict[Path, pages.Result]) -> int:
    """Copy the pages with their fresh output, and give Sphinx's exit status. A broken link is an error."""
    for folder in SOURCES, SITE:
        shutil.rmtree(folder, ignore_errors=True)
    for name in "docs", "examples":
        shutil.copytree(ROOT / name, SOURCES / name, ignore=shutil.ignore_patterns("data", "__pycache__"))
    for name in "README.md", "CONTRIBUTING.md", "constraints.txt":
        shutil.copy(ROOT / name, SOURCES)
    for path, result in results.items():
        pages.write(result, SOURCES / path.relative_to(ROOT))

    home = (SOURCES / "README.md").rename(SOURCES / "index.md")
    home.write_text(home.read_text(encoding="utf-8") + navigation(), encoding="utf-8")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "manual", "--doctree-dir", SOURCES / "_trees"]
    return build_main([*map(str, options), str(SOURCES), str(SITE)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update", action="store_true", help="write the output to the repository, and build no site")
    parser.add_argument("paths", nargs="*", type=Path, help="the pages to run; by default all")
    options = parser.parse_args()
    paths = [path.resolve() for path in options.paths] or [*sorted(ROOT.glob("docs/**/*.md")), ROOT / "README.md"]

    import reference  # It is imported late, as it imports JAX, and each page's process imports this module.

    results = run_pages(paths)
    reference_page = ROOT / "docs" / "reference.md"
    text = reference.page()
    is_current = text == reference_page.read_text(encoding="utf-8")
    results[reference_page] = pages.Result(
        text, {}, [] if is_current else ["The docstrings differ from the reference."]
    )

    if options.update:
        for path, result in results.items():
            pages.write(result, path)
        return
    if build_site(results) != 0:
        sys.exit("Sphinx could not build the site.")
    print(f"Built {SITE / 'index.html'}")
    if stale := [note for result in results.values() for note in result.stale]:
        sys.exit("\n".join([*stale, "Run `make docs-update`, and check the text around each output."]))


if __name__ == "__main__":
    main()
