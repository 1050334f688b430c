"""One self-contained HTML page of tables, figures and verdicts."""

import base64
import dataclasses
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2

from hessavg.report.table import Table


class Picture(NamedTuple):
    caption: str
    png: bytes


@dataclasses.dataclass
class Section:
    title: str
    tables: list[Table] = dataclasses.field(default_factory=list)
    pictures: list[Picture] = dataclasses.field(default_factory=list)
    targets: list[Table] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)


def render_page(
    title: str, sections: Sequence[Section], verdicts: Sequence[Any], notes: Sequence[str]
) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    source = (resources.files("hessavg.report") / "page.html").read_text(encoding="utf-8")
    template = environment.from_string(source)
    return template.render(title=title, sections=sections, verdicts=verdicts, notes=notes)
