"""The axial force coefficient of an entry vehicle, from a table or from its shape.

A model is called with a `Flow` and returns C_A. Its `errors` are the ways in which it may be
wrong, each as the relative change in C_A at one sigma. The first is always a plain scale factor.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.planets import Scalar
from jaxrecon.physics.tables import GriddedTable

__all__ = ["CoefficientTable", "Flow", "SphereCone"]

TABLE_AXES = ("time", "speed", "mach", "knudsen", "alpha")


class Flow(eqx.Module):
    """What a coefficient may depend on. `alpha` is the total angle of attack."""

    time: Scalar
    speed: Scalar
    mach: Scalar
    knudsen: Scalar
    alpha: Scalar = 0.0
    heat_capacity_ratio: Scalar = 1.4


class CoefficientTable(eqx.Module):
    """A coefficient on a grid: linear between points (in log Knudsen), constant beyond the ends.

    Attributes:
        axes: names from time, speed, mach, knudsen and alpha; none makes it a constant.
        grids: the rising points along each axis.
        values: one dimension for each axis.
        uncertainty: the relative sigma of one scale factor over the whole table.
    """

    axes: tuple[str, ...] = eqx.field(static=True)
    grids: tuple[Float[ArrayLike, " _"], ...]
    values: Float[ArrayLike, "..."]
    uncertainty: Scalar = 0.0
    error_count: ClassVar[int] = 1

    def __check_init__(self) -> None:
        if unknown := set(self.axes) - set(TABLE_AXES):
            raise ValueError(f"a table's axes are among {TABLE_AXES}, not {sorted(unknown)}")
        shape = tuple(jnp.size(grid) for grid in self.grids)
        if len(self.axes) != len(shape) or jnp.shape(self.values) != shape:
            raise ValueError(
                f"axes {self.axes} have grids of sizes {shape}, "
                f"but the values have shape {jnp.shape(self.values)}"
            )

    def __call__(self, flow: Flow) -> Float[Array, ""]:
        if not self.axes:
            return jnp.asarray(self.values)
        scales = [jnp.log if axis == "knudsen" else jnp.asarray for axis in self.axes]
        grids = [scale(grid) for scale, grid in zip(scales, self.grids, strict=True)]
        point = [scale(getattr(flow, axis)) for scale, axis in zip(scales, self.axes, strict=True)]
        return jnp.vectorize(GriddedTable(grids, self.values).__call__)(*point)

    def errors(self, flow: Flow) -> Float[Array, " 1"]:
        return jnp.array([self.uncertainty])


class SphereCone(eqx.Module):
    """C_A of a spherically blunted cone in supersonic flight, from its shape alone.

    In the continuum, the forebody has modified Newtonian pressure (Lees 1955) and the base has
    Cp = -1/M^2, the usual rule of thumb, levelling off smoothly to -0.4 at Mach 1. In
    free-molecular flow, molecules are absorbed and re-emitted cold. Between Knudsen numbers of
    0.001 and 10 the two are joined by the sine-squared bridge of Wilmoth et al. (1999).
    The angle of attack must stay below the half angle, so that no part of the cone is shadowed.

    Attributes:
        bluntness: nose radius over base radius.
        uncertainty: the relative sigma of one scale factor. Two more errors are built in: half
            of the base drag, which stands for all that Newtonian theory misses at low Mach
            numbers, and a quarter of the gap between the two regimes at the bridge's middle.
    """

    half_angle: Scalar
    bluntness: Scalar
    uncertainty: Scalar = 0.05
    error_count: ClassVar[int] = 3

    def __call__(self, flow: Flow) -> Float[Array, ""]:
        continuum = self._forebody(flow) + self._base(flow)
        return continuum + _rarefaction(flow.knudsen) * (self._free_molecular(flow) - continuum)

    def errors(self, flow: Flow) -> Float[Array, " 3"]:
        rarefaction = _rarefaction(flow.knudsen)
        base = self._base(flow)
        gap = self._free_molecular(flow) - self._forebody(flow) - base
        absolute = jnp.array([0.5 * base, rarefaction * gap]) * (1 - rarefaction)
        return jnp.concatenate([jnp.array([self.uncertainty]), absolute / self(flow)])

    def _forebody(self, flow: Flow) -> Array:
        sin2, cos2 = jnp.sin(self.half_angle) ** 2, jnp.cos(self.half_angle) ** 2
        cap = self.bluntness**2 * cos2**2
        head_on, side_on = sin2 + cap / 2, cos2 / 2 - cap / 4
        shape = head_on * jnp.cos(flow.alpha) ** 2 + side_on * jnp.sin(flow.alpha) ** 2
        return stagnation_coefficient(flow.mach, flow.heat_capacity_ratio) * shape

    def _base(self, flow: Flow) -> Array:
        return 1 / jnp.hypot(jnp.square(flow.mach), 1.5**2)

    def _free_molecular(self, flow: Flow) -> Array:
        speed_ratio_squared = flow.heat_capacity_ratio / 2 * jnp.maximum(flow.mach, 1.0) ** 2
        return (2 + 1 / speed_ratio_squared) * jnp.cos(flow.alpha) ** 2


Aerodynamics = CoefficientTable | SphereCone


def stagnation_coefficient(
    mach: Scalar | np.ndarray, heat_capacity_ratio: Scalar
) -> Float[Array, ""]:
    """Cp at the stagnation point: Rayleigh's pitot formula, or isentropic below Mach 1."""
    gamma = heat_capacity_ratio
    squared = jnp.asarray(mach) ** 2
    fast, slow = jnp.maximum(squared, 1.0), jnp.minimum(squared, 1.0)
    shock = (2 * gamma * fast - gamma + 1) / (gamma + 1)
    behind_shock = ((gamma + 1) * fast / (2 * shock)) ** (gamma / (gamma - 1)) * shock
    isentropic = (1 + (gamma - 1) / 2 * slow) ** (gamma / (gamma - 1))
    return (jnp.where(squared > 1, behind_shock, isentropic) - 1) / (gamma / 2 * squared)


def _rarefaction(knudsen: Scalar) -> Array:
    """0 in the continuum and 1 in free-molecular flow."""
    return jnp.sin(jnp.pi / 8 * (3 + jnp.log10(jnp.clip(knudsen, 1e-3, 10.0)))) ** 2
