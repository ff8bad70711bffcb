"""A navigation solution and its covariance, from a table to the filter's times."""

import itertools

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.spatial.transform import Rotation, RotationSpline

from jaxrecon.cases.airdata._schema import AirDataCase
from jaxrecon.io import Column, Table
from jaxrecon.io.schema import Checks
from jaxrecon.systems.airdata import Navigation

UNITS = dict(zip(Navigation.names, ["m", "rad", "rad", *3 * ["m/s"], *3 * ["rad"]], strict=True))
# The errors that matter, each with the key that gives it a constant sigma.
UNCERTAIN = {
    "radius": "radius_uncertainty",
    **dict.fromkeys(Navigation.names[3:6], "velocity_uncertainty"),
    **dict.fromkeys(Navigation.names[6:], "attitude_uncertainty"),
}
CORRELATIONS = {
    f"{first}_{second}_correlation": (Navigation.names.index(first), Navigation.names.index(second))
    for first, second in itertools.combinations(UNCERTAIN, 2)
}
_ROUNDING = 5e-3  # how far printed correlations may fall short of being possible


def read_navigation(case: AirDataCase) -> Table:
    optional = {f"{name}_std": UNITS[name] for name in UNCERTAIN} | dict.fromkeys(CORRELATIONS, "")
    columns = {name: Column(unit, gaps=False) for name, unit in UNITS.items()}
    columns |= {name: Column(unit, required=False, gaps=False) for name, unit in optional.items()}
    table = case.navigation.file.read(columns, time="time")
    with Checks(case) as check:
        check(len(table) > 3, "navigation.file", "must have four rows or more")
        for name, key in UNCERTAIN.items():
            column = f"{name}_std"
            in_case = getattr(case.navigation, key) is not None
            message = f"and the column {column} are both given; drop one"
            check(not (in_case and column in table), f"navigation.{key}", message)
            message = f"is needed, or a column {column} in {table.name}"
            check(in_case or column in table, f"navigation.{key}", message)
            check(table.get(column, 0) >= 0, "navigation.file", f"{column} must not be negative")
        for name in ("latitude", "pitch"):
            message = f"{name} goes beyond 90 degrees: is its unit right?"
            check(np.abs(table[name]) <= np.pi / 2 + 1e-9, "navigation.file", message)
    return table


def navigation_at(
    case: AirDataCase, table: Table, time: np.ndarray
) -> tuple[Navigation, np.ndarray]:
    """The solution at these times, and the body rates that its attitudes imply."""
    first, last = np.searchsorted(table.time, time[[0, -1]])
    near = slice(max(first - 3, 0), last + 3)
    knots, time = table.time[near] - time[0], time - time[0]
    state = np.column_stack([table[name][near] for name in Navigation.names])
    state[:, 2] = np.unwrap(state[:, 2])
    turning = RotationSpline(knots, Rotation.from_euler("ZYX", state[:, :5:-1]))
    attitude = turning(time).as_euler("ZYX", suppress_warnings=True)[:, ::-1]

    def at_times(column: np.ndarray) -> np.ndarray:
        return make_interp_spline(knots, column[near], k=1)(time)

    std, correlation = np.zeros((time.size, 9)), np.tile(np.eye(9), (time.size, 1, 1))
    for name, key in UNCERTAIN.items():
        constant = getattr(case.navigation, key)
        sigma = at_times(table[f"{name}_std"]) if constant is None else constant
        std[:, Navigation.names.index(name)] = sigma
    for name, (row, column) in CORRELATIONS.items():
        if name in table:
            correlation[:, row, column] = correlation[:, column, row] = at_times(table[name])
    with Checks(case) as check:
        possible = np.linalg.eigvalsh(correlation) > -_ROUNDING
        check(possible, "navigation.file", "its correlations are those of no covariance")
    states = np.hstack([CubicSpline(knots, state[:, :6])(time), attitude])
    return Navigation(states, std[:, :, None] * correlation * std[:, None, :]), turning(time, 1)
