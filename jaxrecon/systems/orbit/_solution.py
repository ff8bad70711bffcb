"""An estimated orbit, read in any frame."""

from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from jaxrecon.estimation import Estimate, fitted_readings
from jaxrecon.model import Data, Model
from jaxrecon.physics.earth import OrbitFrame, frame_transform
from jaxrecon.studies import Fit, Series
from jaxrecon.systems.orbit._dynamics import symmetry_matrix
from jaxrecon.systems.orbit._model import Method, orbit_model
from jaxrecon.systems.orbit._problem import Bias, OrbitProblem, Symmetry

_UNITS = {p + axis: unit for p, unit in (("", "m"), ("v", "m/s"), ("a", "m/s^2")) for axis in "xyz"}


@dataclass(frozen=True, eq=False, repr=False)
class OrbitSolution:
    """An estimated orbit. `estimate` is the engine's own result, in the inertial frame."""

    problem: OrbitProblem
    data: Data
    method: Method
    estimate: Estimate
    fit: Fit | None = None
    model: Model | None = None  # as it was solved, if that is not `orbit_model`'s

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
        errors = jax.device_get(self.estimate.errors)
        return {
            name: Bias(*(history[-1] for history in errors[f"{name}_bias"]))
            for name in self.data.readings
            if f"{name}_bias" in errors
        }

    def residuals(self) -> pd.DataFrame:
        """Each reading less what the estimate says it should be, and the weight that it got."""
        model = self.model or orbit_model(self.problem, self.method)[0]
        fitted = jax.device_get(fitted_readings(model, self.data, self.estimate))
        station, parts = np.asarray(self.data.inputs.station), []
        for name, readings in jax.device_get(self.data.readings).items():
            residual = readings - fitted[name]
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
        columns = np.hstack(means), np.sqrt(np.maximum(variances, 0.0))
        mean, std = (dict(zip(_UNITS, each.T, strict=True)) for each in columns)
        return Series(self.time, mean, std, _UNITS).table()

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


@eqx.filter_jit
def _symmetry_history(symmetry: Symmetry, states: dict[str, Array]) -> Float[Array, "steps 3 3"]:
    return jax.vmap(partial(symmetry_matrix, symmetry))(states["position"], states["velocity"])
