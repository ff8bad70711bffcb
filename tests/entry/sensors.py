"""Readings of further sensors, worked out from a table of the truth."""

import numpy as np
import pandas as pd

from jaxrecon.physics.planets import MARS


def range_rate(truth):
    """From a receiver over latitude 10 and longitude 150 degrees, by spherical trigonometry."""
    latitude, climb, azimuth = (
        np.radians(truth[f"{name}_deg"]) for name in ("latitude", "flight_path_angle", "azimuth")
    )
    ahead = np.radians(150 - truth.longitude_deg) - MARS.rotation_rate * truth.time_s
    sin, cos = np.sin(np.radians(10)), np.cos(np.radians(10))
    up = sin * np.sin(latitude) + cos * np.cos(latitude) * np.cos(ahead)
    north = sin * np.cos(latitude) - cos * np.sin(latitude) * np.cos(ahead)
    east = cos * np.sin(ahead)
    along = np.sin(climb) * up + np.cos(climb) * (np.cos(azimuth) * north + np.sin(azimuth) * east)
    return -truth.speed_m_s * along - MARS.rotation_rate * truth.radius_m * np.cos(latitude) * east


def further_sensors(truth, folder, air_after):
    """Write all but an altimeter's, about once a second, and give their tables for the case."""
    rng, step = np.random.default_rng(0), round(1 / truth.time_s[1])
    some, site = truth.iloc[step // 3 :: step], truth.iloc[-1]
    late = np.where(some.time_s > air_after, 1, np.nan)
    readings = {
        "time [s]": some.time_s,
        "range_rate [m/s]": range_rate(some) + 3 + rng.normal(0, 0.3, len(some)),
        "pressure [Pa]": late * some.pressure_pa + rng.normal(0, 2, len(some)),
        "temperature [K]": late * some.temperature_k + rng.normal(0, 1, len(some)),
    }
    pd.DataFrame(readings).to_csv(folder / "more.csv", index=False)
    return f"""
        [doppler]
        file = "more.csv"
        noise = "0.3 m/s"
        bias = "0 +/- 5 m/s"
        latitude = "10 deg"
        longitude = "150 deg"
        [pressure]
        file = "more.csv"
        noise = "2 Pa"
        port = "static"
        [temperature]
        file = "more.csv"
        noise = "1 K"
        recovery = 0
        [landing]
        time = "{site.time_s} s"
        radius = "{site.radius_m} +/- 50 m"
        latitude = "{site.latitude_deg} +/- 0.001 deg"
        longitude = "{site.longitude_deg - 360} +/- 0.001 deg"
    """
