"""A sensor for entry cases."""

from typing import Annotated, ClassVar

from jaxrecon.cases.entry import SensorTable
from jaxrecon.io.schema import Unit


class Sounder(SensorTable):
    """Reads a share of the dynamic pressure."""

    unit: ClassVar[str] = "Pa"
    gain: Annotated[float, Unit("")] = 1.0

    def instrument(self):
        return lambda planet, row: self.gain * row["dynamic_pressure"]
