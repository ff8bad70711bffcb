"""The further sensors that a case may have: the built-in ones, and those of other packages."""

import dataclasses
import math
from importlib.metadata import entry_points
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from jaxrecon.cases.entry._sensor_table import SensorTable
from jaxrecon.cases.entry._strapdown_schema import Latitude, Longitude
from jaxrecon.io import InputError, Table
from jaxrecon.io.schema import Choice, Quantity, Section, Time, Unit
from jaxrecon.systems.entry import Aid, Altimeter, Barometer, Doppler, Entry, Locator, Thermometer


class AltimeterTable(SensorTable):
    unit: ClassVar[str] = "m"
    column: str = "altitude"
    terrain: Annotated[Quantity, Unit("m")]

    def instrument(self) -> Altimeter:
        return Altimeter(self.terrain.value)

    def aid(self, name: str, entry: Entry, clock: Table) -> Aid:
        """An error in the terrain cannot be told from a bias."""
        std = math.hypot(self.terrain.std, self.bias.std) or None
        return dataclasses.replace(super().aid(name, entry, clock), bias_std=std)


class DopplerTable(SensorTable):
    unit: ClassVar[str] = "m/s"
    column: str = "range_rate"
    latitude: Latitude
    longitude: Longitude

    def instrument(self) -> Doppler:
        return Doppler(self.latitude, self.longitude)


class PressureTable(SensorTable):
    unit: ClassVar[str] = "Pa"
    port: Annotated[Literal["static", "stagnation"], Choice]

    def instrument(self) -> Barometer:
        return Barometer(self.port == "stagnation")


class TemperatureTable(SensorTable):
    unit: ClassVar[str] = "K"
    noise: Annotated[float, Unit("K", above=0, below=200)]
    bias: Annotated[Quantity, Unit("K", above=-200, below=200)] = Quantity(0.0)
    recovery: Annotated[float, Unit("", minimum=0, maximum=1)]

    def instrument(self) -> Thermometer:
        return Thermometer(self.recovery)


class LandingTable(Section):
    unit: ClassVar = ("m", "deg", "deg")
    time: Time
    radius: Annotated[Quantity, Unit("m", above=0)]
    latitude: Annotated[Quantity, Unit("deg", minimum=-90, maximum=90)]
    longitude: Annotated[Quantity, Unit("deg", minimum=-360, maximum=360)]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.radius.std and self.latitude.std and self.longitude.std):
            raise ValueError('give radius, latitude and longitude each a sigma, with "+/-"')
        return self

    def aid(self, name: str, entry: Entry, clock: Table) -> Aid:
        if not 0.7 < self.radius.value / float(entry.planet.equatorial_radius) < 1.1:
            raise InputError("landing.radius: is far from the surface: is it an altitude?")
        site, std = np.transpose([self.radius, self.latitude, self.longitude])
        site[2] = entry.state.longitude + math.remainder(site[2] - entry.state.longitude, math.tau)
        return Aid(Locator(), np.array([clock.seconds(self.time, "landing.time")]), site[None], std)


BUILT_IN: dict[str, type[Section]] = {
    "altimeter": AltimeterTable,
    "doppler": DopplerTable,
    "pressure": PressureTable,
    "temperature": TemperatureTable,
    "landing": LandingTable,
}


def sensor_tables() -> dict[str, type[Section]]:
    """By name. Other packages' are loaded only now, as they import this one."""
    offered = {point.name: point.load() for point in entry_points(group="jaxrecon.entry_sensors")}
    for name, table in offered.items():
        if not (isinstance(table, type) and issubclass(table, SensorTable)):
            raise TypeError(f"The entry sensor {name!r} must be a subclass of SensorTable")
    return BUILT_IN | {name: offered[name] for name in sorted(offered.keys() - BUILT_IN.keys())}
