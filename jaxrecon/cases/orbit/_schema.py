"""The keys of an `orbit` case."""

from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from jaxrecon.io import InputError
from jaxrecon.io.schema import (
    Case,
    Choice,
    File,
    Quantity,
    Section,
    SensorKeys,
    TableFile,
    Time,
    Unit,
    choose,
)

UNITS = {"range": "m", "range_rate": "m/s", "azimuth": "deg", "elevation": "deg"}
COLUMNS = {
    p + axis: unit for p, unit in (("", "m"), ("v", "m/s"), ("a", "m/s^2")) for axis in "xyz"
}

Frame = Annotated[Literal["earth-fixed", "inertial", "eme2000"], Choice]
Length = Annotated[Quantity, Unit("m")]
Speed = Annotated[Quantity, Unit("m/s")]
Angle = Annotated[Quantity, Unit("deg")]


class Clock(Section):
    epoch: Time | None = None
    scale: Annotated[Literal["UTC", "TAI", "GPS", "TT"], Choice] | None = None

    @model_validator(mode="after")
    def _epoch_is_a_date(self) -> Self:
        if self.epoch is not None and not self.epoch.dated:
            raise ValueError('epoch must be a date, such as "2018-12-24T21:56:00"')
        return self


class BuriedMass(Section):
    gm: Annotated[float, Unit("m^3/s^2")]
    latitude: Annotated[float, Unit("deg", minimum=-90, maximum=90)]
    longitude: Annotated[float, Unit("deg")]
    depth: Annotated[float, Unit("km", minimum=0, below=6000)]


class Harmonics(Section):
    file: TableFile
    gm: Annotated[float, Unit("km^3/s^2", above=398000, below=399000)]
    radius: Annotated[float, Unit("km", above=6300, below=6400)]


class Dynamics(Section):
    gravity: Annotated[Literal["two-body", "j2", "zonal", "tesseral"], Choice] | None = None
    harmonics: Harmonics | None = None
    mascons: tuple[BuriedMass, ...] = ()
    third_bodies: tuple[Annotated[Literal["sun", "moon"], Choice], ...] = ()

    @model_validator(mode="after")
    def _one_field(self) -> Self:
        if self.gravity and self.harmonics:
            raise ValueError("give gravity or harmonics, not both")
        return self


class Unmodelled(Section):
    acceleration_uncertainty: Annotated[float, Unit("m/s^2", minimum=0)] | None = None
    acceleration_rate_uncertainty: Annotated[float, Unit("m/s^3", minimum=0)] | None = None
    symmetry: Annotated[Literal["identity", "radial", "orbital"], Choice] = "identity"


class Initial(Section):
    time: Time | None = None
    frame: Frame | None = None
    position: tuple[Length, Length, Length] | None = None
    velocity: tuple[Speed, Speed, Speed] | None = None
    file: File | None = None
    satellite: str | None = None
    position_uncertainty: Annotated[float, Unit("m", above=0)] | None = None
    velocity_uncertainty: Annotated[float, Unit("m/s", above=0)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file is None:
            needed = ["time", "frame", "position", "velocity"]
            if self.satellite:
                raise ValueError("satellite picks from an ephemeris, so it needs a file")
        elif self.position or self.velocity:
            raise ValueError("give position and velocity, or an ephemeris file, not both")
        else:
            needed = ["position_uncertainty", "velocity_uncertainty"]
        if lacking := [key for key in needed if getattr(self, key) is None]:
            raise ValueError(f"needs {' and '.join(lacking)}")
        for key in ("position", "velocity"):
            sigmas = [part.std for part in getattr(self, key) or ()]
            if sigmas and any(sigmas) == (getattr(self, f"{key}_uncertainty") is not None):
                raise ValueError(f'give {key} either a "+/-" or a {key}_uncertainty')
        return self


def _light_time(given: Any) -> bool | str:
    return given if isinstance(given, bool) else choose(given, ("one-way", "two-way"))


class TrackingFiles(Section):
    file: TableFile
    stations: TableFile
    light_time: Annotated[bool | str, PlainValidator(_light_time)] = True
    round_trip: bool = False
    refraction: bool = False
    elevation_mask: Annotated[float, Unit("deg", minimum=-90, below=90)] | None = None
    outliers: Annotated[Literal["none", "gate", "huber", "student-t"], Choice] = "none"
    range_noise: Annotated[float, Unit("m", above=0)] | None = None
    range_rate_noise: Annotated[float, Unit("m/s", above=0)] | None = None
    azimuth_noise: Annotated[float, Unit("deg", above=0)] | None = None
    elevation_noise: Annotated[float, Unit("deg", above=0)] | None = None
    range_bias: Length = Quantity(0.0)
    range_rate_bias: Speed = Quantity(0.0)
    azimuth_bias: Angle = Quantity(0.0)
    elevation_bias: Angle = Quantity(0.0)


class Reference(Section):
    file: TableFile
    satellite: str | None = None
    after: Annotated[float, Unit("s", minimum=0)] = 0.0


class Output(Section):
    frame: Frame | None = None
    name: str | None = None
    identifier: str = "UNKNOWN"


class OrbitCase(Case):
    initial: Initial
    tracking: TrackingFiles
    dynamics: Dynamics = Dynamics()
    unmodelled: Unmodelled = Unmodelled()
    clock: Clock = Clock()
    reference: Reference | None = None
    output: Output = Output()

    def sensor_units(self) -> dict[str, str]:
        return UNITS

    def keys_for(self, sensor: str) -> SensorKeys:
        """With `tracking.outliers` and `tracking.range_bias`, which say the same."""
        keys, own = super().keys_for(sensor), self.tracking
        if keys.bias and f"{sensor}_bias" in own.model_fields_set:
            raise ValueError(f"give {sensor}.bias here or as tracking.{sensor}_bias, not both")
        if self.outliers and "outliers" in own.model_fields_set:
            raise InputError("outliers: is given under [tracking] too; keep one")
        bias = getattr(own, f"{sensor}_bias")
        return keys._replace(
            outliers=keys.outliers or (None if own.outliers == "none" else own.outliers),
            bias=keys.bias or ((bias,) if any(bias) else None),
        )
