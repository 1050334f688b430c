"""CSV files and their kin: finds the delimiter and the header, and reads the cells with pandas."""

import collections
import csv
import itertools
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hessavg.data import text
from hessavg.data.tables import cells, sheet
from hessavg.data.tables.sheet import Sheet, tidy
from hessavg.errors import InputError

_DELIMITERS = "\t;|, "  # of two that fit as well, the first is the less likely within a cell
_HEAD_LINES = 200
_CELLS_AT_ONCE = 2_000_000
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)


class _Layout(NamedTuple):
    delimiter: str
    skipped: int  # lines above the first row of data
    names: list[str]
    decimal: str | None
    notes: list[str]


def read(path: Path, target: str | None, as_text: Collection[str] = ()) -> Sheet:
    """`target` helps to find the header. The columns `as_text` are not read as numbers."""
    csv.field_size_limit(2**31 - 1)
    try:
        return _read(path, target, as_text, None)
    except UnicodeDecodeError:
        return _read(path, target, as_text, "cp1252")


def _read(path: Path, target: str | None, as_text: Collection[str], encoding: str | None) -> Sheet:
    with text.opened(path, encoding) as file:
        layout = _layout(path, list(itertools.islice(file, _HEAD_LINES)), target)
    names = layout.names
    sheet.check_size(path, text.count_lines(path) - _HEAD_LINES, len(names))

    # Numbers as pandas knows them take the quick way. Other columns are read again, as text.
    blocks, rows, others = [], 0, {place for place, name in enumerate(names) if name in as_text}
    quick = {"na_values": ["", *cells.MISSING], "decimal": layout.decimal or "."}
    for chunk in _chunks(path, encoding, layout, **quick):
        sheet.check_size(path, rows := rows + len(chunk), len(names))
        others |= {place for place, dtype in enumerate(chunk.dtypes) if dtype.kind not in "iuf"}
        blocks.append(
            chunk.drop(columns=list(others)).reindex(columns=chunk.columns).to_numpy(float)
        )
    numbers, texts = np.concatenate(blocks), {}
    del blocks
    if others:
        frame = pd.concat(_chunks(path, encoding, layout, usecols=sorted(others), dtype="string"))
        texts = {names[place]: sheet.as_categories(frame[place]) for place in sorted(others)}
        numbers[:, sorted(others)] = np.nan
    lines = layout.skipped + 1 + np.arange(rows)
    found = Sheet(path, names, numbers, texts, lines, layout.decimal, notes=layout.notes)
    _drop_rows_without_data(found)
    _note_short_rows(found, encoding, layout)
    return found


def _chunks(path: Path, encoding: str | None, layout: _Layout, **options: Any) -> Iterator[Any]:
    width = len(layout.names)
    with text.opened(path, encoding) as file, warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        collections.deque(itertools.islice(file, layout.skipped), 0)
        try:
            yield from pd.read_csv(
                file,
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                header=None,
                names=range(width),
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                chunksize=max(_CELLS_AT_ONCE // width, 2 * _HEAD_LINES),
                **options,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            widths = _widths(path, encoding, layout)
            if line := next((line for line, cells in widths if cells > width), None):
                raise InputError(_too_wide(path, line, width)) from None
            raise InputError(f"{path} cannot be read: {error}. Is a quote not closed?") from None


def _too_wide(path: Path, line: int, width: int) -> str:
    return (
        f"{path}, line {line} has more than the {width} cells of the header. Put a cell that "
        "holds the delimiter, such as a decimal comma, in double quotes."
    )


def _split(lines: Any, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, after the number of its last line."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _widths(path: Path, encoding: str | None, layout: _Layout) -> Iterator[tuple[int, int]]:
    with text.opened(path, encoding) as file:
        for line, row in _split(itertools.islice(file, layout.skipped, None), layout.delimiter):
            yield layout.skipped + line, len(row)


def _layout(path: Path, head: list[str], target: str | None) -> _Layout:
    head = [line.replace("\ufeff", "") for line in head]
    head = ["\n" if re.fullmatch(r'"?sep=."?\s*', line) else line for line in head]
    delimiter = max(_DELIMITERS, key=lambda candidate: _fit(head, candidate, target))
    rows = {line: list(map(tidy, row)) for line, row in _split(head, delimiter)}
    filled = {line: row for line, row in rows.items() if any(row)}
    if len(filled) < 2:
        raise InputError(f"{path} has no rows of data. Save the table with its rows.")
    used = _most_common([len(_trimmed(row)) for row in filled.values()])
    if used < 2:
        raise InputError(
            f"{path} has only one column. Separate the cells of a row with commas, semicolons or "
            "tabs, and put no quotes around a whole row."
        )
    line = _header_line(filled, used, target)
    header, body = _trimmed(filled[line]), [row for at, row in filled.items() if at > line]
    header[0] = header[0].removeprefix("#").strip() or header[0]
    notes = [f"The table starts on line {line}."] * (line > min(filled))
    if _is_data(header, body, target):
        line, body = max((at for at in rows if at < line), default=0), [header, *body]
        header = [f"column{place + 1}" for place in range(max(len(_trimmed(row)) for row in body))]
        notes.append("It has no header, so its columns are called column1, column2 and so on.")
    elif _has_row_names(filled[line], body):
        header.insert(0, "")
    else:
        for at, row in filled.items():
            if at > line and len(_trimmed(row)) > len(filled[line]):
                raise InputError(_too_wide(path, at, len(header)))
    width = max(len(header), *map(len, body or [header]))
    names = sheet.distinct_names([*header, *[""] * (width - len(header))])
    return _Layout(delimiter, line, names, cells.decimal_mark(itertools.chain(*body)), notes)


def _fit(head: list[str], delimiter: str, target: str | None) -> tuple[bool, bool, float]:
    """Whether it splits rows at all and sets the target's name apart, and how evenly."""
    rows = [row for _, row in _split(head, delimiter) if any(row)]
    width = _most_common(list(map(len, rows)))
    share = np.mean([len(row) == width for row in rows or [[]]])
    has_target = any(target in [*map(tidy, row)] for row in rows[:20] if len(row) >= width - 1)
    is_plausible = width > 1 and share > (0.8 if delimiter == " " else 0.5)
    return bool(is_plausible), has_target and delimiter != " ", round(share * 2) + (width > 1)


def _most_common(counts: list[int]) -> int:
    return max(collections.Counter(counts).items(), key=lambda item: item[::-1], default=(0, 0))[0]


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)]


def _header_line(rows: dict[int, list[str]], used: int, target: str | None) -> int:
    """The first row that fills most of the table's width; a title or a remark does not."""
    full = [
        line
        for line, row in rows.items()
        if len(row) >= max(used - 1, 2) and 2 * sum(map(bool, row)) > used
    ]
    named = [line for line in full[:20] if target in rows[line] and not cells.is_number(target)]
    plain = [line for line in full if not rows[line][0].startswith("#") or len(rows[line]) == used]
    return next(itertools.chain(named, plain, rows))


def _is_data(first: list[str], body: list[list[str]], target: str | None) -> bool:
    """Whether the first row has a number, and nothing else, where the rows below have numbers."""
    if target in first or first == list(map(str, range(len(first)))):
        return False
    columns = zip(first, itertools.zip_longest(*body[:20], fillvalue=""), strict=False)
    tops = [top for top, below in columns if any(map(cells.is_number, below))]
    is_like_data = (cells.is_number(top) or top in ("", *cells.MISSING) for top in tops)
    return any(map(cells.is_number, tops)) and all(is_like_data)


def _has_row_names(header: list[str], body: list[list[str]]) -> bool:
    """R writes a name before each row, and nothing above those."""
    is_one_more = all(len(row) == len(header) + 1 for row in body) and any(r[-1] for r in body)
    return is_one_more and len({row[0] for row in body}) == len(body)


def _drop_rows_without_data(found: Sheet) -> None:
    """Empty rows, the header again, and a total or remarks below the table."""
    filled = np.count_nonzero(~np.isnan(found.numbers), axis=1)
    repeats = np.full(len(found), len(found.texts) > 1)
    for name, column in found.texts.items():
        filled += column.notna()
        repeats &= (column == name) | name.startswith(sheet.UNNAMED) & column.isna()
    wanted, first = (filled > 0) & ~repeats, found.texts.get(found.names[0])
    if repeats.any():
        found.notes.append(f"The header stands again in {repeats.sum():,} of the rows.")
    if first is not None and wanted.any():
        is_wide = np.median(filled[wanted]) > 2
        is_remark = (filled == 1) & first.notna() & is_wide
        comments = [label for label in first.categories if label.startswith("#")]
        wanted &= ~(is_remark & first.isin(comments))
        for row in np.flatnonzero(wanted)[::-1]:
            is_total = _TOTAL.fullmatch(str(first[row])) and (first == first[row]).sum() == 1
            if not (is_remark[row] or is_total):
                break
            wanted[row] = False
            found.notes.append(f"Left out, as no row of data: {found.where(row)}: {first[row]!r}.")
    found.keep(wanted)


def _note_short_rows(found: Sheet, encoding: str | None, layout: _Layout) -> None:
    """pandas fills them up in silence."""
    last = [name for name in found.names if not name.startswith(sheet.UNNAMED)][-1]
    if found.lines is None or not pd.isna(found.texts.get(last, found.column(last))).any():
        return
    widths = _widths(found.path, encoding, layout)
    short = [line for line, width in widths if 1 < width <= found.places[last]]
    if short:
        found.notes.append(
            f"{len(short):,} of the rows end early, the first on line {short[0]}. Their last "
            "cells count as empty; check that none is missing in between."
        )
