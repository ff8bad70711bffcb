"""The aerodynamic database of an axisymmetric capsule, and the ways in which it may be wrong."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.aerodynamics import Flow, SphereCone, stagnation_coefficient
from jaxrecon.physics.planets import Scalar
from jaxrecon.physics.tables import GriddedTable, check_grid, check_values

__all__ = ["AERO_PARAMETERS", "AERO_UNCERTAINTY", "AeroDatabase"]

# Karlgaard's Table 1, at three sigma: (hypersonic, supersonic). His C_A, C_Y, C_N, C_l, C_m and
# C_n are axial, side, normal, roll, pitch and yaw.
_TABLE_1 = {
    "axial_multiplier": (0.03, 0.10),
    "side_adder": (0.01, 0.01),
    "side_multiplier": (0.10, 0.10),
    "normal_adder": (0.01, 0.01),
    "normal_multiplier": (0.10, 0.10),
    "roll_adder": (0.000326, 0.0004),
    "pitch_adder": (0.006, 0.005),
    "pitch_multiplier": (0.20, 0.20),
    "yaw_adder": (0.003, 0.005),
    "yaw_multiplier": (0.20, 0.20),
}
_REGIMES = ("hypersonic", "supersonic")
_COEFFICIENTS = ("axial", "side", "normal", "roll", "pitch", "yaw")
_HYPERSONIC_MACH, _SUPERSONIC_MACH = 10.0, 5.0
_BLEND_PENALTY = 2.5  # covers the gap between a smooth blend and a straight one
_NEWTONIAN_PENALTY = 3.0  # Table 1 describes computed flow fields, which a shape alone is not

AERO_UNCERTAINTY = MappingProxyType(
    {
        f"{regime}_{term}": three_sigma / 3
        for term, sizes in _TABLE_1.items()
        for regime, three_sigma in zip(_REGIMES, sizes, strict=True)
    }
)
AERO_PARAMETERS = (  # Karlgaard's Table 2, in its order
    "hypersonic_axial_multiplier",
    "supersonic_axial_multiplier",
    "hypersonic_normal_adder",
    "hypersonic_normal_multiplier",
    "supersonic_normal_adder",
    "supersonic_normal_multiplier",
    "hypersonic_side_adder",
    "supersonic_side_adder",
    "hypersonic_pitch_adder",
    "hypersonic_pitch_multiplier",
    "supersonic_pitch_adder",
    "supersonic_pitch_multiplier",
    "hypersonic_yaw_adder",
    "supersonic_yaw_adder",
)
OTHER_PARAMETERS = tuple(name for name in AERO_UNCERTAINTY if name not in AERO_PARAMETERS)
_TERMS = AERO_PARAMETERS + OTHER_PARAMETERS
_PLACES = np.array(  # (regime, kind, coefficient) -> the term's index, or one past the last
    [
        [
            [
                _TERMS.index(name) if (name := f"{regime}_{axis}_{kind}") in _TERMS else len(_TERMS)
                for axis in _COEFFICIENTS
            ]
            for kind in ("adder", "multiplier")
        ]
        for regime in _REGIMES
    ]
)
_BODY_SIGNS = np.array([-1.0, 1.0, -1.0, 1.0, 1.0, 1.0])  # Karlgaard's equations 3 and 4


class AeroDatabase(eqx.Module):
    """Force and moment coefficients against Mach number and total angle of attack.

    Each coefficient about the centre of mass is wrong as (C + adder) (1 + multiplier). The errors
    have one value above Mach 10 and another below Mach 5, and are blended smoothly in between.

    Args:
        mach, alpha: the rising points of the grid. The spline runs in 1 / Mach.
        axial, normal, pitch: C_A, C_N and C_m, shaped (mach, alpha). C_m is about the point from
            which the vehicle's centre of mass is measured, and is negative if stable.
        uncertainty: sigmas that replace those of Karlgaard's Table 1, by names such as
            `hypersonic_axial_multiplier` and `supersonic_pitch_adder`.
        residual: the size of the errors that those constants cannot describe, as a fraction of
            each coefficient's own sigma. They change slowly over the flight. The paper has none.
        force_scatter, moment_scatter: the sigma of a coefficient's error that is new at each step.
    """

    spline: GriddedTable
    sigmas: Float[Array, " terms"]
    residual: Scalar
    force_scatter: Scalar
    moment_scatter: Scalar

    def __init__(
        self,
        mach: ArrayLike,
        alpha: ArrayLike,
        axial: ArrayLike,
        normal: ArrayLike,
        pitch: ArrayLike,
        uncertainty: Mapping[str, float] | None = None,
        residual: Scalar = 0.15,
        force_scatter: Scalar = 3e-4,
        moment_scatter: Scalar = 3e-5,
    ) -> None:
        mach, alpha = check_grid("mach", mach), check_grid("alpha", alpha)
        if mach[0] <= 0 or alpha[0] < 0:
            raise ValueError("mach must be positive, and alpha, the total angle, not negative")
        given = {"axial": axial, "normal": normal, "pitch": pitch}
        tables = [check_values(name, given[name], (mach.size, alpha.size)) for name in given]
        values = np.stack(tables, axis=-1)
        if alpha[0] == 0:
            alpha, values = _mirrored(alpha, values)
        sigmas = {**AERO_UNCERTAINTY, **(uncertainty or {})}
        if unknown := set(sigmas) - set(_TERMS):
            raise ValueError(f"unknown error terms {sorted(unknown)}; they are {sorted(_TERMS)}")
        self.spline = GriddedTable([1 / mach, alpha], values, degree=3)
        self.sigmas = jnp.array([sigmas[name] for name in _TERMS])
        self.residual = residual
        self.force_scatter, self.moment_scatter = force_scatter, moment_scatter

    @classmethod
    def newtonian(
        cls,
        half_angle: float,
        bluntness: float,
        heat_capacity_ratio: float,
        uncertainty: Mapping[str, float] | None = None,
        **errors: Scalar,
    ) -> Self:
        """A sphere-cone's database from modified Newtonian theory, with C_m about its nose.

        `bluntness` is the nose radius over the base radius. The sigmas are three times Table 1's.
        """
        mach = np.geomspace(1.2, 50.0, 20)
        alpha = np.linspace(0.0, half_angle, 25)  # further, and part of the cone is shadowed
        body = SphereCone(half_angle, bluntness)

        def axial(mach: Array, alpha: Array) -> Array:
            return body(Flow(0.0, 0.0, mach, 0.0, alpha, heat_capacity_ratio))

        # The cap's pressure acts through its centre, and the frustum's where its normals meet
        # the axis. Lengths are in base radii.
        sin, cos = np.sin(half_angle), np.cos(half_angle)
        joint = bluntness * cos
        cap, frustum = bluntness**2 * cos**4 / 2, cos**2 * (1 - joint**2)
        apex = bluntness * (1 - 1 / sin)
        frustum_arm = apex + 2 * (1 - joint**3) / (3 * (1 - joint**2) * sin * cos)
        peak = np.asarray(stagnation_coefficient(mach, heat_capacity_ratio))
        loading = np.outer(peak, np.sin(alpha) * np.cos(alpha))
        wide = {name: _NEWTONIAN_PENALTY * sigma for name, sigma in AERO_UNCERTAINTY.items()}
        return cls(
            mach,
            alpha,
            jax.jit(axial)(mach[:, None], alpha),
            loading * (cap + frustum),
            -loading * (cap * bluntness + frustum * frustum_arm) / 2,
            {**wide, **(uncertainty or {})},
            **errors,
        )

    def __call__(
        self,
        direction: Float[Array, "3"],
        mach: Scalar,
        centre_of_mass: Float[Array, "3"],
        parameters: Float[Array, " terms"] | None = None,
        residuals: Float[Array, "6"] | None = None,
        *,
        blend_mach: Scalar | None = None,
    ) -> Float[Array, "6"]:
        """The force, then the moment about the centre of mass, as coefficients in body axes.

        Args:
            direction: the unit air-relative velocity in body axes.
            centre_of_mass: from the table's reference point, in diameters.
            parameters: Table 2's errors and then the other six, each 1 at three sigma.
            residuals: each coefficient's residual error, in sigmas.
            blend_mach: where the two regimes' errors are blended; by default, at `mach`.
        """
        forward, right, down = direction
        # The floor, a microradian, keeps derivatives finite in head-on flight.
        across = jnp.sqrt(right**2 + down**2 + 1e-12)
        axial, normal, pitch = self.spline(1 / mach, jnp.arctan2(across, forward))
        force = jnp.stack([-axial, -normal * right / across, -normal * down / across])
        moment = pitch / across * jnp.stack([0 * down, down, -right])
        nominal = jnp.concatenate([force, moment - jnp.cross(centre_of_mass, force)])
        if parameters is None or residuals is None:
            return nominal
        blend_mach = mach if blend_mach is None else blend_mach
        part = jnp.clip(
            (blend_mach - _SUPERSONIC_MACH) / (_HYPERSONIC_MACH - _SUPERSONIC_MACH), 0, 1
        )
        # The blend's shape is a convention, so the residual errors are larger where it acts.
        adder, multiplier = _blended(3 * self.sigmas * parameters, part)
        adder_std, multiplier_std = _blended(self.sigmas, part)
        residual = self.residual * (1 + 4 * part * (1 - part) * (_BLEND_PENALTY - 1))
        spread = residual * adder_std.at[0].set(multiplier_std[0] * axial)
        return (nominal + _BODY_SIGNS * (adder + spread * residuals)) * (1 + multiplier)

    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of each axis, beyond which the table is held constant."""
        slowness, alpha = ((float(b[0]), float(b[-1])) for b in self.spline.breaks)
        return {"mach": (1 / slowness[1], 1 / slowness[0]), "total_alpha": alpha}


def _blended(terms: Float[Array, " terms"], part: Array) -> Float[Array, "kind coefficient"]:
    hypersonic, supersonic = jnp.append(terms, 0.0)[_PLACES]
    return supersonic + part**2 * (3 - 2 * part) * (hypersonic - supersonic)


def _mirrored(alpha: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Continue a table to negative angles, so that the spline has the body's symmetry."""
    if np.any(np.abs(values[:, 0, 1:]) > 0.01 * np.abs(values[..., 1:]).max(axis=(0, 1))):
        raise ValueError(
            "normal and pitch must be zero at alpha = 0, as for any axisymmetric body. Give C_m "
            "about a point on the axis, and put the offset in the vehicle's centre of mass."
        )
    halves = [values[:, :0:-1] * [1, -1, -1], values[:, :1] * [1, 0, 0], values[:, 1:]]
    return np.concatenate([-alpha[:0:-1], alpha]), np.concatenate(halves, axis=1)
