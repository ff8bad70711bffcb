"""From a case to the problem that the orbit system solves."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrecon.cases.orbit._checks import check_first_readings, check_inputs, check_rates
from jaxrecon.cases.orbit._clock import CaseClock
from jaxrecon.cases.orbit._ephemeris import ephemeris_states, reference_states
from jaxrecon.cases.orbit._schema import Dynamics, OrbitCase
from jaxrecon.cases.orbit._tracking import Network, read_network, read_tracking
from jaxrecon.io import Column, InputError, file_format
from jaxrecon.io.schema import Checks
from jaxrecon.physics import earth, timescales
from jaxrecon.physics.gravity import MAX_DEGREE, GravityField, Mascon, egm2008
from jaxrecon.systems.orbit import OrbitProblem, Tracking

_BUILT_IN = {"two-body": (0, 0), "j2": (2, 0), "zonal": (4, 0), "tesseral": (4, 4)}


@dataclass(frozen=True)
class Setup:
    problem: OrbitProblem
    network: Network
    clock: CaseClock
    frame: earth.OrbitFrame  # of the output
    satellite: str | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()


def set_up(case: OrbitCase) -> Setup:
    network = read_network(case)
    file = read_tracking(case, network)
    tracking, clock, warnings = file.tracking, file.clock, list(file.warnings)
    readings = {
        name: np.where(case.keys_for(name).left_out(tracking.time), np.nan, values)
        for name, values in tracking.readings.items()
    }
    if not (given := np.isfinite([*readings.values()]).any(axis=0)).any():
        raise InputError("leave_out: leaves no tracking")
    tracking = tracking._replace(readings=readings).select(np.flatnonzero(given))
    if case.tracking.round_trip:
        tracking = _halved(tracking)
    start = float(tracking.time.min())
    if (moment := case.initial.time) is not None:
        start = float(
            clock.seconds(moment.seconds, moment.dated, f"{case.path.name}: initial.time")
        )
    early = tracking.time < start
    noise = {name: getattr(case.tracking, f"{name}_noise") for name in tracking.readings}

    with Checks(case) as check:
        undated = "needs a date; give the date of time zero as epoch under [clock]"
        for key, needs_date in (
            ("dynamics.third_bodies", bool(case.dynamics.third_bodies)),
            ("initial.frame", case.initial.frame == "eme2000"),
            ("output.frame", case.output.frame == "eme2000"),
        ):
            check(clock.epoch is not None or not needs_date, key, undated)
        for name, sigma in noise.items():
            check(sigma is not None, f"tracking.{name}_noise", f"is needed, as the file has {name}")
        check(not early.all(), "initial.time", "is later than all the tracking")
        initial, cov, frame = _initial_state(case, clock, start)
        check_inputs(check, case, initial, network, tracking)

    if early.any():
        warnings.append(f"{early.sum()} rows of tracking before initial.time were left out.")
    if clock.epoch is not None:
        ends = timescales.after(clock.epoch, [start, tracking.time.max()])
        if not earth.orientation_is_tabulated(ends):
            warnings.append(
                "The arc lies outside the IERS table of UT1 and polar motion, so Earth-fixed and "
                "inertial frames may be 2 km apart in low orbit. Upgrade astropy-iers-data."
            )
    problem = OrbitProblem(
        initial=initial,
        initial_cov=cov,
        start=start,
        epoch=clock.epoch,
        stations=network.position,
        tracking=tracking.select(~early),
        noise=noise,
        biases=network.biases,
        light_time=file.light_time,
        refraction=case.tracking.refraction,
        gravity=_gravity(case.dynamics),
        third_bodies=tuple(dict.fromkeys(case.dynamics.third_bodies)),
        symmetry=case.unmodelled.symmetry,
        acceleration_std=case.unmodelled.acceleration_uncertainty,
        acceleration_rate_std=case.unmodelled.acceleration_rate_uncertainty,
    )
    with Checks(case) as check:
        check_rates(check, problem.tracking)
        check_first_readings(check, problem, network)
    frame = case.output.frame or frame
    if case.reference is not None:  # a fault in this file must not wait until after the run
        reference_states(case.reference, frame, clock, np.array([start]))
    return Setup(problem, network, clock, frame, file.satellite, tuple(warnings))


def _halved(tracking: Tracking) -> Tracking:
    readings = tracking.readings.items()
    return tracking._replace(
        readings={
            name: values / 2 if name.startswith("range") else values for name, values in readings
        }
    )


def _initial_state(
    case: OrbitCase, clock: CaseClock, start: float
) -> tuple[np.ndarray, np.ndarray, earth.OrbitFrame]:
    """The inertial state, its covariance, and the frame in which the case states them."""
    given = case.initial
    parts = [*(given.position or ()), *(given.velocity or ())]
    sigma = np.repeat([given.position_uncertainty or 0.0, given.velocity_uncertainty or 0.0], 3)
    frame = given.frame or "inertial"
    if given.file is not None:
        (state,), in_file = ephemeris_states(
            given.file, given.satellite, clock, np.array([start]), case.origin.notes.setdefault
        )
        frame = given.frame or in_file
        if np.isnan(state).any():
            raise InputError(
                f"{given.file.name}: has no useable state at the initial time, nor enough close "
                "states around it to interpolate; set initial.time to one of its dates"
            )
    if frame == "eme2000" and clock.epoch is None:
        frame = "inertial"  # already reported; go on, to find any other mistakes
    to_inertial = np.linalg.inv(earth.frame_transform(frame, start, clock.epoch))
    if parts:
        values, stated = np.array(parts).T
        state, sigma = to_inertial @ values, sigma + stated
    return state, (to_inertial * sigma**2) @ to_inertial.T, frame


def _gravity(dynamics: Dynamics) -> GravityField:
    mascons = tuple(
        Mascon(np.asarray(m.gm), earth.geodetic_to_fixed(m.latitude, m.longitude, -m.depth))
        for m in dynamics.mascons
    )
    if dynamics.harmonics is None:
        return replace(egm2008(*_BUILT_IN[dynamics.gravity or "tesseral"]), mascons=mascons)
    if file_format(path := dynamics.harmonics.file.path) == "icgem":
        raise InputError(
            f"{path.name}: a case does not take an ICGEM file; read it with "
            "jaxrecon.io.icgem.read_icgem, and save its degree, order, c and s as a table"
        )
    table = dynamics.harmonics.file.read(
        {key: Column("", gaps=False) for key in ("degree", "order", "c", "s")}
    )
    terms: dict[tuple[int, int], tuple[float, float]] = {}
    for row, (n, m, c, s) in enumerate(
        zip(*map(table.get, ("degree", "order", "c", "s")), strict=True)
    ):
        if (n, m, c) == (0, 0, 1):
            continue  # the central term, which the field always has
        if n % 1 or m % 1 or not (1 <= n <= MAX_DEGREE and 0 <= m <= n):
            mistake = f"degree must be 1 to {MAX_DEGREE}, and order 0 to the degree"
        elif (n, m) == (2, 0) and abs(c / -4.8417e-4 - 1) > 0.01:
            mistake = f"c is {c:g}, but the Earth's is -4.8417e-4; give fully normalised values"
        elif terms.setdefault((int(n), int(m)), (c, s)) != (c, s):
            mistake = "this degree and order are given twice"
        else:
            continue
        raise InputError(f"{table.where(row)}: {mistake}")
    return GravityField.from_coefficients(
        dynamics.harmonics.gm, dynamics.harmonics.radius, terms, mascons=mascons
    )
