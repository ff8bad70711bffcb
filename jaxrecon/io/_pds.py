"""Tables under PDS3 and PDS4 labels.

Labels are sometimes wrong about where the columns lie, and a reader that trusts them drops digits
in silence. So the label gives names, units and fill values, and its positions are checked against
the table's own text, unless that is binary.
"""

import contextlib
import csv
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jaxrecon.io._errors import InputError, quoted, suggestion
from jaxrecon.io._labels import MAX_LABEL_BYTES, Layout, Slot, plain_value, with_constants
from jaxrecon.io._paths import decode, decode_narrow, find_file, read_bytes
from jaxrecon.io._pds3 import pds3_tables
from jaxrecon.io._pds4 import pds4_tables
from jaxrecon.io._pds_binary import binary_column, binary_rows
from jaxrecon.io._sheet import TEXT_CELLS, Cells, Field, Request, Sheet, check_size, find_columns

_SEPARATORS = b' \t,;|"\0'
_WORD = re.compile(rb'"([^"]*)"|([^ \t,;|"]+)')
_END = re.compile(rb"(?:^|[\r\n])END[ \t]*(?=[\r\n\0])")


def is_label(head: bytes) -> bool:
    head = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if head.startswith(b"<"):
        return b"pds.nasa.gov/pds4" in head
    return bool(re.search(rb"(?m)^\s*(PDS|ODL)_VERSION_ID\s*=", head))


def label_beside(path: Path) -> Path | None:
    """The detached label of a table, if it has one."""
    name = re.sub(r"(?i)\.gz$", "", path.name)
    for suffix in (".lbl", ".xml", ".lblx"):
        try:
            label = _find(Path(name).stem + suffix, path.parent)
            text = read_bytes(label, MAX_LABEL_BYTES).replace(b"\0", b"")
        except InputError:
            continue
        if is_label(text[:4096]) and name.lower().encode() in text.lower():
            return label
    return None


def _find(name: str, folder: Path) -> Path:
    """Mirrors pack a file and leave its label as it was."""
    try:
        return find_file(name, folder)
    except InputError:
        with contextlib.suppress(InputError):
            return find_file(name + ".gz", folder)
        raise


def read_pds(label: Path, requests: Sequence[Request], wanted: str | None) -> Sheet:
    """The named table of a label, or the only one that has the wanted columns."""
    files = [label]
    layouts = _layouts(label, files)
    layout = _choose(label, layouts, requests, wanted)
    if layout.fault:
        raise InputError(f"{label.name}: {layout.fault}")
    try:
        path = _find(layout.file, label.parent)
    except InputError as error:
        raise InputError(f"{label.name}: its table is missing: {error}") from error
    check_size(path.name, rows=layout.rows)
    is_alone = sum(other.file == layout.file for other in layouts) == 1
    asked = {i: r[1] for r in requests for i, _ in find_columns(layout.headings, r)}
    sheet = (_binary_sheet if layout.binary else _text_sheet)(path, layout, asked, is_alone)
    sheet.files = [*files, path]
    return sheet


def _layouts(label: Path, files: list[Path]) -> list[Layout]:
    head = read_bytes(label, count=MAX_LABEL_BYTES + 1)
    if not head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") and (end := _END.search(head)):
        head = head[: end.end()]  # an attached table follows, and may be binary
    if len(head) > MAX_LABEL_BYTES:
        raise InputError(f"{label.name}: is over the limit of {MAX_LABEL_BYTES >> 20} MiB")
    text = decode(head, label)
    try:
        is_xml = text.lstrip().startswith("<")
        return list(pds4_tables(text) if is_xml else pds3_tables(text, label, files))
    except Exception as error:  # a damaged label can fail anywhere in either parser
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{label.name}: is not a valid PDS label: {cause}") from error


def _binary_sheet(
    path: Path, layout: Layout, asked: dict[int, str | None], is_alone: bool
) -> Sheet:
    content = read_bytes(path)
    rows = binary_rows(path.name, content, layout)

    def column(index: int) -> tuple[Field, Cells]:
        return binary_column(path.name, rows, layout.slots[index], layout.is_pds3)

    fields = [column(i)[0] if i in asked else slot.field for i, slot in enumerate(layout.slots)]
    sheet = Sheet(path.name, fields, lambda i: column(i)[1], np.arange(len(rows)) + 1, "row")
    beyond = content[layout.skip_bytes + rows.size :].strip(b"\0 \x1a")
    if is_alone and beyond:
        sheet.notes.append(f"{path.name} goes on after the {len(rows)} rows that its label gives.")
    return sheet


def _text_sheet(path: Path, layout: Layout, asked: dict[int, str | None], is_alone: bool) -> Sheet:
    content = read_bytes(path)
    check_size(path.name, rows=max(content.count(b"\n"), content.count(b"\r")))
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise InputError(f"{path.name}: is not the ASCII table that its label describes")
    first, lines = _table_lines(content, layout)
    numbers = [first + i + 1 for i, line in enumerate(lines) if line.strip()]
    lines = [line for line in lines if line.strip()][: None if is_alone else layout.rows]
    fields = [with_constants(slot, partial(_value, slot)) for slot in layout.slots]
    sheet = Sheet(path.name, fields, lambda i: columns[i], np.array(numbers[: len(lines)]))
    if len(lines) != layout.rows:
        sheet.notes.append(f"{path.name} has {len(lines)} rows where its label says {layout.rows}.")
    if not lines:
        raise InputError(f"{path.name}: has no rows")
    if b"\0" in lines[0]:
        raise InputError(f"{path.name}: is not the ASCII table that its label describes")
    columns = _delimited(sheet, lines, layout) if layout.delimiter else _fixed(sheet, lines, layout)
    for index in (i for i, like in asked.items() if like is not None):
        columns[index] = _in_decimal(layout.slots[index], columns[index])
    return sheet


def _value(slot: Slot, text: str) -> float | None:
    """A value in its column's own notation."""
    if base := re.fullmatch(r"ASCII_Numeric_Base(2|8|16)", slot.data_type):
        with contextlib.suppress(ValueError, OverflowError):
            return float(int(text, int(base[1])))
        return None
    if "boolean" in slot.data_type.lower() and text.lower() in ("true", "false", "t", "f"):
        return float(text[0] in "tT")
    return plain_value(text)


def _in_decimal(slot: Slot, cells: Cells) -> Cells:
    if not re.search("(?i)numeric_base|boolean", slot.data_type):
        return cells
    values = ((cell, _value(slot, cell.strip())) for cell in cells.tolist())
    return np.array([cell if value is None else repr(value) for cell, value in values], TEXT_CELLS)


def _table_lines(content: bytes, layout: Layout) -> tuple[int, list[bytes]]:
    """The count of lines above the table, and the lines from there on."""
    content = content.removeprefix(b"\xef\xbb\xbf")
    start, skipped = layout.skip_bytes, 0
    exact = content[:start].rstrip().endswith(b"END") or (
        len(content) - start == layout.rows * layout.record_bytes
    )
    if not exact and layout.skip_lines:  # a mirror has dropped the carriage returns
        start, skipped = 0, layout.skip_lines
    elif not exact:  # an offset inside a row is the label's mistake
        start = content.rfind(b"\n", 0, start) + 1
    body = content[start:].rstrip(b"\x1a\0")
    # Where each record ends in both characters, one of them alone is part of a cell.
    is_paired = layout.delimiter and not skipped and re.match(rb"[^\r\n]*\r\n", body)
    records = body.split(b"\r\n") if is_paired else []
    is_whole = sum(map(bool, records)) >= layout.rows > 1
    lines = [re.sub(rb"[\r\n]", b" ", each) for each in records] if is_whole else body.splitlines()
    return content.count(b"\n", 0, start) + skipped, lines[skipped:]


def _choose(
    label: Path, layouts: list[Layout], requests: Sequence[Request], wanted: str | None
) -> Layout:
    if not layouts:
        raise InputError(f"{label.name}: describes no table")
    if wanted is not None:
        for layout in layouts:
            if layout.name.casefold() == wanted.casefold():
                return layout
        hint = suggestion(wanted, [layout.name for layout in layouts])
        raise InputError(f"{label.name}: has no table {quoted(wanted)}; {hint}")
    counts = [sum(bool(find_columns(each.headings, r)) for r in requests) for each in layouts]
    best = [layout for layout, n in zip(layouts, counts, strict=True) if n == max(counts)]
    if len(best) > 1 and max(counts):
        raise InputError(
            f"{label.name}: the tables {', '.join(layout.name for layout in best)} all have these"
            f" columns; give the file sheet = {quoted(best[0].name)}"
        )
    return next((layout for layout in best if layout.fault), best[0])


def _by_column(sheet: Sheet, rows: list[list[str]], cause: str = "") -> list[Cells]:
    for row, cells in enumerate(rows):
        if len(cells) != len(sheet.fields):
            raise InputError(
                f"{sheet.where(row)}: has {len(cells)} values where the label has"
                f" {len(sheet.fields)} columns{cause}"
            )
    return list(np.array(rows, TEXT_CELLS).T)


def _delimited(sheet: Sheet, lines: list[bytes], layout: Layout) -> list[Cells]:
    texts = map(decode_narrow, lines)
    try:
        rows = list(csv.reader(texts, delimiter=layout.delimiter or ",", skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{sheet.name}: {error}") from error
    return _by_column(sheet, rows)


def _fixed(sheet: Sheet, lines: list[bytes], layout: Layout) -> list[Cells]:
    """Cut at the label's positions if the text agrees with them, or else at its separators."""
    lengths, spans = [len(line) for line in lines], [(s.start, s.stop) for s in layout.slots]
    width = max(*lengths, *(stop for _, stop in spans)) + 1
    if width > 2 * np.median(lengths) + 100 or any(not 0 <= a < b for a, b in spans):
        raise InputError(f"{sheet.name}: the lengths of its rows do not fit its label")
    if len(set(lengths[:-1])) == 1 and lengths[-1] < len(lines[-2].rstrip()) <= lengths[0]:
        stripped = {len(line.rstrip()) for line in lines[:-1]}
        if len(stripped) == 1:
            raise InputError(f"{sheet.where(-1)}: the file ends in the middle of a row")
    grid = np.array(lines, f"S{width}").view(np.uint8).reshape(len(lines), width)
    filled = ~np.isin(np.arange(256), list(_SEPARATORS + b"/()[]'"))[grid]
    numeric = np.isin(np.arange(256), list(b"0123456789.+-"))[grid]
    covered, worded = np.zeros((2, width), bool)
    for slot in layout.slots:
        covered[slot.start : slot.stop], worded[slot.start : slot.stop] = True, slot.is_text

    def is_cut(edge: int) -> bool:
        """Text may abut its neighbour, as in 2P, so long as no number runs across."""
        sides = slice(edge - 1, edge + 1)
        joined = numeric if covered[sides].all() and worded[sides].any() else filled
        return bool(joined[:, sides].all(axis=1).any())

    cuts = [edge for edge in {edge for span in spans for edge in span} if edge and is_cut(edge)]
    if cuts or filled[:, ~covered].any():
        words = [[decode_narrow(a or b) for a, b in _WORD.findall(line)] for line in lines]
        counts = np.array([len(row) for row in words])
        # Fields that abut, or that the label leaves out, are legal. Half a value never is.
        halves = any(not (covered[edge - 1] and covered[edge]) for edge in cuts)
        if halves or (counts == len(spans)).mean() > 0.9:
            columns = _by_column(sheet, words, ", and the label's positions cut through them")
            sheet.notes.append(
                f"The label of {sheet.name} puts some columns in the wrong place, so they were"
                " read from between the table's own separators."
            )
            return [columns[rank] for rank in np.argsort(np.argsort([a for a, _ in spans]))]
    return [np.strings.strip(_as_text(grid[:, a:b]), ' \t,;|"') for a, b in spans]


def _as_text(block: np.ndarray) -> Cells:
    cells = np.ascontiguousarray(block).view(f"S{block.shape[1]}")[:, 0]
    if block.max() < 128:
        return cells.astype(TEXT_CELLS)
    return np.array([decode_narrow(cell) for cell in cells.tolist()], TEXT_CELLS)
