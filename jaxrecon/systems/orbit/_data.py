"""Tracking rows packed into the filter's steps.

A step costs as much for an empty channel as for a full one, so stations do not get channels of
their own. The stations that report at one time fill a few slots, and the inputs say which.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrecon.model import Data
from jaxrecon.physics import earth
from jaxrecon.physics.tracking import Site
from jaxrecon.systems.orbit._problem import OrbitProblem, Tracking, scales

MAX_STEPS = 2_000_000

# One substep covers at most this angle of the orbit at perigee: 20 s in low orbit.
_ARC_PER_STEP = 0.02
_MOST_SUBSTEPS = 8


class Inputs(NamedTuple):
    """A step's row of `Data.inputs`: all that depends on time alone."""

    time: Float[np.ndarray, "*steps"]
    to_fixed: Float[np.ndarray, "*steps 3 3"]
    bodies: dict[str, Float[np.ndarray, "*steps 2 3"]]
    station: Int[np.ndarray, "*steps slots"]
    site: Site
    count_time: Float[np.ndarray, "*steps slots"] | None


def orbit_data(problem: OrbitProblem) -> Data:
    """The problem's tracking as `Data`, with readings of shape (steps, slots).

    The steps are `start`, every time with a reading, and enough more to cross the gaps.
    """
    tracking = problem.tracking
    time, _ = time_grid(problem)
    place = slot_of_rows(tracking, time)
    shape = (len(time), place[1].max() + 1)

    def packed(name: str, values: np.ndarray) -> np.ndarray:
        given = ~np.isnan(values)
        table = np.full(shape, np.nan)
        table[place[0][given], place[1][given]] = values[given]
        if (clash := given & (table[place] != values)).any():
            row = np.argmax(clash)
            raise ValueError(
                f"station {tracking.station[row]} has two different values of {name} "
                f"at {tracking.time[row]} s"
            )
        return table

    # An empty slot looks through some station that is in use, so that its geometry is finite.
    station = np.full(shape, tracking.station[0])
    station[place] = tracking.station
    count_time = None
    if tracking.count_time is not None and "range_rate" in tracking.readings:
        counted = np.where(np.isnan(tracking.readings["range_rate"]), np.nan, tracking.count_time)
        count_time = np.nan_to_num(packed("count_time", counted))

    attitude = earth.orientation(time, problem.epoch)
    bodies = {
        body: earth.third_body_state(body, time, problem.epoch)
        for body in problem.third_bodies
        if problem.epoch is not None
    }
    site = sites(problem.stations[station], attitude)
    return Data(
        time,
        {name: packed(name, values) for name, values in tracking.readings.items()},
        inputs=Inputs(time, attitude.to_fixed, bodies, station, site, count_time),
    )


def sites(position: Float[np.ndarray, "steps slots 3"], attitude: earth.Orientation) -> Site:
    """Earth-fixed stations as the inertial frame sees them at each step."""
    return Site(
        position=position @ attitude.to_fixed,
        axes=earth.east_north_up(position) @ attitude.to_fixed[:, None],
        spin=np.broadcast_to(attitude.spin[:, None], position.shape),
        height=earth.height(position),
    )


def time_grid(problem: OrbitProblem) -> tuple[Float[np.ndarray, " steps"], int]:
    """The times of the steps, and the substeps that the longest needs."""
    time = np.unique(np.append(problem.tracking.time, problem.start)).astype(float)
    gaps = np.diff(time)
    if not len(gaps):
        return time, 1
    # Gaps are crossed at the tracking's own cadence, so that even sampling stays even.
    substep = _ARC_PER_STEP / scales(problem).frequency
    longest = np.clip(np.median(gaps), substep / 4, substep * _MOST_SUBSTEPS)
    pieces = np.maximum(np.rint(gaps / longest), 1)
    if pieces.sum() > MAX_STEPS:
        raise ValueError(
            f"the arc lasts {(time[-1] - time[0]) / 86400:.4g} days and would take more than "
            f"{MAX_STEPS:,} steps; check the initial time, or split the arc"
        )
    knots = np.append(0, np.cumsum(pieces))
    time = np.interp(np.arange(knots[-1] + 1), knots, time)
    return time, int(np.ceil(np.diff(time).max() / substep))


def slot_of_rows(
    tracking: Tracking, time: Float[np.ndarray, " steps"]
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """Each row's step and slot. Rows of one station at one time share a slot."""
    step = np.searchsorted(time, tracking.time)
    stations = tracking.station.max() + 1
    pairs, pair_of_row = np.unique(step * stations + tracking.station, return_inverse=True)
    return step, pair_of_row - np.searchsorted(pairs, step * stations)
