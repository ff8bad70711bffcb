"""Sentinel-3A's precise orbit, recovered from simulated tracking by a two-body filter.

    python experiments/sentinel3a.py [--arcs N]

The first table is the reference case, by each method. The second is the default method on other
arcs of the same ephemeris, each with stations of its own. The third is four single days of passes
over three stations, with gravity to degree 4, the Sun and the Moon modelled.
"""

import argparse
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from jaxrecon.cases import reconstruct
from jaxrecon.io.sp3 import read_sp3
from jaxrecon.physics import earth, timescales
from jaxrecon.physics.gravity import egm2008
from jaxrecon.systems import orbit

DATA = Path(os.environ.get("JAXRECON_DATA", "../shared/data"))
COLUMNS = ["x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s"]
TIME = np.arange(0.0, 3001.0, 5.0)
DAYS = (1, 3, 5, 7)
NETWORKS = {"polar": ([68, -72, 5], [21, 3, -53]), "temperate": ([40, -30, 20], [-4, 135, -155])}
SIGMA = np.repeat([100.0, 0.1], 3)


def report(label, time, error, sigma):
    late = time >= 400
    position, velocity = np.sqrt(np.mean(np.sum(error[late].reshape(-1, 2, 3) ** 2, 2), 0))
    held = np.mean(np.abs(error[late]) <= 1.96 * sigma[late])
    print(f"{label:22}{position:11.2f}{100 * velocity:15.2f}{held:10.0%}")


def reference_case():
    folder = DATA.parent / "cases" / "orbit"
    truth = pd.read_csv(folder / "truth.csv", index_col="time_s")
    for method in ("tuned", "q-hat", "u-bar"):
        table = reconstruct(folder / "case.toml", method=method).table.to_pandas()
        error = (table[COLUMNS] - truth[COLUMNS]).to_numpy()
        report(method, table.index, error, table[[f"{c}_std" for c in COLUMNS]].to_numpy())


def arc(states, random):
    """A problem with stations on alternate sides of the ground track, and exact geometry."""
    under = states[np.linspace(0, len(TIME) - 1, 20).astype(int)]
    up = under[:, :3] / np.linalg.norm(under[:, :3], axis=1, keepdims=True)
    side = np.cross(up, under[:, 3:])
    side *= (-1) ** np.arange(20)[:, None] / np.linalg.norm(side, axis=1, keepdims=True)
    angle = np.radians(random.uniform(5, 12, (20, 1)))
    stations = 6371e3 * (np.cos(angle) * up + np.sin(angle) * side)

    sight = states[:, None, :3] - stations
    distance = np.linalg.norm(sight, axis=2)
    seen = np.nonzero(np.sum(sight * stations, 2) / distance / 6371e3 > np.sin(np.radians(5)))
    rate = np.sum(sight * states[:, None, 3:], axis=2) / distance
    noise = {"range": 3.0, "range_rate": 0.01}
    readings = {
        name: random.normal(exact[seen], noise[name])
        for name, exact in (("range", distance), ("range_rate", rate))
    }
    to_inertial = np.linalg.inv(earth.frame_transform("earth-fixed", 0.0))
    return orbit.OrbitProblem(
        initial=to_inertial @ random.normal(states[0], SIGMA),
        initial_cov=to_inertial * SIGMA**2 @ to_inertial.T,
        stations=stations,
        tracking=orbit.Tracking(TIME[seen[0]], seen[1], readings),
        noise=noise,
    )


def precise_orbit():
    """The first instant, the dates, and Earth-fixed states as a function of the time since."""
    ephemeris = read_sp3(next((DATA / "sentinel3a").glob("*.sp3")))
    instants = timescales.to_tai(ephemeris.dates, ephemeris.time_scale)
    known = timescales.seconds_since(instants[0], instants)
    return instants[0], ephemeris.dates, make_interp_spline(known, ephemeris.states, k=9)


def other_arcs(dates, path, count):
    random = np.random.default_rng(0)
    for row in np.sort(random.integers(10, len(dates) - 60, count)):
        states = path(60.0 * row + TIME)
        mean, cov = orbit.determine_orbit(arc(states, random)).states("earth-fixed")
        sigma = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        report(dates[row][:16], TIME, mean - states, sigma)


def sparse_day(epoch, path, day, network):
    """Ordinary tracking: a few passes of one station at a time, and a good force model."""

    def inertial(time):
        to_inertial = np.linalg.inv(earth.frame_transform("earth-fixed", time, epoch))
        return np.matvec(to_inertial, path(time))

    time = np.arange(0.0, 86400.0, 30.0) + 86400 * day
    stations = earth.geodetic_to_fixed(*np.radians(NETWORKS[network]))
    effects = {"epoch": epoch, "light_time": "two-way", "refraction": True}
    states = inertial(time)
    seen = orbit.track_orbit(states, time, stations, elevation_mask=np.radians(5), **effects)
    # An empty last row gives every day the same steps, and so one compiled program.
    readings = {name: np.append(values, np.nan) for name, values in seen.readings.items()}
    exact = orbit.OrbitProblem(
        initial=states[0],
        initial_cov=np.diag(SIGMA**2),
        start=time[0],
        stations=stations,
        tracking=orbit.Tracking(
            np.append(seen.time, time[-1]), np.append(seen.station, 0), readings
        ),
        noise={"range": 3.0, "range_rate": 0.01},
        gravity=egm2008(),
        third_bodies=("sun", "moon"),
        **effects,
    )
    mean, cov = orbit.determine_orbit(orbit.draw_problem(exact, states, seed=day)).states()
    error, sigma = mean - states, np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    return time - time[0], error, sigma, np.isin(time, seen.time)


def sparse_days(epoch, path):
    for network in NETWORKS:
        days = [sparse_day(epoch, path, day, network) for day in DAYS]
        *columns, seen = (np.concatenate(parts) for parts in zip(*days, strict=True))
        report(f"{network}, in passes", *(column[seen] for column in columns))
        report(f"{network}, between", *(column[~seen] for column in columns))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arcs", type=int, default=4)
    arcs = parser.parse_args().arcs
    jax.config.update("jax_enable_x64", True)
    print(f"{'RMS after 400 s':22} position m  velocity cm/s  95% band")
    reference_case()
    print()
    epoch, dates, path = precise_orbit()
    other_arcs(dates, path, arcs)
    print()
    sparse_days(epoch, path)


if __name__ == "__main__":
    main()
