"""The pressure at points on a blunt body's surface, from theory or from a table."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.aerodynamics import stagnation_coefficient
from jaxrecon.physics.planets import Scalar
from jaxrecon.physics.tables import GriddedTable, check_grid, check_values

__all__ = ["NewtonianPressures", "PressureTable"]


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
