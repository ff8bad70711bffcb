"""From a sheet's cells to one column in SI: its name, its unit, its gaps."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrecon.io._clocks import is_clock, parse_clocks, unwrapped
from jaxrecon.io._errors import InputError, printable, quoted, suggestion
from jaxrecon.io._leaps import leaps, leaps_passed
from jaxrecon.io._numbers import MISSING, decimal_mark, mark_of_column, parse_numbers, read_number
from jaxrecon.io._sheet import Cells, Request, Sheet, find_columns, split_heading
from jaxrecon.io._times import (
    DATE,
    REAL_CALENDARS,
    TIME_SCALE,
    parse_dates,
    reference_date,
    seconds_of,
    split_origin,
)
from jaxrecon.io._units import Conversion, conversion, is_blank, measures

_MAX_NAME = 200
_WORDED_DATE = re.compile(r"[A-Za-z]{3}.*\d{4}")
_USUAL_FILLS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
_HIGH_FILLS = (9999.0, 9999.9, 9999.99, 99999.0, 99999.9, 99999.99, 999999.0)


@dataclass(frozen=True)
class Column:
    """A wanted column. `unit` is any unit like the one expected, or None for text."""

    unit: str | None
    name: str | None = None  # in the file, if not its key; may give its unit, as in "AZ [g]"
    required: bool = True
    gaps: bool = True  # whether a value may be missing


TEXT = Column(None)


def is_missing(column: NDArray[Any]) -> NDArray[np.bool_]:
    return np.isnan(column) if column.dtype.kind == "f" else column == ""


def _names(cells: Cells) -> NDArray[np.str_]:
    """Text in one spelling, so that names which look the same are the same."""
    if cells.dtype.kind == "f":
        return np.array(["" if math.isnan(x) else f"{x:.15g}" for x in cells.tolist()], str)
    names = (unicodedata.normalize("NFKC", str(cell)[:_MAX_NAME]) for cell in cells.tolist())
    return np.array([" ".join(name.split()) for name in names], str)


class ColumnReader:
    """Reads the requested columns of one sheet, each by its key."""

    def __init__(
        self,
        sheet: Sheet,
        requests: Mapping[str, Request],
        missing: Sequence[float | str],
        decimal: str | None,
        date_format: str | None,
    ) -> None:
        self._sheet, self._requests, self._date_format = sheet, requests, date_format
        self._missing = tuple(missing)
        headings = [field.heading for field in sheet.fields]
        self._found = {key: find_columns(headings, request) for key, request in requests.items()}
        self._cells = {i: sheet.cells(i) for found in self._found.values() for i, _ in found}
        numeric = [found for key, found in self._found.items() if requests[key][1] is not None]
        self._declared_mark = decimal
        self._mark = decimal or decimal_mark(self._cells[i] for found in numeric for i, _ in found)
        self.dated = False
        self.time_scale = ""

    def has(self, key: str) -> bool:
        return bool(self._found[key])

    def read(self, key: str, column: Column) -> NDArray[Any]:
        index, _ = self._locate(key)
        values: NDArray[Any]
        if column.unit is None:
            values = self._text(index)
        elif self._is_clock(index) and measures(column.unit, "s"):
            values = self._clocks(key)
        elif reference_date(self._origin(key), ""):
            raise InputError(f"{self._about(index)}: holds dates where numbers are expected")
        else:
            values = self._numbers(key)
        self._note(index, *self._sheet.fields[index].doubts)
        if column.required and is_missing(values).all():
            raise InputError(f"{self._about(index)}: has no values")
        return values

    def times(self, key: str) -> NDArray[np.float64]:
        """Seconds, from numbers with a unit, from times of day or from dates."""
        index, _ = self._locate(key)
        field, cells = self._sheet.fields[index], self._cells[index]
        first = self._first(index)
        self._note(index, *field.doubts)
        if self._is_clock(index) and not self._date_format:
            layout, sheet = " ".join(self._stated(key)), self._sheet
            return unwrapped(self._clocks(key), first, layout, sheet.where, sheet.notes)
        if cells.dtype.kind == "M":
            seconds = seconds_of(pd.DatetimeIndex(cells))
        elif first and (self._date_format or DATE.match(first) or _WORDED_DATE.search(first[:40])):
            texts = self._blanked(index).tolist()
            seconds = parse_dates(texts, self._sheet.where, self._date_format)
        else:
            seconds = self._numbers(key)
            if (start := self._start(key)) is None:
                return seconds
            seconds = (
                start + seconds - (self._leaps(start, seconds) if field.calendar == "utc" else 0)
            )
        scales = [unit.upper() for unit in self._stated(key) if TIME_SCALE.fullmatch(unit)]
        self.dated, self.time_scale = (
            True,
            self.time_scale or field.time_scale or "".join(scales[:1]),
        )
        self._note_time_scale(index, seconds)
        return seconds

    def _text(self, index: int) -> NDArray[np.str_]:
        names = _names(self._cells[index])
        flags = [fill for fill in self._sheet.fields[index].missing if isinstance(fill, str)]
        names[np.isin(names, flags)] = ""
        if self._sheet.code_page_assumed and (odd := [n for n in names if not n.isascii()]):
            self._note(
                index,
                f"{quoted(odd[0])} was read as Windows-1252; if it is garbled, give the file its"
                ' encoding, as in encoding = "cp1251"',
            )
        return names

    def _start(self, key: str) -> float | None:
        """The date that a unit such as `days since 2000-01-01` counts from, if it does."""
        (index, _), origin = self._locate(key), self._origin(key)
        calendar = self._sheet.fields[index].calendar
        if (reference := reference_date(origin, calendar)) and calendar in REAL_CALENDARS:
            self.time_scale = calendar.upper() if calendar in ("utc", "tai") else reference[1]
            return reference[0]
        if re.search(r"\d", origin):
            cause = f"in the calendar {quoted(calendar)} " * (calendar not in REAL_CALENDARS)
            self._note(index, f"{quoted(origin)} {cause}is no known date, so times count from it")
        return None

    def _leaps(self, start: float, elapsed: NDArray[np.float64]) -> NDArray[np.float64]:
        passed = leaps_passed(start, elapsed)
        if (inside := np.flatnonzero(leaps_passed(start, elapsed + 1e-6) > passed)).size:
            raise InputError(
                f"{self._sheet.where(inside[0])}: is in a leap second; give the times in seconds,"
                " or in TAI"
            )
        return passed

    def _note_time_scale(self, index: int, seconds: NDArray[np.float64]) -> None:
        if self.time_scale not in ("", "UTC"):
            self._note(index, f"its dates are on {self.time_scale}, so those beside it must be too")
            return
        first, last = np.fmin.reduce(seconds), np.fmax.reduce(seconds)
        for midnight in (each for each in leaps() if first < each <= last):
            row = int(np.argmin(np.where(seconds >= midnight, seconds, np.inf)))
            self._sheet.notes.append(
                f"{self._sheet.where(row)}: a leap second comes before this row. If the dates are"
                " UTC, the step to it is one second short, except in an orbit case; give the times"
                " in seconds, or in TAI."
            )

    def _note(self, index: int, *remarks: str) -> None:
        notes = (printable(f"{self._about(index)}: {remark}.") for remark in remarks)
        self._sheet.notes += [note for note in notes if note not in self._sheet.notes]

    def _stated(self, key: str) -> list[str]:
        """The units that the case, the heading, and a units row or label give."""
        (index, in_heading), (asked, _) = self._locate(key), self._requests[key]
        stated = (split_heading(asked)[1], in_heading, self._sheet.fields[index].unit)
        return [unit for unit in stated if not is_blank(unit)]

    def _origin(self, key: str) -> str:
        return next(filter(None, (split_origin(unit)[1] for unit in self._stated(key))), "")

    def _first(self, index: int) -> str:
        """The first cell that is no gap, in a column of text."""
        gaps = self._gap_words(index)
        cells = self._cells[index] if self._cells[index].dtype.kind == "T" else ()
        return next((cell.strip() for cell in cells if cell.strip().lower() not in gaps), "")

    def _is_clock(self, index: int) -> bool:
        return is_clock(self._first(index))

    def _clocks(self, key: str) -> NDArray[np.float64]:
        index, _ = self._locate(key)
        cells, layout = self._blanked(index).tolist(), " ".join(self._stated(key))
        return parse_clocks(cells, lambda row: self._about(index, row), layout)

    def _about(self, index: int, row: int | None = None) -> str:
        place = self._sheet.name if row is None else self._sheet.where(row)
        return f"{place}, column {quoted(self._sheet.fields[index].heading)}"

    def _locate(self, key: str) -> tuple[int, str]:
        found, name = self._found[key], split_heading(self._requests[key][0])[0]
        if not found:
            names = [split_heading(field.heading)[0] for field in self._sheet.fields]
            hint = suggestion(name, filter(None, names))
            raise InputError(f"{self._sheet.name}: has no column {quoted(name)}; {hint}")
        if len(found) > 1:
            rivals = " and ".join(quoted(self._sheet.fields[i].heading) for i, _ in found[:3])
            raise InputError(
                f"{self._sheet.name}: the columns {rivals} could each be {quoted(name)};"
                " rename one, or name it with its unit"
            )
        return found[0]

    def _fills(self, index: int) -> list[str]:
        return [str(fill).strip() for fill in (*self._missing, *self._sheet.fields[index].missing)]

    def _gap_words(self, index: int) -> frozenset[str]:
        return MISSING | {fill.lower() for fill in self._fills(index)}

    def _blanked(self, index: int) -> Cells:
        """The cells, empty wherever a word marks a gap."""
        words = self._gap_words(index)
        cells = np.strings.strip(self._cells[index])
        short = np.flatnonzero(np.strings.str_len(cells) <= max(map(len, words)))
        cells[short[np.array([cell.lower() in words for cell in cells[short].tolist()], bool)]] = ""
        return cells

    def _numbers(self, key: str) -> NDArray[np.float64]:
        index, _ = self._locate(key)
        field, cells = self._sheet.fields[index], self._cells[index]
        scale, offset = self._conversion(key)
        if cells.dtype.kind == "M":
            raise InputError(f"{self._about(index)}: holds dates where numbers are expected")
        per_cent = np.zeros(len(cells), bool)
        if cells.dtype.kind == "T":
            cells = self._blanked(index)
            if measures(self._requests[key][1] or "", "") and np.strings.endswith(cells, "%").any():
                per_cent = np.strings.endswith(cells, "%") & (np.strings.str_len(cells) > 1)
                cells[per_cent] = np.strings.rstrip(cells[per_cent], "% \u00a0\u202f")
            mark = self._declared_mark or mark_of_column(cells, self._mark)
            cells = parse_numbers(cells, mark, lambda row: self._about(index, row))
        fills = [read_number(fill, ".") for fill in self._fills(index)]
        fills += [float(fill) for fill in self._fills(index) if fill.lower() in ("inf", "-inf")]
        values = np.where(np.isin(cells, [f for f in fills if f is not None]), np.nan, cells)
        if per_cent.any() and not math.isclose(scale, 0.01):
            if scale != 1 or (~per_cent & ~np.isnan(values)).any():
                raise InputError(
                    f"{self._about(index, int(per_cent.argmax()))}: is in per cent, but not all of"
                    " its column is; write every cell alike, with any unit in the header"
                )
            scale = 0.01
        with np.errstate(over="ignore", invalid="ignore"):
            self._blank_invalid(index, values)
            self._refuse_undeclared_fill(index, values)
            if (field.scale, field.offset) != (1, 0):  # a user sees the unpacked values
                values = values * field.scale + field.offset
                given = [fill for fill in self._missing if not isinstance(fill, str)]
                values[np.isclose(values[:, None], given, rtol=1e-12, atol=0).any(axis=1)] = np.nan
                self._refuse_undeclared_fill(index, values)
            values = values * scale + offset
        if (infinite := np.flatnonzero(np.isinf(values))).size:
            raise InputError(f"{self._about(index, infinite[0])}: the value is infinite")
        return values

    def _blank_invalid(self, index: int, stored: NDArray[np.float64]) -> None:
        low, high = self._sheet.fields[index].valid
        if (outside := (stored < low) | (stored > high)).any():
            stored[outside] = np.nan
            first = self._sheet.lines[outside.argmax()]
            self._note(
                index,
                f"{outside.sum()} value(s) outside the valid range, stored as {low:g} to {high:g},"
                f" were left out, the first at {self._sheet.line_word} {first}",
            )

    def _refuse_undeclared_fill(self, index: int, values: NDArray[np.float64]) -> None:
        """A -999 far from every other value is a gap that nobody declared, not a reading."""
        nines = np.isin(values, _HIGH_FILLS)
        suspect = (
            nines | np.isin(values, _USUAL_FILLS) | np.isfinite(values) & (abs(values) >= 1e30)
        )
        if not suspect.any() or (others := values[~suspect & np.isfinite(values)]).size < 5:
            return
        low, high = float(others.min()), float(others.max())
        far = suspect & ((values < low - (high - low)) | (values > high + 1e6 * abs(high)))
        far |= nines & (values > high + 3 * (high - low))  # these are likelier to be readings
        if far.any() and max(-low, high) < 1e20:
            row = int(np.argmax(far))
            raise InputError(
                f"{self._about(index, row)}: {values[row]:g} looks like a fill value; if it is,"
                f" give the file missing = [{float(values[row])!r}]"
            )

    def _conversion(self, key: str) -> Conversion:
        """From the case, the heading, or a units row or label. Those that fit must agree."""
        (index, _), (asked, like) = self._locate(key), self._requests[key]
        units, like = [split_origin(unit)[0] for unit in self._stated(key)], like or ""
        if not units and not is_blank(like) and like != "%":
            name = split_heading(asked)[0]
            raise InputError(
                f'{self._about(index)}: has no unit; write "{name} [{like}]", with its true unit,'
                " in the header or in the case"
            )
        fitting, errors = {}, []
        for unit in units or [""]:
            try:
                fitting[unit] = conversion(unit, like)
            except InputError as error:
                errors.append(error)
        if not fitting:
            advice = ""
            if len(units) == 1 and not split_heading(asked)[1] and not measures(units[0], units[0]):
                advice = f'; name the column with its true unit, as "{asked} [{like or "counts"}]"'
            raise InputError(f"{self._about(index)}: {errors[0]}{advice}")
        (unit, first), *others = fitting.items()
        for other, second in others:
            if not all(map(math.isclose, first, second)):
                raise InputError(
                    f"{self._about(index)}: is said to be both in {quoted(unit)} and in"
                    f" {quoted(other)}; correct one of them"
                )
        if errors:
            self._sheet.notes.append(f"{self._about(index)} was read in {unit}: {errors[0]}.")
        return first
