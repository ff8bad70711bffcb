"""Pressure and temperature from density alone, against Galileo's and Huygens's archives.

python experiments/density_profiles.py
"""

import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxrecon.io import Column, read_table
from jaxrecon.physics.planets import PLANETS
from jaxrecon.systems.entry import profiles_from_density

jax.config.update("jax_enable_x64", True)

AIR = {"altitude": "m", "density": "kg/m^3", "pressure": "Pa", "temperature": "K"}


def galileo(data):
    columns = AIR | {"latitude": "deg", "molar_mass": Column("kg/mol", name="MOLECULAR WEIGHT")}
    return downward(read_table(data / "galileo" / "upperatm.lbl", columns), columns, "jupiter")


def huygens(data):
    table = read_table(data / "huygens" / "HASI_L4_ATMO_PROFILE_DESCEN.LBL", AIR)
    return downward(table, AIR, "titan").assign(latitude=-0.18)


READERS = {"Galileo": galileo, "Huygens": huygens}


def downward(table, columns, planet):
    frame = pd.DataFrame({name: table[name] for name in columns}).assign(planet=planet)
    return frame.sort_values("altitude", ascending=False, kind="stable")


def solve(table, known_top):
    return profiles_from_density(
        PLANETS[table.planet.iloc[0]],
        table.altitude,
        table.density,
        latitude=table.latitude,
        molar_mass=table.get("molar_mass"),
        top_pressure=table.pressure.iloc[0] if known_top else None,
    )


def top_errors(table):
    """The top pressure's error over its estimate and over its sigma, as the profile is cut."""
    depth = np.maximum.accumulate(np.log(table.pressure.to_numpy()))
    errors = []
    for row in np.searchsorted(depth, np.arange(depth[0], depth[-1] - 1, 0.2)):
        found, true = solve(table.iloc[row:], False), table.pressure.iloc[row]
        errors.append(
            (found.pressure[0] - true) / np.array([found.pressure[0], found.pressure_std[0]])
        )
    return np.transpose(errors)


def main():
    data = Path(os.environ.get("JAXRECON_DATA", "../shared/data"))
    print("Largest difference from the archive in %, with the pressure at the top taken from")
    print(f"{'':37}{'the archive':>12}{'the density':>14}")
    for probe, name, ceilings in (
        ("Galileo", "temperature", (np.inf, 700)),
        ("Huygens", "pressure", (np.inf, 120, 110, 100)),
    ):
        table = READERS[probe](data)
        errors = [getattr(solve(table, known), name) / table[name] - 1 for known in (True, False)]
        for ceiling in ceilings:
            first, second = (
                100 * error[table.altitude < 1e3 * ceiling].abs().max() for error in errors
            )
            span = "everywhere" if ceiling == np.inf else f"below {ceiling} km"
            print(f"{f'{probe} {name}':22}{span:15}{first:12.2f}{second:14.2f}")
    print("\nThe top pressure from the density, with the profile cut every fifth of a scale height")
    for probe, read in READERS.items():
        relative, sigmas = top_errors(read(data))
        print(
            f"{probe}: {sigmas.size} cuts, RMS error {np.sqrt(np.mean(relative**2)):.0%}, "
            f"{np.mean(np.abs(sigmas) < 1.96):.0%} in the 95% band; uncut, {sigmas[0]:.2f} sigmas"
        )


if __name__ == "__main__":
    main()
