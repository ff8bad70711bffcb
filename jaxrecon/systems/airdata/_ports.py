"""Flush pressure ports: where they are, what they should read, and how they err."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.aerodynamics import stagnation_coefficient
from jaxrecon.physics.planets import Scalar
from jaxrecon.physics.tables import GriddedTable
from jaxrecon.systems.airdata._database import check_grid, check_values

PerPort = Float[ArrayLike, "*#ports"]
DRIFT_TIME = 200.0  # s; Karlgaard states each random walk by its size after this long


def flow_angles(direction: Float[Array, "3"]) -> tuple[Array, Array]:
    """Angle of attack and sideslip of a unit air-relative velocity in body axes."""
    return jnp.arctan2(direction[2], direction[0]), jnp.arcsin(direction[1])


class NewtonianPressures(eqx.Module):
    """Modified Newtonian pressure (Lees 1955), which needs only the surface normal at each port.

    Attributes:
        cone: the angle from the nose axis, x, to the outward normal.
        clock: the normal's direction about that axis, from z (down) towards y (right).
        uncertainty: the relative sigma of each pressure coefficient.
    """

    cone: Float[ArrayLike, " ports"]
    clock: Float[ArrayLike, " ports"]
    uncertainty: Scalar = 0.05

    def __call__(
        self, direction: Float[Array, "3"], mach: Scalar, heat_capacity_ratio: Scalar
    ) -> Float[Array, " ports"]:
        cone, clock = jnp.asarray(self.cone), jnp.asarray(self.clock)
        across = direction[1] * jnp.sin(clock) + direction[2] * jnp.cos(clock)
        incidence = direction[0] * jnp.cos(cone) + across * jnp.sin(cone)
        return stagnation_coefficient(mach, heat_capacity_ratio) * jnp.maximum(incidence, 0) ** 2


class PressureTable(eqx.Module):
    """Each port's pressure coefficient, (p - p_static) / q, from computation or a wind tunnel.

    Args:
        mach, alpha, beta: the rising points of the grid. The spline runs in 1 / Mach.
        coefficients: shaped (mach, alpha, beta, ports).
        uncertainty: the relative sigma of each coefficient.
    """

    spline: GriddedTable
    uncertainty: Scalar

    def __init__(
        self,
        mach: ArrayLike,
        alpha: ArrayLike,
        beta: ArrayLike,
        coefficients: ArrayLike,
        uncertainty: Scalar = 0.005,
    ) -> None:
        grids = [check_grid("mach", mach), check_grid("alpha", alpha), check_grid("beta", beta)]
        if grids[0][0] <= 0:
            raise ValueError(f"mach must be positive, not {grids[0][0]}")
        shape = (*(grid.size for grid in grids), np.shape(coefficients)[-1])
        values = check_values("coefficients", coefficients, shape)
        self.spline = GriddedTable([1 / grids[0], *grids[1:]], values, degree=3)
        self.uncertainty = uncertainty

    def __call__(
        self, direction: Float[Array, "3"], mach: Scalar, heat_capacity_ratio: Scalar
    ) -> Float[Array, " ports"]:
        return self.spline(1 / mach, *flow_angles(direction))

    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of each axis, beyond which the table is held constant."""
        slowness, alpha, beta = ((float(b[0]), float(b[-1])) for b in self.spline.breaks)
        return {"mach": (1 / slowness[1], 1 / slowness[0]), "alpha": alpha, "beta": beta}


class Ports(eqx.Module):
    """The pressure transducers. Each figure is one sigma, for all ports or one for each.

    The defaults are Karlgaard's (section III.B), who quotes three sigma.

    Attributes:
        names: in the order of the readings' columns.
        distribution: what each port should read. Its error is taken to change slowly over the
            flight, with half of its variance shared by all ports.
        noise: of one reading.
        full_scale: a reading within 0.5% of this, or above it, is saturated and is not used.
        bias_std, scale_std: of the errors at the first time, in pascals and as a fraction.
        bias_drift, scale_drift: how far each wanders in 200 s, as a random walk.
    """

    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    distribution: NewtonianPressures | PressureTable
    noise: PerPort
    full_scale: PerPort = np.inf
    bias_std: PerPort = 1 / 3
    bias_drift: PerPort = 25 / 3
    scale_std: PerPort = 1e-3 / 3
    scale_drift: PerPort = 1e-4 / 3

    def __check_init__(self) -> None:
        count = len(self.names)
        if isinstance(self.distribution, PressureTable):
            modelled = {self.distribution.spline.coefficients.shape[-1]}
        else:
            modelled = {np.size(self.distribution.cone), np.size(self.distribution.clock)}
        if modelled != {count}:
            raise ValueError(f"{count} ports are named, but the distribution has {modelled}")
        for field in ("noise", "full_scale", "bias_std", "bias_drift", "scale_std", "scale_drift"):
            if np.shape(getattr(self, field)) not in ((), (count,)):
                raise ValueError(f"{field} must be one number, or one for each of {count} ports")

    def saturated(self, readings: Float[ArrayLike, "steps ports"]) -> Array:
        return jnp.asarray(readings) >= 0.995 * jnp.asarray(self.full_scale)

    def spikes(self, readings: Float[ArrayLike, "steps ports"]) -> Array:
        """Lone readings that stand far above or below both of their neighbours."""
        padded = jnp.pad(readings, ((2, 2), (0, 0)), constant_values=jnp.nan)
        changes = jnp.diff(padded, axis=0)
        before, rise, fall, after = changes[:-3], changes[1:-2], -changes[2:-1], changes[3:]
        usual = 8 * jnp.asarray(self.noise) + 2 * jnp.fmax(jnp.abs(before), jnp.abs(after))
        return (rise * fall > 0) & (jnp.minimum(jnp.abs(rise), jnp.abs(fall)) > usual)

    def usable(self, readings: Float[Array, "steps ports"]) -> Float[Array, "steps ports"]:
        """The readings, with NaN for those that are saturated or spikes."""
        return jnp.where(self.saturated(readings) | self.spikes(readings), jnp.nan, readings)
