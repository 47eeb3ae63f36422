"""What the reports share: a page with its figures inside it."""

import base64
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jinja2
import matplotlib

from gbe_jax.io.writers.atomic import atomic_path
from gbe_jax.io.writers.tables import encode_table

_DOTS_AN_INCH = 130
_MOST_ROWS = 20_000  # of a table in a page, which is then about a megabyte


@contextmanager
def plain_style() -> Iterator[None]:
    """A user's style, such as one that needs LaTeX, must not fail a fit."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        yield


def embed(figure: Any) -> dict[str, Any]:
    """A figure as a PNG and as a table, in data addresses, with its size in the page's pixels."""
    buffer = io.BytesIO()
    options = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}
    figure.savefig(buffer, format="png", dpi=_DOTS_AN_INCH, **options)
    width, height = (round(96 * inches) for inches in figure.get_size_inches())
    is_small = len(figure.numbers) <= _MOST_ROWS
    return {
        "address": _address("image/png", buffer.getvalue()),
        "numbers": is_small and _address("text/csv", encode_table(figure.numbers.round(5))),
        "width": width,
        "height": height,
    }


def write_page(template: str, path: str | os.PathLike[str], **content: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["short"] = lambda x: f"{x:.4g}" if isinstance(x, float) else str(x)
    page = environment.get_template(template).render(**content)
    with atomic_path(path) as scratch:
        # A file's name need not be valid Unicode.
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")


def _address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
