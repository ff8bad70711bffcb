"""Tables in xlsx workbooks."""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxrecon.io._containers import cell_text
from jaxrecon.io._delimited import read_delimited
from jaxrecon.io._errors import InputError, quoted, suggestion
from jaxrecon.io._paths import MAX_FILE_BYTES, unpacked
from jaxrecon.io._sheet import MAX_COLUMNS, Request, Sheet, check_size, find_columns

_EXCEL_ROWS = 2**20
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # in a number format, these only decorate


def read_workbook(
    path: Path, requests: Sequence[Request], header: Sequence[str] | None, wanted: str | None
) -> Sheet:
    """The named worksheet, or the only one that has the wanted columns."""
    sheets, errors = {}, []
    for title, lines in _worksheets(path, wanted, not header).items():
        try:
            sheets[title] = read_delimited(f"{path.name} ({title})", lines, requests, header)
            sheets[title].line_word = "row"
        except InputError as error:
            errors.append(error)
    if not sheets:
        raise errors[0] if errors else InputError(f"{path.name}: has no worksheet")
    counts = {
        title: sum(bool(find_columns([f.heading for f in sheet.fields], r)) for r in requests)
        for title, sheet in sheets.items()
    }
    best = [title for title, count in counts.items() if count == max(counts.values())]
    if len(best) > 1 and counts[best[0]]:
        raise InputError(
            f"{path.name}: the sheets {', '.join(best)} all have these columns;"
            f" give the file sheet = {quoted(best[0])}"
        )
    return sheets[best[0]]


def _worksheets(path: Path, wanted: str | None, has_header: bool) -> dict[str, list[str]]:
    import openpyxl

    try:
        with zipfile.ZipFile(source := unpacked(path)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{path.name}: unpacks to over {MAX_FILE_BYTES >> 20} MiB")
        # By its name, openpyxl would refuse a workbook that does not end in xlsx.
        file = source.open("rb") if isinstance(source, Path) else source
        with file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            chosen = [
                sheet
                for sheet in book.worksheets
                if wanted is None or sheet.title.casefold().strip() == wanted.casefold().strip()
            ]
            if wanted is not None and not chosen:
                hint = suggestion(wanted, book.sheetnames)
                raise InputError(f"{path.name}: has no sheet {quoted(wanted)}; {hint}")
            return {sheet.title: _as_lines(path.name, sheet, has_header) for sheet in chosen}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path.name}: cannot be read as an xlsx workbook: {error}") from error


def _as_lines(name: str, sheet: Any, has_header: bool) -> list[str]:
    """A worksheet as tab-separated text, so that one reader finds titles, headers and units."""
    sheet.reset_dimensions()  # some writers state them wrongly
    rows: list[dict[int, str]] = []
    filled: Counter[int] = Counter()
    for row in itertools.islice(sheet.iter_rows(), _EXCEL_ROWS):
        shown = ((i, _shown(cell)) for i, cell in enumerate(row) if cell.value is not None)
        rows.append({column: text for column, text in shown if text})
        filled.update(rows[-1].keys())
        check_size(name, columns=len(filled))
    columns = _table_columns(filled) if has_header else range(max(filled, default=-1) + 1)
    check_size(name, columns=len(columns))
    closing = [""] * (len(columns) < MAX_COLUMNS)  # so that one column has a delimiter too
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([row.get(i, "") for i in columns] + closing if row else [] for row in rows)
    return text.getvalue().split("\n")


def _table_columns(filled: Counter[int]) -> Sequence[int]:
    """Without the empty columns, or a lone cell that stands apart: a column has a name and data."""
    if max(filled.values(), default=0) < 2:
        return sorted(filled)
    return sorted(i for i, count in filled.items() if count > 1 or i - 1 in filled)


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.year <= 1904:
        value = _as_duration(cell)
    if isinstance(value, float | int) and "%" in _LITERALS.sub("", cell.number_format):
        return f"{100 * value:.16e}%"  # under a heading in %, 0.05 would be misread
    if isinstance(value, float):
        return f"{value:.17e}"  # no decimal mark could be taken for a separator
    return cell_text(value)


def _as_duration(cell: Any) -> datetime.datetime | datetime.timedelta:
    """A time past 24 hours in a clock's format comes as one of the calendar's first days."""
    from openpyxl.utils.datetime import to_excel

    if re.search("[dy]", _LITERALS.sub("", cell.number_format), re.IGNORECASE):
        return cell.value
    return datetime.timedelta(days=to_excel(cell.value, cell.parent.parent.epoch))
