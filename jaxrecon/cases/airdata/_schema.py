"""The keys of an `airdata` case. A key left as None takes the library's default."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from jaxrecon.cases import PlanetSection
from jaxrecon.io.schema import Case, Choice, Quantity, Section, TableFile, Time, Unit, choose, fold
from jaxrecon.physics.aero_database import AERO_UNCERTAINTY

MAX_PORTS = 40

Length = Annotated[float, Unit("m")]
Size = Annotated[float, Unit("m", above=0)]
Fraction = Annotated[float, Unit("", minimum=0, maximum=0.5)]
Pressure = Annotated[float, Unit("Pa", above=0)]
SpeedStd = Annotated[float, Unit("m/s", minimum=0)]
AngleStd = Annotated[float, Unit("deg", minimum=0, maximum=10)]
Inertia = Annotated[float, Unit("kg m^2", above=0)]
Product = Annotated[float, Unit("kg m^2")]


class NavigationSection(Section):
    file: TableFile
    start: Time | None = None
    until: Time | None = None
    radius_uncertainty: Annotated[float, Unit("m", minimum=0)] | None = None
    velocity_uncertainty: SpeedStd | None = None
    attitude_uncertainty: AngleStd | None = None


class AtmosphereSection(Section):
    file: TableFile
    temperature_uncertainty: Annotated[float, Unit("", above=0, maximum=0.5)] | None = None
    pressure_uncertainty: Annotated[float, Unit("", above=0, maximum=1)] | None = None
    wind_uncertainty: tuple[SpeedStd, SpeedStd, SpeedStd] | None = None
    correlation_height: Annotated[float, Unit("km", minimum=0.1)] | None = None
    correlation_distance: Annotated[float, Unit("km", minimum=1)] | None = None
    errors: Annotated[Literal["correlated", "white"], Choice] = "correlated"


class TransducerSection(Section):
    noise: Pressure | None = None
    full_scale: Pressure | None = None
    bias_uncertainty: Annotated[float, Unit("Pa", minimum=0)] | None = None
    bias_drift: Annotated[float, Unit("Pa", minimum=0)] | None = None
    scale_uncertainty: Fraction | None = None
    scale_drift: Fraction | None = None


class PortSection(TransducerSection):
    name: Annotated[str, Field(min_length=1, max_length=60)]
    cone: Annotated[float, Unit("deg", minimum=0, below=90)] | None = None
    clock: Annotated[float, Unit("deg", minimum=-360, maximum=360)] | None = None


class PressuresSection(TransducerSection):
    file: TableFile
    ports: Annotated[tuple[PortSection, ...], Field(min_length=1, max_length=MAX_PORTS)]
    table: TableFile | None = None
    uncertainty: Fraction | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        names = [fold(port.name) for port in self.ports]
        for port, name in zip(self.ports, names, strict=True):
            if names.count(name) > 1 or name in ("time", "mach", "alpha", "beta"):
                raise ValueError(f"port {port.name} needs a name that no other column has")
            if port.noise is None and self.noise is None:
                raise ValueError(f"give noise, for port {port.name} or for all")
            if self.table is None and None in (port.cone, port.clock):
                raise ValueError(f"give a table, or the cone and clock angles of port {port.name}")
        return self


class VehicleSection(Section):
    mass: Annotated[Quantity, Unit("kg", above=0)]
    diameter: Size
    area: Annotated[float, Unit("m^2", above=0)] | None = None
    inertia: tuple[Inertia, Inertia, Inertia]
    inertia_off_diagonal: tuple[Product, Product, Product] = (0.0, 0.0, 0.0)
    centre_of_mass: tuple[Length, Length, Length]


class AerodynamicsSection(Section):
    table: TableFile | None = None
    shape: Annotated[Literal["sphere-cone"], Choice] | None = None
    half_angle: Annotated[float, Unit("deg", minimum=30, maximum=85)] | None = None
    nose_radius: Annotated[float, Unit("m", minimum=0)] | None = None
    uncertainty: dict[str, Fraction] = Field(default_factory=dict)
    residual: Annotated[float, Unit("", minimum=0, maximum=3)] | None = None
    force_scatter: Fraction | None = None
    moment_scatter: Fraction | None = None

    @field_validator("uncertainty")
    @classmethod
    def _known_terms(cls, terms: dict[str, float]) -> dict[str, float]:
        return {choose(name, list(AERO_UNCERTAINTY)): sigma for name, sigma in terms.items()}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.one_of("table", "shape")
        if len(self.given("half_angle", "nose_radius")) != (2 if self.shape else 0):
            raise ValueError("shape, half_angle and nose_radius go together")
        return self


class ImuSection(Section):
    file: TableFile
    acceleration_noise: Annotated[float, Unit("m/s^2", above=0)]
    rate_noise: Annotated[float, Unit("rad/s", above=0)]
    lever_arm: tuple[Length, Length, Length] = (0.0, 0.0, 0.0)


class JetsSection(Section):
    file: TableFile
    uncertainty: Fraction | None = None


class AirDataCase(Case):
    planet: PlanetSection
    navigation: NavigationSection
    atmosphere: AtmosphereSection
    pressures: PressuresSection | None = None
    vehicle: VehicleSection | None = None
    aerodynamics: AerodynamicsSection | None = None
    imu: ImuSection | None = None
    jets: JetsSection | None = None

    def sensor_units(self) -> dict[str, str | tuple[str, ...]]:
        return {"pressures": "Pa", "loads": ("N",) * 3 + ("N m",) * 3}
