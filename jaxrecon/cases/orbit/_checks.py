"""Checks of physical sense, made before the filter runs."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from jaxrecon.cases.orbit._schema import UNITS, OrbitCase
from jaxrecon.cases.orbit._tracking import Network
from jaxrecon.io.schema import Checks, Unit, quoted
from jaxrecon.physics import earth
from jaxrecon.physics.planets import EARTH
from jaxrecon.systems.orbit import OrbitProblem, Tracking, track_orbit

_HILL_RADIUS = 1.5e9
_LONGEST_ARC = 30 * 86400.0
_FIRST_ROWS = 40
_SLIPS = {
    -1.0: "have the opposite sign to",
    2.0: "are twice",
    0.5: "are half",
    1e3: "are a thousand times",
    1e-3: "are a thousandth of",
    np.pi / 180: "are 57 times smaller than",
}
_ADVICE = {
    "range": "check the unit, and tracking.round_trip",
    "range_rate": "check the unit, tracking.round_trip, and that it is positive when receding",
    "azimuth": "check the unit, and that it runs from north through east",
    "elevation": "check the unit",
}


def check_inputs(
    check: Checks, case: OrbitCase, initial: np.ndarray, network: Network, tracking: Tracking
) -> None:
    radius, speed = np.linalg.norm(initial.reshape(2, 3), axis=1)
    where = f"is {radius / 1e3:.6g} km from the Earth's centre"
    if check(
        EARTH.polar_radius < radius < _HILL_RADIUS,
        "initial.position",
        f"{where}, where no satellite can be; check the unit, and that it is not an altitude",
    ):
        circular = np.sqrt(EARTH.gm / radius)
        check(
            0.05 < speed / circular < 5,
            "initial.velocity",
            f"is {speed:.6g} m/s in the inertial frame, where a circular orbit takes "
            f"{circular:.4g} m/s; check the unit and initial.frame",
        )

    used = np.unique(tracking.station)
    heights = earth.height(network.position[used])
    # Stations placed on a sphere stray 15 km from the ellipsoid. Only refraction minds that.
    low, high = (-500.0, 9e3) if case.tracking.refraction else (-30e3, 30e3)
    worst = int(np.argmax(np.maximum(low - heights, heights - high)))
    check(
        low <= heights[worst] <= high,
        "tracking.stations",
        f"{quoted(network.names[used[worst]])} is at an altitude of {heights[worst] / 1e3:.4g} km; "
        "check the unit of its coordinates",
    )

    for name, (least, most, unit) in {
        "range": (0.0, _HILL_RADIUS, 1.0),
        "range_rate": (-6e4, 6e4, 1.0),
        "azimuth": (-360.0, 720.0, np.pi / 180),
        "elevation": (-90.5, 90.5, np.pi / 180),
    }.items():
        values = tracking.readings.get(name, np.empty(0)) / unit
        if (wrong := (values <= least) | (values >= most)).any():
            row = wrong.argmax()
            check(
                False,
                "tracking.file",
                f"{name} is {values[row]:g} at {tracking.time[row]:g} s, which is impossible; "
                f"if it marks a gap, declare it as missing, or else {_ADVICE[name]}",
            )


def check_first_readings(check: Checks, problem: OrbitProblem, network: Network) -> None:
    """Set the first readings beside a two-body prediction, to name the usual slips."""
    days = (problem.tracking.time.max() - problem.start) / 86400
    if not check(
        days * 86400 <= _LONGEST_ARC,
        "initial.time",
        f"is {days:.0f} days before the tracking ends, and an arc may last "
        f"{_LONGEST_ARC / 86400:.0f}; are both on one clock?",
    ):
        return
    order = np.argsort(problem.tracking.time, kind="stable")
    first = problem.tracking.select(order[:_FIRST_ROWS])
    first = first.select(first.time - problem.start < 3600)  # two-body motion holds no longer
    if not len(first.time):
        return
    predicted = _predict(problem, first)

    # A generous bound on how far the prediction may honestly be from the satellite.
    lead = first.time - problem.start
    position, velocity = np.sqrt(np.diag(problem.initial_cov).reshape(2, 3).sum(axis=1))
    unknown = 0.03 + 3 * (problem.acceleration_std or 0.0)
    drift = 5 * position + 10 * velocity * lead + unknown * lead**2
    angle = drift / predicted["range"] + 0.02
    allowed = {"range": drift, "range_rate": 5 * velocity + 2 * unknown * lead + 1e4 * angle}

    depth = np.median(predicted["elevation"] + angle)
    check(
        depth > np.radians(-10),
        "initial",
        f"puts the satellite {-np.degrees(np.median(predicted['elevation'])):.0f} deg below the "
        f"horizon of the first stations, such as {quoted(network.names[first.station[0]])}; "
        "check initial.frame, initial.time and the stations' longitudes",
    )
    for name, values in first.readings.items():
        bias = np.array(problem.station_biases(name))[:, first.station]
        values = values - bias[0]
        given, expected = np.isfinite(values), predicted[name]
        slack = allowed.get(name, angle) + 5 * (problem.noise[name] + bias[1])
        if not given.any() or np.median((_miss(name, values, expected) - slack)[given]) <= 0:
            continue
        plain = np.median(_miss(name, values, expected)[given])
        slips = [
            words
            for factor, words in _SLIPS.items()
            if np.median(_miss(name, values / factor, expected)[given]) < 0.05 * plain
        ]
        if slips:
            predicts = f"the first values of {name} {slips[0]} what the initial state predicts"
            check(False, "tracking.file", f"{predicts}; {_ADVICE[name]}")
        else:
            check(
                plain < 10 * np.median(slack[given]),
                "initial",
                f"misses the first values of {name} by {plain / Unit(UNITS[name]).size:.3g} "
                f"{UNITS[name]}, far more than its sigmas allow; check its signs, frame and time "
                "and any station biases, or widen the sigmas",
            )


def check_rates(check: Checks, tracking: Tracking) -> None:
    """A station's ranges must change as its range rates say, whatever the orbit."""
    if not {"range", "range_rate"} <= set(tracking.readings):
        return
    rows = pd.DataFrame({"station": tracking.station, "time": tracking.time, **tracking.readings})
    both = rows.groupby(["station", "time"]).first().dropna(subset=["range", "range_rate"])
    both = both.reset_index()
    earlier = both.groupby("station").shift()
    expected = (both["time"] - earlier["time"]) * (both["range_rate"] + earlier["range_rate"]) / 2
    ratios = ((both["range"] - earlier["range"]) / expected[expected != 0]).dropna()
    if len(ratios) < 10:
        return
    low, ratio, high = ratios.quantile([0.1, 0.5, 0.9])
    # Noisy or sparse readings scatter the ratios. Only a steady one shows a mistake.
    check(
        0.8 < ratio < 1.25 or high - low >= 0.2 * abs(ratio),
        "tracking.file",
        f"the ranges change {ratio:.3g} times as fast as the range rates say; check the units of "
        "time, range and range_rate, and that range_rate is positive when receding",
    )


def _miss(name: str, values: np.ndarray, expected: np.ndarray) -> np.ndarray:
    difference = values - expected
    return np.abs((difference + np.pi) % (2 * np.pi) - np.pi if name == "azimuth" else difference)


def _predict(problem: OrbitProblem, rows: Tracking) -> dict[str, np.ndarray]:
    def two_body(_: float, state: np.ndarray) -> np.ndarray:
        return np.append(state[3:], -state[:3] / np.linalg.norm(state[:3]) ** 3 * EARTH.gm)

    # SciPy, because compiling an integrator would take longer than this whole check.
    span = (problem.start, rows.time.max() + 1)
    path = solve_ivp(two_body, span, problem.initial, rtol=1e-8, dense_output=True).sol
    count = len(rows.time)
    seen = track_orbit(
        path(rows.time).T,
        rows.time,
        problem.stations[rows.station],
        observables=tuple(_ADVICE),
        elevation_mask=-np.pi,
        epoch=problem.epoch,
        light_time=problem.light_time,
        refraction=problem.refraction,
    )
    return {name: values.reshape(count, count).diagonal() for name, values in seen.readings.items()}
