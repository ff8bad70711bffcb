"""Gravity for orbits: spherical harmonics, and point masses beside the planet.

Each force is written once, as a potential; its acceleration is the gradient. Potentials are
positive, as in geodesy.
"""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

__all__ = ["GravityField", "Mascon", "egm2008"]

# The field is held as one dense polynomial, whose size grows as the cube of the degree.
MAX_DEGREE = 20

Vector = Float[Array, "3"]
Coefficients = Mapping[tuple[int, int], tuple[float, float]]

# EGM2008 (Pavlis et al. 2012), tide-free and fully normalised: (degree, order): (C, S).
_EGM2008: Coefficients = {
    (2, 0): (-0.484165143790815e-3, 0.0),
    (2, 1): (-0.206615509074176e-9, 0.138441389137979e-8),
    (2, 2): (0.243938357328313e-5, -0.140027370385934e-5),
    (3, 0): (0.957161207093473e-6, 0.0),
    (3, 1): (0.203046201047864e-5, 0.248200415856872e-6),
    (3, 2): (0.904787894809528e-6, -0.619005475177618e-6),
    (3, 3): (0.721321757121568e-6, 0.141434926192941e-5),
    (4, 0): (0.539965866638991e-6, 0.0),
    (4, 1): (-0.536157389388867e-6, -0.473567346518086e-6),
    (4, 2): (0.350501623962649e-6, 0.662480026275829e-6),
    (4, 3): (0.990856766672321e-6, -0.200956723567452e-6),
    (4, 4): (-0.188519633023033e-6, 0.308803882149194e-6),
}


class Mascon(eqx.Module):
    """A buried point mass at a planet-fixed position (Jazwinski and Hipkins 1973, eq 29)."""

    gm: Float[ArrayLike, ""]
    position: Float[ArrayLike, "3"]


class GravityField(eqx.Module):
    """A planet's gravity in planet-fixed axes. Build one with `from_coefficients` or `egm2008`.

    With q = radius * position / |position|^2, the harmonics add up to a polynomial in q. Unlike
    a sum over latitude and longitude it is smooth at the poles, and it compiles to few operations.
    """

    gm: Float[ArrayLike, ""]
    radius: Float[ArrayLike, ""]
    polynomial: Float[ArrayLike, "power power power"]
    mascons: tuple[Mascon, ...] = ()

    @classmethod
    def from_coefficients(
        cls,
        gm: float,
        radius: float,
        coefficients: Coefficients,
        *,
        normalized: bool = True,
        mascons: tuple[Mascon, ...] = (),
    ) -> "GravityField":
        """The field whose (C, S) at each (degree, order) are given; C(n, 0) is -J(n).

        The central term is implied, so no coefficients at all give two-body gravity.
        """
        for degree, order in coefficients:
            if not (1 <= degree <= MAX_DEGREE and 0 <= order <= degree):
                raise ValueError(
                    f"a harmonic needs 1 <= degree <= {MAX_DEGREE} and 0 <= order <= degree, "
                    f"not degree {degree} and order {order}"
                )
        top = max((degree for degree, _ in coefficients), default=0)
        harmonics = _solid_harmonics(top)
        polynomial = harmonics[0, 0].real.copy()
        for (degree, order), (cosine, sine) in coefficients.items():
            scale = _normalization(degree, order) if normalized else 1.0
            polynomial += scale * ((cosine - 1j * sine) * harmonics[degree, order]).real
        return cls(np.asarray(gm, float), np.asarray(radius, float), polynomial, tuple(mascons))

    def __repr__(self) -> str:
        return f"GravityField of degree {self.degree}, with {len(self.mascons)} mascon(s)"

    @property
    def degree(self) -> int:
        return np.shape(self.polynomial)[0] - 1

    def potential(self, position: Vector) -> Float[Array, ""]:
        squared = jnp.sum(position**2)
        total = jax.lax.rsqrt(squared) * self.gm
        if self.degree:
            inverted = self.radius * position / squared
            powers = jnp.stack([inverted**power for power in range(self.degree + 1)], axis=1)
            harmonics = jnp.asarray(self.polynomial)
            for axis in (2, 1, 0):
                harmonics = jnp.sum(harmonics * powers[axis], axis=-1)
            total *= harmonics
        for mascon in self.mascons:
            total += _point_mass_potential(position, mascon.gm, jnp.asarray(mascon.position))
        return total

    def acceleration(self, position: Vector) -> Vector:
        return jax.grad(self.potential)(position)


def egm2008(
    degree: int = 4, order: int | None = None, *, mascons: tuple[Mascon, ...] = ()
) -> GravityField:
    """The Earth's field up to degree 4. Degree 0 is two-body, and order 0 keeps the zonals."""
    if not 0 <= degree <= 4:
        raise ValueError(
            f"EGM2008 is built in up to degree 4, not {degree}; "
            "give further terms to GravityField.from_coefficients"
        )
    order = degree if order is None else order
    kept = {(n, m): pair for (n, m), pair in _EGM2008.items() if n <= degree and m <= order}
    return GravityField.from_coefficients(3.986004415e14, 6378136.3, kept, mascons=mascons)


def third_body_acceleration(position: Vector, gm: ArrayLike, body: Vector) -> Vector:
    """The pull of a point mass at `body`, less its pull on the planet's centre."""
    return jax.grad(_point_mass_potential)(position, gm, body)


def _point_mass_potential(position: Vector, gm: ArrayLike, body: Vector) -> Float[Array, ""]:
    direct = jax.lax.rsqrt(jnp.sum((position - body) ** 2))
    indirect = jnp.sum(position * body) * jax.lax.rsqrt(jnp.sum(body**2)) ** 3
    return (direct - indirect) * gm


def _normalization(degree: int, order: int) -> float:
    ratio = math.factorial(degree - order) / math.factorial(degree + order)
    return math.sqrt((2 if order else 1) * (2 * degree + 1) * ratio)


def _solid_harmonics(top: int) -> dict[tuple[int, int], np.ndarray]:
    """r^n P(n, m) exp(i m longitude) as polynomials in x, y, z, by Legendre's recurrences."""

    def times(polynomial: np.ndarray, axis: int, power: int = 1) -> np.ndarray:
        return np.roll(polynomial, power, axis)  # no power passes `top`, so nothing wraps

    zero = np.zeros((top + 1,) * 3, complex)
    harmonics = {(0, 0): zero.copy()}
    harmonics[0, 0][0, 0, 0] = 1
    for m in range(top + 1):
        if m:
            last = harmonics[m - 1, m - 1]
            harmonics[m, m] = (2 * m - 1) * (times(last, 0) + 1j * times(last, 1))
        for n in range(m + 1, top + 1):
            last, before = harmonics[n - 1, m], harmonics.get((n - 2, m), zero)
            radial = sum(times(before, axis, 2) for axis in range(3))
            harmonics[n, m] = ((2 * n - 1) * times(last, 2) - (n + m - 1) * radial) / (n - m)
    return harmonics
