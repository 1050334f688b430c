"""A table of text, and its forms: terminal, Markdown, LaTeX, CSV. Text stays text in each."""

import csv
import dataclasses
import io
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import rich.box
import rich.console
import rich.table
from rich.text import Text

_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "✗": r"$\times$",
    "×": r"$\times$",
    "α": r"$\alpha$",
    "θ": r"$\theta$",
    "‖": r"$\|$",
    "²": r"$^2$",
    "≥": r"$\geq$",
    "−": "$-$",
    "–": "--",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
}


@dataclasses.dataclass(frozen=True)
class Table:
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    remark: str = ""  # the part of the caption that the terminal shows too

    @property
    def full_caption(self) -> str:
        return f"{self.caption} {self.remark}".strip()

    def print(self) -> None:
        table = rich.table.Table(
            title=Text(self.title), caption=Text(self.remark) or None, box=rich.box.SIMPLE_HEAD
        )
        for name in self.header:
            table.add_column(Text(name), overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        terminal = rich.console.Console()
        (terminal if terminal.is_terminal else rich.console.Console(width=200)).print(table)

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return "| " + " | ".join(map(markdown_text, cells)) + " |"

        grid = [line(self.header), "|" + "---|" * len(self.header), *map(line, self.rows)]
        return "\n".join(
            [f"## {markdown_text(self.title)}", "", *grid, "", markdown_text(self.full_caption), ""]
        )

    def latex(self) -> str:
        return latex_document([self])


def latex_document(tables: Sequence[Table]) -> str:
    """A document that compiles as it is; each `tabular` needs only booktabs."""
    preamble = [
        r"\documentclass{article}",
        r"\usepackage[margin=15mm]{geometry}",
        r"\usepackage{booktabs,graphicx}",
        r"\pagestyle{empty}",
        r"\begin{document}",
    ]
    body = [line for table in tables for line in _latex_lines(table)]
    return "\n".join([*preamble, *body, r"\end{document}", ""])


def _latex_lines(table: Table) -> list[str]:
    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(_latex, cells)) + r" \\"

    return [
        rf"\section*{{{_latex(table.title)}}}",
        r"\noindent " + _latex(table.full_caption),
        r"\par\bigskip\small",
        r"\sbox0{\begin{tabular}{" + "l" * len(table.header) + "}",
        r"\toprule",
        line(table.header),
        r"\midrule",
        *map(line, table.rows),
        r"\bottomrule",
        r"\end{tabular}}",
        r"\noindent\ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi",
    ]


def csv_text(records: Sequence[Mapping[str, Any]]) -> str:
    """CSV in which a spreadsheet takes no text for a formula. What is missing stays empty."""

    def inert(cell: Any) -> Any:
        if isinstance(cell, float):
            return "" if math.isnan(cell) else float(cell)
        formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if formula else cell

    names = list(dict.fromkeys(name for record in records for name in record))
    text = io.StringIO()
    lines: list[list[Any]] = [names, *([record.get(name) for name in names] for record in records)]
    csv.writer(text, lineterminator="\n").writerows(map(inert, line) for line in lines)
    return text.getvalue()


def markdown_text(text: str) -> str:
    # An underscore within a word is no emphasis, and stays readable.
    escaped = re.sub(r"[\\`*\[\]|$~]|\b_|_\b", r"\\\g<0>", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _latex(text: str) -> str:
    def one(c: str) -> str:
        if c in _LATEX or c.isascii():
            return _LATEX.get(c, c)
        # pdfLaTeX knows the accented Latin letters, and stops at most other characters.
        accented = ord(c) < 0x100 and unicodedata.decomposition(c)[:1].isdigit()
        return c if accented else f"(U+{ord(c):04X})"

    return "".join(map(one, " ".join(text.split())))
