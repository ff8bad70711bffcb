"""The keys of a `thermosphere` case."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from jaxrecon.io import InputError
from jaxrecon.io.schema import Case, Choice, Quantity, Section, TableFile, Unit
from jaxrecon.systems.thermosphere import Thermosphere

Altitude = Annotated[float, Unit("km", minimum=1)]
Fraction = Annotated[float, Unit("", minimum=0, maximum=1)]
Size = Annotated[float, Unit("m", above=0)]
Temperature = Annotated[float, Unit("K", above=0)]

MAX_BREAKPOINTS = 100


class AtmosphereSection(Section):
    reference_altitude: Altitude
    molar_mass: Annotated[float, Unit("g/mol", minimum=1, maximum=200)]
    gravity: Annotated[float, Unit("m/s^2", above=0.01, below=300)]
    density: Annotated[Quantity, Unit("kg/m^3", above=0)]
    temperature: Annotated[Quantity, Unit("K", above=0)]
    slope: Annotated[Quantity, Unit("K/km", minimum=-200, maximum=200)]
    breakpoints: Annotated[tuple[Altitude, ...], Field(max_length=MAX_BREAKPOINTS)] | None = None
    slope_change_uncertainty: Annotated[float, Unit("K/km", minimum=0, maximum=200)] | None = None
    variability: Fraction = 0.0
    correlation_time: Annotated[float, Unit("s", above=0)] | None = None

    @model_validator(mode="after")
    def _breakpoints_rise(self) -> Self:
        levels = [self.reference_altitude, *(self.breakpoints or ())]
        if levels != sorted(set(levels)):
            raise ValueError("breakpoints must rise, from above reference_altitude")
        return self

    def prior(self) -> Thermosphere:
        return Thermosphere(
            reference_altitude=self.reference_altitude,
            molar_mass=self.molar_mass,
            gravity=self.gravity,
            density=self.density.value,
            density_std=self.density.std,
            temperature=self.temperature.value,
            temperature_std=self.temperature.std,
            slope=self.slope.value,
            slope_std=self.slope.std,
            breakpoints=None if self.breakpoints is None else np.array(self.breakpoints),
            **self.given(
                "variability", "correlation_time", slope_change_std="slope_change_uncertainty"
            ),
        )


class CylinderSection(Section):
    diameter: Size
    length: Size
    angle_of_attack: Annotated[float, Unit("deg", minimum=-180, maximum=180)] | None = None
    uncertainty: Fraction = 0.05
    gas_temperature: Temperature = 800.0
    wall_temperature: Temperature = 300.0
    accommodation: Fraction = 1.0


class VehicleSection(Section):
    mass: Annotated[Quantity, Unit("kg", above=0)] | None = None
    area: Annotated[Quantity, Unit("m^2", above=0)] | None = None
    drag_coefficient: Annotated[Quantity, Unit("", above=0)] | None = None
    cylinder: CylinderSection | None = None
    errors: Annotated[Literal["constant", "white"], Choice] = "constant"

    @model_validator(mode="after")
    def _one_drag_coefficient(self) -> Self:
        if self.cylinder and self.drag_coefficient:
            raise ValueError("give drag_coefficient or [vehicle.cylinder], not both")
        return self


class ReadingsSection(Section):
    file: Annotated[tuple[TableFile, ...], Field(min_length=1)]
    legs: Annotated[Literal["together", "separate"], Choice] = "together"
    every: Annotated[int, Field(ge=1, strict=True)] = 1
    altitude_noise: Annotated[float, Unit("m", minimum=0)] = 0.0
    speed_noise: Annotated[float, Unit("m/s", minimum=0)] = 0.0
    acceleration_noise: Annotated[float, Unit("m/s^2", above=0)] | None = None
    acceleration_bias: Annotated[Quantity, Unit("m/s^2")] = Quantity(0.0)
    density_noise: Annotated[float, Unit("kg/m^3", above=0)] | None = None
    density_bias: Annotated[Quantity, Unit("kg/m^3")] = Quantity(0.0)
    density_scale_uncertainty: Fraction = 0.0
    noise_scale: Annotated[float, Unit("", above=0)] = 1.0

    @field_validator("file", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return given if isinstance(given, list) else [given]


class AdaptationSection(Section):
    variance: Annotated[float, Unit("", minimum=0)] = 40.0
    uncertainty: Annotated[float, Unit("", minimum=0)] = 1.0
    drift: Annotated[float, Unit("", minimum=0)] = 0.01


class ThermosphereCase(Case):
    atmosphere: AtmosphereSection
    vehicle: VehicleSection | None = None  # without one, the readings are densities
    readings: ReadingsSection
    adaptation: AdaptationSection = AdaptationSection()

    def sensor_units(self) -> dict[str, str]:
        return {"drag": "m/s^2" if self.vehicle else "kg/m^3"}

    @property
    def bias(self) -> Quantity:
        """From `[sensors.drag]`, or from its own key under `[readings]`."""
        key = "acceleration_bias" if self.vehicle else "density_bias"
        shared = self.keys_for("drag").bias or ()
        if len(shared) + (key in self.readings.model_fields_set) > 1:
            raise InputError(f"sensors.drag.bias: give one value, here or as readings.{key}")
        return shared[0] if shared else getattr(self.readings, key)

    @model_validator(mode="after")
    def _keys_suit_the_readings(self) -> Self:
        unused = ("density",) if self.vehicle else ("acceleration", "speed")
        stray = sorted(key for key in self.readings.model_fields_set if key.startswith(unused))
        if stray:
            raise ValueError(
                f"readings.{stray[0]} does not apply: the readings are accelerations if the case "
                "has a [vehicle] table, and densities if it has none"
            )
        return self
