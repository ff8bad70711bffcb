"""A simulated entry like Mars 2020's."""

from typing import Any

import jax
import numpy as np

from jaxrecon.cases.airdata._navigation import CORRELATIONS, UNCERTAIN, UNITS
from jaxrecon.cases.airdata._result import table_with_ports
from jaxrecon.io.schema import Example
from jaxrecon.studies import Series
from jaxrecon.systems.airdata import (
    AirDataRecord,
    Navigation,
    Reconstruction,
    example_setup,
    example_tables,
    simulate_entry,
)

_CASE = """\
kind = "airdata"
title = "Simulated entry like Mars 2020's, with made-up ports and aerodynamics"

# Body axes: x out of the nose, y right, z down. Every uncertainty is one sigma.

[planet]
name = "mars"

[navigation]
file = "navigation.csv"  # position, velocity and attitude, with sigmas and correlations
# until = "215 s"  # parachute deployment, if the file goes on

[atmosphere]  # the prior
file = "atmosphere.csv"  # altitude, density, pressure, wind_north, wind_east, wind_down
temperature_uncertainty = "4 %"
pressure_uncertainty = "6 %"  # where the flight ends
wind_uncertainty = ["15 m/s", "15 m/s", "2 m/s"]
correlation_height = "12 km"
correlation_distance = "1e9 km"  # this air changes with altitude alone; drop the line for real air
errors = "correlated"  # "white" is the paper's form

[pressures]
file = "pressures.csv"  # time, and a column for each port
table = "pressure_coefficients.csv"  # mach, alpha, beta, and a column for each port
uncertainty = "0.2 %"  # of the table; drop both lines for Newtonian theory
noise = "1 Pa"
full_scale = "7 kPa"
ports = [  # cone and clock place the surface normal; only Newtonian theory needs them
{ports}
]

[vehicle]
mass = "3370 +/- 3 kg"
diameter = "4.5 m"
inertia = ["5000 kg m^2", "3900 kg m^2", "3800 kg m^2"]
inertia_off_diagonal = ["0 kg m^2", "60 kg m^2", "0 kg m^2"]  # the tensor's xy, xz and yz
centre_of_mass = ["-1.3 m", "0 m", "-0.118 m"]  # from the table's reference point, the nose

[aerodynamics]
table = "aerodynamics.csv"  # mach, alpha (total), ca, cn, cm
# In place of a table: shape = "sphere-cone", half_angle = "70 deg", nose_radius = "1.125 m"

[imu]
file = "imu.csv"  # time, acceleration_x.., rate_x..
lever_arm = ["-0.6 m", "0.5 m", "0.3 m"]  # from the centre of mass
acceleration_noise = "0.005 m/s^2"
rate_noise = "1e-4 rad/s"

[jets]
file = "jets.csv"  # time, force_x.., moment_x..; each row holds until the next
"""


def example(seed: int) -> Example:
    setup, grid = example_setup(), example_tables()
    record, imu, firings, truth = jax.device_get(simulate_entry(jax.random.key(seed), setup))
    assert setup.ports is not None
    names, prior = setup.ports.names, setup.prior
    lines = [
        f'  {{ name = "{name}", cone = "{cone:g} deg", clock = "{clock:g} deg"'
        + (', noise = "5 Pa", full_scale = "35 kPa" },' if name == names[0] else " },")
        for name, cone, clock in zip(names, *np.degrees([grid["cone"], grid["clock"]]), strict=True)
    ]
    thrust = np.hstack([firings.force, firings.moment])
    switches = np.diff(thrust, axis=0, prepend=np.nan).any(axis=1)
    tables = {
        "navigation.csv": _navigation(record),
        "atmosphere.csv": {
            "altitude [m]": prior.altitude,
            "density [kg/m^3]": prior.density,
            "pressure [Pa]": prior.pressure,
            **_columns("wind_{} [m/s]", ("north", "east", "down"), prior.wind),
        },
        "pressures.csv": {
            "time [s]": record.time,
            **_columns("{} [Pa]", names, record.pressures.round(2)),
        },
        "pressure_coefficients.csv": {
            **_grid(grid["mach"], alpha=grid["alpha"], beta=grid["beta"]),
            **_columns("{}", names, grid["coefficients"]),
        },
        "aerodynamics.csv": {
            **_grid(grid["mach"], alpha=grid["total_alpha"]),
            **_columns(
                "{}", ("ca", "cn", "cm"), np.dstack([grid[n] for n in ("axial", "normal", "pitch")])
            ),
        },
        "imu.csv": {
            "time [s]": imu.time,
            **_columns("acceleration_{} [m/s^2]", "xyz", imu.acceleration.round(5)),
            **_columns("rate_{} [rad/s]", "xyz", imu.rate.round(7)),
        },
        "jets.csv": {
            "time [s]": firings.time[switches],
            **_columns("force_{} [N]", "xyz", thrust[switches, :3].round(3)),
            **_columns("moment_{} [N m]", "xyz", thrust[switches, 3:].round(3)),
        },
    }
    truth_table = table_with_ports(Series(record.time, truth, {}, Reconstruction.units), truth, {})
    return Example(_CASE.replace("{ports}", "\n".join(lines)), tables, truth_table)


def _columns(pattern: str, names: Any, values: Any) -> dict[str, np.ndarray]:
    columns = np.reshape(values, (-1, len(names))).T
    return {pattern.format(name): column for name, column in zip(names, columns, strict=True)}


def _grid(mach: np.ndarray, **angles: np.ndarray) -> dict[str, np.ndarray]:
    degrees = (np.degrees(angle).round(9) for angle in angles.values())
    points = np.stack(np.meshgrid(mach, *degrees, indexing="ij"), axis=-1)
    return _columns("{}", ["mach", *(f"{name} [deg]" for name in angles)], points)


def _navigation(record: AirDataRecord) -> dict[str, Any]:
    state, cov = np.asarray(record.navigation.state), np.asarray(record.navigation.cov)
    std = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    columns = {"time [s]": record.time}
    for suffix, values, names in (("", state, Navigation.names), ("_std", std, UNCERTAIN)):
        for name in names:
            unit, column = UNITS[name], values[:, Navigation.names.index(name)]
            if unit == "rad":
                unit, column = "deg", np.degrees(column)
            columns[f"{name}{suffix} [{unit}]"] = column.round(6)
    for name, (row, other) in CORRELATIONS.items():
        columns[name] = (cov[:, row, other] / (std[:, row] * std[:, other])).round(5)
    return columns
