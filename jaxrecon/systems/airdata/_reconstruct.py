"""Screen the ports, then filter and smooth."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrecon.estimation import EKF, Cause, Estimate, filter, smooth
from jaxrecon.estimation._status import raise_failure
from jaxrecon.model import Data
from jaxrecon.model._arrays import check_precision
from jaxrecon.model._data import rows
from jaxrecon.model._free import resolve
from jaxrecon.studies import Trial
from jaxrecon.systems.airdata._database import AERO_PARAMETERS
from jaxrecon.systems.airdata._faults import Faults, screen, without_ports
from jaxrecon.systems.airdata._model import Method, Record, Setup, as_arrays, build
from jaxrecon.systems.airdata._sensors import UNITS, air_data

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ITERATED = EKF(iterations=2)
SCORED = {  # what a Monte Carlo run is judged on, and in what unit
    **dict.fromkeys(("density", "pressure", "dynamic_pressure", "mach"), "%"),
    "temperature": "K",
    **dict.fromkeys(("wind_north", "wind_east", "wind_down"), "m/s"),
    **dict.fromkeys(("alpha", "beta"), "deg"),
}


class Reconstruction(eqx.Module):
    """The smoothed air data of one flight.

    Attributes:
        mean, std: histories under the names of `air_data`.
        estimate: the smoother's own result, with the sensor errors and the innovations.
        faults: the ports that are `excluded`, the `time` of each alarm, and whether a misfit is
            left `unexplained`; None for `sads`.
        fitted_pressures: what each port should have read, excluded or not; None for `sads`.
    """

    mean: dict[str, Array]
    std: dict[str, Array]
    estimate: Estimate
    faults: Faults | None = None
    fitted_pressures: Array | None = None

    def against(self, truth: dict[str, Array]) -> Trial:
        """This run as a trial for `run_trials`, given true histories under the names of `mean`.

        Density, pressures and Mach number are scored in per cent, and angles in degrees.
        """
        scales = {
            name: 100 / truth[name] if unit == "%" else 180 / np.pi if unit == "deg" else 1.0
            for name, unit in SCORED.items()
        }
        mean, std, true = (
            {name: scale * histories[name] for name, scale in scales.items()}
            for histories in (self.mean, self.std, truth)
        )
        return Trial(mean, std, true, ok=self.estimate.status.ok)

    def to_xarray(self) -> "xr.Dataset":
        """Each history and its `_std` against time, in SI units and radians."""
        import xarray as xr

        time = np.asarray(self.estimate.time)
        variables = {
            name + suffix: ("time", np.asarray(histories[name]), {"units": unit})
            for name, unit in UNITS.items()
            for suffix, histories in (("", self.mean), ("_std", self.std))
        }
        return xr.Dataset(variables, {"time": ("time", time, {"units": "s"})})

    def to_pandas(self) -> "pd.DataFrame":
        """A column for each history and for its `_std`, indexed by time."""
        return self.to_xarray().to_dataframe()

    def aero_parameters(self) -> "pd.DataFrame":
        """Karlgaard's Table 2: each is 0 +/- 1 (three sigma) beforehand. Only `hybrid` moves it."""
        import pandas as pd

        if "aero" not in self.estimate.mean:
            raise ValueError("fads has no aerodynamic parameters; use hybrid")
        columns = {
            "estimate": np.asarray(self.estimate.mean["aero"][-1]),
            "three_sigma": 3 * np.asarray(self.estimate.std["aero"][-1]),
        }
        return pd.DataFrame(columns, index=pd.Index(AERO_PARAMETERS, name="parameter"))

    def __repr__(self) -> str:
        if self.estimate.status.traced:
            return f"Reconstruction of {', '.join(self.mean)}"
        lines = [f"Air data at {self.estimate.time.size} times. Median sigmas:"]
        for name, unit in UNITS.items():
            lines.append(f"  {name:<18}{np.median(self.std[name]):.3g} {unit}".removesuffix(" 1"))
        if self.faults is not None and self.faults.excluded.any():
            lines.append(f"Excluded pressure columns: {np.flatnonzero(self.faults.excluded)}")
        if self.faults is not None and self.faults.unexplained:
            lines.append("The pressures disagree with the model.")
        return "\n".join(lines)


def reconstruct(
    setup: Setup, record: Record, method: Method = "hybrid", *, throw: bool = True
) -> Reconstruction:
    """Run the iterated consider filter and smoother, without any port that has failed.

    It compiles itself, and works under `jit`. With `throw=False`, or under `jit`, a numerical
    failure is left in `estimate.status`.
    """
    check_precision((setup, record), "the setup or the record")
    result = _reconstruct(as_arrays(setup), record, method)
    if throw:
        raise_failure(result.estimate.status)
    return result


@eqx.filter_jit
def _reconstruct(setup: Setup, record: Record, method: Method) -> Reconstruction:
    model, data = build(setup, record, method)
    faults, solved, fitted = None, None, None
    if "pressures" in data.readings:
        solving = dataclasses.replace(model, consider=())

        def solve(kept: Data) -> Estimate:
            estimate = filter(solving, kept, method=ITERATED, throw=False)
            return dataclasses.replace(estimate, cov=jnp.zeros(0))  # large, and not needed

        faults, solved = screen(solve, data, resolve(setup.ports))
        data = without_ports(data, faults.excluded)
    estimate = smooth(model, data, method=ITERATED, throw=False)
    if solved is not None:
        estimate = _with_scores_of(solved, estimate)
        measure = resolve(model.sensors["pressures"].measure)
        fitted = jax.vmap(measure)(estimate.mean, rows(data.time, data.inputs, float))
    return Reconstruction(*estimate.derive(air_data), estimate, faults, fitted)


def _with_scores_of(solved: Estimate, smoothed: Estimate) -> Estimate:
    """The smoother would repeat the screening's pass to get its innovations and its status."""
    status = solved.status
    lost = status.ok & jnp.isnan(smoothed.mean["log_density"][0])
    status = dataclasses.replace(
        status,
        code=jnp.where(lost, int(Cause.UPDATE_NOT_FINITE), status.code),
        step=jnp.where(lost, 0, status.step),
    )
    return dataclasses.replace(
        smoothed,
        innovations=solved.innovations,
        log_likelihood=solved.log_likelihood,
        step_log_likelihood=solved.step_log_likelihood,
        status=status,
    )
