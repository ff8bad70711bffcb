"""What a fit says of the atmosphere."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrecon.estimation import Estimate
from jaxrecon.studies import Series, Solution
from jaxrecon.systems.thermosphere._atmosphere import Thermosphere
from jaxrecon.systems.thermosphere._model import (
    SENSOR,
    air_at,
    final_state,
    fitted,
    misfit,
    pass_of,
    reading_of,
)
from jaxrecon.systems.thermosphere._passes import Column, Pass, each_pass, is_concrete

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_KM = 1e3
_LEVELS = 256  # altitudes are padded to a multiple of this, so that profiles share one program


class DensityProfile(NamedTuple):
    """The smooth profile, with one sigma.

    The temperature is that which explains the density's scale height at the stated molar mass
    and gravity. Where those change with altitude it is an effective one.
    """

    density: Float[Array, "*passes levels"]
    density_std: Float[Array, "*passes levels"]
    temperature: Float[Array, "*passes levels"]
    temperature_std: Float[Array, "*passes levels"]

    def along(self, altitude: ArrayLike, ok: ArrayLike = True, **flags: Any) -> Series:
        """As a series, at the altitudes that it was asked for."""
        mean = {"density": self.density, "temperature": self.temperature, **flags}
        std = {"density": self.density_std, "temperature": self.temperature_std}
        units = {"altitude": "m", "density": "kg/m^3", "temperature": "K"}
        return Series(altitude, mean, std, units | dict.fromkeys(flags, ""), ok, "altitude")


class PassFit(eqx.Module):
    """The fit of one pass, or of a batch; `fit[i]` is then that of pass i.

    Attributes:
        estimate: The engine's result, for `diagnose`, the innovations and the status.
    """

    atmosphere: Thermosphere
    readings: Pass
    estimate: Estimate
    # A `misfit` beyond this is not merely a few outliers.
    large_misfit: ClassVar[float] = 1.7

    @classmethod
    def of(cls, solution: Solution) -> "PassFit":
        """From the solution of a `pass_problem`."""
        model, data = solution.problem.model, solution.problem.data
        return cls(reading_of(model).atmosphere, pass_of(model, data), solution.estimate)

    def __getitem__(self, index: int) -> "PassFit":
        if self.readings.time.ndim == 1:
            raise TypeError("this is the fit of one pass, not of a batch")
        range(len(self.readings.time))[index]  # JAX would clamp an index that is out of range
        parts = jax.tree.map(lambda leaf: leaf[index], (self.readings, self.estimate))
        return PassFit(self.atmosphere, *parts)

    @property
    def rejected(self) -> Bool[Array, "*passes readings"]:
        """Which readings were set aside as outliers."""
        return self.estimate.innovations[SENSOR].weight == 0

    def profile(self, altitude: Float[ArrayLike, " levels"]) -> DensityProfile:
        """Density and temperature at any altitudes, from all the readings."""
        altitude = jnp.atleast_1d(jnp.asarray(altitude, float))
        padded = jnp.pad(altitude, (0, -altitude.size % _LEVELS), "edge")
        found = each_pass(_profile, (self.atmosphere, padded), self.readings, self.estimate)
        return DensityProfile(*found[..., : altitude.size].swapaxes(0, -2))

    def fitted(self) -> tuple[Column, Column]:
        """The readings that the smooth profile implies, and the scatter expected about them."""
        found = self._agreement()
        return found.fitted, found.scatter

    def misfit(self) -> Float[Array, "*passes"]:
        """The strong readings' scatter about the profile, as a multiple of that expected."""
        return self._agreement().misfit

    def sensed_range(self) -> tuple[Float[Array, "*passes"], Float[Array, "*passes"]]:
        """The lowest and highest altitudes at which drag is above a reading's noise."""
        found = self._agreement()
        return found.lowest, found.highest

    def to_xarray(self) -> "xr.Dataset":
        """One pass's profile at every kilometre, from 10 km under its lowest reading to its top.

        A value that is smaller than its own sigma is NaN.
        """
        if self.readings.time.ndim != 1:
            raise ValueError("a table holds one pass, and this is a batch; pick one as fit[i]")
        flown = np.asarray(self.readings.altitude)[np.isfinite(self.readings.reading)] / _KM
        altitude = _KM * np.arange(np.floor(flown.min()) - 10, np.ceil(flown.max()) + 1)
        columns = np.array(self.profile(altitude)).reshape(2, 2, -1)
        known = np.where(columns[:, 1:] < columns[:, :1], columns, np.nan).reshape(4, -1)
        lowest, highest = map(float, self.sensed_range())
        outside = ~((altitude >= lowest) & (altitude <= highest))
        return DensityProfile(*known).along(altitude, extrapolated=outside.astype(np.int8)).table()

    def to_pandas(self) -> "pd.DataFrame":
        """The same table, indexed by altitude."""
        return self.to_xarray().to_dataframe()

    def __repr__(self) -> str:
        if not is_concrete(self.estimate.cov):
            return "PassFit(traced)"
        lines = [
            f"Fit of {self.readings!r}; {np.count_nonzero(self.rejected)} rejected",
            f"status: {self.estimate.status.message}",
        ]
        lowest, highest = self.sensed_range()
        if lowest.ndim == 0 and np.isfinite(lowest):
            ends = np.array([lowest, highest])
            lines += [
                f"  at {height / _KM:.1f} km: {density:.4g} +/- {density_std:.2g} kg/m^3, "
                f"{kelvin:.0f} +/- {kelvin_std:.0f} K"
                for height, density, density_std, kelvin, kelvin_std in np.transpose(
                    [ends, *self.profile(ends)]
                )
            ]
        return "\n".join(lines)

    def _agreement(self) -> "_Agreement":
        return each_pass(_agreement, self.atmosphere, self.readings, self.estimate)


@eqx.filter_jit
def _profile(
    shared: tuple[Thermosphere, Array], _: Pass, estimate: Estimate
) -> Float[Array, "4 levels"]:
    atmosphere, altitudes = shared
    final, unravel = ravel_pytree(jax.tree.map(lambda history: history[-1], estimate.mean))

    def air(flat: Array) -> Array:
        at = jax.vmap(lambda altitude: air_at(unravel(flat), altitude, atmosphere))
        return jnp.stack(at(altitudes))

    mean, jacobian = air(final), jax.jacfwd(air)(final)
    std = jnp.sqrt(jnp.sum(jacobian @ estimate.cov[-1] * jacobian, axis=-1))
    return jnp.stack([mean[0], std[0], mean[1], std[1]])


class _Agreement(NamedTuple):
    fitted: Column
    scatter: Column
    misfit: Array
    lowest: Array
    highest: Array


@eqx.filter_jit
def _agreement(atmosphere: Thermosphere, one: Pass, estimate: Estimate) -> _Agreement:
    x = final_state(estimate)
    expected = fitted(x, atmosphere, one, estimate)
    density, _ = jax.vmap(lambda altitude: air_at(x, altitude, atmosphere))(one.altitude)
    used = estimate.innovations[SENSOR].weight > 0
    sensed = jnp.where(used & (density * one.gain > one.reading_std), one.altitude, jnp.nan)
    strong, _ = misfit(one, *expected)
    return _Agreement(*expected, strong, jnp.nanmin(sensed), jnp.nanmax(sensed))
