"""One self-contained HTML page, from sections of text, figures and tables."""

import base64
import dataclasses
import re
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import NamedTuple

import jinja2
from markupsafe import Markup, escape

from hessavg.report.table import Table

EEC_NOTE = (
    "Cost is in epoch-equivalent compute (E.E.C.): one unit is a gradient on all training rows, "
    "and a Hessian product costs two gradients."
)
_WITH_EXPONENT = re.compile(r"-?\b\d+(\.\d+)?e[-+]\d+")


class Text(NamedTuple):
    """A paragraph. Its `look` is "lead", "note", "small", "code" or none."""

    text: str
    look: str = ""


class Link(NamedTuple):
    text: str
    address: str


class Picture(NamedTuple):
    """A `wide` one scrolls on a narrow screen, where it could not be read if it shrank."""

    caption: str
    png: bytes
    wide: bool = False


class Tally(NamedTuple):
    """Counts by status."""

    title: str
    counts: dict[str, int]


class Finding(NamedTuple):
    """A claim with its verdict, and those of other `readings`. It opens on details."""

    verdict: str
    claim: str
    details: Sequence[str]
    readings: Mapping[str, str]
    caveat: str = ""
    is_narrower: bool = False


class Columns(NamedTuple):
    """Groups of blocks side by side, or one below the other on a narrow screen."""

    groups: Sequence[Sequence["Block"]]


class Fold(NamedTuple):
    title: str
    blocks: Sequence["Block"]
    is_open: bool = False


Block = Text | Link | Picture | Table | Tally | Finding | Columns | Fold


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def render_page(title: str, opening: Sequence[Block], sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["unbroken"] = _unbroken
    source = (resources.files("hessavg.report") / "page.html").read_text(encoding="utf-8")
    return environment.from_string(source).render(title=title, opening=opening, sections=sections)


def _unbroken(text: str) -> Markup:
    """A browser would break a line at the minus sign of an exponent."""
    return Markup(_WITH_EXPONENT.sub(r'<span class="number">\g<0></span>', str(escape(text))))
