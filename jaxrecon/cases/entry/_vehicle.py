"""The planet, the vehicle and the entry state of a case, from its keys and its tables."""

import math

import numpy as np

from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.io import Column, InputError, Table
from jaxrecon.io.schema import Quantity, TableFile, quoted
from jaxrecon.physics.aerodynamics import Aerodynamics, CoefficientTable, SphereCone
from jaxrecon.physics.planets import Curve
from jaxrecon.systems.entry import Entry, EntryVehicle

AXIS_UNITS = {"time": "s", "speed": "m/s", "mach": "", "knudsen": "", "alpha": "deg"}


def build_entry(case: EntryCase, clock: Table) -> Entry:
    """With its times on the clock of the table `clock`."""
    planet, given = case.planet.build(), case.aerodynamics
    mass = case.vehicle.mass or Quantity(math.nan)
    # Mass and C_A enter as one ratio, so the error of one is an error of the other.
    uncertainty = math.hypot(given.uncertainty, mass.std and mass.std / mass.value)
    lift = given.lift_to_drag or Quantity(0.0)
    vehicle = EntryVehicle(
        mass=mass.value
        if case.vehicle.mass_table is None
        else _mass(case.vehicle.mass_table, clock),
        diameter=case.vehicle.base_diameter,
        aerodynamics=_aerodynamics(case, clock, uncertainty),
        lift_to_drag=lift.value,
        lift_to_drag_std=lift.std,
        angle_of_attack=abs(given.angle_of_attack),
        unsteadiness=given.unsteadiness,
    )
    state, std = case.entry.build(planet)
    time = clock.seconds(case.entry.time, "entry.time")
    wind_std = case.atmosphere.wind_uncertainty
    return Entry(planet, vehicle, time, state, std, case.entry.frame, wind_std)


def _mass(file: TableFile, clock: Table) -> Curve:
    table = file.read({"mass": Column("kg", gaps=False)}, time="time")
    _same_clock(table, clock)
    if (wrong := table["mass"] <= 0).any():
        raise InputError(f"{table.where(int(wrong.argmax()))}: mass must be positive")
    return Curve(table.time, table["mass"])


def _aerodynamics(case: EntryCase, clock: Table, uncertainty: float) -> Aerodynamics:
    given = case.aerodynamics
    if given.table is not None:
        return read_coefficients(given.table, clock, uncertainty)
    if given.ca is not None:
        return CoefficientTable((), (), given.ca, uncertainty)
    assert given.half_angle is not None and given.nose_radius is not None
    bluntness = 2 * given.nose_radius / case.vehicle.base_diameter
    return SphereCone(given.half_angle, bluntness, uncertainty)


def read_coefficients(
    file: TableFile, clock: Table, uncertainty: float, name: str = "ca"
) -> CoefficientTable:
    """A coefficient against one axis or a full grid of several, with a row for each point."""
    columns = {name: Column("", gaps=False)} | {
        axis: Column(unit, required=False, gaps=False)
        for axis, unit in AXIS_UNITS.items()
        if axis != "time"
    }
    try:
        table = file.read(columns, time="time", repeats=True)
        points = {"time": table.time}
        _same_clock(table, clock)
    except InputError as error:
        if not any(f"has no column {quoted('time')}" in problem for problem in error.problems):
            raise
        table, points = file.read(columns), {}
    points |= {axis: table[axis] for axis in AXIS_UNITS if axis in table}
    values = table[name]
    if (wrong := (values < 0) | (values >= 5) | ((values == 0) & (name == "ca"))).any():
        row = wrong.argmax()
        raise InputError(
            f"{table.where(row)}: {name} is {values[row]:g}, and must lie between 0 and 5"
        )
    if "knudsen" in points and (wrong := points["knudsen"] <= 0).any():
        raise InputError(
            f"{table.where(wrong.argmax())}: knudsen must be positive, as it is interpolated in "
            "logarithms; write 1e-6 for the continuum"
        )
    points = {axis: column for axis, column in points.items() if np.ptp(column) > 0}
    if not points:
        if np.ptp(values) > 0:
            raise InputError(
                f"{table.name}: {name} varies, and needs a column of {', '.join(AXIS_UNITS)}"
            )
        return CoefficientTable((), (), values[0], uncertainty)

    grids, places = zip(*(np.unique(c, return_inverse=True) for c in points.values()), strict=True)
    shape = tuple(grid.size for grid in grids)
    if math.prod(shape) > len(set(zip(*places, strict=True))):
        raise InputError(
            f"{table.name}: the rows do not fill a grid of {' by '.join(points)}. Give {name} "
            "at every combination, or keep only the column that it should follow"
        )
    grid = np.empty(shape)
    grid[places] = values
    if (wrong := grid[places] != values).any():
        raise InputError(
            f"{table.where(wrong.argmax())}: another row gives another {name} at this point"
        )
    return CoefficientTable(tuple(points), grids, grid, uncertainty)


def _same_clock(table: Table, clock: Table) -> None:
    if table.dated != clock.dated:
        raise InputError(f"{table.name}: give times as {clock.name} does, both as dates or seconds")
