"""What the air data filter finds."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxrecon.estimation import Estimate
from jaxrecon.physics.aero_database import AERO_PARAMETERS
from jaxrecon.studies import Series, Solution, Trial
from jaxrecon.systems.airdata._faults import Faults
from jaxrecon.systems.airdata._sensors import UNITS

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Screened(Estimate):
    """An estimate that was made without the ports that failed."""

    faults: Faults = eqx.field(kw_only=True)
    fitted_pressures: Array = eqx.field(kw_only=True)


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
    units: ClassVar[Mapping[str, str]] = MappingProxyType(UNITS)
    # What a Monte Carlo run is judged on, and in what unit.
    scored: ClassVar[Mapping[str, str]] = MappingProxyType(
        {
            **dict.fromkeys(("density", "pressure", "dynamic_pressure", "mach"), "%"),
            "temperature": "K",
            **dict.fromkeys(("wind_north", "wind_east", "wind_down"), "m/s"),
            **dict.fromkeys(("alpha", "beta"), "deg"),
        }
    )

    @classmethod
    def of(cls, solution: Solution) -> Self:
        """From the solution of an `air_data_problem`."""
        found, series = solution.estimate, solution.series
        ports = (found.faults, found.fitted_pressures) if isinstance(found, Screened) else ()
        return cls(dict(series.mean), dict(series.std), found, *ports)

    @property
    def series(self) -> Series:
        return Series(self.estimate.time, self.mean, self.std, UNITS, self.estimate.status.ok)

    def against(self, truth: dict[str, Array]) -> Trial:
        """This run as a trial for `run_trials`, given true histories under the names of `mean`.

        Density, pressures and Mach number are scored in per cent, and angles in degrees.
        """
        return self.series.against(truth, self.scored)

    def to_xarray(self) -> "xr.Dataset":
        """Each history and its `_std` against time, in SI units and radians."""
        return self.series.to_xarray()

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
        lines = [repr(self.series)]
        if self.faults is not None and self.faults.excluded.any():
            lines.append(f"Excluded pressure columns: {np.flatnonzero(self.faults.excluded)}")
        if self.faults is not None and self.faults.unexplained:
            lines.append("The pressures disagree with the model.")
        return "\n".join(lines)
