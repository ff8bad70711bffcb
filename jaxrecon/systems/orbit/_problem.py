"""What an orbit determination is given: an initial state, tracking, and the forces it knows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxrecon.physics.earth import THIRD_BODY_GM
from jaxrecon.physics.gravity import GravityField, egm2008
from jaxrecon.physics.planets import EARTH
from jaxrecon.physics.tracking import LightTime, Observation

Symmetry = Literal["identity", "radial", "orbital"]

OBSERVABLES = Observation._fields


class Tracking(NamedTuple):
    """Readings in any order, a row for each time and station.

    Attributes:
        time: of reception.
        station: an index into the problem's stations.
        readings: any of "range", "range_rate", "azimuth" and "elevation"; NaN where missing.
        count_time: the span, centred on `time`, over which each range rate is a mean.
    """

    time: Float[np.ndarray, " rows"]
    station: Int[np.ndarray, " rows"]
    readings: Mapping[str, Float[np.ndarray, " rows"]]
    count_time: Float[np.ndarray, " rows"] | None = None

    def select(self, rows: np.ndarray) -> "Tracking":
        """The rows picked by a boolean mask or by indices."""
        return Tracking(
            self.time[rows],
            self.station[rows],
            {name: values[rows] for name, values in self.readings.items()},
            None if self.count_time is None else self.count_time[rows],
        )

    def __repr__(self) -> str:
        stations = len(np.unique(self.station))
        return f"{len(self.time)} rows of {', '.join(self.readings)} from {stations} stations"


class Bias(NamedTuple):
    """What the stations add to a reading: one number, or one each. A sigma has it estimated."""

    mean: ArrayLike = 0.0
    std: ArrayLike = 0.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OrbitProblem:
    """An Earth satellite's tracking and all that is known beforehand, in SI units and radians.

    Attributes:
        initial, initial_cov: inertial position and velocity at `start`, stacked.
        stations: Earth-fixed positions.
        noise: one sigma for each kind of reading in `tracking`.
        epoch: the TAI instant at which time is zero. It makes the inertial frame the GCRF;
            without it, that frame is the Earth-fixed one of time zero.
        third_bodies: "sun" and "moon"; they need an epoch.
        symmetry: the matrix S through which the estimated acceleration u acts. "radial" is
            eq 28 of Jazwinski and Hipkins (1973); "orbital" has radial, along-track and
            cross-track axes.
        acceleration_std, acceleration_rate_std: the expected size of u and of its rate. By
            default they follow from the orbit and from what `gravity` leaves out.
    """

    initial: Float[np.ndarray, "6"]
    initial_cov: Float[np.ndarray, "6 6"]
    stations: Float[np.ndarray, "stations 3"]
    tracking: Tracking
    noise: Mapping[str, float]
    start: float = 0.0
    epoch: np.datetime64 | None = None
    gravity: GravityField = field(default_factory=lambda: egm2008(0))
    third_bodies: tuple[str, ...] = ()
    light_time: LightTime = "none"
    refraction: bool = False
    biases: Mapping[str, Bias] = field(default_factory=dict)
    symmetry: Symmetry = "identity"
    acceleration_std: float | None = None
    acceleration_rate_std: float | None = None

    def __post_init__(self) -> None:
        time, station, readings, _ = self.tracking
        rows = (len(time),)
        shapes = {
            "initial": (self.initial, (6,)),
            "initial_cov": (self.initial_cov, (6, 6)),
            "stations": (self.stations, (len(self.stations), 3)),
            "tracking.station": (station, rows),
        } | {f"tracking.readings[{name!r}]": (values, rows) for name, values in readings.items()}
        for name, (value, shape) in shapes.items():
            if np.shape(value) != shape:
                raise ValueError(f"{name} must have shape {shape}, not {np.shape(value)}")
        for name in (*readings, *self.biases):
            if name not in OBSERVABLES:
                raise ValueError(f"{name!r} is not a reading; use {', '.join(OBSERVABLES)}")
        if lacking := [name for name in readings if name not in self.noise]:
            raise ValueError(f"noise needs a sigma for {', '.join(lacking)}")
        if not (len(time) and readings):
            raise ValueError("tracking has no readings")
        if not np.all(time >= self.start):
            raise ValueError(f"tracking begins at {np.min(time)} s, before start = {self.start} s")
        if not np.all((station >= 0) & (station < len(self.stations))):
            raise ValueError(f"tracking.station must index the {len(self.stations)} stations")
        for name, choices in (("symmetry", Symmetry), ("light_time", LightTime)):
            if (given := getattr(self, name)) not in get_args(choices):
                raise ValueError(f"{name} must be one of {get_args(choices)}, not {given!r}")
        if self.third_bodies and self.epoch is None:
            raise ValueError("third_bodies need an epoch, to place the Sun and the Moon")
        if unknown := set(self.third_bodies) - set(THIRD_BODY_GM):
            raise ValueError(f"a third body is 'sun' or 'moon', not {unknown.pop()!r}")

    def __repr__(self) -> str:
        span = np.max(self.tracking.time) - self.start
        return f"Orbit problem: {self.tracking} over {span:.6g} s"

    def station_biases(self, observable: str) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean and sigma of every station's bias in one kind of reading."""
        bias = self.biases.get(observable, Bias())
        mean, std = (np.broadcast_to(np.asarray(part, float), len(self.stations)) for part in bias)
        return mean, std


class Scales(NamedTuple):
    """Orders of magnitude that the initial orbit implies. They hold at perigee."""

    radius: float
    frequency: float
    acceleration: float
    acceleration_rate: float


def scales(problem: OrbitProblem) -> Scales:
    gm, surface, j2 = np.array([EARTH.gm, EARTH.equatorial_radius, EARTH.j2])
    radius = max(perigee_radius(problem.initial), float(surface))
    frequency = float(np.sqrt(gm / radius**3))
    acceleration = problem.acceleration_std
    if acceleration is None:
        # Two-body gravity leaves out J2, and any other field terms a hundred times smaller. The
        # floor stands for the Sun, the Moon and drag.
        omitted = 2e-5 if problem.gravity.degree >= 2 else 3 * j2
        acceleration = max(float(omitted * gm * surface**2 / radius**4), 1e-5)
    rate = problem.acceleration_rate_std
    return Scales(
        radius, frequency, acceleration, frequency * acceleration if rate is None else rate
    )


def perigee_radius(state: Float[np.ndarray, "6"]) -> float:
    """Of the two-body orbit through an inertial state."""
    position, velocity = state[:3], state[3:]
    momentum = np.cross(position, velocity)
    eccentricity = np.cross(velocity, momentum) / EARTH.gm - position / np.linalg.norm(position)
    return float(momentum @ momentum / EARTH.gm / (1 + np.linalg.norm(eccentricity)))
