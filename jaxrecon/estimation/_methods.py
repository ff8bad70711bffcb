"""Ways to linearise a model function. Everything after that is one linear filter."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrecon.kernels import invert_lower, matmul
from jaxrecon.model._model import require_count

Function = Callable[[Float[Array, " n"]], Float[Array, " m"]]
Regression = tuple[Float[Array, " m"], Float[Array, "m n"], Float[Array, "m r"] | None]


class Method(eqx.Module):
    """The interface of `method=`: a way to replace a function by a straight line and some noise.

    Args:
        iterations: Above one, each update is linearised again about its own damped result.
    """

    iterations: int = eqx.field(static=True, default=1, kw_only=True)

    def __check_init__(self) -> None:
        require_count(self.iterations, "iterations")

    @abc.abstractmethod
    def linearize(self, function: Function, factor: Float[Array, "n n"]) -> Regression:
        """Fit `function(e) = mean + slope @ e + noise`, for e normal about zero.

        Args:
            function: The dynamics or a sensor, from an error of the state to a change in the
                result, with angles unwrapped. It is zero at zero. The filter may have taken a
                linear part out of it, which it adds back.
            factor: Lower triangular, and perhaps singular. The covariance of e is its square.

        Returns:
            The mean, the slope, and a factor of the noise's covariance or None.
        """

    @property
    def _uses_spread(self) -> bool:
        return type(self).linearize is not EKF.linearize


class EKF(Method):
    """The extended Kalman filter: Jacobians by automatic differentiation."""

    def linearize(self, function: Function, factor: Float[Array, "n n"]) -> Regression:
        slope = jax.jacfwd(function)(jnp.zeros_like(factor[0]))
        return jnp.zeros_like(slope[:, 0]), slope, None


class Unscented(Method):
    """The scaled unscented transform (Julier 2002), as a statistical linear regression."""

    alpha: float = eqx.field(static=True, default=1.0, kw_only=True)
    beta: float = eqx.field(static=True, default=2.0, kw_only=True)
    kappa: float = eqx.field(static=True, default=0.0, kw_only=True)

    def linearize(self, function: Function, factor: Float[Array, "n n"]) -> Regression:
        size = len(factor)
        reach, centre = self.alpha**2 * (size + self.kappa), self.beta - self.alpha**2
        if not (reach > 0 and reach + size * centre >= -1e-12 * reach):
            raise ValueError(
                f"{self} can give a negative variance with {size} states. It needs alpha > 0, "
                "n + kappa > 0 and alpha**2 * kappa + n * beta >= 0."
            )
        return _regress(function, factor, reach, centre)


class Cubature(Method):
    """The third-degree cubature rule (Arasaratnam and Haykin 2009)."""

    def linearize(self, function: Function, factor: Float[Array, "n n"]) -> Regression:
        return _regress(function, factor, reach=len(factor), centre=-1.0)


def _regress(function: Function, factor: Array, reach: float, centre: float) -> Regression:
    """Sigma points at sqrt(reach) sigmas, in a form that needs no negative weight.

    With first differences D and second differences E along the factor's columns, and b the sum of
    E's columns, the transform's covariance is D D' + reach E E' + centre b b'. The last two terms
    have the factor sqrt(reach) E + c b 1', for the c below.
    """
    size = len(factor)
    changes = jax.vmap(function)(math.sqrt(reach) * jnp.vstack([factor.T, -factor.T])).T
    ahead, behind = changes[:, :size], changes[:, size:]
    first, second = (ahead - behind) / (2 * math.sqrt(reach)), (ahead + behind) / (2 * reach)
    bias = second.sum(axis=1)
    share = (math.sqrt(max(reach + size * centre, 0)) - math.sqrt(reach)) / size
    residual = math.sqrt(reach) * second + share * bias[:, None]
    return bias, matmul(first, invert_lower(factor)), residual
