"""Tests of physical sense: the readings against what the prior atmosphere leads one to expect."""

from collections.abc import Mapping

import numpy as np

from jaxrecon.cases.airdata._schema import AirDataCase
from jaxrecon.io.schema import Checks
from jaxrecon.systems.airdata import AirDataRecord, ImuSamples, Ports, PressureTable, Setup

Histories = Mapping[str, np.ndarray]

_LARGEST_RATIO = 4.0  # between a reading and its expectation; priors are better than this
_PRIOR_OVERHANG = 2e3  # m that the flight may leave the prior's table by
_MACH_INDEPENDENT = 10.0  # a table that reaches this serves all faster flight
_FLAT_READINGS = 8


def check_path(check: Checks, setup: Setup, record: AirDataRecord, air: Histories) -> bool:
    """Whether the navigation makes sense. If not, no other test does."""
    key, altitude = "navigation.file", air["altitude"]
    radius = float(setup.planet.equatorial_radius)
    if not check(
        (altitude > -0.02 * radius) & (altitude < radius),
        key,
        f"radius gives altitudes from {altitude.min() / 1e3:.4g} to {altitude.max() / 1e3:.4g} km; "
        "it must be the distance from the planet's centre, not the altitude",
    ):
        return False
    state, time = np.asarray(record.navigation.state), np.asarray(record.time)
    fallen, integrated = state[0, 0] - state[-1, 0], np.trapezoid(state[:, 5], time)
    travelled = np.abs(np.diff(state[:, 0])).sum()
    incidence = np.degrees(np.median(_total_alpha(air)))
    low, high = np.asarray(setup.prior.altitude)[[0, -1]]
    return all(
        [
            check(altitude[0] > altitude.min(), key, "the flight never descends"),
            check(
                abs(fallen - integrated) < 0.2 * travelled + 100,
                key,
                f"velocity_down adds up to a descent of {integrated / 1e3:.4g} km, but radius "
                f"falls by {fallen / 1e3:.4g} km: check its sign and the units",
            ),
            check(
                incidence < 60,
                key,
                f"the nose points {incidence:.0f} degrees away from the velocity: yaw, pitch and "
                "roll must turn north, east and down into x out of the nose, y right and z down",
            ),
            check(
                (altitude > low - _PRIOR_OVERHANG) & (altitude < high + _PRIOR_OVERHANG),
                "atmosphere.file",
                f"covers {low / 1e3:.4g} to {high / 1e3:.4g} km, but the flight "
                f"{altitude.min() / 1e3:.4g} to {altitude.max() / 1e3:.4g} km; extend it, or set "
                "navigation.start and navigation.until",
            ),
        ]
    )


def check_tables(check: Checks, setup: Setup, air: Histories) -> None:
    # The prior's wind and temperature are rough, so only a clear miss stops the run.
    for key, message in beyond_tables(setup, air, mach_slack=0.15, angle_slack=np.radians(3)):
        check(False, key, f"{message}; extend it, or set navigation.start and navigation.until")


def beyond_tables(
    setup: Setup, air: Histories, mach_slack: float, angle_slack: float
) -> list[tuple[str, str]]:
    """Each table that the flight leaves, and how."""
    limits = {}
    if setup.ports is not None and isinstance(setup.ports.distribution, PressureTable):
        limits["pressures.table"] = setup.ports.distribution.limits()
    if setup.vehicle is not None:
        limits["aerodynamics"] = setup.vehicle.aerodynamics.limits()
    flown, found = {**air, "total_alpha": _total_alpha(air)}, []
    for key, axes in limits.items():
        for name, (low, high) in axes.items():
            least, most = flown[name].min(), flown[name].max()
            if name == "mach":
                too_fast = high < _MACH_INDEPENDENT and most > high * (1 + mach_slack)
                leaves, scale, unit = too_fast or least < low * (1 - mach_slack), 1.0, ""
            else:
                leaves = least < low - angle_slack or most > high + angle_slack
                scale, unit = 180 / np.pi, " deg"
            if leaves:
                covered = f"{scale * low:.3g} to {scale * high:.3g}{unit}"
                needed = f"{scale * least:.3g} to {scale * most:.3g}{unit}"
                found.append((key, f"covers {name} from {covered}, but the flight {needed}"))
    return found


def check_imu(case: AirDataCase, imu: ImuSamples, time: np.ndarray, turning: np.ndarray) -> None:
    """No axis may be saturated, and the gyros must see the turns that the navigation reports."""
    ticks, rate = np.asarray(imu.time), np.asarray(imu.rate)
    seen = np.column_stack([np.interp(time, ticks, axis, np.nan, np.nan) for axis in rate.T])
    covered = np.isfinite(seen).all(axis=1)
    with Checks(case) as check:
        message = f"covers {covered.mean():.0%} of the flight; is it on the navigation's clock?"
        if not check(covered.mean() > 0.5, "imu.file", message):
            return
        during = (ticks >= time[0]) & (ticks <= time[-1])
        for name, samples in (("acceleration", np.asarray(imu.acceleration)), ("rate", rate)):
            for axis, column in zip("xyz", samples[during].T, strict=True):
                message = f"{name}_{axis} is saturated; leave those samples empty"
                check(not _is_clipped(column), "imu.file", message)
        # Local axes turn too, as the vehicle crosses the planet: a few milliradians a second.
        floor = 5e-3 + 3 * float(imu.rate_noise)
        miss, size = (np.sqrt(np.mean(v[covered] ** 2, axis=0)) for v in (seen - turning, turning))
        for axis, missed, turned in zip("xyz", miss, size, strict=True):
            check(
                missed < 0.7 * turned + floor,
                "imu.file",
                f"rate_{axis} is {np.degrees(missed):.3g} deg/s from the turning of the "
                f"navigation's attitude, itself {np.degrees(turned):.3g} deg/s (RMS): check the "
                "units, signs, axes and clocks of both",
            )


def check_readings(
    check: Checks, setup: Setup, record: AirDataRecord, expected: Histories
) -> list[str]:
    """Signs and sizes. Returns warnings."""
    warnings = []
    if record.loads is not None:
        ratio = _typical_ratio(np.asarray(record.loads.value[:, 0]), expected["loads"][:, 0])
        message = "acceleration_x must be negative under drag, as x points out of the nose"
        if check(not ratio < 0, "imu.file", message):
            check(
                1 / _LARGEST_RATIO < ratio < _LARGEST_RATIO,
                "imu.file",
                f"the axial force is {ratio:.3g} times what the prior atmosphere gives: check the "
                "units of acceleration, mass, diameter and density",
            )
        if missing := int(np.isnan(record.loads.value).any(axis=1).sum()):
            warnings.append(f"The IMU has no usable readings at {missing} of the filter's times.")
    if setup.ports is not None:
        readings = np.asarray(record.pressures)
        warnings += _check_ports(check, setup.ports, readings, expected["pressures"])
    return warnings


def _check_ports(
    check: Checks, ports: Ports, readings: np.ndarray, expected: np.ndarray
) -> list[str]:
    key, saturated = "pressures.file", np.asarray(ports.saturated(readings))
    usable = np.where(saturated, np.nan, readings)
    never = np.isnan(usable).all(axis=0)
    plausible = not np.any(never & (ports.full_scale < 0.01 * expected.max()))
    message = f"{never.sum()} of its {never.size} ports never read below full_scale"
    if not check(not never.all() and plausible, key, f"{message}: check the units of both"):
        return []
    # One port that is far off has failed, which is for the screening to find; most cannot have.
    ratio = np.nanmedian([_typical_ratio(*pair) for pair in zip(usable.T, expected.T, strict=True)])
    check(
        1 / _LARGEST_RATIO < ratio < _LARGEST_RATIO,
        key,
        f"the pressures are {ratio:.3g} times what the prior atmosphere gives: check the units "
        "of pressure and density, and that the pressures are absolute",
    )
    warnings = []
    spikes = np.asarray(ports.spikes(readings)).sum(axis=0)
    for name, column, should, count in zip(ports.names, usable.T, expected.T, spikes, strict=True):
        if np.isnan(column).all():
            warnings.append(f"Port {name} has no usable readings.")
            continue
        top = np.nanmax(column)
        flat = np.flatnonzero(column == top)
        returns = np.any(column[flat[-1] :] < 0.9 * top)
        check(
            not (returns and flat.size >= _FLAT_READINGS and np.ptp(should[flat]) > 0.1 * top),
            key,
            f"port {name} saturates at {top:.6g} Pa; give that as its full_scale",
        )
        if count:
            warnings.append(f"Port {name} has {count} lone spike(s), which are left out.")
    return warnings


def _is_clipped(samples: np.ndarray) -> bool:
    """Whether samples pile up at their largest size, far beyond what rounding a peak would give."""
    _, counts = np.unique(np.abs(samples[np.isfinite(samples)]), return_counts=True)
    return counts.size > 2 and counts[-1] > max(0.01 * samples.size, 5 * counts[-2], _FLAT_READINGS)


def _typical_ratio(readings: np.ndarray, expected: np.ndarray) -> float:
    """The median ratio, over the stronger half of the readings; NaN if there are none."""
    present = np.isfinite(readings)
    if not present.any():
        return np.nan
    strong = present & (np.abs(expected) >= np.median(np.abs(expected[present])))
    return float(np.median(readings[strong] / expected[strong]))


def _total_alpha(air: Histories) -> np.ndarray:
    return np.arccos(np.cos(air["alpha"]) * np.cos(air["beta"]))
