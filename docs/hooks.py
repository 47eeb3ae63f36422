"""What MkDocs adds to these pages: the README, CONTRIBUTING.md and the list of public names."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
OUTSIDE_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
# The headings of the API reference, and the parts of the package that each gathers.
TOPICS = {
    "Reading and writing": ("io",),
    "Junctions, maps and boundaries": ("data", "crystal"),
    "Fitting": ("api", "inference", "paper"),
    "Using a fit": ("posterior",),
    "Figures": ("plotting",),
    "Checking": ("evaluation",),
    "Simulating": ("simulation",),
    "Truncated Gaussians": ("mcmc",),
    "NumPyro": ("numpyro",),
    "Errors and warnings": ("errors",),
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    listed = set(re.findall(r"[\w/-]+\.md", str(config.nav)))
    if unlisted := sorted({file.src_uri for file in files.documentation_pages()} - listed):
        config.nav.append({"More": unlisted})
    for name, uri in (OUTSIDE_PAGES | {"LICENSE": "licence.txt"}).items():
        text = (ROOT / name).read_text(encoding="utf-8")
        files.append(File.generated(config, uri, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri == "api.md":
        return "\n\n".join([markdown, *_reference()])
    # Links are written to work in the repository, where these files lie one folder up.
    for name, uri in (OUTSIDE_PAGES | {"LICENSE": "licence.txt", "docs/": ""}).items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(name)}", f"]({uri}", markdown)
    return markdown


def _reference() -> Iterator[str]:
    topic_of = {part: topic for topic, parts in TOPICS.items() for part in parts}
    entries: dict[str, list[str]] = {topic: [] for topic in TOPICS}
    for package, module, name in _public_names():
        # `exact_hmc` is an object that stands for the function that it calls.
        target = "as_top_level_api" if name == "exact_hmc" else name
        options = f"{{heading: {package}.{name}, toc_label: {name}}}"
        entry = f"::: {module}.{target}\n    options: {options}"
        entries[topic_of[module.split(".")[1]]].append(entry)
    for topic, found in entries.items():
        yield from [f"## {topic}", *found]


def _public_names() -> Iterator[tuple[str, str, str]]:
    """Each name's public package, and the module that defines it. Nothing is imported."""
    for path in (Path("gbe_jax/__init__.pyi"), Path("gbe_jax/numpyro/__init__.py")):
        package = ".".join(path.parent.parts)
        for node in ast.parse((ROOT / path).read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom):
                module = f"{package}.{node.module}" if node.level else str(node.module)
                yield from ((package, module, it.name) for it in node.names if it.name[0] != "_")
