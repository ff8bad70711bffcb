"""The keys of an `entry` case."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, StrictInt, model_validator

from jaxrecon.cases._fields import (
    Case,
    Choice,
    Quantity,
    Section,
    TableFile,
    Time,
    Unit,
    choose,
    fold,
)
from jaxrecon.cases.entry import _imu_schema as imu
from jaxrecon.io import Column, InputError
from jaxrecon.physics.frames import EntryState
from jaxrecon.physics.planets import PLANETS, Curve, Gas, Planet


def one_of(section: Section, *keys: str, required: bool = True) -> None:
    given = [key for key in keys if getattr(section, key) is not None]
    if len(given) > 1:
        raise ValueError(f"give only one of {' and '.join(given)}")
    if required and not given:
        raise ValueError(f"give {' or '.join(keys)}")


class PlanetSection(Section):
    """A built-in planet with any of its constants replaced, or the user's own."""

    name: str
    gm: Annotated[float, Unit("m^3/s^2", above=0)] | None = None
    equatorial_radius: Annotated[float, Unit("km", minimum=10)] | None = None
    polar_radius: Annotated[float, Unit("km", minimum=10)] | None = None
    j2: Annotated[float, Unit("", minimum=0, below=0.2)] | None = None
    rotation_rate: Annotated[float, Unit("rad/s", above=-0.01, below=0.01)] | None = None
    molar_mass: Annotated[float, Unit("g/mol", minimum=0.9, maximum=300)] | None = None
    molar_mass_table: TableFile | None = None
    heat_capacity_ratio: Annotated[float, Unit("", above=1, below=1.7)] | None = None
    collision_diameter: Annotated[float, Unit("nm", above=0.05, below=2)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        built_in = fold(self.name) in PLANETS
        if not built_in and any(getattr(self, key) is None for key in _OWN_PLANET):
            try:
                choose(self.name, list(PLANETS))
            except ValueError as error:
                needed = ", ".join(_OWN_PLANET)
                raise ValueError(f"{error} (a planet of your own needs {needed})") from None
        one_of(self, "molar_mass", "molar_mass_table", required=not built_in)
        return self

    def build(self) -> Planet:
        def given(*keys: str) -> dict:
            return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

        gas = given("molar_mass", "heat_capacity_ratio", "collision_diameter")
        if self.molar_mass_table is not None:
            columns = {
                "altitude": Column("m", gaps=False),
                "molar_mass": Column("kg/mol", gaps=False),
            }
            table = self.molar_mass_table.read(columns, sort_by="altitude")
            if (wild := (table["molar_mass"] < 0.9e-3) | (table["molar_mass"] > 0.3)).any():
                raise InputError(
                    f"{table.where(int(wild.argmax()))}: molar_mass is not 1 to 300 g/mol"
                )
            gas["molar_mass"] = Curve(table["altitude"], table["molar_mass"])
        constants = given("gm", "equatorial_radius", "polar_radius", "j2", "rotation_rate")
        if (known := PLANETS.get(fold(self.name))) is not None:
            if "equatorial_radius" in constants and "j2" not in constants:
                # The same field of gravity, referred to the new radius.
                ratio = known.equatorial_radius / constants["equatorial_radius"]
                constants["j2"] = known.j2 * ratio**2
            return replace(known, gas=replace(known.gas, **gas), **constants)
        sphere: dict[str, Any] = {"polar_radius": self.equatorial_radius, "j2": 0.0}
        return Planet(self.name, gas=Gas(**gas), **(sphere | constants))


_OWN_PLANET = ("gm", "equatorial_radius", "rotation_rate")


class VehicleSection(Section):
    mass: Annotated[Quantity, Unit("kg", above=0)] | None = None
    mass_table: TableFile | None = None
    diameter: Annotated[float, Unit("m", above=0)] | None = None
    area: Annotated[float, Unit("m^2", above=0)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        one_of(self, "mass", "mass_table")
        one_of(self, "diameter", "area")
        return self

    @property
    def base_diameter(self) -> float:
        return self.diameter or math.sqrt(4 * (self.area or 0) / math.pi)


class AerodynamicsSection(Section):
    table: TableFile | None = None
    shape: Annotated[Literal["sphere-cone"], Choice] | None = None
    ca: Annotated[float, Unit("", above=0, below=5)] | None = None
    half_angle: Annotated[float, Unit("deg", minimum=5, maximum=90)] | None = None
    nose_radius: Annotated[float, Unit("m", minimum=0)] | None = None
    uncertainty: Annotated[float, Unit("", minimum=0, maximum=0.5)] = 0.05
    lift_to_drag: Annotated[Quantity, Unit("", minimum=-3, maximum=3)] | None = None
    angle_of_attack: Annotated[float, Unit("deg", above=-60, below=60)] = 0.0
    unsteadiness: Annotated[float, Unit("", minimum=0, below=0.5)] = 0.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        one_of(self, "table", "shape", "ca")
        sizes = (self.half_angle, self.nose_radius)
        if self.shape and None in sizes:
            raise ValueError("a sphere-cone needs half_angle and nose_radius")
        if not self.shape and sizes != (None, None):
            raise ValueError('half_angle and nose_radius go with shape = "sphere-cone"')
        return self


class EntrySection(Section):
    time: Time
    frame: Annotated[Literal["inertial", "relative"], Choice]
    radius: Annotated[Quantity, Unit("m", above=0)] | None = None
    altitude: Annotated[Quantity, Unit("m")] | None = None
    latitude: Annotated[Quantity, Unit("deg", minimum=-90, maximum=90)]
    longitude: Annotated[Quantity, Unit("deg", minimum=-360, maximum=360)]
    speed: Annotated[Quantity, Unit("m/s", above=0)]
    flight_path_angle: Annotated[Quantity, Unit("deg", minimum=-90, maximum=90)]
    azimuth: Annotated[Quantity, Unit("deg", minimum=-360, maximum=360)]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        one_of(self, "radius", "altitude")
        return self

    def build(self, planet: Planet) -> tuple[EntryState, EntryState]:
        """The entry state and its sigmas."""
        radius = self.radius
        if self.altitude is not None:
            value = float(planet.radius_at(self.altitude.value, self.latitude.value))
            radius = Quantity(value, self.altitude.std)
        assert radius is not None
        given = [radius, *(getattr(self, name) for name in EntryState._fields[1:])]
        return EntryState(*(q.value for q in given)), EntryState(*(q.std for q in given))


class AccelerometerSection(Section):
    file: TableFile
    time: str = "time"
    axial: str = "axial"
    sign: Literal[1, -1] = 1
    noise: Annotated[float, Unit("m/s^2", above=0)]
    relative_noise: Annotated[float, Unit("", minimum=0, below=0.5)] = 0.0
    learn_noise: StrictBool = True
    bias: Annotated[Quantity, Unit("m/s^2")] = Quantity(0.0)
    full_scale: Annotated[float, Unit("m/s^2", above=0)] | None = None
    until: Time | None = None
    average: Annotated[StrictInt, Field(ge=1)] | None = None
    # For a strapdown case, which has an [attitude].
    axes: tuple[str, str, str] | None = None
    scale_uncertainty: imu.Fraction = 0.0
    misalignment_uncertainty: imu.SmallAngle = 0.0
    lever_arm: tuple[imu.Length, imu.Length, imu.Length] = (0.0, 0.0, 0.0)
    consider: StrictBool = False

    @model_validator(mode="after")
    def _three_axes(self) -> Self:
        names = {imu.bare(name) for name in self.axes or ()}
        if self.axes is not None and (len(names) < 3 or imu.bare(self.axial) not in names):
            raise ValueError("axes must name three different columns, and axial one of them")
        return self

    @property
    def axial_index(self) -> int:
        return [imu.bare(name) for name in self.axes or ()].index(imu.bare(self.axial))


class AtmosphereSection(Section):
    model: Annotated[Literal["A", "B", "C"], Choice] = "C"
    roughness: Annotated[float, Unit("", above=0, maximum=100)] | None = None
    wind_uncertainty: Annotated[float, Unit("m/s", above=0, maximum=1000)] | None = None


class EntryCase(Case):
    planet: PlanetSection
    vehicle: VehicleSection
    aerodynamics: AerodynamicsSection
    entry: EntrySection
    accelerometer: AccelerometerSection
    atmosphere: AtmosphereSection = AtmosphereSection()
    attitude: imu.AttitudeSection | None = None
    gyro: imu.GyroSection = imu.GyroSection()
    normal_force: imu.NormalForceSection | None = None
    altimeter: imu.AltimeterSection | None = None
    doppler: imu.DopplerSection | None = None
    pressure: imu.PressureSection | None = None
    temperature: imu.TemperatureSection | None = None
    landing: imu.LandingSection | None = None

    @model_validator(mode="after")
    def _strapdown(self) -> Self:
        imu.check_tables(self)
        return self
