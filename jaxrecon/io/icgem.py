"""Gravity fields in the ICGEM format, versions 1.0 and 2.0."""

import datetime
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jaxrecon.io._ephemeris import Line
from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._leaps import DAY, ZERO
from jaxrecon.io._paths import read_text
from jaxrecon.io._sheet import check_size
from jaxrecon.io._times import parse_time

__all__ = ["read_icgem"]

_YEAR = 365.25 * DAY
_SIGMAS = {"no": 0, "formal": 2, "calibrated": 2, "calibrated_and_formal": 4}
# What follows the sigmas in each kind of record, by the version of the format.
_TAILS = {
    "icgem1.0": {"gfc": 0, "gfct": 1, "trnd": 0, "dot": 0, "acos": 1, "asin": 1},
    "icgem2.0": {"gfc": 0, "gfct": 2, "trnd": 2, "acos": 3, "asin": 3},
}
_KEYS = re.compile(
    "product_type|modelname|gravity_constant|radius|max_degree|errors|norm|tide_system|format"
)

Term = tuple[int, int]


@dataclass(frozen=True, repr=False)
class Harmonics:
    """A gravity field in SI. Its first three fields are `GravityField.from_coefficients`'s.

    Attributes:
        coefficients: fully normalised (C, S) by (degree, order), without the central term.
        tide_system: "tide_free", "zero_tide", "mean_tide" or "unknown". It is not converted.
        warnings: what the file lacks, and what it declares that was not applied.
    """

    gm: float
    radius: float
    coefficients: dict[Term, tuple[float, float]]
    name: str
    tide_system: str
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        degree = max((n for n, _ in self.coefficients), default=0)
        return "\n".join([f"{self.name} to degree {degree}, {self.tide_system}", *self.warnings])


class _Record(NamedTuple):
    line: Line
    kind: str
    term: Term
    value: complex  # C + i S
    tail: list[str]


def read_icgem(
    path: str | Path, *, degree: int | None = None, date: str | datetime.date | None = None
) -> Harmonics:
    """A field's `gm`, `radius` and `coefficients`, with its `name`, `tide_system` and `warnings`.

    Args:
        path: a `.gfc` file, which may be gzipped.
        degree: the highest that is wanted; by default, all.
        date: an ISO date, at which trends and periodic terms are added in. Only a field that has
            such terms needs one.

    Raises:
        InputError: if the file is unsound, or does not reach this degree or date.
    """
    name, text = Path(path).name, read_text(path)
    check_size(name, rows=text.count("\n"))
    lines = (Line(name, i, line.strip()) for i, line in enumerate(text.split("\n"), start=1))
    header, warnings = _header(name, lines)
    gm, radius, top = (
        _positive(name, header, key) for key in ("gravity_constant", "radius", "max_degree")
    )
    if degree is not None and not 0 <= degree <= top:
        raise InputError(f"{name}: goes to degree {top:g}, so it has no degree {degree}")
    degree = int(top) if degree is None else degree
    _word(header, "product_type", "gravity_field")
    version = _word(header, "format", *_TAILS)
    records = list(_records(lines, header, version, int(top), degree, warnings))
    if not records:
        raise InputError(f"{name}: has no coefficients")
    terms = _at_date(records, version, _seconds(date))
    if _word(header, "norm", "fully_normalized", "unnormalized") == "unnormalized":
        terms = {term: value * _unnormalized_size(name, *term) for term, value in terms.items()}
    if (central := terms.pop((0, 0), 1).real) <= 0:
        raise InputError(f"{name}: C(0, 0) is {central:g}, so this is not a whole gravity field")
    if (
        lacking := (degree + 1) * (degree + 2) // 2 - 3 - sum(n > 1 for n, _ in terms)
        if degree
        else 0
    ):
        warnings.append(
            f"{name} lacks {lacking} of the terms up to degree {degree}, which count as zero:"
            " was it cut short?"
        )
    return Harmonics(
        gm * central,
        radius,
        {
            term: (value.real / central, value.imag / central)
            for term, value in sorted(terms.items())
        },
        header["modelname"].text if "modelname" in header else "UNKNOWN",
        _word(header, "tide_system", "unknown", "tide_free", "zero_tide", "mean_tide"),
        tuple(warnings),
    )


def _header(name: str, lines: Iterator[Line]) -> tuple[dict[str, Line], list[str]]:
    """Free text may come first, and only `begin_of_head` marks where it ends."""
    header: dict[str, Line] = {}
    warnings: list[str] = []
    begun = False
    for line in lines:
        key, *values = line.text.split() or [""]
        key = key.lower().removeprefix("earth_")
        if key.startswith("end_of_head"):
            return header, warnings
        if key.startswith("begin_of_head"):
            header, begun = {}, True
        elif values and _KEYS.fullmatch(key):
            header[key] = line._replace(text=values[0])
        elif begun and len(values) == 1 and key.isidentifier():
            warnings.append(line.remark(f"{quoted(line.text)} is not known, and was not applied"))
    raise InputError(f"{name}: has no end_of_head, so it is not an ICGEM file")


def _positive(name: str, header: dict[str, Line], key: str) -> float:
    if key not in header:
        raise InputError(f"{name}: its header has no {key}")
    if (value := header[key].number(header[key].text)) <= 0:
        raise header[key].error(f"{key} must be positive")
    return value


def _word(header: dict[str, Line], key: str, *words: str) -> str:
    """One of `words`, and the first unless stated."""
    word = header[key].text.lower().replace("-", "_") if key in header else words[0]
    if word not in words:
        raise header[key].error(f"{key} must be {' or '.join(words)}, not {quoted(word)}")
    return word


def _records(
    lines: Iterator[Line],
    header: dict[str, Line],
    version: str,
    top: int,
    degree: int,
    warnings: list[str],
) -> Iterator[_Record]:
    tails = _TAILS[version]
    sigmas = _SIGMAS.get(header["errors"].text.lower(), 2) if "errors" in header else 0
    for line in lines:
        if not line.text or line.text.startswith("#"):
            continue
        kind, *fields = line.text.lower().split()
        if kind not in tails:
            warnings.append(line.remark(f"{quoted(line.text)} is no record, and was left out"))
            continue
        if len(fields) < 4 + sigmas + tails[kind]:
            raise line.error(f"this {kind} has too few fields: was the file cut short?")
        n, m = line.number(fields[0]), line.number(fields[1])
        if n % 1 or m % 1 or not 0 <= m <= n <= top:
            raise line.error(f"the degree must be 0 to {top}, and the order 0 to the degree")
        if n <= degree:
            if tails[kind] and len(fields) > 4 + sigmas + tails[kind]:
                _check_comment(line, fields[4 + sigmas + tails[kind]])
            value = complex(line.number(fields[2]), line.number(fields[3]))
            yield _Record(line, kind, (int(n), int(m)), value, fields[4 + sigmas :])


def _check_comment(line: Line, word: str) -> None:
    """A further number means that the header is wrong, and a sigma would pass for a period."""
    if re.match(r"[-+.]?\d", word):
        raise line.error("has more numbers than the header's errors and format allow")


def _seconds(date: str | datetime.date | None) -> float | None:
    if date is None:
        return None
    if not (time := parse_time(date if isinstance(date, datetime.date) else str(date))).dated:
        raise InputError(f"date must be like 2016-02-13, not {quoted(date)}")
    return time.seconds


def _epoch(line: Line, text: str) -> float:
    """From yyyymmdd or yyyymmdd.hhmm. Published files have minute 60."""
    try:
        day, _, clock = text.partition(".")
        hours, minutes = divmod(int(f"{clock:0<4}"), 100)
        return (datetime.date.fromisoformat(day) - ZERO).days * DAY + 3600 * hours + 60 * minutes
    except ValueError as error:
        raise line.error(f"{quoted(text)} is not a date such as 20050101") from error


def _at_date(records: list[_Record], version: str, now: float | None) -> dict[Term, complex]:
    epochs = {r.term: _epoch(r.line, r.tail[0]) for r in records if r.kind == "gfct"}
    terms: dict[Term, complex] = {}
    seen: dict[tuple[Term, str, float], complex] = {}
    for line, kind, term, value, tail in records:
        years = 0.0
        if kind != "gfc":
            if now is None:
                raise line.error("this field changes with time, so it needs a date")
            if term not in epochs:
                raise line.error(f"this {kind} has no gfct of the same degree and order")
            start = epochs[term]
            if version == "icgem2.0":
                start, tail = _epoch(line, tail[0]), tail[1:]
                if not start <= now < _epoch(line, tail.pop(0)):
                    continue
            years = (now - start) / _YEAR
        role = {"gfct": "gfc", "dot": "trnd"}.get(kind, kind)
        period = line.number(tail[0]) if role in ("acos", "asin") else 1.0
        if period < 1e-6:
            raise line.error("a period must be positive")
        if (term, role, period) in seen:
            if seen[term, role, period] != value:
                raise line.error(f"this is a second, different {kind} of this degree and order")
            continue
        seen[term, role, period] = value
        phase = math.tau * years / period
        factor = {"gfc": 1.0, "trnd": years, "acos": math.cos(phase), "asin": math.sin(phase)}
        terms[term] = terms.get(term, 0) + factor[role] * value
    for record in records:
        if (record.term, "gfc", 1.0) not in seen:
            raise record.line.error("no gfct of this degree and order holds at the date given")
    return terms


def _unnormalized_size(name: str, degree: int, order: int) -> float:
    """The fully normalised coefficient that an unnormalised one of 1 amounts to."""
    logarithm = math.lgamma(degree + order + 1) - math.lgamma(degree - order + 1)
    if logarithm > 1400:
        raise InputError(f"{name}: degree {degree} is too high to normalise; ask for a lower one")
    return math.exp(logarithm / 2) / math.sqrt((2 if order else 1) * (2 * degree + 1))
