"""A simulated case: the orbit and forces of Jazwinski and Hipkins (1973)."""

import jax
import numpy as np

from jaxrecon.cases.orbit._schema import COLUMNS
from jaxrecon.io.schema import Example
from jaxrecon.physics.earth import frame_transform
from jaxrecon.physics.gravity import GravityField, egm2008
from jaxrecon.studies import Series
from jaxrecon.systems.orbit import draw_problem, jazwinski_gravity, jazwinski_problem

_CASE = """\
kind = "orbit"
title = "Half a polar orbit at 1000 km, tracked by 13 stations"

[dynamics]
gravity = "two-body"  # the estimator finds the rest; or "j2", "zonal", "tesseral"

[initial]
time = "0 s"
frame = "earth-fixed"  # or "inertial"; the output comes in this frame too
position = ["{:.1f} +/- 100 m", "{:.1f} +/- 100 m", "{:.1f} +/- 100 m"]
velocity = ["{:.3f} +/- 0.1 m/s", "{:.3f} +/- 0.1 m/s", "{:.3f} +/- 0.1 m/s"]

[tracking]
file = "tracking.csv"  # time, station, and range, range_rate, azimuth, elevation; or a CCSDS TDM
stations = "stations.csv"  # station, and x, y, z or latitude, longitude, altitude
light_time = false  # these are instantaneous geometric values; real tracking needs true
range_noise = "3 m"
range_rate_noise = "1 cm/s"
# range_bias = "0 +/- 10 m"  # estimates one for each station

# [clock]
# epoch = "2025-01-01T00:00:00"  # the date of time zero, in UTC; with it you get orbit.oem

# [reference]
# file = "truth.csv"  # or an SP3 file or an OEM; the report then shows the actual error
"""

_accelerations = jax.jit(jax.vmap(GravityField.acceleration, (None, 0)))


def example(seed: int) -> Example:
    problem, inertial = jazwinski_problem()
    drawn = draw_problem(problem, inertial, seed=seed)
    tracking, time = drawn.tracking, np.unique(drawn.tracking.time)
    states = np.matvec(frame_transform("earth-fixed", time), inertial)
    unmodelled = np.subtract(
        _accelerations(jazwinski_gravity(), states[:, :3]),
        _accelerations(egm2008(0), states[:, :3]),
    )
    guess = frame_transform("earth-fixed", 0.0) @ drawn.initial
    names = np.array([f"S{number + 1:02}" for number in range(len(problem.stations))])
    places = {f"{axis} [m]": values for axis, values in zip("xyz", problem.stations.T, strict=True)}
    true = dict(zip(COLUMNS, np.hstack([states, unmodelled]).T, strict=True))
    return Example(
        case=_CASE.format(*guess),
        tables={
            "tracking.csv": {
                "time [s]": tracking.time,
                "station": names[tracking.station],
                "range [m]": tracking.readings["range"].round(3),
                "range_rate [m/s]": tracking.readings["range_rate"].round(5),
            },
            "stations.csv": {"station": names} | places,
        },
        truth=Series(time, true, {}, COLUMNS).table(),
    )
