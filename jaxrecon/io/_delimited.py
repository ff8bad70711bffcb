"""Text tables: find the header and the delimiter, then cut the rows into cells."""

import bisect
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrecon.io._clocks import is_clock
from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._numbers import MISSING, is_number
from jaxrecon.io._sheet import (
    TEXT_CELLS,
    Field,
    Request,
    Sheet,
    check_size,
    find_columns,
    fold,
    split_heading,
)
from jaxrecon.io._times import DATE

HEADER_SEARCH_LINES = 1000
_MAX_LINE = 100_000
_CHUNK = 20_000
_COMMENT = re.compile(r"\s*\"?(?:#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|%|!|//|```)+")
_RULE = re.compile(r"[\s\-=_+|:,;]*(?:---|===|___)[\s\-=_+|:,;]*")
_WORD = re.compile(r'"([^"]*)"|(\d{4}-\d\d-\d\d \d\d:\S+|\S+)')
_HEADING_WORD = re.compile(
    r'"([^"]*)"|([^\s\[(]+(?: ?(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)))?|\S+)'
)
_FILL = re.compile(
    r"(?i)(?:fill|missing|no[ _]?data)[ _-]?(?:values?|data|constant|flag)?\s*(?:[:=]|is)\s*"
    r"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)[\s,;\"]*$"
)
Row = tuple[int, list[str]]


class _Header(NamedTuple):
    line: int  # from zero
    delimiter: str | None  # None for aligned spaces
    headings: list[str]


class _Rank(NamedTuple):
    """How good a header a line makes. The fields count in this order."""

    usable: bool = False  # names a wanted column, and is as wide as the data below
    named: int = 0
    fits: bool = False
    earliness: int = 0
    uncommented: bool = False
    line: int = 0


def read_delimited(
    name: str, lines: list[str], requests: Sequence[Request], header: Sequence[str] | None = None
) -> Sheet:
    """Cut `lines` into a sheet. Its header is the line that best names the wanted columns."""
    check_size(name, rows=len(lines))
    if max(map(len, lines), default=0) > _MAX_LINE:
        raise InputError(f"{name}: has a line of more than {_MAX_LINE:,} characters")
    while lines and not lines[-1].strip():
        lines.pop()
    if not lines:
        raise InputError(f"{name}: is empty")
    top = lines[:HEADER_SEARCH_LINES]
    found = _declared_header(name, top, header) if header else _find_header(name, top, requests)
    check_size(name, columns=len(found.headings))
    units, start = _units_row(lines, found)
    fills = tuple(float(match[1]) for line in lines[:start] if (match := _FILL.search(line[-200:])))
    fields = [Field(*pair, fills) for pair in zip(found.headings, units, strict=True)]
    wants_text = any(like is None for _, like in requests)  # station 007 is not station 7
    if not wants_text and (plain := _plain_numbers(lines, start, found)):
        values, places = plain
        return Sheet(name, fields, lambda i: values[:, i], places)
    split = _separated_rows if found.delimiter else _aligned_rows
    rows = _checked(name, split(name, lines, start, found), found)
    numbers: list[int] = []
    blocks: list[np.ndarray] = [np.empty((0, len(fields)), TEXT_CELLS)]
    while chunk := list(itertools.islice(rows, _CHUNK)):
        numbers += [number for number, _ in chunk]
        blocks.append(np.array([cells for _, cells in chunk], TEXT_CELLS))
    return Sheet(
        name, fields, lambda i: np.concatenate([b[:, i] for b in blocks]), np.array(numbers)
    )


def _split(line: str, delimiter: str | None, words: re.Pattern[str] = _WORD) -> list[str]:
    if delimiter is None:
        return [inside or word for inside, word in words.findall(line)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _uncommented(line: str) -> str:
    comment = _COMMENT.match(line)
    return line[comment.end() :] if comment and '"' not in comment[0] else line


def _is_data(cells: Iterable[str]) -> bool:
    return any(is_number(c.rstrip(" %")) or DATE.match(c) or is_clock(c) for c in cells)


def _readings_of_header(index: int, line: str) -> Iterator[_Header]:
    line = _uncommented(line)
    for delimiter in "\t;,|":
        if delimiter in line:
            headings = _split(line, delimiter)
            while headings and not headings[-1]:
                headings.pop()
            yield _Header(index, delimiter, headings)
    yield _Header(index, None, _split(line, None, _HEADING_WORD))
    yield _Header(index, None, re.split(r"\s{2,}|\t", line.strip()))
    yield _Header(index, None, re.split(r"\s{2,}|\t|(?<=[\])]) (?![\[(])", line.strip()))


def _find_header(name: str, lines: list[str], requests: Sequence[Request]) -> _Header:
    """The line that names most columns, fits the data below, and is nearest above the first."""
    keys = [fold(split_heading(asked)[0]) for asked, _ in requests]
    data = [i for i, line in enumerate(lines) if _share_of_data(line) >= 1 / 3]
    best, best_rank = None, _Rank()
    for index, line in enumerate(lines):
        if best_rank.named == len(requests) and best_rank.fits and index > -best_rank.earliness:
            break
        below = data[at] if (at := bisect.bisect(data, index)) < len(data) else None
        folded, comment = fold(line), _COMMENT.match(line)
        # A line with no wanted name can only serve to list the columns in a message.
        if not any(key in folded for key in keys) and (best or comment or index in data):
            continue
        for header in _readings_of_header(index, line):
            width = len(header.headings)
            check_size(name, columns=width)
            cells = [] if below is None else _split(lines[below], header.delimiter)
            named = sum(bool(find_columns(header.headings, request)) for request in requests)
            fits = 0 < width <= len(cells) and not any(cells[width:]) and _is_data(cells)
            rank = _Rank(
                named > 0 and fits, named, fits, -(below or len(lines)), not comment, index
            )
            if rank > best_rank and (named or fits):
                best, best_rank = header, rank
    if best is None:
        wanted = ", ".join(asked for asked, _ in requests)
        raise InputError(
            f"{name}: no line names the columns {wanted}; add a header line, or give the file"
            ' header = ["time [s]", ...]'
        )
    return best


def _share_of_data(line: str) -> float:
    """The share of a line's first words that are numbers or dates, gaps apart."""
    words = [w for w in re.findall(r'[^\s,;|"]+', line[:200]) if w.lower() not in MISSING]
    if not words or _COMMENT.match(line):
        return 0.0
    return sum(_is_data([word]) for word in words) / len(words)


def _declared_header(name: str, lines: list[str], headings: Sequence[str]) -> _Header:
    for index, line in enumerate(lines):
        if (share := _share_of_data(line)) < 1 / 3:
            continue
        for delimiter in ("\t", ";", ",", "|", None):
            cells = _split(line, delimiter)
            if len(cells) >= len(headings) and not any(cells[len(headings) :]):
                return _Header(index - 1, delimiter, list(headings))
        if share == 1:  # no title, so it must not be passed over
            break
    raise InputError(
        f"{name}: its first row does not have the {len(headings)} cells that header names"
    )


def _units_row(lines: list[str], header: _Header) -> tuple[list[str], int]:
    """The units below the header, if any, and the index of the line after them."""
    width, none = len(header.headings), ([""] * len(header.headings), header.line + 1)
    for index in range(header.line + 1, min(header.line + 6, len(lines))):
        line = lines[index]
        cells = _split(_uncommented(line), header.delimiter)
        if not any(cells) or _RULE.fullmatch(line):
            continue
        if _is_data(cell for cell in cells if cell != "1") or set(cells) <= {"1", ""}:
            break
        if _COMMENT.match(line) and not _COMMENT.match(lines[header.line]):
            continue
        if header.delimiter is None and len(cells) != width:
            spans = [m.span() for m in _HEADING_WORD.finditer(lines[header.line])]
            cells = (_placed(line, spans) if len(spans) == width else None) or []
        if any(cell.casefold() not in MISSING for cell in cells) and not any(cells[width:]):
            units = [_bare_unit(cell) for cell in cells[:width]]
            return units + [""] * (width - len(units)), index + 1
        break
    return none


def _bare_unit(cell: str) -> str:
    name, unit = split_heading(cell)
    return cell if name else unit


def _plain_numbers(
    lines: list[str], start: int, header: _Header
) -> tuple[np.ndarray, np.ndarray] | None:
    """The fast path: only numbers and empty cells. Gives the values and their line numbers."""
    mark, numbers, rows = header.delimiter, [], []
    for number, line in _body(lines, start):
        if line.strip():
            if mark and (mark + mark in line or mark in (line[0], line[-1])):
                line = mark.join(cell or "nan" for cell in line.split(mark))
            numbers.append(number)
            rows.append(line)
    try:
        values = np.loadtxt(rows, delimiter=mark, comments=None, ndmin=2) if rows else np.empty(0)
    except ValueError:
        return None
    width = len(header.headings)
    fits = values.ndim == 2 and values.shape[1] >= width and np.isnan(values[:, width:]).all()
    return (values, np.array(numbers)) if fits else None


def _body(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(itertools.islice(lines, start, None), start + 1):
        if line[:1].isdigit() or not (_COMMENT.match(line) or _RULE.fullmatch(line[:500])):
            yield number, line


def _separated_rows(name: str, lines: list[str], start: int, header: _Header) -> Iterator[Row]:
    delimiter, body = header.delimiter or ",", _body(lines, start)
    for number, line in body:
        if '"' not in line:
            yield number, [cell.strip() for cell in line.split(delimiter)]
            continue
        try:  # a quoted cell may run over the next lines
            joined = itertools.chain([line], (" " + text for _, text in itertools.islice(body, 20)))
            reader = csv.reader(joined, delimiter=delimiter, skipinitialspace=True)
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error as error:
            raise InputError(f"{name}, line {number}: {error}") from error
        if reader.line_num > 1 and any(cell.count(delimiter) >= len(cells) - 1 for cell in cells):
            raise InputError(f"{name}, line {number}: a quote is opened and not closed")
        yield number, cells


def _aligned_rows(name: str, lines: list[str], start: int, header: _Header) -> Iterator[Row]:
    width = len(header.headings)
    spans: list[tuple[int, int]] = []
    for number, line in _body(lines, start):
        cells = _split(line, None)
        if len(cells) > width and len(wide := re.split(r"\s{2,}|\t", line.strip())) == width:
            cells = wide
        elif 0 < len(cells) < width:
            spans = spans or _column_spans(lines, start, width)
            cells = _placed(line, spans) or cells
        yield number, cells


def _column_spans(lines: list[str], start: int, width: int) -> list[tuple[int, int]]:
    """Where each column lies in the full rows. Empty unless the columns are aligned."""
    rows = ([m.span() for m in _WORD.finditer(line)] for _, line in _body(lines, start))
    full = np.array([spans for spans in itertools.islice(rows, _CHUNK) if len(spans) == width])
    if not len(full):
        return []
    left, right = full[:, :, 0].min(axis=0), full[:, :, 1].max(axis=0)
    padded = (left[1:] > right[:-1]).all() and (full[:, 1:, 0] - full[:, :-1, 1] > 1).any()
    return list(zip(left, right, strict=True)) if padded else []


def _placed(line: str, spans: Sequence[tuple[int, int]]) -> list[str] | None:
    """A row with gaps, each word put in the one column that it lies under."""
    cells = [""] * len(spans)
    for word in _WORD.finditer(line):
        under = [i for i, (a, b) in enumerate(spans) if word.start() < b and word.end() > a]
        if len(under) != 1 or cells[under[0]]:
            return None
        cells[under[0]] = word[1] or word[2] or ""
    return cells


def _checked(name: str, rows: Iterable[Row], header: _Header) -> Iterator[Row]:
    """Rows of the header's width, without empty ones or repeats of the header."""
    width = len(header.headings)
    letters = "".join(header.headings).replace(" ", "")
    for number, cells in rows:
        if not any(cells) or "".join(cells).replace(" ", "") == letters:
            continue
        if len(cells) < width or any(cells[width:]):
            advice = "fill the gaps with NaN, or start a line of text with #"
            if len(cells) > width and header.delimiter == ",":
                advice = "numbers with decimal commas need quotes, or semicolons between them"
            raise InputError(
                f"{name}, line {number}: has {len(cells)} cells where the header has {width}"
                f" ({quoted((header.delimiter or ' ').join(cells), 40)}); {advice}"
            )
        yield number, cells[:width]
