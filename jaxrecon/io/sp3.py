"""Precise orbits in the SP3 format, versions a to d."""

from pathlib import Path

import numpy as np

from jaxrecon.io._ephemeris import Ephemeris, Line, in_order, read_lines
from jaxrecon.io._errors import InputError, quoted, suggestion

__all__ = ["read_sp3"]

_TO_SI = {"P": 1e3, "V": 0.1}  # km and dm/s


def read_sp3(path: str | Path, satellite: str | None = None) -> Ephemeris:
    """One satellite's Earth-fixed orbit. `satellite`, such as "G05", picks among several.

    Epochs at which the file marks the position as missing are left out. Velocities are NaN if
    the file has none. Clocks and accuracy codes are not read.
    """
    first, *lines = read_lines(path)
    if first.text[:3].lower() not in {f"#{version}{kind}" for version in "abcd" for kind in "pv"}:
        raise first.error('an SP3 file starts with "#", its version (a to d), and P or V')
    if not any(line.text.upper() == "EOF" for line in lines):
        raise InputError(f"{first.file} has no EOF line, so it has been cut short")

    time_scale, date, dates = None, "", set()
    records: dict[str, list[tuple[Line, str, list[float]]]] = {}
    for line in lines:
        text = line.text.upper()
        if text.startswith("%C") and time_scale is None:
            time_scale = text[9:12].replace("CCC", "GPS")  # before version c it was always GPS
        elif text.startswith("*"):
            date = _date(line)
            dates.add(date)
        elif date and text[0] in _TO_SI:
            rows = records.setdefault(text[1:4].strip(), [])
            if text[0] == "P":
                rows.append((line, date, _vector(line) + [np.nan] * 3))
            elif rows and rows[-1][1] == date:
                rows[-1][2][3:] = _vector(line)
            else:
                raise line.error("this velocity has no position before it")
        elif date and not text.startswith(("EP", "EV", "EOF", "/*")):
            raise line.error(f"{quoted(line.text)} is not an SP3 record")

    promised = first.number(first.text[32:39])
    if len(dates) != promised:
        raise first.error(f"the header promises {promised:g} epochs, but there are {len(dates)}")
    if not records or not (time_scale or "").isalpha():
        raise InputError(f'{first.file} lacks its positions, or its "%c" line with the time scale')
    name = _choose(first.file, satellite, list(records))
    known = [row for row in records[name] if not np.isnan(row[2][0])]
    if not known:
        raise InputError(f"{first.file} marks every position of {name} as missing")
    frame = first.text[46:51].strip().upper()
    return Ephemeris(*in_order(known), str(time_scale), frame, name=name, identifier=name)


def _choose(file: str, satellite: str | None, names: list[str]) -> str:
    if satellite is None:
        if len(names) > 1:
            raise InputError(f"{file} holds several satellites; {suggestion('', names)}")
        return names[0]
    if satellite.upper() not in names:
        raise InputError(f"{file} has no {quoted(satellite)}; {suggestion(satellite, names)}")
    return satellite.upper()


def _date(line: Line) -> str:
    fields = [line.number(field) for field in line.text[1:].split()]
    if len(fields) != 6:
        raise line.error("an epoch needs year, month, day, hour, minute and second")
    return line.date("{:04g}-{:02g}-{:02g}T{:02g}:{:02g}:{:012.9f}".format(*fields))


def _vector(line: Line) -> list[float]:
    # The columns are fixed, and wide values touch. Where the decimal points are out of place, an
    # editor has changed the spacing, and slicing would cut numbers in two.
    fields = [line.text[start : start + 14] for start in (4, 18, 32)]
    if any(len(field) < 14 or field[7] != "." for field in fields):
        fields = line.text[4:].split()[:3]
    if len(fields) < 3:
        raise line.error("a record needs x, y and z")
    values = [line.number(field) * _TO_SI[line.text[0].upper()] for field in fields]
    return values if any(values) else [np.nan] * 3
