"""The keys of an `entry` case."""

import functools
import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, StrictInt, create_model, model_validator

from jaxrecon.cases import PlanetSection
from jaxrecon.cases.entry import _strapdown_schema as imu
from jaxrecon.io import InputError
from jaxrecon.io.schema import Case, Choice, Quantity, Section, TableFile, Time, Unit
from jaxrecon.physics.frames import EntryState
from jaxrecon.physics.planets import Planet

STRAPDOWN_KEYS = ("axes", "scale_uncertainty", "misalignment_uncertainty", "lever_arm", "consider")


class VehicleSection(Section):
    mass: Annotated[Quantity, Unit("kg", above=0)] | None = None
    mass_table: TableFile | None = None
    diameter: Annotated[float, Unit("m", above=0)] | None = None
    area: Annotated[float, Unit("m^2", above=0)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.one_of("mass", "mass_table")
        self.one_of("diameter", "area")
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
        self.one_of("table", "shape", "ca")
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
        self.one_of("radius", "altitude")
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
        return [imu.bare(name) for name in self.axes or [self.axial]].index(imu.bare(self.axial))


class AtmosphereSection(Section):
    model: Annotated[Literal["A", "B", "C"], Choice] = "C"
    roughness: Annotated[float, Unit("", above=0, maximum=100)] | None = None
    wind_uncertainty: Annotated[float, Unit("m/s", above=0, maximum=1000)] | None = None


class EntryCase(Case):
    """The tables of every entry case. `with_sensors` adds those of the further sensors."""

    planet: PlanetSection
    vehicle: VehicleSection
    aerodynamics: AerodynamicsSection
    entry: EntrySection
    accelerometer: AccelerometerSection
    atmosphere: AtmosphereSection = AtmosphereSection()
    attitude: imu.AttitudeSection | None = None
    gyro: imu.GyroSection = imu.GyroSection()
    normal_force: imu.NormalForceSection | None = None

    @model_validator(mode="after")
    def _one_motion(self) -> Self:
        """Refuse a case that is half axial and half strapdown, where keys would go unused."""
        if self.attitude is None:
            keys, tables = self.accelerometer.model_fields_set, self.model_fields_set
            given = [f"accelerometer.{key}" for key in STRAPDOWN_KEYS if key in keys]
            if given := given + [
                f"[{name}]" for name in ("gyro", "normal_force") if name in tables
            ]:
                raise ValueError(f"an [attitude] table is needed to use {', '.join(given)}")
        elif self.accelerometer.axes is None:
            raise ValueError("[attitude] needs accelerometer.axes: the columns of x, y and z")
        elif (self.attitude.initial is None) != (self.gyro.rates is None):
            raise ValueError("give either attitude.quaternion, or attitude.initial with gyro.rates")
        return self

    @model_validator(mode="after")
    def _one_bias(self) -> Self:
        for name, table in {"accelerometer": self.accelerometer, **self.aids}.items():
            if "bias" in table.model_fields_set and self.keys_for(name).bias:
                raise ValueError(f"give only one of {name}.bias and sensors.{name}.bias")
        return self

    @property
    def aids(self) -> dict[str, Any]:
        """The tables of the further sensors that this case has, by name."""
        return {name: table for name, table in self if table and name not in EntryCase.model_fields}

    def sensor_units(self) -> dict[str, Any]:
        return {"accelerometer": "m/s^2"} | {name: table.unit for name, table in self.aids.items()}

    def accelerometer_bias(self) -> np.ndarray:
        """A row of values and a row of sigmas, with a column for each of its axes."""
        sensor, shared = self.accelerometer, self.keys_for("accelerometer").bias
        axes = range(len(sensor.axes or [sensor.axial]))
        if shared and len(shared) not in (1, len(axes)):
            raise InputError("sensors.accelerometer.bias: give one, or one for each axis")
        own = [(sensor.bias.value * (axis == sensor.axial_index), sensor.bias.std) for axis in axes]
        return np.broadcast_to(shared or own, (len(axes), 2)).T


@functools.cache
def with_sensors(**tables: type[Section]) -> type[EntryCase]:
    if taken := tables.keys() & {*EntryCase.model_fields, *dir(EntryCase)}:
        raise ValueError(f"An entry sensor may not be called {min(taken)!r}: the name is taken")
    fields: dict[str, Any] = {name: (table | None, None) for name, table in tables.items()}
    return create_model("EntryCase", __base__=EntryCase, **fields)
