"""The tables that make an `entry` case a strapdown one."""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import StrictBool, model_validator

from jaxrecon.io.schema import Choice, Section, TableFile, Unit, fold

Length = Annotated[float, Unit("m", above=-100, below=100)]
Fraction = Annotated[float, Unit("", minimum=0, maximum=0.1)]
SmallAngle = Annotated[float, Unit("deg", minimum=0, maximum=10)]
Latitude = Annotated[float, Unit("deg", minimum=-90, maximum=90)]
Longitude = Annotated[float, Unit("deg", minimum=-360, maximum=360)]


def bare(column: str) -> str:
    """A column's name without its unit or its letter case."""
    return fold(re.split(r"[\[(]", column)[0])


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
        self.one_of("table", "slope")
        return self
