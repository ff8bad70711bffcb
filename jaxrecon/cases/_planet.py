"""The `[planet]` table, for any kind of case that flies through an atmosphere."""

from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import model_validator

from jaxrecon.io import Column, InputError
from jaxrecon.io.schema import Section, TableFile, Unit, choose, fold
from jaxrecon.physics.planets import PLANETS, Curve, Gas, Planet

_OWN_PLANET = ("gm", "equatorial_radius", "rotation_rate")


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
        self.one_of("molar_mass", "molar_mass_table", required=not built_in)
        return self

    def build(self) -> Planet:
        """The planet. A table of molar masses is read here, and may raise `InputError`."""
        gas = self.given("molar_mass", "heat_capacity_ratio", "collision_diameter")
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
        constants = self.given("gm", "equatorial_radius", "polar_radius", "j2", "rotation_rate")
        if (known := PLANETS.get(fold(self.name))) is not None:
            if "equatorial_radius" in constants and "j2" not in constants:
                # The same field of gravity, referred to the new radius.
                ratio = known.equatorial_radius / constants["equatorial_radius"]
                constants["j2"] = known.j2 * ratio**2
            return replace(known, gas=replace(known.gas, **gas), **constants)
        sphere: dict[str, Any] = {"polar_radius": self.equatorial_radius, "j2": 0.0}
        return Planet(self.name, gas=Gas(**gas), **(sphere | constants))
