"""An orbit as a file holds it, and the reading of lines that the orbit formats share."""

import datetime
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from jaxrecon.io._errors import InputError, printable, quoted
from jaxrecon.io._paths import read_text
from jaxrecon.io._sheet import check_size

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.ASCII | re.IGNORECASE)
_DATE = re.compile(
    r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))T([01]\d|2[0-3]):([0-5]\d):([0-5]\d|60)(?:\.(\d*))?Z?",
    re.ASCII | re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Ephemeris:
    """Positions and velocities in SI, at rising dates.

    Attributes:
        dates: ISO text on `time_scale`; `physics.timescales.to_tai` makes instants of them.
        states: position and velocity, stacked. NaN where the file has none.
        frame, center: as the file names them, in capitals.
        identifier: an international designator or other code for the satellite.
        useable: the first and last dates at which the orbit may be used, if the file limits
            them. States outside serve only to interpolate, and may be fictitious.
        frame_epoch: the date at which the axes of a frame such as TOD are frozen, if they are.
        warnings: what was mended, and what the file declares that was not applied.
    """

    dates: NDArray[np.str_]
    states: Float[np.ndarray, "dates 6"]
    time_scale: str
    frame: str
    center: str = "EARTH"
    name: str = "UNKNOWN"
    identifier: str = "UNKNOWN"
    useable: tuple[str, str] | None = None
    frame_epoch: str | None = None
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        span = f", {self.dates[0]} to {self.dates[-1]} {self.time_scale}" if len(self.dates) else ""
        span += ", useable from {} to {}".format(*self.useable) if self.useable else ""
        summary = f"Ephemeris of {self.name} in {self.frame}: {len(self.dates)} states{span}"
        return "\n".join([summary, *self.warnings])


class Line(NamedTuple):
    """A line of a file, which knows where it is."""

    file: str
    position: int
    text: str

    def remark(self, message: str) -> str:
        return printable(f"{self.file}, line {self.position}: {message}")

    def error(self, message: str) -> InputError:
        return InputError(self.remark(message))

    def number(self, text: str) -> float:
        text = text.strip()
        if _NUMBER.fullmatch(text) and math.isfinite(
            value := float(text.lower().replace("d", "e"))
        ):
            return value
        raise self.error(f"{quoted(text)} is not a number such as -1234.5")

    def date(self, text: str) -> str:
        """A CCSDS date, by month and day or by day of year, as ISO text that sorts by time."""
        if match := _DATE.fullmatch(text):
            year, month, day, day_of_year, hour, minute, second, fraction = match.groups()
            try:
                date = datetime.date(int(year), int(month or 1), int(day or 1))
                date += datetime.timedelta(int(day_of_year or 1) - 1)
            except (ValueError, OverflowError):
                pass
            else:
                if date.year == int(year):
                    return f"{date}T{hour}:{minute}:{second}.{fraction or '':0<9.9}"
        raise self.error(f"{quoted(text)} is not a date such as 2018-12-24T21:56:00.0")


def read_lines(path: str | Path) -> list[Line]:
    """The lines that are not blank, stripped."""
    return split_lines(Path(path).name, read_text(path))


def split_lines(name: str, content: str) -> list[Line]:
    check_size(name, rows=content.count("\n"))
    numbered = enumerate(content.split("\n"), start=1)
    lines = [Line(name, position, text.strip()) for position, text in numbered if text.strip()]
    if not lines:
        raise InputError(f"{name} is empty")
    return lines


def in_order(rows: list[tuple[Line, str, list[float]]]) -> tuple[NDArray[np.str_], np.ndarray]:
    """Dates and states sorted by date, without exact repeats."""
    states: dict[str, list[float]] = {}
    for line, date, state in rows:
        if not np.array_equal(states.setdefault(date, state), state, equal_nan=True):
            raise line.error(f"this is a second, different state at {date}")
    dates = sorted(states)
    return np.array(dates), np.array([states[date] for date in dates])
