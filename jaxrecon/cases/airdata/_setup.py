"""From a case's tables to what is known before the flight."""

import math
from collections.abc import Mapping

import numpy as np

from jaxrecon.cases.airdata._schema import AirDataCase, PressuresSection, TransducerSection
from jaxrecon.io import Column, InputError
from jaxrecon.io.schema import Checks, TableFile
from jaxrecon.physics.planets import Planet
from jaxrecon.systems.airdata import (
    AeroDatabase,
    AirDataVehicle,
    NewtonianPressures,
    Ports,
    PressureTable,
    PriorAtmosphere,
    Setup,
)

_WINDS = ("wind_north", "wind_east", "wind_down")
_NEEDS = {
    "hybrid": ("pressures", "vehicle", "aerodynamics", "imu"),
    "fads": ("pressures",),
    "sads": ("vehicle", "aerodynamics", "imu"),
}


def read_setup(case: AirDataCase, method: str) -> Setup:
    """The setup, without the parts that this method does not use."""
    lacking = {key for key in _NEEDS["hybrid"] if getattr(case, key) is None}
    possible = [name for name, needs in _NEEDS.items() if lacking.isdisjoint(needs)]
    with Checks(case) as check:
        for key in _NEEDS[method]:
            instead = f', or set method = "{possible[0]}"' if possible else ""
            check(key not in lacking, key, f"is needed by the {method} method; add it{instead}")
    planet = case.planet.build()
    with Checks(case) as check:
        return Setup(
            planet,
            _prior(case, planet, check),
            _ports(case.pressures, check) if case.pressures and method != "sads" else None,
            _vehicle(case, planet, check) if method != "fads" else None,
        )


def _prior(case: AirDataCase, planet: Planet, check: Checks) -> PriorAtmosphere:
    section = case.atmosphere
    columns = {
        "altitude": Column("m", gaps=False),
        "density": Column("kg/m^3", gaps=False),
        "pressure": Column("Pa", gaps=False),
        **{name: Column("m/s", required=False, gaps=False) for name in _WINDS},
    }
    table = section.file.read(columns, sort_by="altitude")
    altitude, density, pressure = table["altitude"], table["density"], table["pressure"]
    key = "atmosphere.file"
    if check((density > 0) & (pressure > 0), key, "has a density or pressure that is not positive"):
        falls = len(table) > 1 and np.all(np.diff(pressure) < 0)
        check(falls, key, "must have two or more rows, with pressure falling as altitude rises")
        temperature = np.median(pressure / (density * planet.gas.gas_constant(altitude)))
        check(
            30 < temperature < 2000,
            key,
            f"its density and pressure give a temperature of {temperature:.3g} K: check the units",
        )
    return PriorAtmosphere(
        altitude,
        density,
        pressure,
        np.column_stack([table.get(name, np.zeros(len(table))) for name in _WINDS]),
        correlated=section.errors == "correlated",
        **section.given(
            "correlation_height",
            "correlation_distance",
            temperature_std="temperature_uncertainty",
            pressure_std="pressure_uncertainty",
            wind_std="wind_uncertainty",
        ),
    )


def _ports(section: PressuresSection, check: Checks) -> Ports:
    names = tuple(port.name for port in section.ports)
    uncertainty = section.given("uncertainty")
    distribution: NewtonianPressures | PressureTable
    if section.table is None:
        cone, clock = np.array([(port.cone, port.clock) for port in section.ports]).T
        distribution = NewtonianPressures(cone, clock, **uncertainty)
    else:
        grids, values = _read_grid(
            section.table, {"mach": "", "alpha": "rad", "beta": "rad"}, names
        )
        check(np.abs(values) < 3, "pressures.table", "must hold coefficients, (p - p_static) / q")
        distribution = PressureTable(grids[0], grids[1], grids[2], values, **uncertainty)

    figures = {}
    for key in TransducerSection.model_fields:
        field = key.replace("_uncertainty", "_std")
        shared = section.given(key).get(key, getattr(Ports, field, None))
        figures[field] = np.array([port.given(key).get(key, shared) for port in section.ports])
    return Ports(names, distribution, **figures)


def _vehicle(case: AirDataCase, planet: Planet, check: Checks) -> AirDataVehicle:
    body, section = case.vehicle, case.aerodynamics
    assert body is not None and section is not None
    errors = section.given("uncertainty", "residual", "force_scatter", "moment_scatter")
    if section.table is not None:
        grids, values = _read_grid(section.table, {"mach": "", "alpha": "rad"}, ("ca", "cn", "cm"))
        axial, normal, pitch = np.moveaxis(values, -1, 0)
        key = "aerodynamics.table"
        check(0.05 < np.median(axial) < 4, key, "ca must be positive for drag, and under 4")
        try:
            database = AeroDatabase(grids[0], grids[1], axial, normal, pitch, **errors)
        except ValueError as error:
            raise InputError(f"{section.table.path.name}: {error}") from None
    else:
        assert section.half_angle is not None and section.nose_radius is not None
        bluntness = 2 * section.nose_radius / body.diameter
        fits = bluntness * math.cos(section.half_angle) < 1
        check(fits, "aerodynamics.nose_radius", "is too large to leave any cone")
        ratio = float(planet.gas.heat_capacity_ratio)
        database = AeroDatabase.newtonian(section.half_angle, bluntness, ratio, **errors)

    (xx, yy, zz), (xy, xz, yz) = body.inertia, body.inertia_off_diagonal
    inertia = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    least, middle, most = np.linalg.eigvalsh(inertia)
    check(
        least > 0 and most < 1.01 * (least + middle), "vehicle.inertia", "is that of no real body"
    )
    gyration = math.sqrt(most / body.mass.value)
    check(
        0.03 < gyration / body.diameter < 3,
        "vehicle.inertia",
        f"and the mass give a radius of gyration of {gyration:.3g} m, which does not suit the "
        "diameter: check their units",
    )
    offset = np.array(body.centre_of_mass)
    check(np.abs(offset) < 3 * body.diameter, "vehicle.centre_of_mass", "is outside the vehicle")
    area = body.area or math.pi * body.diameter**2 / 4
    return AirDataVehicle(
        body.mass.value, inertia, area, body.diameter, offset, database, body.mass.std
    )


def _read_grid(
    file: TableFile, axes: Mapping[str, str], columns: tuple[str, ...]
) -> tuple[list[np.ndarray], np.ndarray]:
    """A table with one row for each point of a grid, in any order, as its axes and its values."""
    units = {**axes, **dict.fromkeys(columns, "")}
    wanted = {name: Column(unit, gaps=False) for name, unit in units.items()}
    table = file.read(wanted, sort_by="mach", repeats=tuple(axes)[1:])
    grids = [np.unique(table[name]) for name in axes]
    shape = [grid.size for grid in grids]
    sizes = " by ".join(f"{size} {name}" for name, size in zip(axes, shape, strict=True))
    if min(shape) < 2 or math.prod(shape) != len(table):
        raise InputError(
            f"{table.name}: has {len(table)} rows for a grid of {sizes}; it needs two or more "
            "values of each, and a row for every combination"
        )
    if grids[0][0] <= 0:
        raise InputError(f"{table.where(0)}: mach must be positive")
    order = np.lexsort([table[name] for name in reversed(list(axes))])
    return grids, np.column_stack([table[name] for name in columns])[order].reshape(*shape, -1)
