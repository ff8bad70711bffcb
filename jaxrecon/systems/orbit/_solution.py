"""An estimated orbit, read in any frame."""

from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from jaxrecon.estimation import Estimate
from jaxrecon.io._results import make_table
from jaxrecon.model import Data
from jaxrecon.physics.earth import OrbitFrame, frame_transform
from jaxrecon.studies import Fit
from jaxrecon.systems.orbit._dynamics import symmetry_matrix
from jaxrecon.systems.orbit._problem import Bias, OrbitProblem, Symmetry
from jaxrecon.systems.orbit._simulation import predicted_readings

COMPONENTS = {"x": "m", "y": "m", "z": "m", "vx": "m/s", "vy": "m/s", "vz": "m/s"}


@dataclass(frozen=True, eq=False, repr=False)
class OrbitSolution:
    """An estimated orbit. `estimate` is the engine's own result, in the inertial frame."""

    problem: OrbitProblem
    data: Data
    method: str
    estimate: Estimate
    fit: Fit | None = None

    @property
    def time(self) -> Float[np.ndarray, " steps"]:
        return np.asarray(self.data.time)

    def states(
        self, frame: OrbitFrame = "inertial"
    ) -> tuple[Float[np.ndarray, "steps 6"], Float[np.ndarray, "steps 6 6"]]:
        """Position and velocity, stacked, and their covariance."""
        transform = frame_transform(frame, self.time, self.problem.epoch)
        mean, cov = self._marginal("position", "velocity")
        return np.matvec(transform, mean), transform @ cov @ transform.mT

    def acceleration(
        self, frame: OrbitFrame = "inertial"
    ) -> tuple[Float[np.ndarray, "steps 3"], Float[np.ndarray, "steps 3 3"]]:
        """The unmodelled acceleration S u along the axes of `frame`, and its covariance."""
        rotation = frame_transform(frame, self.time, self.problem.epoch)[:, :3, :3]
        rotation = rotation @ np.asarray(
            _symmetry_history(self.problem.symmetry, self.estimate.mean)
        )
        mean, cov = self._marginal("acceleration")
        return np.matvec(rotation, mean), rotation @ cov @ rotation.mT

    def biases(self) -> dict[str, Bias]:
        """Each station's estimated biases, given all the tracking."""
        mean, std = jax.device_get((self.estimate.mean, self.estimate.std))
        return {
            name: Bias(mean[f"{name}_bias"][-1], std[f"{name}_bias"][-1])
            for name in self.data.readings
            if f"{name}_bias" in mean
        }

    def residuals(self) -> pd.DataFrame:
        """Each reading less what the estimate says it should be, and the weight that it got."""
        predicted = predicted_readings(self.problem, self.data, self.states()[0])
        station = np.asarray(self.data.inputs.station)
        parts = []
        for name, readings in jax.device_get(self.data.readings).items():
            known = self.problem.station_biases(name)[0]
            bias = np.asarray(self.estimate.mean.get(f"{name}_bias", known))
            bias = np.broadcast_to(bias, (len(station), len(self.problem.stations)))
            residual = readings - predicted[name] - np.take_along_axis(bias, station, axis=1)
            if name == "azimuth":
                residual = (residual + np.pi) % (2 * np.pi) - np.pi
            given = np.nonzero(~np.isnan(readings))
            columns = {
                "time": self.time[given[0]],
                "station": station[given],
                "observable": name,
                "residual": residual[given],
                "weight": np.asarray(self.estimate.innovations[name].weight)[given],
            }
            parts.append(pd.DataFrame(columns))
        rows = pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)
        return rows.assign(rejected=rows["weight"] == 0)

    def to_xarray(self, frame: OrbitFrame = "inertial") -> xr.Dataset:
        """Position, velocity and the unmodelled acceleration, with their sigmas and units."""
        means, covs = zip(self.states(frame), self.acceleration(frame), strict=True)
        variances = np.hstack([np.diagonal(cov, axis1=1, axis2=2) for cov in covs])
        return orbit_table(self.time, np.hstack(means), np.sqrt(np.maximum(variances, 0.0)))

    def to_pandas(self, frame: OrbitFrame = "inertial") -> pd.DataFrame:
        """The same table, indexed by time."""
        return self.to_xarray(frame).to_dataframe()

    def _marginal(self, *leaves: str) -> tuple[np.ndarray, np.ndarray]:
        names = list(self.estimate.names)
        index = np.array([names.index(f"{leaf}[{axis}]") for leaf in leaves for axis in range(3)])
        mean = np.concatenate([self.estimate.mean[leaf] for leaf in leaves], axis=1)
        return mean, np.asarray(self.estimate.cov)[:, index[:, None], index]

    def __repr__(self) -> str:
        spread = np.sqrt(np.diagonal(self.states()[1], axis1=1, axis2=2).reshape(-1, 2, 3).sum(2))
        position, velocity = np.median(spread, axis=0)
        return (
            f"Orbit by the {self.method} method: {len(self.time)} steps over "
            f"{self.time[-1] - self.time[0]:.6g} s, median sigmas {position:.3g} m "
            f"and {velocity:.3g} m/s"
        )


def orbit_table(time: np.ndarray, *sources: Float[np.ndarray, "steps columns"]) -> xr.Dataset:
    """From values, and perhaps their sigmas: position and velocity, and perhaps acceleration."""
    units = COMPONENTS | dict.fromkeys(("ax", "ay", "az"), "m/s^2")
    columns = {
        name: (*(source[:, index] for source in sources), units[name])
        for index, name in enumerate(list(units)[: sources[0].shape[1]])
    }
    return make_table({"time": (time, "s")} | columns)


@eqx.filter_jit
def _symmetry_history(symmetry: Symmetry, states: dict[str, Array]) -> Float[Array, "steps 3 3"]:
    return jax.vmap(partial(symmetry_matrix, symmetry))(states["position"], states["velocity"])
