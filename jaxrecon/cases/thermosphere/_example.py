"""A simulated Atmosphere Explorer pass."""

import jax
import numpy as np

from jaxrecon.io.schema import Example
from jaxrecon.studies import Series
from jaxrecon.systems.thermosphere import explorer_density, explorer_pass, simulate_pass

_CASE = """\
kind = "thermosphere"
title = "Simulated perigee pass of a 135 by 4000 km orbit"

[atmosphere]  # the prior, at the reference altitude; this one is several times too dense
reference_altitude = "100 km"
molar_mass = "28.96 g/mol"
gravity = "9.5 m/s^2"
density = "1.9e-6 +/- 1.9e-6 kg/m^3"
temperature = "260 +/- 100 K"
slope = "13 +/- 3 K/km"
# variability = "10 %"  # waves along the track; `jaxrecon tune` finds their size

[vehicle]  # columns of these names in the file give values reading by reading
mass = "650 +/- 6.5 kg"
area = "3.2 +/- 0.16 m^2"
drag_coefficient = "2.6 +/- 0.13"
errors = "constant"  # over the pass; "white" errors are new at each reading

[readings]
file = "pass.csv"  # time, altitude, speed, acceleration; or a list of files, one a pass
altitude_noise = "500 m"
speed_noise = "4 m/s"
acceleration_noise = "5e-5 m/s^2"
"""


def example(seed: int) -> Example:
    track = explorer_pass()
    drawn = simulate_pass(jax.random.key(seed), track, explorer_density(track.altitude))
    columns = {
        "time [s]": drawn.time,
        "altitude [m]": drawn.altitude,
        "speed [m/s]": drawn.speed,
        "acceleration [m/s^2]": drawn.reading,
    }
    altitude, units = 1e3 * np.arange(130, 201), {"altitude": "m", "density": "kg/m^3"}
    truth = Series(altitude, {"density": explorer_density(altitude)}, {}, units, along="altitude")
    return Example(_CASE, {"pass.csv": columns}, truth.table())
