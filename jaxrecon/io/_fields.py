"""The types that a kind builds its schema from. Every value comes out in SI."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    PrivateAttr,
    ValidationInfo,
    model_validator,
)
from pydantic_core import core_schema

from jaxrecon.io._columns import Column
from jaxrecon.io._errors import quoted, suggestion
from jaxrecon.io._paths import find_file
from jaxrecon.io._quantities import parse_quantity
from jaxrecon.io._table import Table, read_table
from jaxrecon.io._times import Time as Instant
from jaxrecon.io._times import parse_time
from jaxrecon.io._units import conversion


@dataclass
class Origin:
    """Where a case came from, and what was read on its behalf.

    Attributes:
        path, text: The case file, and its contents.
        inputs: Every file that was read. No output may replace one.
        notes: What the readers remarked on, in order, as the keys of a dict.
        dated: Whether a table's times were dates, which count seconds from the start of 2000.
    """

    path: Path = Path("case.toml")
    text: str = ""
    inputs: list[Path] = field(default_factory=list)
    notes: dict[str, None] = field(default_factory=dict)
    dated: bool = False


def fold(name: str) -> str:
    """A key or a choice without its letter case or its style of word break."""
    return "_".join(name.casefold().replace("-", " ").replace("_", " ").split())


class Section(BaseModel):
    """A table of a case file. Keys match in any letter case, and an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        known = {fold(key): key for key in keys_of(cls)}
        matched = {}
        for key, value in given.items():
            name = known.get(fold(key), key)
            if name in matched:
                raise ValueError(f"{name} is given twice")
            matched[name] = value
        return matched

    def given(self, *keys: str, **renamed: str) -> dict[str, Any]:
        """Those of the keys that are not None, as keyword arguments; `renamed` is argument=key."""
        wanted = {key: key for key in keys} | renamed
        values = {argument: getattr(self, key) for argument, key in wanted.items()}
        return {argument: value for argument, value in values.items() if value is not None}

    def one_of(self, *keys: str, required: bool = True) -> None:
        """For a validator: raise `ValueError` unless exactly one of the keys is given.

        With `required=False`, none will do too.
        """
        given = self.given(*keys)
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        if required and not given:
            raise ValueError(f"give {' or '.join(keys)}")


def keys_of(section: type[Section]) -> list[str]:
    return [info.alias or name for name, info in section.model_fields.items()]


class Quantity(NamedTuple):
    """A value and its standard deviation, which is zero if none was given."""

    value: float
    std: float = 0.0


@dataclass(frozen=True)
class Unit:
    """Marks a `float` or a `Quantity` that is written as text in any unit like this one.

    The bounds are in this unit too. A `float` refuses a sigma rather than ignore it.
    """

    unit: str
    above: float | None = None
    below: float | None = None
    minimum: float | None = None
    maximum: float | None = None

    @property
    def size(self) -> float:
        """Of one such unit, in SI."""
        return conversion(self.unit, self.unit).scale

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        uncertain = source is Quantity or Quantity in get_args(source)
        return core_schema.no_info_plain_validator_function(
            self._quantity if uncertain else self._exact
        )

    def _quantity(self, given: Any) -> Quantity:
        value, std = parse_quantity(given, self.unit)
        scale = self.size
        for words, bound, sign, strict in (
            ("above", self.above, 1, True),
            ("below", self.below, -1, True),
            ("at least", self.minimum, 1, False),
            ("at most", self.maximum, -1, False),
        ):
            if bound is None:
                continue
            on_bound = math.isclose(value, bound * scale, rel_tol=1e-14)
            if strict if on_bound else sign * (value - bound * scale) < 0:
                limit = f"{bound:g} {self.unit}".strip()
                raise ValueError(f"must be {words} {limit}, but is {quoted(given)}")
        return Quantity(value, std)

    def _exact(self, given: Any) -> float:
        value, std = self._quantity(given)
        if std:
            raise ValueError(f'takes no uncertainty; remove the "+/-" from {quoted(given)}')
        return value


class _Choice:
    """Marks a `Literal` of names that match in any letter case."""

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        names = [
            name
            for member in get_args(source)
            for name in ([member] if isinstance(member, str) else get_args(member))
        ]
        return core_schema.no_info_plain_validator_function(lambda given: choose(given, names))


def choose(given: Any, names: Sequence[str]) -> str:
    """The one of `names` that `given` means, or a `ValueError` that suggests the nearest."""
    for name in names:
        if fold(name) == fold(str(given)):
            return name
    raise ValueError(f"{quoted(given)} is not known; {suggestion(str(given), names)}")


def _existing_file(given: Any, info: ValidationInfo) -> Path:
    if not isinstance(given, str) or not given.strip():
        raise ValueError("must be a file name in quotes")
    origin = info.context or Origin()
    path = find_file(given, origin.path.parent)
    origin.inputs.append(path)
    return path


Choice = _Choice()
File = Annotated[Path, PlainValidator(_existing_file)]
Time = Annotated[Instant, PlainValidator(parse_time)]


class TableFile(Section):
    """A table's file name, or an inline table that also says how to read it."""

    path: File
    columns: Mapping[str, str] = {}  # our name: the file's name, with its unit if it has none
    missing: tuple[float | str, ...] = ()
    sheet: str | None = None
    header: tuple[str, ...] | None = None  # for a file without one
    decimal: Annotated[str, PlainValidator(lambda given: choose(given, (".", ",")))] | None = None
    date_format: str | None = None
    encoding: str | None = None
    _asked: set[str] = PrivateAttr(default_factory=set)
    _origin: Origin = PrivateAttr(default_factory=Origin)

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {"path": given}
        if not isinstance(given.get("missing", []), list):
            return given | {"missing": [given["missing"]]}
        return given

    def model_post_init(self, context: Any) -> None:
        self._origin = context or self._origin

    @property
    def origin(self) -> Origin:
        return self._origin

    def read(
        self,
        columns: Mapping[str, str | Column],
        *,
        time: str | None = None,
        sort_by: str | None = None,
        repeats: bool | Sequence[str] = False,
    ) -> Table:
        """`read_table`, with the case's settings for this file."""
        renamed = {fold(ours): theirs for ours, theirs in self.columns.items()}
        wanted = {}
        for key, given in columns.items():
            column = Column(given) if isinstance(given, str) else given
            name = renamed.get(fold(column.name or key), renamed.get(fold(key)))
            wanted[key] = replace(column, name=name, required=True) if name else column
        table = read_table(
            self.path,
            wanted,
            time=time and renamed.get(fold(time), renamed.get("time", time)),
            sort_by=sort_by,
            repeats=repeats,
            **self.model_dump(exclude={"path", "columns"}, warnings=False),
        )
        names = [time or "", "time", *columns, *(getattr(c, "name", "") for c in columns.values())]
        self._asked.update(fold(name) for name in names if name)
        for ours in renamed:  # a file may be read in several parts
            note = (
                f"Nothing uses the column {quoted(ours)} that the case names in {self.path.name}."
            )
            if ours in self._asked:
                self._origin.notes.pop(note, None)
            else:
                self._origin.notes[note] = None
        self._origin.dated |= table.dated
        self._origin.inputs.extend(table.files)
        self._origin.notes.update(dict.fromkeys(table.notes))
        return table
