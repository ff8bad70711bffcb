"""What every case file has, whatever its kind, and the checks that a kind makes of one."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from jaxrecon.io._errors import InputError
from jaxrecon.io._fields import Choice, Origin, Quantity, Section, Unit, choose
from jaxrecon.io._outputs import Writer, check_destination, write_files
from jaxrecon.io._quantities import parse_quantity
from jaxrecon.io._results import write_csv

if TYPE_CHECKING:
    import xarray as xr


def _in_order(span: tuple[float, float]) -> tuple[float, float]:
    if span[1] < span[0]:
        raise ValueError(f"ends at {span[1]:.15g} s, before it starts")
    return span


def _one_or_many(given: Any) -> Any:
    return [given] if isinstance(given, list) and given and isinstance(given[0], str) else given


Seconds = Annotated[float, Unit("s")]
Span = Annotated[tuple[Seconds, Seconds], AfterValidator(_in_order)]
Spans = Annotated[tuple[Span, ...], BeforeValidator(_one_or_many)]
Rule = Annotated[Literal["none", "gate", "huber", "student-t"], Choice]


class _SensorTable(Section):
    """A `[sensors.NAME]` table. Only the kind knows the unit of its sizes, so they stay as text."""

    outliers: Rule | None = None
    leave_out: Spans = ()
    bias: Any = None
    slow_uncertainty: Any = None
    correlation_time: Annotated[float, Unit("s", above=0)] | None = None
    delay: Annotated[Quantity, Unit("s")] | None = None

    @model_validator(mode="after")
    def _slow_error_is_whole(self) -> Self:
        if len(self.given("slow_uncertainty", "correlation_time")) == 1:
            raise ValueError("slow_uncertainty and correlation_time go together")
        return self


class SensorKeys(NamedTuple):
    """What a case says of one sensor by the keys that all kinds share, in SI. None is unstated.

    Attributes:
        outliers: "none", "gate", "huber" or "student-t".
        leave_out: The first and last time of each span whose readings are not to be used.
        bias: What the sensor adds to its readings. One for all channels, or one for each.
        slow_uncertainty: The sigma of a Gauss-Markov error, likewise.
        correlation_time: The time over which that error is forgotten.
        delay: A reading stamped t shows the state at t - delay.
    """

    outliers: str | None = None
    leave_out: tuple[tuple[float, float], ...] = ()
    bias: tuple[Quantity, ...] | None = None
    slow_uncertainty: tuple[float, ...] | None = None
    correlation_time: float | None = None
    delay: Quantity | None = None

    def left_out(self, time: ArrayLike) -> NDArray[np.bool_]:
        """Which of these times lie in a span to leave out, its ends included."""
        first, last = np.reshape(self.leave_out, (-1, 2)).T
        time = np.asarray(time)[..., None]
        return np.any((first <= time) & (time <= last), axis=-1)


class Case(Section):
    """A checked case file. Each kind adds its own tables, and names its sensors."""

    kind: str
    title: str = ""
    method: str | None = None
    outliers: Rule | None = None
    leave_out: Spans = ()
    sensors: dict[str, _SensorTable] = Field(default_factory=dict)
    _origin: Origin = PrivateAttr(default_factory=Origin)

    def model_post_init(self, context: Any) -> None:
        self._origin = context or self._origin

    @property
    def origin(self) -> Origin:
        return self._origin

    @property
    def path(self) -> Path:
        return self._origin.path

    def sensor_units(self) -> Mapping[str, str | tuple[str, ...]]:
        """For a kind to override: the sensors that the shared keys reach, by their model's names.

        Each has the unit in which its errors are reported, or one for each channel.
        """
        return {}

    def keys_for(self, sensor: str) -> SensorKeys:
        """The shared keys of one of those sensors: its own table's, and those at the top."""
        table = self.sensors.get(sensor, _SensorTable())
        unit, place = self.sensor_units()[sensor], f"sensors.{sensor}"
        bias = _by_channel(table.bias, unit, f"{place}.bias")
        slow = _by_channel(table.slow_uncertainty, unit, f"{place}.slow_uncertainty")
        if slow and (any(each.std or each.value < 0 for each in slow) or not np.any(slow)):
            raise InputError(f'{place}.slow_uncertainty: must be positive, with no "+/-"')
        return SensorKeys(
            table.outliers or self.outliers,
            self.leave_out + table.leave_out,
            bias,
            None if slow is None else tuple(each.value for each in slow),
            table.correlation_time,
            table.delay,
        )

    @model_validator(mode="after")
    def _sensors_are_known(self) -> Self:
        known = list(self.sensor_units())
        problems: list[str] = []
        if not known and (self.outliers or self.leave_out or self.sensors):
            raise ValueError("outliers, leave_out and [sensors] do not apply to this kind")
        for name in list(self.sensors):
            try:
                if (ours := choose(name, known)) != name and ours in self.sensors:
                    raise ValueError(f"{ours} is given twice")
                self.sensors[ours] = self.sensors.pop(name)
                self.keys_for(ours)
            except InputError as error:
                problems += error.problems
            except ValueError as error:
                problems.append(f"sensors: {error}")
        if problems:
            raise InputError(*problems)
        return self

    def __repr__(self) -> str:
        tables = [f"[{name}]" for name, value in self if isinstance(value, Section)]
        tables += [f"[sensors.{name}]" for name in self.sensors]
        files = [path.name for path in dict.fromkeys(self._origin.inputs) if path != self.path]
        return (
            f"{self.title or self.path.name}: a case of the {self.kind} kind, from {self.path}\n"
            f"tables: {', '.join(tables)}\ndata: {', '.join(files)}"
        )

    __str__ = __repr__


def _by_channel(given: Any, unit: str | tuple[str, ...], key: str) -> tuple[Quantity, ...] | None:
    if given is None:
        return None
    texts = given if isinstance(given, list) else [given]
    units = [unit] * max(len(texts), 1) if isinstance(unit, str) else unit
    if len(texts) != len(units):
        raise InputError(f"{key}: must be a list of {len(units)}, in {', '.join(units)}")
    try:
        return tuple(Quantity(*parse_quantity(*pair)) for pair in zip(texts, units, strict=True))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


class Checks:
    """Tests of physical sense. Leaving the `with` block raises all that failed, together."""

    def __init__(self, case: Case) -> None:
        self._file = case.path.name
        self._problems: list[str] = []

    def __call__(self, holds: Any, key: str, message: str) -> bool:
        """Note `message` about the case's `key` unless `holds` is true throughout."""
        passed = bool(np.all(holds))
        if not passed:
            self._problems.append(f"{self._file}: {key}: {message}")
        return passed

    def __enter__(self) -> Checks:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # An exception after a failed check most likely follows from it, so the check is reported.
        if self._problems and (error is None or isinstance(error, Exception)):
            further = error.problems if isinstance(error, InputError) else ()
            raise InputError(*self._problems, *further) from error


@dataclass(frozen=True)
class Example:
    """A simulated case.

    Attributes:
        case: The text of case.toml.
        tables: Its data files by name, each a mapping from a header to its column.
        truth: The table for truth.csv.
    """

    case: str
    tables: Mapping[str, Mapping[str, ArrayLike]]
    truth: xr.Dataset

    def write(self, folder: Path, *, set_aside: bool = False) -> Path:
        """Write all the files, and return the case's path.

        A file that is there with other content raises `InputError`, or with `set_aside` is moved
        to `previous/`.
        """
        check_destination(folder, ["case.toml", "truth.csv"])
        truth = {str(key): self.truth[key] for key in (*self.truth.coords, *self.truth)}
        writers: dict[str, Writer] = {
            file: partial(write_csv, columns=columns)
            for file, columns in {**self.tables, "truth.csv": truth}.items()
        }
        writers["case.toml"] = lambda path: path.write_text(self.case, encoding="utf-8")
        changed = [file for file, write in writers.items() if _differs(folder / file, write)]
        if changed and not set_aside:
            raise InputError(
                f"{folder / changed[-1]}: exists, and would be lost; choose another folder"
            )
        write_files(folder, writers, set_aside=changed)
        return folder / "case.toml"


def _differs(path: Path, write: Writer) -> bool:
    if not path.is_file():
        return False
    with tempfile.TemporaryDirectory() as scratch:
        write(fresh := Path(scratch) / path.name)
        return fresh.read_bytes() != path.read_bytes()
