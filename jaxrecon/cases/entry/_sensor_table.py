"""What a case's table for a further sensor has in common with every other."""

import abc
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import numpy as np
from jaxtyping import Array
from pydantic import TypeAdapter, ValidationInfo, field_validator

from jaxrecon.io import Column, InputError, Table
from jaxrecon.io.schema import Quantity, Section, TableFile, Unit
from jaxrecon.physics.planets import Planet
from jaxrecon.systems.entry import Aid, Entry


class SensorTable(Section):
    """The table of a further sensor in an `entry` case. Subclass it to add a sensor.

    A subclass sets `unit`, adds any keys of its own, and gives `instrument`. A package offers it
    under the entry point group "jaxrecon.entry_sensors", by the name that the table is to have.

    Attributes:
        unit: any unit like that of the readings, `noise` and `bias`. Values come out in SI.
        file, time, column: the readings. The column's name is by default the table's.
        noise: the sigma of one reading.
        bias: a constant offset in the readings, which is solved for if it has a sigma.
    """

    unit: ClassVar[str]
    file: TableFile
    time: str = "time"
    column: str | None = None
    noise: float
    bias: Quantity = Quantity(0.0)

    @abc.abstractmethod
    def instrument(self) -> Callable[[Planet, dict[str, Array]], Array]:
        """The function of `(planet, row)` that gives the reading, as for an `Aid`."""

    def aid(self, name: str, entry: Entry, clock: Table) -> Aid:
        """Read the sensor, whose table is called `name`, on the clock of the table `clock`."""
        table = self.file.read({name: Column(self.unit, name=self.column)}, time=self.time)
        if table.dated != clock.dated:
            raise InputError(f"{name}: give its times as {clock.name} does")
        if not (read := np.isfinite(table[name])).any():
            raise InputError(f"{name}: {table.name} has no readings")
        readings = (table.time[read], table[name][read])
        return Aid(self.instrument(), *readings, self.noise, self.bias.std or None, self.bias.value)

    @field_validator("noise", "bias", mode="wrap")
    @classmethod
    def _in_unit(cls, given: Any, handler: Callable, info: ValidationInfo) -> Any:
        field = cls.model_fields[str(info.field_name)]
        if field.metadata:  # a subclass has given it bounds of its own
            return handler(given)
        unit = Unit(cls.unit, above=0 if info.field_name == "noise" else None)
        annotated: Any = Annotated[field.annotation, unit]
        return TypeAdapter(annotated).validate_python(given)
