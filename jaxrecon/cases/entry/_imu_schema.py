"""The tables that make an `entry` case a strapdown one, and those of its further sensors."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import StrictBool, model_validator

from jaxrecon.cases._fields import Choice, Quantity, Section, TableFile, Time, Unit, fold

Length = Annotated[float, Unit("m", above=-100, below=100)]
Fraction = Annotated[float, Unit("", minimum=0, maximum=0.1)]
SmallAngle = Annotated[float, Unit("deg", minimum=0, maximum=10)]
Latitude = Annotated[float, Unit("deg", minimum=-90, maximum=90)]
Longitude = Annotated[float, Unit("deg", minimum=-360, maximum=360)]

AID_TABLES = ("altimeter", "doppler", "pressure", "temperature", "landing")
_ACCELEROMETER_KEYS = (
    "axes",
    "scale_uncertainty",
    "misalignment_uncertainty",
    "lever_arm",
    "consider",
)


def bare(column: str) -> str:
    """A column's name without its unit or its letter case."""
    return fold(re.split(r"[\[(]", column)[0])


def check_tables(case: Any) -> None:
    """Refuse an `EntryCase` that is half axial and half strapdown, where keys would go unused."""
    if case.attitude is None:
        sensor_keys = case.accelerometer.model_fields_set
        tables = ("gyro", "normal_force", *AID_TABLES)
        given = [f"accelerometer.{key}" for key in _ACCELEROMETER_KEYS if key in sensor_keys]
        given += [f"[{name}]" for name in tables if name in case.model_fields_set]
        if given:
            raise ValueError(f"an [attitude] table is needed to use {', '.join(given)}")
    elif case.accelerometer.axes is None:
        raise ValueError("[attitude] needs accelerometer.axes: the columns of the IMU's x, y and z")
    elif (case.attitude.initial is None) != (case.gyro.rates is None):
        raise ValueError("give either attitude.quaternion, or attitude.initial with gyro.rates")


class AttitudeSection(Section):
    """Recorded quaternions, or the one that the gyros start from."""

    quaternion: tuple[str, str, str, str] | None = None
    file: TableFile | None = None
    time: str | None = None
    initial: tuple[float, float, float, float] | None = None
    order: Annotated[Literal["scalar-last", "scalar-first"], Choice] = "scalar-last"
    inverse: StrictBool = False
    frame: Annotated[Literal["inertial", "planet-fixed", "J2000"], Choice]
    pole_right_ascension: Longitude | None = None
    pole_declination: Latitude | None = None
    prime_meridian: Annotated[float, Unit("deg")] | None = None
    uncertainty: SmallAngle

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.quaternion is None) == (self.initial is None):
            raise ValueError("give either quaternion (four columns) or initial (four numbers)")
        if self.initial is not None and (self.file or self.time):
            raise ValueError("file and time go with quaternion, not with initial")
        if self.initial is not None and abs(math.hypot(*self.initial) - 1) > 1e-3:
            raise ValueError(f"initial has length {math.hypot(*self.initial):.4g}, and must have 1")
        angles = (self.pole_right_ascension, self.pole_declination, self.prime_meridian)
        if any((angle is None) == (self.frame == "J2000") for angle in angles):
            raise ValueError(
                'frame = "J2000", and no other, takes pole_right_ascension, pole_declination and '
                "prime_meridian: the planet's IAU angles at the entry time"
            )
        return self


class GyroSection(Section):
    """The gyros' errors, and their readings unless the attitude was recorded."""

    rates: tuple[str, str, str] | None = None
    file: TableFile | None = None
    time: str | None = None
    noise: Annotated[float, Unit("rad/s", minimum=0, maximum=0.1)] = 0.0
    bias_uncertainty: Annotated[float, Unit("rad/s", minimum=0, maximum=0.01)] = 0.0
    scale_uncertainty: Fraction = 0.0
    misalignment_uncertainty: SmallAngle = 0.0
    consider: StrictBool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.rates is None and (self.file or self.time):
            raise ValueError("file and time go with rates")
        return self


class NormalForceSection(Section):
    table: TableFile | None = None
    slope: Annotated[float, Unit("1/rad", above=0, below=5)] | None = None
    uncertainty: Annotated[float, Unit("", minimum=0, maximum=1)]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.table is None) == (self.slope is None):
            raise ValueError("give either table or slope")
        return self


class AltimeterSection(Section):
    file: TableFile
    time: str = "time"
    column: str = "altitude"
    noise: Annotated[float, Unit("m", above=0)]
    terrain: Annotated[Quantity, Unit("m")]


class DopplerSection(Section):
    file: TableFile
    time: str = "time"
    column: str = "range_rate"
    noise: Annotated[float, Unit("m/s", above=0)]
    bias: Annotated[Quantity, Unit("m/s")] = Quantity(0.0)
    latitude: Latitude
    longitude: Longitude


class PressureSection(Section):
    file: TableFile
    time: str = "time"
    column: str = "pressure"
    noise: Annotated[float, Unit("Pa", above=0)]
    bias: Annotated[Quantity, Unit("Pa")] = Quantity(0.0)
    port: Annotated[Literal["static", "stagnation"], Choice]


class TemperatureSection(Section):
    file: TableFile
    time: str = "time"
    column: str = "temperature"
    noise: Annotated[float, Unit("K", above=0, below=200)]
    bias: Annotated[Quantity, Unit("K", above=-200, below=200)] = Quantity(0.0)
    recovery: Annotated[float, Unit("", minimum=0, maximum=1)]


class LandingSection(Section):
    time: Time
    radius: Annotated[Quantity, Unit("m", above=0)]
    latitude: Annotated[Quantity, Unit("deg", minimum=-90, maximum=90)]
    longitude: Annotated[Quantity, Unit("deg", minimum=-360, maximum=360)]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.radius.std and self.latitude.std and self.longitude.std):
            raise ValueError('give radius, latitude and longitude each a sigma, with "+/-"')
        return self
